"""One stream as a Mooncake trace in GuideLLM's units."""

import json
import shlex
from collections.abc import Iterable
from typing import IO

import numpy as np
import polars as pl

from jtraffic.writing.background import from_polars, write_behind
from jtraffic.writing.events import Events
from jtraffic.writing.hashes import block_size, hashed_requests
from jtraffic.writing.settings import Settings


def write(file: IO[bytes], batches: Iterable[Events], settings: Settings) -> None:
    """Times are in seconds, and ids are int32. The format has no sessions."""

    def write_batch(batch: tuple[Events, np.ndarray, pl.DataFrame]) -> None:
        stamps = pl.Series("timestamp", settings.ticks(batch[0].times[batch[1]], 1_000) / 1e6)
        from_polars(file, batch[2].select(stamps, pl.exclude("session_id")).write_ndjson)

    write_behind(write_batch, hashed_requests(batches, settings, bits=31))


def replay(path: str, settings: Settings) -> list[str]:
    source = {"kind": "json_file", "path": path}
    data = json.dumps({"kind": "mooncake", "source": source, "hash_id_block_size": block_size(settings.model)})
    return [f"guidellm run --backend kind=openai_http,target=URL --profile kind=replay --data {shlex.quote(data)}"]
