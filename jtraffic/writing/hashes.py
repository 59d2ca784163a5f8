"""Requests with an id for each block of their prompts. No two streams or seeds share an id."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import polars as pl

from jtraffic import limits
from jtraffic.engine.parameters import parts_of, require
from jtraffic.engine.request import key_words
from jtraffic.engine.sizes import ceil_div
from jtraffic.models.base import Model
from jtraffic.models.entities.rows import NO_KEY, ranges, scrambled
from jtraffic.models.entities.users.parts import Openings
from jtraffic.models.wrappers.prefixed import Prefixed
from jtraffic.models.wrappers.structure import prefix_models
from jtraffic.naming import tokens
from jtraffic.writing.events import Events, Settings
from jtraffic.writing.reuse import Numbering, PromptHistory

_USUAL_BLOCK = 512
_BATCH_BLOCKS = 2**20
_OPENING = "family", "family_blocks", "opening", "opening_blocks"
_GOLDEN = 0x9E3779B97F4A7C15


def block_size(model: Model) -> int:
    """In tokens: that of the model's trace, or Mooncake's."""
    return next((part.block for part in parts_of(model, Prefixed | Openings)), _USUAL_BLOCK)


def hashed_requests(
    batches: Iterable[Events], settings: Settings, bits: int
) -> Iterator[tuple[Events, np.ndarray, pl.DataFrame]]:
    """Some rows of a batch, with their lengths, `hash_ids` under 2^bits and, if prompts are shared, `session_id`.

    The turns of a model's conversations hold the blocks before them. Other prompts share as `PromptHistory` finds.
    """
    block, models, numbering = block_size(settings.model), prefix_models(settings.model), Numbering()
    shared = any(models) if settings.prefix_reuse is None else settings.prefix_reuse > 0
    histories: list[PromptHistory] = []
    for events in batches:
        if shared and not histories:
            randoms = (settings.random(events.stream, use) for use in range(len(models)))
            pairs = zip(models, randoms, strict=True)
            histories = [PromptHistory(model, settings.prefix_reuse, block, numbering, rng) for model, rng in pairs]
        prompts, answers = settings.token_counts(events)
        most, limit = prompts.max(initial=0), limits.PROMPT_TOKENS
        require(most <= limit, f"the model gave {most:,} input tokens, over the limit of {limit:,}")
        first, room = _own_ids(settings, events.stream, bits)
        blocks, sources = ceil_div(prompts, block), events.sources % len(models)
        is_turn = (history_tokens(events, settings)[0] != NO_KEY) & (settings.prefix_reuse is None)
        parts = np.flatnonzero(np.diff(np.cumsum(blocks) // _BATCH_BLOCKS)) + 1
        for rows in np.split(np.arange(len(blocks)), parts) if len(blocks) else ():
            turns, others, before = rows[is_turn[rows]], rows[~is_turn[rows]], numbering.blocks
            of_turns = np.repeat(is_turn[rows], blocks[rows])
            ids, sessions = np.empty(len(of_turns), np.int64), pl.repeat(None, len(rows), dtype=pl.String, eager=True)
            if shared and len(others):
                ids[~of_turns], numbers = _reused(histories, prompts[others], sources[others])
                sessions.scatter(others - rows[0], f"{first:x}-" + pl.Series(numbers).cast(pl.String))
            else:
                numbering.blocks += int(blocks[others].sum())
                ids[~of_turns] = np.arange(before, numbering.blocks)
            if len(turns):
                ids[of_turns] = _of_turns(events.keys, turns, prompts[turns], block) % room
                names = pl.Series(events.keys["session"][turns]).cast(pl.String)
                sessions.scatter(turns - rows[0], f"{first:x}." + names)
            else:
                settings.totals.update(blocks=len(ids), reused=len(ids) - (numbering.blocks - before))
            needs = f"a stream needs over {room:,} block ids, its share of the {bits} bits that this format has"
            require(numbering.blocks <= room, f"{needs}; ask for fewer or shorter streams, or write --format mooncake")
            frame = pl.DataFrame({"input_length": prompts[rows], "output_length": answers[rows]})
            frame = frame.with_columns(_as_lists((ids + first) & (2**bits - 1), blocks[rows]))
            yield events, rows, frame.with_columns(session_id=sessions) if shared or is_turn.any() else frame


def history_tokens(events: Events, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """The prompt and the answer of the turn before: 0 for a first turn, and `NO_KEY` outside conversations."""
    names = tokens.token_channels(settings.model.channels, settings.model.labels, "this format")
    prompts, answers = (np.rint(events.keys.get(f"before {x}", np.full(len(events.times), NO_KEY))) for x in names)
    return prompts.astype(np.int64), answers.astype(np.int64)


def _of_turns(keys: Mapping[str, np.ndarray], rows: np.ndarray, prompts: np.ndarray, block: int) -> np.ndarray:
    """A block's id is a hash of its depth and its owner: a family of openings, an opening, a session or one turn."""
    blocks = ceil_div(prompts, block)
    depths, none = ranges(0, blocks), np.zeros(len(rows), np.int64)
    family, trunk, opening, length = (keys[x][rows] if x in keys else none for x in _OPENING)
    sessions = keys["session"][rows]
    owners = np.stack([family, opening, sessions, scrambled(sessions) + keys["turn"][rows]])
    owners = scrambled(4 * owners + np.arange(4)[:, None])
    ends = np.minimum(np.maximum.accumulate([trunk, length, prompts // block]), prompts // block).clip(0)
    shares = np.diff(ends, axis=0, prepend=0, append=blocks[None])
    return scrambled(np.repeat(owners.T.ravel(), shares.T.ravel()) + depths)


def _own_ids(settings: Settings, stream: int, bits: int) -> tuple[int, int]:
    """A stream's first id, and how many it may use.

    Reversing the bits of their numbers spreads any count of streams evenly. The golden ratio does so for seeds, though
    not with a guarantee.
    """
    seed = 0
    for word in np.asarray(key_words(settings.request.key)).tolist():
        seed = (seed + word) * _GOLDEN % 2**64
    first = (seed >> (64 - bits)) + (int(f"{stream:031b}"[::-1], 2) << (bits - 31))
    return first % 2**bits, 2**bits >> (settings.request.first + settings.request.streams - 1).bit_length()


def _reused(histories: list[PromptHistory], prompts: np.ndarray, sources: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """All the requests' ids in one array, and their sessions."""
    made = [histories[source].add(length) for length, source in zip(prompts.tolist(), sources.tolist(), strict=True)]
    starts, lengths = np.array([run for runs, _ in made for run in runs]).T
    return ranges(starts, lengths), [session for _, session in made]


def _as_lists(ids: np.ndarray, lengths: np.ndarray) -> pl.Series:
    ends = np.cumsum(lengths)
    if ids[-1] - ids[0] == len(ids) - 1 and (np.diff(ids) == 1).all():  # no block repeats, and ranges are far quicker
        return pl.int_ranges(pl.Series(ids[0] + ends - lengths), pl.Series(ids[0] + ends), eager=True).alias("hash_ids")
    frame = pl.DataFrame({"request": np.repeat(np.arange(len(lengths)), lengths), "hash_ids": ids})
    return frame.set_sorted("request").group_by("request", maintain_order=True).agg("hash_ids")["hash_ids"]
