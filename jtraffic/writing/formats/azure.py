"""One stream in the layout of Azure's public LLM traces, which inference-perf replays."""

import shlex
from collections.abc import Iterable
from typing import IO

import numpy as np
import polars as pl

from jtraffic.writing.events import Events, write_lines
from jtraffic.writing.settings import Settings

_START = np.datetime64("2024-01-01", "us")  # any date will do: the tool counts from the first row
_DEFAULT_IN_FLIGHT, _MOST_IN_FLIGHT = 100, 2**16 - 1  # inference-perf's own limit for a worker, and a host's ports


def write(file: IO[bytes], batches: Iterable[Events], settings: Settings) -> None:
    file.write(b"TIMESTAMP,ContextTokens,GeneratedTokens\n")
    for events in batches:
        prompts, answers = settings.token_counts(events)
        stamps = pl.Series(_START + settings.ticks(events.times, 1_000)).dt.strftime("%Y-%m-%d %H:%M:%S%.6f")
        write_lines(file, ",", stamps=stamps, prompts=prompts, answers=answers)
        settings.totals["requests"] += len(stamps)


def replay(path: str, settings: Settings) -> list[str]:
    """A worker that has its limit of requests in flight holds back the next, so the limit is raised out of reach."""
    path, limit = shlex.quote(path), min(max(settings.totals["requests"], _DEFAULT_IN_FLIGHT), _MOST_IN_FLIGHT)
    return [
        f"inference-perf --server.type vllm --server.base_url URL --server.model_name MODEL --data.type random "
        f"--api.streaming true --data.trace.file {path} --load.type trace_replay --load.trace.file {path} "
        f"--load.worker_max_concurrency {limit} --load.worker_max_tcp_connections {limit} "
        """--load.stages '[{"rate": 1, "duration": 1}]'"""
    ]
