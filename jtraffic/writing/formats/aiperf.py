"""One stream as conversations for AIPerf, which builds each prompt from the turns and the answers before it."""

import shlex
from collections.abc import Iterable, Iterator
from typing import IO

import polars as pl

from jtraffic.engine.parameters import require
from jtraffic.models.entities.rows import NO_KEY
from jtraffic.naming.tokens import token_channels
from jtraffic.writing.disk import from_polars, write_behind
from jtraffic.writing.events import Events, Settings
from jtraffic.writing.formats.llm import aiperf_command
from jtraffic.writing.hashes import hashed_requests, history_tokens

_NO_CONVERSATIONS = "aiperf needs prompts that hold their history; fit hash_ids or --session, or write mooncake"


def write(file: IO[bytes], batches: Iterable[Events], settings: Settings) -> None:
    """A first turn has a `timestamp`, its whole prompt and its `hash_ids`.

    A later turn has only the tokens that it adds, and a `delay` in milliseconds from the end of the answer before it.
    So a slow server slows each conversation, while new ones still come on time.
    """
    require(settings.prefix_reuse is None, "--prefix-reuse makes no conversations; write mooncake, or leave it out")
    channel, _ = token_channels(settings.model.channels, settings.model.labels, "this format")

    def frames() -> Iterator[pl.DataFrame]:
        for events, rows, requests in hashed_requests(batches, settings, bits=53):
            require(f"before {channel}" in events.keys, _NO_CONVERSATIONS)
            prompts, answers = (tokens[rows] for tokens in history_tokens(events, settings))
            is_later, held = pl.lit(pl.Series(prompts > 0)), pl.Series(prompts + answers)
            settings.totals["requests"] += len(requests)
            yield requests.select(
                pl.when(pl.Series(prompts != NO_KEY)).then(pl.col("^session_id$")),
                timestamp=pl.when(~is_later).then(pl.Series(settings.ticks(events.times[rows], 1_000_000))),
                delay=pl.when(is_later).then(pl.Series(events.keys["thought"][rows] // 1_000_000)),
                input_length=pl.when(is_later).then((pl.col("input_length") - held).clip(1)).otherwise("input_length"),
                output_length="output_length",
                hash_ids=pl.when(~is_later).then("hash_ids"),
            )

    def write_frame(frame: pl.DataFrame) -> None:
        lines = pl.struct(pl.all()).struct.json_encode().str.replace_all(r'"\w+":null,|,"\w+":null', "")
        from_polars(file, frame.select(lines).write_csv, include_header=False, quote_style="never")

    write_behind(write_frame, frames())


def replay(path: str, settings: Settings) -> list[str]:
    return [aiperf_command(settings) + shlex.quote(path)]
