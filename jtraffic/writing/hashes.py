"""Requests with an id for each block of their prompts. No two streams or seeds share an id."""

from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

from jtraffic import limits
from jtraffic.engine.request import key_words
from jtraffic.engine.sizes import ceil_div
from jtraffic.errors import InputError
from jtraffic.models.base import Model
from jtraffic.models.wrappers.structure import prefix_models
from jtraffic.writing.events import Events
from jtraffic.writing.reuse import Numbering, PromptHistory
from jtraffic.writing.settings import Settings

_USUAL_BLOCK = 512
_BATCH_BLOCKS = 2**20
_GOLDEN = 0x9E3779B97F4A7C15


def block_size(model: Model) -> int:
    """In tokens: that of the model's trace, or Mooncake's."""
    return next((prefixed.block for prefixed in prefix_models(model) if prefixed), _USUAL_BLOCK)


def hashed_requests(
    batches: Iterable[Events], settings: Settings, bits: int
) -> Iterator[tuple[np.ndarray, pl.DataFrame]]:
    """Times in nanoseconds, and the lengths, `hash_ids` under 2^bits and, if prompts are shared, `session_id`."""
    block, models, numbering = block_size(settings.model), prefix_models(settings.model), Numbering()
    shared = any(models) if settings.prefix_reuse is None else settings.prefix_reuse > 0
    histories: list[PromptHistory] = []
    for events in batches:
        if shared and not histories:
            randoms = (settings.random(events.stream, use) for use in range(len(models)))
            pairs = zip(models, randoms, strict=True)
            histories = [PromptHistory(model, settings.prefix_reuse, block, numbering, rng) for model, rng in pairs]
        prompts, answers = settings.token_counts(events)
        if prompts.max(initial=0) > limits.PROMPT_TOKENS:
            raise InputError(
                f"the model gave {prompts.max():,} input tokens, over the limit of {limits.PROMPT_TOKENS:,}"
            )
        first, room = _own_ids(settings, events.stream, bits)
        blocks, sources = ceil_div(prompts, block), events.sources % len(models)
        parts = np.flatnonzero(np.diff(np.cumsum(blocks) // _BATCH_BLOCKS)) + 1
        for rows in np.split(np.arange(len(blocks)), parts) if len(blocks) else ():
            before, frame = (
                numbering.blocks,
                pl.DataFrame({"input_length": prompts[rows], "output_length": answers[rows]}),
            )
            if shared:
                ids, sessions = _reused(histories, prompts[rows], sources[rows])
                frame = frame.with_columns(session_id=f"{first:x}-" + pl.Series(sessions).cast(pl.String))
            else:
                numbering.blocks += int(blocks[rows].sum())
                ids = np.arange(before, numbering.blocks)
            if numbering.blocks > room:
                raise InputError(
                    f"a stream needs over {room:,} block ids, its share of the {bits} bits that this format has; "
                    "ask for fewer or shorter streams, or write --format mooncake"
                )
            settings.totals.update(blocks=len(ids), reused=len(ids) - (numbering.blocks - before))
            yield events.times[rows], frame.insert_column(2, _as_lists((ids + first) & (2**bits - 1), blocks[rows]))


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
    ids = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())
    return ids, [session for _, session in made]


def _as_lists(ids: np.ndarray, lengths: np.ndarray) -> pl.Series:
    ends = np.cumsum(lengths)
    if ids[-1] - ids[0] == len(ids) - 1 and (np.diff(ids) == 1).all():  # no block repeats, and ranges are far quicker
        return pl.int_ranges(pl.Series(ids[0] + ends - lengths), pl.Series(ids[0] + ends), eager=True).alias("hash_ids")
    frame = pl.DataFrame({"request": np.repeat(np.arange(len(lengths)), lengths), "hash_ids": ids})
    return frame.set_sorted("request").group_by("request", maintain_order=True).agg("hash_ids")["hash_ids"]
