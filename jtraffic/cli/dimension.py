"""`jtraffic dimension`: the link rate, the buffer or the number of servers that meets a target."""

import os
import textwrap
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click

from jtraffic.cli import printable
from jtraffic.cli.options.after import after_option, beginning, count_options, with_events
from jtraffic.cli.options.as_json import echo_json, json_option
from jtraffic.cli.options.device import device_option
from jtraffic.cli.options.spans import SPAN
from jtraffic.cli.options.target import take_target, target_options
from jtraffic.cli.options.trace import load_trace, trace_options
from jtraffic.cli.progress import passing_progress
from jtraffic.errors import InputError

if TYPE_CHECKING:
    from jtraffic.evaluation.dimension.estimate import Estimate
    from jtraffic.evaluation.dimension.target import Target
    from jtraffic.trace import Trace

_WINDOWS, _SHORTEST_WINDOW = 8, 100  # by default


@click.command()
@click.argument("source", metavar="MODEL_OR_TRACE")
@target_options
@click.option(
    "--length", type=int, metavar="T", help="The horizon: events in each stream, or in each window of a trace."
)
@click.option("--duration", type=SPAN, help="The horizon in time, such as 30d. For a model, --start DATE places it.")
@click.option("--hit-rate", type=float, metavar="SHARE", help="Target: share of requests that hit. Finds the cache.")
@click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, metavar="K", help="Seed of the streams.")
@after_option
@count_options
@device_option
@json_option
@trace_options
def command(source: str, streams: int | None, length: int | None, seed: int, as_json: bool, **options: Any) -> None:
    """Find the link rate, buffer, number of servers or cache that meets a target.

    For a model it gives the range over streams that are as long as the fitted trace, or on the calendar a week.
    --length or --duration sets another horizon, which begins at --start or --after a trace. It cautions if the fitted
    trace's own need may lie outside the range. For a trace it gives that trace's need, as a whole and by window.

    With --delay and the speed of a server (--service or --service-rate), it finds how many are needed. With --servers
    as well, it finds how fast they must be. With --servers, their speed and no target, it gives the delay's
    percentiles. A series of counts is taken for so many events.
    """
    import jax

    from jtraffic.engine.xla.cache import enable_compilation_cache
    from jtraffic.evaluation.dimension.cache import cache_size
    from jtraffic.evaluation.dimension.horizon import estimate
    from jtraffic.evaluation.dimension.spans import events_in
    from jtraffic.evaluation.dimension.target import Target
    from jtraffic.reading.schedule.counts import as_told
    from jtraffic.storage.model_file import load_one

    asked, duration = take_target(options), options.pop("duration")
    like, told = options.pop("like"), {name: options.pop(name) for name in ("holds", "column")}
    has_target = any(asked[name] is not None for name in ("delay", "loss", "buffer"))
    if (hit_rate := options.pop("hit_rate")) is not None:
        others = [value for name, value in asked.items() if name != "quantile"] + [duration, like, options.pop("after")]
        if any(value is not None for value in others):
            raise InputError("--hit-rate takes no other target, and its horizon is --length; drop the other flags")
        enable_compilation_cache()
        requests = load_trace(source, **options) if _is_trace(source) else load_one(source)
        need = cache_size(requests, jax.random.key(seed), hit_rate, streams, length)
        _show(need, as_json)
        return
    has_servers = asked["servers"] is not None and (asked["service"], asked["rate"]) != (None, None)
    target = Target("delay", **asked) if has_servers and not has_target else Target.implied_by(**asked)
    enable_compilation_cache()
    after = options.pop("after")
    if _is_trace(source):
        if after is not None:
            raise InputError(f"--after needs a model to go on with, but {source} is a trace; fit it first")
        if like is not None:
            raise InputError(f"--like needs a model of counts, but {source} is a trace; fit it first")
        trace = as_told(load_trace(source, **options), **told)
        trace = events_in(trace) if target.counts_events(trace) else trace
        _show_trace(target, trace, streams, length, duration, as_json)
        return
    model, start = load_one(source), options.pop("start")
    for name, value in options.items():
        if value is not None and value is not False and value != ():
            raise InputError(f"--{name.replace('_', '-')} says how to read a trace, but {source} is a model")
    model = beginning(model, start, after)
    if target.counts_events(model) or like or any(told.values()):
        model = with_events(model, like, **told)
    with passing_progress():
        need = estimate(target, model, jax.random.key(seed), streams, length, duration)
    _show(need, as_json)


def _show(need: "Estimate", as_json: bool) -> None:
    if as_json:
        echo_json(need.as_json())
    else:
        click.echo(printable(need))


def _is_trace(source: str) -> bool:
    """Whatever is no plain file, such as the name of a ready model, is taken for a model."""
    from jtraffic.storage.model_file import FORMAT, MAX_BYTES

    if not os.path.isfile(source):
        return source == "-"
    with open(source, "rb") as file:
        return f'"{FORMAT}"'.encode() not in file.read(MAX_BYTES)


def _show_trace(
    target: "Target", trace: "Trace", streams: int | None, length: int | None, duration: float | None, as_json: bool
) -> None:
    from jtraffic.evaluation.dimension.horizon import TooShort, estimate

    whole, windows = estimate(target, trace, None, streams, None), None
    if length is not None or duration is not None:
        windows = estimate(target, trace, None, None, length, duration)
    elif (count := min(_WINDOWS, len(trace) // _SHORTEST_WINDOW)) > 1:
        with suppress(TooShort):
            windows = estimate(target, trace, None, None, len(trace) // count)
    if as_json:
        echo_json(whole.as_json() | {"windows": windows and windows.as_json()})
    else:
        click.echo(printable(whole if windows is None else f"{whole}\n\n{_by_window(windows, trace, duration)}"))


def _by_window(windows: "Estimate", trace: "Trace", duration: float | None) -> str:
    from jtraffic.evaluation.dimension.estimate import as_bits, rounded

    rows = range(0, len(windows.needs) * windows.events, windows.events)
    columns = [["from event", *(f"{row + 1:,}" for row in rows)]]
    if duration is not None:
        columns = [["from second", *(f"{row * duration:.8g}" for row in range(len(rows)))]]
    elif "gap" in trace.channels:
        times = trace["gap"].cumsum() - trace["gap"]
        columns.append(["from second", *(f"{times[row]:.6g}" for row in rows)])
    columns.append([windows.unit.title, *map(rounded, windows.needs.tolist())])
    if windows.unit.in_bytes:
        columns.append(["as bits", *map(as_bits, windows.needs.tolist())])
    widths = [max(map(len, column)) for column in columns]
    table = ["  ".join(map(str.rjust, row, widths)) for row in zip(*columns, strict=True)]
    spread = f"The 5th to the 95th percentile of these needs is {rounded(windows.low)} to {rounded(windows.high)}."
    return "\n".join([*table, "", textwrap.fill(f"{spread} {windows.notes[0]}", 100)])
