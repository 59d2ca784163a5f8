"""`jtraffic generate`: streams from a model, written to files."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jtraffic.cli import printable
from jtraffic.cli.options.after import after_option, beginning, count_options, with_events
from jtraffic.cli.options.device import LONGEST_ON_A_GPU, plain_device_option, spare_the_gpu, use_device
from jtraffic.cli.options.spans import SPAN
from jtraffic.cli.progress import passing_progress
from jtraffic.errors import InputError
from jtraffic.writing.formats.table import FORMATS, format_of

if TYPE_CHECKING:
    from jtraffic.models.base import Model

_SCHEDULE_OPTIONS = "column", "where", "holds", "stages", "time_unit", "time_format", "time_zone", "decimal"


@click.command()
@click.argument("source", metavar="MODEL")
@click.option("-o", "--output", required=True, metavar="OUT", help="File to write; its extension gives the format.")
@click.option("--streams", type=int, default=1, show_default=True, metavar="N", help="Number of independent streams.")
@click.option("--length", type=int, metavar="T", help="Events in each stream.")
@click.option("--duration", type=SPAN, help="Time in each stream, as 90 (seconds), 2h or 30d, in place of --length.")
@click.option("--slot", type=SPAN, help="Write a row of totals for each slot of time. --length counts slots.")
@click.option("--start", metavar="DATE", help="When streams begin, as 2027-03-01T00:00. Tables get a column of dates.")
@after_option
@click.option("--rate", type=float, metavar="R", help="Events a second. With --schedule, scales it to this mean.")
@click.option("--schedule", metavar="FILE", help="CSV of times or durations, and rates, counts or a counter.")
@click.option("--more-users", is_flag=True, help="Reach --rate or --schedule by more sessions, not shorter pauses.")
@click.option("--exact", is_flag=True, help="Give every stream the count of --rate or --schedule, to one event.")
@count_options
@click.option("--where", multiple=True, metavar="COLUMN=VALUE", help="The schedule's rows of one series.")
@click.option("--stages", type=click.Choice(["hold", "ramp"]), help="Each stage keeps its rate, or ramps to it.")
@click.option("--time-unit", metavar="UNIT", help="Unit of the schedule's bare times and durations, such as min.")
@click.option("--time-format", metavar="FORMAT", help="Layout of the schedule's date-times, such as '%d/%m/%Y %H:%M'.")
@click.option("--time-zone", metavar="ZONE", help="Zone of the schedule's date-times, such as Europe/Vienna.")
@click.option("--decimal", type=click.Choice([".", ","]), help="Decimal mark of the schedule, where it is unclear.")
@click.option(
    "--seed", type=int, default=0, show_default=True, metavar="K", help="The same seed gives the same streams."
)
@click.option("--first", type=int, default=0, metavar="N", help="Number of the first stream, to write a set in parts.")
@click.option("--part", type=(int, int), metavar="I N", help="This is process I, from 1, of N that share the streams.")
@click.option("--coordinator", metavar="HOST:PORT", help="With --part: where process 1 listens for the others.")
@click.option("--format", metavar="NAME", help=f"{', '.join(FORMATS)}.")
@click.option(
    "--mtu",
    type=int,
    metavar="BYTES",
    help="pcap, MGEN: largest IP packet. 1500, but pcap keeps a model's frames whole.",
)
@click.option(
    "--destination",
    default="127.0.0.1:5000",
    show_default=True,
    metavar="ADDR:PORT",
    help="pcap, MGEN: where packets go.",
)
@click.option("--packet-size", type=int, metavar="BYTES", help="Size of every packet, for a model without sizes.")
@click.option("--max-tokens", type=int, metavar="N", help="Context window: cut input + output tokens to fit it.")
@click.option(
    "--prefix-reuse", type=float, metavar="SHARE", help="mooncake, guidellm: share of blocks seen in an earlier prompt."
)
@click.option("--shared-objects", is_flag=True, help="All streams ask for the same objects or addresses.")
@click.option("--names", multiple=True, metavar="TRACE", help="Give objects its names. For a mix, one for each source.")
@click.option(
    "--cache-bust", is_flag=True, help="With --names: objects beyond the trace's get a query, so caches miss."
)
@plain_device_option()
def command(
    source: str, output: str, seed: int, part: tuple[int, int] | None, coordinator: str | None, **options: Any
) -> None:
    """Write streams drawn from a model.

    MODEL is a file that `jtraffic fit` wrote, or the name of a ready model. CSV, Parquet and npz hold all streams. The
    other formats get one file for each: out.pcap becomes out-0000.pcap, out-0001.pcap and so on.
    """
    # JAX keeps only 32 bits of a seed, so a larger one would silently repeat another's streams.
    if not 0 <= seed < 2**32:
        raise InputError(f"--seed is {seed}; give a number from 0 to {2**32 - 1}")
    after, slot, device = options.pop("after"), options.pop("slot"), options.pop("device")
    start, like = options.pop("start"), options.pop("like")
    inputs = {
        "model": source,
        "--like model": like,
        "schedule": options["schedule"],
        "history": after,
    }
    for title, path in [*inputs.items(), *(("trace", path) for path in options["names"])]:
        if path and os.path.exists(path) and os.path.exists(output) and os.path.samefile(path, output):
            raise InputError(f"the output {output} is the {title} itself; name another file")
    spare_the_gpu(device, options["streams"], (options["length"] if slot is None else None) or LONGEST_ON_A_GPU)
    if part is not None or coordinator is not None:
        _join(part, coordinator)

    import jax

    from jtraffic.engine.xla.cache import enable_compilation_cache
    from jtraffic.messages import counted
    from jtraffic.models.base import origin_of, with_origin
    from jtraffic.models.calendar.profile import calendar_of
    from jtraffic.models.timing.counts import step_of
    from jtraffic.models.wrappers.structure import scheduled_duration
    from jtraffic.storage.model_file import load_one
    from jtraffic.writing.export import write_streams
    from jtraffic.writing.keyed.options import read_names

    use_device(device)  # the job's size is not known before the model is
    enable_compilation_cache()
    pace = {name: options.pop(name) for name in ("rate", "schedule", "exact", *_SCHEDULE_OPTIONS)}
    model = beginning(load_one(source), start, after)
    told = [None, None] if pace["schedule"] else [pace.pop("holds"), pace.pop("column")]
    is_table = FORMATS[format_of(Path(output), options["format"])].all_streams
    is_finer = slot is not None and slot < (step_of(model) or 0)
    is_paced = pace["schedule"] or (pace["rate"] and calendar_of(model))
    if like or any(told) or not is_table or is_finer or is_paced:
        model = with_events(model, like, *told)
    origin = origin_of(model)
    if slot is not None:
        options |= {"length": _slot_count(slot, output, options), "duration": None}
    options["names"] = read_names(options["names"], model) if options["names"] else None
    model = _with_users(model, options.pop("more_users"), pace["rate"] is not None or pace["schedule"] is not None)
    extent = (options["length"], options["duration"]) if slot is None else (None, _seconds(slot, options["length"]))
    model = _paced(model, *extent, **pace)
    if device is None and jax.default_backend() != "cpu":
        use_device(None, options["streams"] // (part[1] if part else 1), _expected_length(model, *extent))
    if slot is not None:
        model, options["length"] = _in_slots(model, slot, options["streams"], options["length"])
    if origin.start or origin.has_events:  # which a schedule or slots would forget
        model = with_origin(model, replace(origin_of(model), start=origin.start, has_events=origin.has_events))
    with passing_progress():
        key = jax.random.key(seed)
        paths, notes, commands = write_streams(model, key, output, distributed=part is not None, **options)
    seconds = options["duration"] or scheduled_duration(model)
    step = "event" if slot is None else "slot"
    span = f"{seconds:.8g} s" if options["length"] is None else counted(options["length"], step)
    span += f" from {origin.start}" if origin.start else ""
    files = paths[0] if len(paths) == 1 else f"{paths[0]} ... {paths[-1].name}"
    share = "" if part is None else f"part {part[0]} of {part[1]} of "
    click.echo(printable(f"wrote {share}{counted(options['streams'], 'stream')} of {span} to {files}"))
    if commands:
        notes = [*notes, "replay with:", *(f"  {command}" for command in commands)]
    for line in notes:
        click.echo(printable(line))


def _expected_length(model: "Model", length: int | None, duration: float | None) -> float:
    """Events in a stream, or 0 if the request is one that the export will refuse."""
    from jtraffic.models.wrappers.structure import scheduled_duration

    if length is not None or "gap" not in model.channels:
        return length or 0
    gap = float(model.mean()[model.channels.index("gap")])
    return (duration or scheduled_duration(model) or 0) / gap if gap > 0 else 0


def _slot_count(slot: float, output: str, options: dict[str, Any]) -> int | None:
    """The slots that were asked for, or None if a schedule is to decide."""
    from jtraffic.stats.slots import slot_width

    slot, length, duration = slot_width(slot), options["length"], options["duration"]
    if not FORMATS[format := format_of(Path(output), options["format"])].all_streams:
        raise InputError(
            f"--slot writes a table of totals, and {format} holds single events; write csv, parquet or npz"
        )
    if length is not None and duration is not None:
        raise InputError("give either --length, in slots, or --duration, in seconds")
    for name in ("max_tokens", "names", "cache_bust", "shared_objects"):
        if options[name] not in (None, False, ()):
            raise InputError(f"--{name.replace('_', '-')} is for single requests, and --slot writes totals; drop one")
    return length if duration is None else _whole_slots(duration, slot)


def _whole_slots(duration: float, slot: float) -> int:
    if not 1 <= (slots := duration / slot * (1 + 1e-9)) < math.inf:
        raise InputError(
            f"a duration of {duration:g} s holds no whole number of slots of {slot:g} s; give a longer one"
        )
    return math.floor(slots)


def _seconds(slot: float, slots: int | None) -> float | None:
    return None if slots is None else slot * slots


def _in_slots(model: "Model", slot: float, streams: int, slots: int | None) -> tuple["Model", int]:
    from jtraffic.models.wrappers.structure import scheduled_duration
    from jtraffic.slots.binned import Binned

    if slots is None:
        if (duration := scheduled_duration(model)) is None:
            raise InputError("give either --length, in slots, or --duration, in seconds")
        slots = _whole_slots(duration, slot)
    return Binned.of(model, slot, max(streams, 1), slots, by_label=True), slots


def _with_users(model: "Model", more_users: bool, is_paced: bool) -> "Model":
    from jtraffic.models.entities.keyed import has_users, with_more_users

    if more_users and not is_paced:
        raise InputError("--more-users needs --rate or --schedule; `jtraffic scale --users` takes a factor")
    if is_paced and not more_users and has_users(model):
        note = "a higher rate shortens the pauses within sessions; --more-users keeps them, and brings more sessions"
        click.echo(f"note: {note}", err=True)
    return with_more_users(model) if more_users else model


def _paced(
    model: "Model",
    length: int | None,
    duration: float | None,
    rate: float | None,
    schedule: str | None,
    exact: bool,
    **layout: Any,
) -> "Model":
    """The model at the rate that was asked for. A rate over a duration is a schedule of two rows."""
    import numpy as np

    import jtraffic as jt
    from jtraffic import limits
    from jtraffic.models.markov.arrivals import is_poisson
    from jtraffic.models.timing.dates import at_rate_over
    from jtraffic.models.timing.growth import keeps_time
    from jtraffic.models.wrappers.scaled import at_rate
    from jtraffic.models.wrappers.spread import has_spread

    if rate is not None and not 1e-9 <= rate <= 1e12:
        raise InputError(f"--rate is {rate:g}; give a positive number of events a second")
    if schedule is not None:
        times, rates, note = jt.read_schedule(schedule, **layout)
        events = np.trapezoid(rates, times)
        factor = 1.0 if rate is None else rate * times[-1] / events
        click.echo(printable(f"{schedule}: {note}; {factor * events:,.0f} events in {times[-1]:,g} s"), err=True)
        if (length or 0) > factor * events + 1 or (duration or 0) > times[-1]:
            click.echo("warning: that is more than the schedule holds, so it starts again at its end", err=True)
        return jt.schedule(model, times, factor * rates, exact=exact)
    if exact and rate is None:
        raise InputError("--exact needs --rate or --schedule")
    if given := [name for name, value in layout.items() if value]:
        raise InputError(f"--{given[0].replace('_', '-')} is for --schedule")
    if rate is None:
        return model
    if not exact and (keeps_time(model) or is_poisson(model)):  # steering would flatten the days, and the scatter
        span = duration or (length or 0) / rate
        is_timed = keeps_time(model) and 0 < span <= limits.OUTPUT_SECONDS
        return at_rate_over(model, rate, span) if is_timed else at_rate(model, rate)
    # Streams that differ in level would each miss the rate, so they are steered to it even for a count of events.
    seconds = length / rate if length is not None and (exact or has_spread(model)) else duration
    if seconds is None or not (rate * seconds >= 1 and 0 < rate * seconds <= limits.OUTPUT_SAMPLES):
        return at_rate(model, rate)  # a count that is out of range is for the export to refuse
    rows = math.ceil(1.01 * rate * seconds / limits.SCHEDULE_ROW_EVENTS) + 1
    return jt.schedule(model, np.linspace(0, seconds, rows), np.full(rows, rate), exact=exact)


def _join(part: tuple[int, int] | None, coordinator: str | None) -> None:
    if part is None or coordinator is None:
        raise InputError("--part and --coordinator go together, as in --part 1 4 --coordinator node1:7700")
    if not 1 <= part[0] <= part[1] < 2**31:
        raise InputError(f"--part is {part[0]} {part[1]}; give this process's number, from 1, and then how many run")
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"--coordinator is {coordinator!r}; give the host of process 1 and a free port, as node1:7700")

    import jax

    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    jax.distributed.initialize(
        coordinator, part[1], part[0] - 1, cluster_detection_method="deactivate", coordinator_bind_address=coordinator
    )
