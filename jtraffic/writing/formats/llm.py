"""One stream as requests to a language model, for the tools that replay such traces or simulate a server."""

import json
import shlex
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np
import polars as pl

from jtraffic.engine.sizes import ceil_div
from jtraffic.messages import warn
from jtraffic.writing.disk import from_polars, write_behind
from jtraffic.writing.events import Events, Settings, write_lines
from jtraffic.writing.hashes import block_size, hashed_requests

_DEFAULT_CONNECTIONS, _MOST_CONNECTIONS = 2_500, 65_000  # AIPerf's default limit, and the highest that it takes
_AZURE_START = np.datetime64("2024-01-01", "us")  # any date will do: the tool counts from the first row
_DEFAULT_IN_FLIGHT, _MOST_IN_FLIGHT = 100, 2**16 - 1  # inference-perf's own limit for a worker, and a host's ports
_PREDICTED_TOKENS = 4_096  # where Vidur's table of run times ends by default, and the profiles of most of its models
_PREDICTION_STEP = 64  # it rounds a request's tokens up to this before it looks them up
_LONG_MODEL, _LONG_MODEL_TOKENS = "meta-llama/Meta-Llama-3-8B", 16_384  # its longest profile


def write_mooncake(file: IO[bytes], batches: Iterable[Events], settings: Settings) -> None:
    """For AIPerf and vLLM's benchmark. Times are in ms. Ids stay under 2^53, which every JSON reader holds exactly."""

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


def replay_mooncake(path: str, settings: Settings) -> list[str]:
    """Without `ignore_eos` a server ends each answer where its model does, and `output_length` is only a ceiling."""
    block, quoted, aiperf = block_size(settings.model), shlex.quote(path), aiperf_command(settings)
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


def write_guidellm(file: IO[bytes], batches: Iterable[Events], settings: Settings) -> None:
    """A Mooncake trace in GuideLLM's units: times are in seconds, and ids are int32. It has no sessions."""

    def frames() -> Iterator[pl.DataFrame]:
        for events, rows, requests in hashed_requests(batches, settings, bits=31):
            stamps = pl.Series("timestamp", settings.ticks(events.times[rows], 1_000) / 1e6)
            yield requests.select(stamps, pl.exclude("session_id"))

    write_behind(lambda frame: from_polars(file, frame.write_ndjson), frames())


def replay_guidellm(path: str, settings: Settings) -> list[str]:
    source = {"kind": "json_file", "path": path}
    data = json.dumps({"kind": "mooncake", "source": source, "hash_id_block_size": block_size(settings.model)})
    return [f"guidellm run --backend kind=openai_http,target=URL --profile kind=replay --data {shlex.quote(data)}"]


def write_azure(file: IO[bytes], batches: Iterable[Events], settings: Settings) -> None:
    """The layout of Azure's public traces, which inference-perf replays."""
    file.write(b"TIMESTAMP,ContextTokens,GeneratedTokens\n")
    for events in batches:
        prompts, answers = settings.token_counts(events)
        stamps = pl.Series(_AZURE_START + settings.ticks(events.times, 1_000)).dt.strftime("%Y-%m-%d %H:%M:%S%.6f")
        write_lines(file, ",", stamps=stamps, prompts=prompts, answers=answers)
        settings.totals["requests"] += len(stamps)


def replay_azure(path: str, settings: Settings) -> list[str]:
    """A worker that has its limit of requests in flight holds back the next, so the limit is raised out of reach."""
    path, limit = shlex.quote(path), min(max(settings.totals["requests"], _DEFAULT_IN_FLIGHT), _MOST_IN_FLIGHT)
    return [
        f"inference-perf --server.type vllm --server.base_url URL --server.model_name MODEL --data.type random "
        f"--api.streaming true --data.trace.file {path} --load.type trace_replay --load.trace.file {path} "
        f"--load.worker_max_concurrency {limit} --load.worker_max_tcp_connections {limit} "
        """--load.stages '[{"rate": 1, "duration": 1}]'"""
    ]


def write_vidur(file: IO[bytes], batches: Iterable[Events], settings: Settings) -> None:
    file.write(b"arrived_at,num_prefill_tokens,num_decode_tokens\n")
    for events in batches:
        prompts, answers = settings.token_counts(events)
        write_lines(file, ",", seconds=settings.ticks(events.times, 1_000) / 1e6, prompts=prompts, answers=answers)


def replay_vidur(path: str, settings: Settings) -> list[str]:
    """Vidur's defaults have differed between versions, and can scale the times and cut the prompts."""
    options = {"trace_file": shlex.quote(path), "time_scale_factor": 1, "prefill_scale_factor": 1}
    flags = (f"--trace_request_generator_config_{name} {value}" for name, value in options.items())
    command = f"python -m vidur.main --request_generator_config_type trace_replay {' '.join(flags)} "
    command += f"--trace_request_generator_config_max_tokens {settings.largest}"
    if settings.largest > _PREDICTED_TOKENS:
        tokens = ceil_div(settings.largest, _PREDICTION_STEP) * _PREDICTION_STEP
        command += f" --replica_config_model_name {_LONG_MODEL}"
        for name in ("tokens_per_request", "prefill_chunk_size"):
            command += f" --random_forrest_execution_time_predictor_config_prediction_max_{name} {tokens}"
    if settings.largest > _LONG_MODEL_TOKENS:
        warn(
            f"the longest request has {settings.largest:,} tokens, but Vidur's profiles end at {_LONG_MODEL_TOKENS:,}, "
            f"so it will understate longer ones; cut them with --max-tokens {_LONG_MODEL_TOKENS}"
        )
    return [command]
