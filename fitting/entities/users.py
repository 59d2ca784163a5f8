"""Fit sessions: their kinds and traits, their states, their pauses, and how long they may keep their own time."""

import dataclasses
from collections.abc import Callable

import numpy as np
import polars as pl

from jtraffic.fitting.entities.amounts import fit_drawn, fit_ranked, shares_below
from jtraffic.fitting.entities.cohorts import count_pairs
from jtraffic.fitting.entities.journeys import Journeys, has_journeys
from jtraffic.fitting.entities.lanes import stays
from jtraffic.fitting.entities.steps import Channels, Steps, fit_laws, fit_machine, labelled_states, numbered
from jtraffic.models.entities.population import octaves
from jtraffic.models.entities.users.flows import SMALL_PACKET, Flow, etiquette, is_prompt
from jtraffic.models.entities.users.machine import ANY_SIZE
from jtraffic.models.entities.users.parts import PROMPT, Kind, Users
from jtraffic.models.entities.users.scripts import pause_groups
from jtraffic.naming.tokens import find_channels
from jtraffic.stats.reuse import History
from jtraffic.trace import SOURCE

_CONSTANT = 0.05  # a label is a trait if sessions change it under this share as often as chance would
_TRAIT_CLASSES, _TRAIT_ROWS = 8, 128  # the commonest traits get kinds of their own; rows in a kind's sample
_RETURN_SHARES = 0.01, 0.25, 0.6, 0.9, 0.98  # which divide sessions by how much they ask for again
_TIE_BREAK = 0.1  # of an event
_LONGEST_HANDSHAKE = 0.5  # seconds between two of its packets. A flow that began before the capture may show any.
_HORIZONS = 1 / 16, 1 / 256, 1 / 4096  # as shares of the trace's time
_PATIENCE, _PATIENT_GAPS = 1 / 256, 64  # a pause is long if it is over this share of the time, and so many mean gaps
_FEW_SESSIONS = 16
_QUEUE_SLACK = 0.1  # how much further from the trace's a horizon may take the delays, in their mean logarithm


def fit_users(
    column: str,
    sessions: History,
    channels: Channels,
    texts: tuple[str, ...],
    objects: tuple[str, History] | None = None,
    packets: pl.DataFrame | None = None,
    hashed: bool = False,
) -> Users:
    """`objects` are the name of their column and their keys, and become the sessions' own if those have journeys.

    For flows, `packets` has the fields of each. With `hashed`, prompts are known to hold their history.
    """
    whole = Steps.of(np.arange(len(sessions)), sessions.keys)
    steps, grouped = whole.sampled(), packets is not None and SOURCE in texts
    texts = tuple(name for name in texts if name != SOURCE or not grouped)
    of_objects = {name for name in texts if objects and stays(channels[name], objects[1])}
    traits = tuple(name for name in texts if name not in of_objects and stays(channels[name], sessions, _CONSTANT))
    labelled, journeys = tuple(name for name in texts if name not in traits), None
    if objects and has_journeys(steps, objects[1].keys):
        journeys = Journeys(*objects, sessions.keys, channels, labelled)
    trait_rows = [sessions.usual(channels[name]) for name in traits]
    flow = None if packets is None else _flow_traits(sessions, packets, channels)
    returns = np.bincount(sessions.keys, journeys.is_return) if journeys else np.zeros(len(sessions.counts))
    polls = np.bincount(sessions.keys, journeys.is_favourite) > 0 if journeys else returns > 0
    rows, kinds = _kinds(sessions.counts, returns, polls, trait_rows, flow)

    numbers = {name: x[steps.rows] for name, x in channels.items() if name not in ("gap", SOURCE, *texts)}
    if journeys:
        numbers.pop("size", None)
    own_kinds, later, pauses = kinds[steps.owners], steps.numbers > 0, None
    if "gap" in channels:
        pauses = np.diff(np.cumsum(channels["gap"])[steps.rows], prepend=0).round(9) * later
    tokens = find_channels(list(numbers))
    amounts, waits = fit_drawn(steps, own_kinds, {} if flow else numbers, pauses, None if flow else tokens, hashed)
    # On the circle a session's own steps take no room, so the others' are spread over all of it.
    stretch = len(sessions) / np.maximum(len(sessions) - sessions.counts, 1)[steps.owners]
    distances = (np.diff(steps.rows, prepend=0) - 1) * stretch + _TIE_BREAK * np.random.default_rng(0).random(
        len(later)
    )
    ranks = np.zeros(len(later))
    ranks[later] = shares_below((distances if pauses is None else pauses - waits)[later])

    pool = None
    if journeys:
        machine, pool, paces = journeys.fit(steps, own_kinds, len(rows), ranks)
        states = np.zeros(len(paces), np.int64)
    else:
        known, states = labelled_states(channels, labelled, steps.rows, np.full(len(later), ANY_SIZE))
        machine, paces = fit_machine(steps, own_kinds, states, known, labelled, ranks)
    if flow:
        stages = etiquette(Flow(*(trait[steps.owners] for trait in flow)), steps.numbers, steps.left)[0]
        paces[prompt := is_prompt(stages, steps.left)] = PROMPT
        if pauses is not None and prompt.any():
            opening = pauses[prompt & (steps.numbers < 3) & (pauses <= _LONGEST_HANDSHAKE)]
            pauses[prompt] = np.resize(opening if len(opening) else [_LONGEST_HANDSHAKE], prompt.sum())
    else:
        left = [name for name in numbers if name not in (amount.channel for amount in amounts)]
        amounts += filter(None, (fit_ranked(name, numbers[name], own_kinds, states) for name in left))
    by_pace = pause_groups(own_kinds, paces)[later]
    pause_laws = None if pauses is None else fit_laws(np.maximum(pauses - waits, 0)[later], by_pace)
    users = Users(
        column,
        rows,
        traits,
        machine,
        fit_laws(distances[later], by_pace),
        pause_laws,
        tuple(amounts),
        pool,
        flows=flow is not None,
        grouped=grouped,
    )
    return journeys.calibrated(users) if journeys else users


def _kinds(
    lengths: np.ndarray, returns: np.ndarray, polls: np.ndarray, traits: list[np.ndarray], flow: Flow | None
) -> tuple[tuple[tuple, ...], np.ndarray]:
    """The rows of the kinds, and each session's kind. Those that have a favourite object are `polls`."""
    classes = np.minimum(numbered(traits, len(lengths))[1], _TRAIT_CLASSES - 1)
    if flow:
        classes = 4 * (classes > 0) + 2 * (flow.protocol == 6) + flow.two_way
    shares = np.searchsorted(_RETURN_SHARES, returns / np.maximum(lengths - 1, 1))
    kinds = numbered([classes, (octaves(lengths) + 1) // 2, shares, polls], len(lengths))[1]
    table, rows = np.array([*(flow or ()), *traits], np.int64).reshape(-1, len(lengths)).T, []
    for own in (kinds == kind for kind in range(kinds.max() + 1)):
        sample = table[own][np.lexsort(table[own].T[::-1])] if table.size else table[:1]
        sample = sample[((np.arange(taken := min(len(sample), _TRAIT_ROWS)) + 0.5) * len(sample) / taken).astype(int)]
        sample = sample[:1] if (sample == sample[0]).all() else sample
        pairs = count_pairs(lengths[own])
        typical, sessions = np.array(pairs).T
        pools, order = np.repeat(np.arange(len(pairs)), sessions), np.argsort(lengths[own])
        shares = np.bincount(pools, returns[own][order]) / np.maximum(np.bincount(pools, lengths[own][order] - 1), 1)
        means = tuple((shares * (typical - 1)).round(2).tolist())
        rows.append(tuple(Kind(pairs, means, tuple(map(tuple, sample.tolist())))))
    return tuple(rows), kinds


def _flow_traits(flows: History, packets: pl.DataFrame, channels: Channels) -> Flow:
    protocol, port, client, server = (
        packets[name].to_numpy()[flows.firsts] for name in ("protocol", "port", "client", "server")
    )
    reply, small = packets["reply"].to_numpy(), channels.get("size", np.full(len(flows), np.inf)) < SMALL_PACKET
    replies = np.bincount(flows.keys, reply)
    small_replies, large_replies = (
        np.rint(100 * np.bincount(flows.keys, reply & own) / np.maximum(np.bincount(flows.keys, own), 1))
        for own in (small, ~small)
    )
    two_way, hosts = (replies > 0) & (replies < flows.counts), numbered([np.append(client, server)], 2 * len(client))[1]
    sources, sent = np.zeros((2, len(client)), np.int64), reply & two_way[flows.keys]
    sources[sent.astype(int), flows.keys] = channels.get(SOURCE, 0)
    return Flow(protocol, two_way, port, small_replies, large_replies, *np.split(hosts % 2**16, 2), *sources)


def with_horizon(users: Users, seconds: float, queue_error: Callable[[Users], float]) -> Users:
    """With the longest horizon under which a queue's delays are about as near to the trace's as they are with none.

    The journeys of many visitors make their own bursts, and always get the longest.
    """
    users = dataclasses.replace(users, patience=float(f"{seconds * max(_PATIENCE, _PATIENT_GAPS / users.steps):.2g}"))
    trials = (dataclasses.replace(users, horizon=float(f"{share * seconds:.2g}")) for share in _HORIZONS)
    lengths = np.sort(np.concatenate([np.repeat(*np.array(kind.lengths).T) for kind in users.kinds]))
    if users.pool and 2 * lengths[-_FEW_SESSIONS:].sum() < lengths.sum():
        return next(trials)
    allowed = queue_error(users) + _QUEUE_SLACK
    return next((trial for trial in trials if queue_error(trial) <= allowed), users)
