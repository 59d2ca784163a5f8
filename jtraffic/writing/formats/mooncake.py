"""One stream as a Mooncake trace, which AIPerf and vLLM's benchmark replay."""

import shlex
from collections.abc import Iterable, Iterator
from typing import IO

import polars as pl

from jtraffic.writing.background import from_polars, write_behind
from jtraffic.writing.events import Events
from jtraffic.writing.hashes import block_size, hashed_requests
from jtraffic.writing.settings import Settings

_DEFAULT_CONNECTIONS, _MOST_CONNECTIONS = 2_500, 65_000  # AIPerf's default limit, and the highest that it takes


def write(file: IO[bytes], batches: Iterable[Events], settings: Settings) -> None:
    """Times are in milliseconds. Ids stay under 2^53, which every JSON reader holds exactly."""

    def frames() -> Iterator[pl.DataFrame]:
        for events, rows, requests in hashed_requests(batches, settings, bits=53):
            settings.totals["sessions"] += "session_id" in requests.columns
            settings.totals["requests"] += len(requests)
            yield requests.select(pl.Series("timestamp", settings.ticks(events.times[rows], 1_000_000)), pl.all())

    write_behind(lambda frame: from_polars(file, frame.write_ndjson), frames())


def aiperf_command(settings: Settings) -> str:
    """All but the name of the file."""
    block = block_size(settings.model)
    aiperf = f"aiperf profile --url URL --model MODEL --custom-dataset-type mooncake_trace --isl-block-size {block}"
    aiperf += " --streaming --extra-inputs ignore_eos:true --fixed-schedule --input-file "
    if settings.totals["requests"] > _DEFAULT_CONNECTIONS:
        aiperf = f"AIPERF_HTTP_CONNECTION_LIMIT={min(settings.totals['requests'], _MOST_CONNECTIONS)} {aiperf}"
    return aiperf


def replay(path: str, settings: Settings) -> list[str]:
    """Without `ignore_eos` a server ends each answer where its model does, and `output_length` is only a ceiling."""
    block, quoted = block_size(settings.model), shlex.quote(path)
    aiperf = aiperf_command(settings)
    if settings.totals["sessions"]:
        plain = shlex.quote(f"{path}.plain.jsonl")
        aiperf = f"""sed 's/,"session_id":"[^"]*"//' {quoted} > {plain} && {aiperf}{plain}"""
        aiperf += "  # given session_id, it would repeat each prompt's history; --format aiperf has conversations"
    else:
        aiperf += quoted
    return [
        aiperf,
        f"vllm bench serve --base-url URL --model MODEL --dataset-name timed_trace --dataset-path {quoted} "
        f"--timed-trace-sec-multiplier 0.001 --timed-trace-chunk-hash-size {block} --self-timed --ignore-eos "
        f"--num-prompts $(wc -l < {quoted})",
    ]
