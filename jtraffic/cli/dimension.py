"""`jtraffic dimension`: the link rate, the buffer or the number of servers that meets a target."""

import os
import textwrap
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click

import jtraffic as jt
from jtraffic.cli import options as shared
from jtraffic.cli import say
from jtraffic.cli.files import beginning, is_model_file, load_model, load_trace, with_events
from jtraffic.cli.options import SPAN, option, take, take_target
from jtraffic.cli.options.device import device_option, use_the_cache
from jtraffic.cli.output import json_text, passing_progress
from jtraffic.errors import InputError, require
from jtraffic.messages import aligned, flag_of

if TYPE_CHECKING:
    from jtraffic.evaluation.dimension.estimate import Estimate
    from jtraffic.evaluation.dimension.target import Target

_WINDOWS, _SHORTEST_WINDOW = 8, 100  # by default


@click.command()
@click.argument("source", metavar="MODEL_OR_TRACE")
@shared.target_options
@option("--length T", "The horizon: events in each stream, or in each window of a trace.", type=int)
@option("--duration", "The horizon in time, such as 30d. For a model, --start DATE places it.", type=SPAN)
@option("--hit-rate SHARE", "Target: share of requests that hit. Finds the cache.", type=float)
@option("--seed K", "Seed of the streams.", type=click.IntRange(0, 2**32 - 1), default=0)
@shared.after_option
@shared.like_option
@shared.holds_options
@device_option
@shared.json_option
@shared.trace_options
def dimension(source: str, streams: int | None, length: int | None, seed: int, as_json: bool, **options: Any) -> None:
    """Find the link rate, buffer, number of servers or cache that meets a target.

    For a model it gives the range over streams that are as long as the fitted trace, or on the calendar a week.
    --length or --duration sets another horizon, which begins at --start or --after a trace. It cautions if the fitted
    trace's own need may lie outside the range. For a trace it gives that trace's need, as a whole and by window.

    With --delay and the speed of a server (--service or --service-rate), it finds how many are needed. With --servers
    as well, it finds how fast they must be. With --servers, their speed and no target, it gives the delay's
    percentiles. A series of counts is taken for so many events.
    """
    import jax

    from jtraffic.evaluation.dimension.horizon import estimate, events_in
    from jtraffic.evaluation.dimension.target import Target
    from jtraffic.reading.schedule.counts import as_told

    asked, told = take_target(options), take(options, "holds", "column")
    duration, like, after, hit_rate = take(options, "duration", "like", "after", "hit_rate").values()
    # Whatever is no plain file, such as the name of a ready model, is taken for a model.
    is_trace = source == "-" or (os.path.isfile(source) and not is_model_file(source))
    use_the_cache()
    model, start = (None, None) if is_trace else (load_model(source), options.pop("start"))
    for name, value in options.items():
        if not is_trace and value is not None and value is not False and value != ():
            raise InputError(f"{flag_of(name)} says how to read a trace, but {source} is a model")
    if hit_rate is not None:
        from jtraffic.evaluation.dimension.cache import cache_size

        others = [value for name, value in (asked | told).items() if name != "quantile"]
        if any(value is not None for value in (*others, duration, like, after, start)):
            raise InputError("--hit-rate takes no other target, and its horizon is --length; drop the other flags")
        requests = load_trace(source, **options) if model is None else model
        size = cache_size(requests, jax.random.key(seed), hit_rate, streams, length)
        return say(json_text(size.as_json()) if as_json else size)
    has_target = any(asked[name] is not None for name in ("delay", "loss", "buffer"))
    has_servers = asked["servers"] is not None and (asked["service"], asked["rate"]) != (None, None)
    target = Target("delay", **asked) if has_servers and not has_target else Target.implied_by(**asked)
    if model is None:
        require(after is None, f"--after needs a model to go on with, but {source} is a trace; fit it first")
        require(like is None, f"--like needs a model of counts, but {source} is a trace; fit it first")
        trace = as_told(load_trace(source, **options), **told)
        trace = events_in(trace) if target.counts_events(trace) else trace
        return _show_trace(target, trace, streams, length, duration, as_json)
    model = beginning(model, start, after)
    if target.counts_events(model) or like or any(told.values()):
        model = with_events(model, like, **told)
    with passing_progress():
        need = estimate(target, model, jax.random.key(seed), streams, length, duration)
    return say(json_text(need.as_json()) if as_json else need)


def _show_trace(
    target: "Target", trace: "jt.Trace", streams: int | None, length: int | None, duration: float | None, as_json: bool
) -> None:
    from jtraffic.evaluation.dimension.horizon import TooShort, estimate

    whole, windows = estimate(target, trace, None, streams, None), None
    if length is not None or duration is not None:
        windows = estimate(target, trace, None, None, length, duration)
    elif (count := min(_WINDOWS, len(trace) // _SHORTEST_WINDOW)) > 1:
        with suppress(TooShort):
            windows = estimate(target, trace, None, None, len(trace) // count)
    if as_json:
        say(json_text(whole.as_json() | {"windows": windows and windows.as_json()}))
    else:
        say(whole if windows is None else f"{whole}\n\n{_by_window(windows, trace, duration)}")


def _by_window(windows: "Estimate", trace: "jt.Trace", duration: float | None) -> str:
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
    table = aligned(list(zip(*columns, strict=True)))
    spread = f"The 5th to the 95th percentile of these needs is {rounded(windows.low)} to {rounded(windows.high)}."
    return "\n".join([*table, "", textwrap.fill(f"{spread} {windows.notes[0]}", 100)])
