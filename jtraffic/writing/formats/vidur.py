"""One stream as a request trace for the simulator Vidur."""

import shlex
from collections.abc import Iterable
from typing import IO

from jtraffic.engine.sizes import ceil_div
from jtraffic.messages import warn
from jtraffic.writing.events import Events, write_lines
from jtraffic.writing.settings import Settings

_PREDICTED_TOKENS = 4_096  # where Vidur's table of run times ends by default, and the profiles of most of its models
_PREDICTION_STEP = 64  # it rounds a request's tokens up to this before it looks them up
_LONG_MODEL, _LONG_MODEL_TOKENS = "meta-llama/Meta-Llama-3-8B", 16_384  # its longest profile


def write(file: IO[bytes], batches: Iterable[Events], settings: Settings) -> None:
    file.write(b"arrived_at,num_prefill_tokens,num_decode_tokens\n")
    for events in batches:
        prompts, answers = settings.token_counts(events)
        write_lines(file, ",", seconds=settings.ticks(events.times, 1_000) / 1e6, prompts=prompts, answers=answers)


def replay(path: str, settings: Settings) -> list[str]:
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
