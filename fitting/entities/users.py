"""Fit sessions: their kinds and traits, their states, their pauses, and how long they may keep their own time."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np
import polars as pl
import scipy.sparse.csgraph

from jtraffic.fitting.entities.amounts import fit_drawn, fit_ranked, shares_below
from jtraffic.fitting.entities.cohorts import count_pairs, distances_between
from jtraffic.fitting.entities.journeys import Journeys, has_journeys
from jtraffic.fitting.entities.lives import fit_lives, stays
from jtraffic.fitting.entities.steps import Channels, Steps, as_rows, fit_laws, fit_machine, labelled_states
from jtraffic.models.entities.population import octaves
from jtraffic.models.entities.users.flows import SMALL_PACKET, TCP, Flow, etiquette, is_prompt
from jtraffic.models.entities.users.machine import ANY_SIZE
from jtraffic.models.entities.users.parts import PROMPT, Kind, Users
from jtraffic.models.entities.users.scripts import pause_groups
from jtraffic.stats.reuse import History, numbered
from jtraffic.trace import SOURCE, Entities

_CONSTANT = 0.05  # a label is a trait if sessions change it under this share as often as chance would
_TRAIT_CLASSES, _TRAIT_ROWS = 8, 128  # the commonest traits get kinds of their own; rows in a kind's sample
_RETURN_SHARES = 0.01, 0.25, 0.6, 0.9, 0.98  # which divide sessions by how much they ask for again
# The bulky requests are in up to three bands, a factor of 4 wide. They must bring this share of the work, and may be
# this share of the requests and add it to the sessions. On a log of downloads, delays went from 1.8 times off to 1.3.
_BANDS, _BULKY_WORK, _BULKY_FEW = 3, 0.25, 0.05
_LINKED = 0.05  # two sources share a clock if this share of one's events are in the other's sessions
_FLOW_COLUMNS = "protocol", "port", "client", "server"
_LONGEST_HANDSHAKE = 0.5  # seconds between two of its packets. A flow that began before the capture may show any.
_HORIZONS = 1 / 16, 1 / 256, 1 / 4096  # as shares of the trace's time
_PATIENCE, _PATIENT_GAPS = 1 / 256, 64  # a pause is long if it is over this share of the time, and so many mean gaps
_FEW_SESSIONS = 16
_QUEUE_SLACK = 0.1  # how much further from the trace's a horizon may take the delays, in their mean logarithm


def fit_users(
    sessions: History, named: Entities | None, channels: Channels, labels: Mapping[str, tuple[str, ...]], hashed: bool
) -> Users:
    """`named` has the trace's keys, unless its sessions are inferred. `hashed` prompts are known to hold their history.

    The objects become the sessions' own if those have journeys.
    """
    steps, has_flows = Steps.of(np.arange(len(sessions)), sessions.keys).sampled(), bool(named and named.has_flows)
    objects = History(named.keys("object")) if named and "object" in named.columns and not hashed else None
    grouped = has_flows and SOURCE in labels
    texts = [name for name in labels if name != SOURCE or not grouped]
    of_objects = {name for name in texts if name != SOURCE and objects and stays(channels[name], objects)}
    traits = tuple(name for name in texts if name not in of_objects and stays(channels[name], sessions, _CONSTANT))
    labelled, journeys = tuple(name for name in texts if name not in traits), None
    edges = tuple[float, ...]()
    if named and objects and has_journeys(steps, objects.keys):
        lives = fit_lives(objects, channels, [name for name in labelled if name not in of_objects])
        labelled = tuple(name for name in labelled if not (lives and name in lives.labelled))
        if "size" in channels and not lives and (edges := _bulky_edges(sessions, channels["size"])):
            sessions = History(sessions.keys * (len(edges) + 1) + np.searchsorted(edges, channels["size"]))
            steps = Steps.of(np.arange(len(sessions)), sessions.keys).sampled()
        own = {name: values for name, values in channels.items() if name in labelled or name not in labels}
        journeys = Journeys(named.columns["object"], objects, sessions.keys, own, labelled)
    settled = "gap", *labels, *(("size", *journeys.kept) if journeys else ())
    numbers = {name: values[steps.rows] for name, values in channels.items() if name not in settled}
    flow = _flow_traits(sessions, named.frame, channels) if named and has_flows else None
    clocks, own_clocks = _clocks(sessions, channels, edges, len(labels.get(SOURCE, [""])))
    rows, kinds = _kinds(sessions, own_clocks, journeys, [sessions.usual(channels[name]) for name in traits], flow)

    own_kinds, later, pauses = kinds[steps.owners], steps.numbers > 0, None
    if "gap" in channels:
        pauses = np.diff(np.cumsum(channels["gap"])[steps.rows], prepend=0).round(9) * later
    amounts, waits = fit_drawn(steps, own_kinds, {} if flow else numbers, pauses, hashed)
    distances = distances_between(sessions, own_clocks)[steps.rows]
    ranks = np.zeros(len(later))
    ranks[later] = shares_below((distances if pauses is None else pauses - waits)[later])

    pool, contexts = None, np.stack([own_kinds, own_clocks[steps.owners]])
    if journeys:
        machine, pool, paces = journeys.fit(steps, contexts, len(rows), ranks)
        pool = dataclasses.replace(pool, lives=lives)
        states = np.zeros(len(paces), np.int64)
    else:
        known, states = labelled_states(channels, labelled, steps.rows, np.full(len(later), ANY_SIZE))
        machine, paces = fit_machine(steps, contexts, states, known, labelled, ranks)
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
    column, laws = named.columns["session"] if named else "session_id", fit_laws(distances[later], by_pace)
    users = Users(column, rows, traits, machine, laws, pause_laws, tuple(amounts), pool, None, has_flows, edges)
    users = dataclasses.replace(users, clocks=as_rows(clocks), grouped=grouped)
    return journeys.calibrated(users) if journeys else users


def _bulky_edges(sessions: History, sizes: np.ndarray) -> tuple[float, ...]:
    """Bands for the largest requests, if few sessions make them and yet they bring much of the work.

    The inner model knows when those come, which decides a queue's delays. So they become visits of their own, on a
    clock for each band.
    """
    edges = 2.0 ** np.rint(np.log2(sizes.max() or 1)) / 4.0 ** np.arange(_BANDS, 0, -1)
    for own in (edges[first:] for first in range(_BANDS)):
        visits = np.unique(sessions.keys * (_BANDS + 1) + np.searchsorted(own, sizes))
        if len(visits) <= (1 + _BULKY_FEW) * len(sessions.counts):
            is_bulky = sizes > own[0]
            is_worthwhile = is_bulky.mean() < _BULKY_FEW and sizes[is_bulky].sum() > _BULKY_WORK * sizes.sum()
            return tuple(own.tolist()) if is_worthwhile else ()
    return ()


def _clocks(sessions: History, channels: Channels, edges: tuple[float, ...], sources: int) -> tuple[np.ndarray, ...]:
    """The clock of each band's sources, and of each session.

    Sources share a clock if sessions move between them, and the smallest do if they are many.
    """
    cells = sources * np.searchsorted(edges, channels["size"]) if edges else np.zeros(len(sessions), np.int64)
    cells += channels[SOURCE].astype(int) if sources > 1 else 0
    count, homes = sources * (len(edges) + 1), sessions.usual(cells)
    together = np.bincount(cells * count + homes[sessions.keys], minlength=count**2).reshape(count, count)
    is_linked = together > _LINKED * together.sum(axis=1, keepdims=True)
    groups, clocks = scipy.sparse.csgraph.connected_components(is_linked, directed=False)[1], np.zeros(count, np.int64)
    clocks[groups[homes]] = np.minimum(numbered([groups[homes]], len(homes))[1], _TRAIT_CLASSES - 1)
    return clocks[groups].reshape(-1, sources), clocks[groups[homes]]


def _kinds(
    sessions: History, clocks: np.ndarray, journeys: Journeys | None, traits: list[np.ndarray], flow: Flow | None
) -> tuple[tuple[tuple, ...], np.ndarray]:
    """The rows of the kinds, and each session's kind."""
    lengths = sessions.counts
    returns = np.bincount(sessions.keys, journeys.is_return) if journeys else np.zeros(len(lengths))
    polls = np.bincount(sessions.keys, journeys.is_favourite) > 0 if journeys else returns > 0
    classes = np.minimum(numbered(traits, len(lengths))[1], _TRAIT_CLASSES // (clocks.max() + 1) - 1)
    if flow:
        classes = 4 * (classes > 0) + 2 * (flow.protocol == TCP) + flow.two_way
    shares = np.searchsorted(_RETURN_SHARES, returns / np.maximum(lengths - 1, 1))
    kinds = numbered([clocks, classes, (octaves(lengths) + 1) // 2, shares, polls], len(lengths))[1]
    table, rows = np.array([*(flow or ()), *traits], np.int64).reshape(-1, len(lengths)).T, []
    for own in (kinds == kind for kind in range(kinds.max() + 1)):
        sample = table[own][np.lexsort(table[own].T[::-1])] if table.size else table[:1]
        sample = sample[((np.arange(taken := min(len(sample), _TRAIT_ROWS)) + 0.5) * len(sample) / taken).astype(int)]
        sample = sample[:1] if (sample == sample[0]).all() else sample
        pairs = count_pairs(lengths[own])
        typical, sessions = np.array(pairs).T
        pools, order = np.repeat(np.arange(len(pairs)), sessions), np.argsort(lengths[own])
        rates = np.bincount(pools, returns[own][order]) / np.maximum(np.bincount(pools, lengths[own][order] - 1), 1)
        means = tuple((rates * (typical - 1)).round(2).tolist())
        rows.append(tuple(Kind(pairs, means, as_rows(sample), int(clocks[own][0]))))
    return tuple(rows), kinds


def _flow_traits(flows: History, packets: pl.DataFrame, channels: Channels) -> Flow:
    protocol, port, client, server = (packets[name].to_numpy()[flows.firsts] for name in _FLOW_COLUMNS)
    reply, small = packets["reply"].to_numpy(), channels.get("size", np.full(len(flows), np.inf)) < SMALL_PACKET
    replies = np.bincount(flows.keys, reply)
    shares = [np.bincount(flows.keys, reply & x) / np.maximum(np.bincount(flows.keys, x), 1) for x in (small, ~small)]
    two_way, hosts = (replies > 0) & (replies < flows.counts), numbered([np.append(client, server)], 2 * len(client))[1]
    sources, sent = np.zeros((2, len(client)), np.int64), reply & two_way[flows.keys]
    sources[sent.astype(int), flows.keys] = channels.get(SOURCE, 0)
    return Flow(protocol, two_way, port, *np.rint(np.multiply(100, shares)), *np.split(hosts % 2**16, 2), *sources)


def with_horizon(users: Users, seconds: float, queue_error: Callable[[Users], float]) -> Users:
    """With the longest horizon under which a queue's delays are about as near to the trace's as they are with none.

    The journeys of many visitors make their own bursts, and always get the longest.
    """
    if users.pool and users.pool.lives:  # whose requests must stay in their order
        return users
    users = dataclasses.replace(users, patience=float(f"{seconds * max(_PATIENCE, _PATIENT_GAPS / users.steps):.2g}"))
    trials = (dataclasses.replace(users, horizon=float(f"{share * seconds:.2g}")) for share in _HORIZONS)
    lengths = np.sort(np.concatenate([np.repeat(*np.array(kind.lengths).T) for kind in users.kinds]))
    if users.pool and 2 * lengths[-_FEW_SESSIONS:].sum() < lengths.sum():
        return next(trials)
    allowed = queue_error(users) + _QUEUE_SLACK
    return next((trial for trial in trials if queue_error(trial) <= allowed), users)
