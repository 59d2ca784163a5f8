"""`jtraffic generate`: streams from a model, written to files."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

import jtraffic as jt
from jtraffic import limits
from jtraffic.cli import say
from jtraffic.cli.files import beginning, is_same_file, load_model, with_events
from jtraffic.cli.options import SPAN, after_option, holds_options, like_option, option, seed_option, take
from jtraffic.cli.options.device import LONGEST_ON_A_GPU, plain_device_option, spare_the_gpu, use_device, use_the_cache
from jtraffic.cli.output import passing_progress
from jtraffic.errors import InputError, require
from jtraffic.messages import counted, flag_of
from jtraffic.writing.formats.table import FORMATS, format_of

_SCHEDULE_OPTIONS = "column", "where", "holds", "stages", "time_unit", "time_format", "time_zone", "decimal"
_ONE_EXTENT = "give either --length, in slots, or --duration, in seconds"


@click.command()
@click.argument("source", metavar="MODEL")
@option("-o --output OUT", "File to write; its extension gives the format.", required=True)
@option("--streams N", "Number of independent streams.", type=int, default=1, show_default=True)
@option("--length T", "Events in each stream.", type=int)
@option("--duration", "Time in each stream, as 90 (seconds), 2h or 30d, in place of --length.", type=SPAN)
@option("--slot", "Write a row of totals for each slot of time. --length counts slots.", type=SPAN)
@option("--start DATE", "When streams begin, as 2027-03-01T00:00. Tables get a column of dates.")
@after_option
@option("--rate R", "Events a second. With --schedule, scales it to this mean.", type=float)
@option("--schedule FILE", "CSV of times or durations, and rates, counts or a counter.")
@option("--more-users", "Reach --rate or --schedule by more sessions, not shorter pauses.", is_flag=True)
@option("--exact", "Give every stream the count of --rate or --schedule, to one event.", is_flag=True)
@like_option
@holds_options
@option("--where COLUMN=VALUE", "The schedule's rows of one series.", multiple=True)
@option("--stages", "Each stage keeps its rate, or ramps to it.", type=click.Choice(["hold", "ramp"]))
@option("--time-unit UNIT", "Unit of the schedule's bare times and durations, such as min.")
@option("--time-format FORMAT", "Layout of the schedule's date-times, such as '%d/%m/%Y %H:%M'.")
@option("--time-zone ZONE", "Zone of the schedule's date-times, such as Europe/Vienna.")
@option("--decimal", "Decimal mark of the schedule, where it is unclear.", type=click.Choice([".", ","]))
@seed_option(help="The same seed gives the same streams.")
@option("--first N", "Number of the first stream, to write a set in parts.", type=int, default=0)
@option("--part I N", "This is process I, from 1, of N that share the streams.", type=(int, int))
@option("--coordinator HOST:PORT", "With --part: where process 1 listens for the others.")
@option("--format NAME", f"{', '.join(FORMATS)}.")
@option("--mtu BYTES", "pcap, MGEN: largest IP packet. 1500, but pcap keeps a model's frames whole.", type=int)
@option("--destination ADDR:PORT", "pcap, MGEN: where packets go.", default="127.0.0.1:5000", show_default=True)
@option("--packet-size BYTES", "Size of every packet, for a model without sizes.", type=int)
@option("--max-tokens N", "Context window: cut input + output tokens to fit it.", type=int)
@option("--prefix-reuse SHARE", "mooncake, guidellm: share of blocks seen in an earlier prompt.", type=float)
@option("--shared-objects", "All streams ask for the same objects or addresses.", is_flag=True)
@option("--names TRACE", "Give objects its names. For a mix, one for each source.", multiple=True)
@option("--cache-bust", "With --names: objects beyond the trace's get a query, so caches miss.", is_flag=True)
@plain_device_option()
def generate(source: str, output: str, seed: int, part: tuple[int, int] | None, **options: Any) -> None:
    """Write streams drawn from a model.

    MODEL is a file that `jtraffic fit` wrote, or the name of a ready model. CSV, Parquet and npz hold all streams. The
    other formats get one file for each: out.pcap becomes out-0000.pcap, out-0001.pcap and so on.
    """
    # JAX keeps only 32 bits of a seed, so a larger one would silently repeat another's streams.
    require(0 <= seed < 2**32, f"--seed is {seed}; give a number from 0 to {2**32 - 1}")
    start, after, like, slot = take(options, "start", "after", "like", "slot").values()
    device, coordinator, more_users = take(options, "device", "coordinator", "more_users").values()
    pace = take(options, "rate", "schedule", "exact", *_SCHEDULE_OPTIONS)
    inputs = {"model": source, "--like model": like, "schedule": pace["schedule"], "history": after}
    for title, path in [*inputs.items(), *(("trace", path) for path in options["names"])]:
        require(not is_same_file(path, output), f"the output {output} is the {title} itself; name another file")
    spare_the_gpu(device, options["streams"], (options["length"] if slot is None else None) or LONGEST_ON_A_GPU)
    if part is not None or coordinator is not None:
        _join(part, coordinator)
    import jax

    from jtraffic.models.base import origin_of, with_origin
    from jtraffic.models.calendar.profile import calendar_of
    from jtraffic.models.timing.counts import step_of
    from jtraffic.models.wrappers.structure import scheduled_duration
    from jtraffic.slots.binned import Binned
    from jtraffic.writing.export import write_streams
    from jtraffic.writing.keyed.options import read_names

    use_device(device)  # the job's size is not known before the model is
    use_the_cache()
    model = beginning(load_model(source), start, after)
    told = [None, None] if pace["schedule"] else [pace.pop("holds"), pace.pop("column")]
    format = format_of(Path(output), options["format"])
    is_finer = slot is not None and slot < (step_of(model) or 0)
    is_paced = pace["schedule"] or (pace["rate"] and calendar_of(model))
    if like or any(told) or not FORMATS[format].all_streams or is_finer or is_paced:
        model = with_events(model, like, *told)
    origin, length, duration = origin_of(model), options.pop("length"), options.pop("duration")
    slots = None if slot is None else _slot_count(slot, length, duration, format, options)
    if slot is not None:
        length, duration = None, slots and slot * slots
    options["names"] = read_names(options["names"], model) if options["names"] else None
    model = _with_users(model, more_users, pace["rate"] is not None or pace["schedule"] is not None)
    model = _paced(model, length, duration, **pace)
    seconds = duration or scheduled_duration(model)
    if device is None and jax.default_backend() != "cpu":
        use_device(None, options["streams"] // (part[1] if part else 1), _expected_length(model, length, seconds))
    if slot is not None:
        length, duration = _whole_slots(seconds, slot) if slots is None else slots, None
        model = Binned.of(model, slot, max(options["streams"], 1), length, by_label=True)
    if origin.start or origin.has_events:  # which a schedule or slots would forget
        model = with_origin(model, replace(origin_of(model), start=origin.start, has_events=origin.has_events))
    with passing_progress():
        options |= {"length": length, "duration": duration, "distributed": part is not None}
        paths, notes, commands = write_streams(model, jax.random.key(seed), output, **options)
    span = f"{seconds:.8g} s" if length is None else counted(length, "event" if slot is None else "slot")
    span += f" from {origin.start}" if origin.start else ""
    files = paths[0] if len(paths) == 1 else f"{paths[0]} ... {paths[-1].name}"
    share = "" if part is None else f"part {part[0]} of {part[1]} of "
    replay = ["replay with:", *(f"  {command}" for command in commands)] if commands else []
    say("\n".join([f"wrote {share}{counted(options['streams'], 'stream')} of {span} to {files}", *notes, *replay]))


def _expected_length(model: "jt.Model", length: int | None, seconds: float | None) -> float:
    """Events in a stream, or 0 if the request is one that the export will refuse."""
    if length is not None or "gap" not in model.channels:
        return length or 0
    gap = float(model.mean()[model.channels.index("gap")])
    return (seconds or 0) / gap if gap > 0 else 0


def _slot_count(slot: float, length: int | None, duration: float | None, format: str, options: Any) -> int | None:
    """The slots that were asked for, or None if a schedule is to decide."""
    from jtraffic.stats.slots import slot_width

    slot, advice = slot_width(slot), "write csv, parquet or npz"
    require(FORMATS[format].all_streams, f"--slot writes a table of totals, and {format} holds single events; {advice}")
    require(length is None or duration is None, _ONE_EXTENT)
    for name in ("max_tokens", "names", "cache_bust", "shared_objects"):
        if options[name] not in (None, False, ()):
            raise InputError(f"{flag_of(name)} is for single requests, and --slot writes totals; drop one")
    return length if duration is None else _whole_slots(duration, slot)


def _whole_slots(seconds: float | None, slot: float) -> int:
    if seconds is None:
        raise InputError(_ONE_EXTENT)
    if not 1 <= (slots := seconds / slot * (1 + 1e-9)) < math.inf:
        raise InputError(f"a duration of {seconds:g} s holds no whole number of slots of {slot:g} s; give a longer one")
    return math.floor(slots)


def _with_users(model: "jt.Model", more_users: bool, is_paced: bool) -> "jt.Model":
    from jtraffic.models.entities.keyed import has_users, with_more_users

    if more_users and not is_paced:
        raise InputError("--more-users needs --rate or --schedule; `jtraffic scale --users` takes a factor")
    if is_paced and not more_users and has_users(model):
        note = "a higher rate shortens the pauses within sessions; --more-users keeps them, and brings more sessions"
        click.echo(f"note: {note}", err=True)
    return with_more_users(model) if more_users else model


def _paced(model: "jt.Model", length: int | None, duration: float | None, **layout: Any) -> "jt.Model":
    """The model at the rate that was asked for. A rate over a duration is a schedule of two rows."""
    import numpy as np

    from jtraffic.models.markov.arrivals import is_poisson
    from jtraffic.models.timing.dates import at_rate_over
    from jtraffic.models.timing.growth import keeps_time
    from jtraffic.models.wrappers.scaled import at_rate, has_spread

    rate, schedule, exact = take(layout, "rate", "schedule", "exact").values()
    if rate is not None and not 1e-9 <= rate <= 1e12:
        raise InputError(f"--rate is {rate:g}; give a positive number of events a second")
    if schedule is not None:
        times, rates, note = jt.read_schedule(schedule, **layout)
        events = np.trapezoid(rates, times)
        factor = 1.0 if rate is None else rate * times[-1] / events
        say(f"{schedule}: {note}; {factor * events:,.0f} events in {times[-1]:,g} s", err=True)
        if (length or 0) > factor * events + 1 or (duration or 0) > times[-1]:
            click.echo("warning: that is more than the schedule holds, so it starts again at its end", err=True)
        return jt.schedule(model, times, factor * rates, exact=exact)
    require(rate is not None or not exact, "--exact needs --rate or --schedule")
    for name, value in layout.items():
        require(not value, f"{flag_of(name)} is for --schedule")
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
