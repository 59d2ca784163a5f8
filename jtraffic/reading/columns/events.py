"""Turn a table into a trace, and note every decision."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import polars as pl

from jtraffic import limits
from jtraffic.errors import InputError, require
from jtraffic.limits import MAHIMAHI_BYTES
from jtraffic.messages import counted, duration, plural, warn
from jtraffic.naming import vocabulary
from jtraffic.reading.columns import arrivals, gaps, identities, units
from jtraffic.reading.columns.clock import Clock, read_clock
from jtraffic.reading.columns.joins import join_times
from jtraffic.reading.columns.roles import Roles, assign_roles, find_column
from jtraffic.reading.columns.rows import drop_total, expand_repeats, good_rows, select_rows
from jtraffic.reading.options import Options
from jtraffic.reading.table import HASHES, NO_ROWS, RawTable, is_countable, is_whole, numbers
from jtraffic.reading.text.cells import is_quantity, read_quantities
from jtraffic.trace import OTHER, SERIES_SECONDS, SOURCE, Trace, even_step

_FRAME_TYPES = {"I", "P", "B", "IDR"}
_LONGEST_PERIOD = 600
_FEWEST = 32  # values of a source
_BLANKS = {"na", "n/a", "#n/a", "nan", "null", "none", "-"}


def to_trace(table: RawTable, options: Options) -> Trace:
    require(len(table.frame), NO_ROWS)
    if not table.stream_chosen:
        _pick_stream(table, options)
    if table.schema is None and "stream" not in table.unusable:
        drop_total(table)
    if options.time == "started" and table.schema and table.schema.ends and table.first_of("started") is None:
        options = replace(options, time=None, time_taken=table.schema.ends.taken)  # the stamps less the durations
    if table.schema is None or table.schema.keeps_others:
        read_quantities(table, options.decimal, _label_columns(table, options))
    join_times(table, options)
    roles = assign_roles(table, options)
    addresses = identities.claim_columns(table, roles, options)
    expand_repeats(table, roles, options)
    if _is_mahimahi(table, roles, options):
        table.notes.append(f"a Mahimahi trace: each line is {MAHIMAHI_BYTES} bytes (--time 1 reads plain time stamps)")
        table.frame = table.frame.with_columns(size=pl.lit(MAHIMAHI_BYTES))
        roles.size = "size"
    clock = None
    if roles.clock is not None:
        clock = read_clock(table, roles.clock, roles.clock_kind, _known_layout(table, roles), options)
    _find_arrivals(table, clock, options)
    select_rows(table, roles, clock, options)
    if (metrics := _as_series(table, roles, clock, options)) is not None:
        return metrics
    trace = _events(table, roles, clock, addresses, options)
    if not (clock and clock.spread):
        trace = gaps.spread_ties(trace) if options.spread_ties else gaps.with_note_of_ties(trace)
    if options.split_at is not None:
        return gaps.split_at_pauses(trace, options.split_at)
    gaps.warn_of_pause(trace)
    return trace


def _events(table: RawTable, roles: Roles, clock: Clock | None, addresses: list[str], options: Options) -> Trace:
    kept = [name for name in table.frame.columns if name in (roles.size, *roles.groups, *roles.others)]
    texts = [name for name in roles.others if not is_countable(table.frame[name]) and options.columns is None]
    used = {name: table.frame[name] for name in (*kept, *addresses) if name not in texts}
    good = good_rows(table, used | ({clock.column.name: clock.column} if clock else {}), roles, options)

    seconds, rows = clock.gaps(table, good) if clock else (None, slice(None))
    identified = options.by is not None or options.keys or HASHES in table.frame.columns
    unread = [] if identified else [name for name in roles.left_out if name != roles.index]
    events = table.frame.drop(unread, strict=False).filter(good)[rows]
    if clock is None and roles.index is not None and not events[roles.index].is_sorted():
        events = events[events[roles.index].arg_sort()]
        table.notes.append(f"sorted by {table.title(roles.index)}")
    varying = [name for name in texts if events[name].n_unique() > 1]
    if not roles.groups and len(varying) == 1 and _is_cycle(events[varying[0]]):
        roles.groups = varying
    roles.left_out |= {name: "text; --group keeps it" for name in texts if name not in roles.groups}
    columns = [events[name] for name in kept if name not in roles.left_out]
    require(columns or seconds is not None, "the trace has no column of numbers or times")
    if options.interval is not None:
        seconds = np.full(len(events), options.interval)
        table.notes.append(f"gap: {options.interval:g} s for every row, as given")
    elif seconds is None:
        naming = "" if table.schema else "name it with --time or --gap, or "
        table.notes.append(f"no time column: {naming}give a constant --interval")

    channels, labels = _channels(table, {} if seconds is None else {"gap": seconds}, columns, roles)
    if options.by is not None:
        if SOURCE in channels:
            raise InputError(f"--by makes the channel {SOURCE!r}, but there is one; leave that out with --columns")
        channels[SOURCE], labels[SOURCE] = identities.sources(table, events, options)
    prompts, entities = identities.prompts(table, events), identities.entities(table, events, options)
    values = np.column_stack(list(channels.values()))
    trace = Trace(tuple(channels), values, labels, tuple(table.notes), prompts=prompts, entities=entities)
    return replace(trace, start=start, zone=clock.zone) if clock and (start := clock.start(good)) is not None else trace


def _label_columns(table: RawTable, options: Options) -> set[str]:
    """The columns that the user takes as text, so that a label such as `4K` is not read as a quantity."""
    matched = [each.column for each in options.conditions if "=" in each.operator and is_quantity(each.value)]
    named = Options(columns=(*options.groups, *matched, *options.keys.values()), by=options.by)
    return {name for position, name in enumerate(table.frame.columns, 1) if named.mentions(name, position)}


def _find_arrivals(table: RawTable, clock: Clock | None, options: Options) -> None:
    if (taken := options.taken[0]) is not None:
        if clock is None or clock.kind != "time":
            raise InputError("--time-taken is subtracted from time stamps, but none were found; name them with --time")
        ends = arrivals.given_ends(table, find_column(table, taken, "--time-taken"), options)
        arrivals.move_to_starts(table, clock, ends, options)
    elif clock and options.time is None and clock.kind == "time":
        known = table.schema.ends if table.schema else arrivals.named_ends(table, clock)
        if known is not None:
            arrivals.move_to_starts(table, clock, known, options)


def _pick_stream(table: RawTable, options: Options) -> None:
    """Generated output holds its streams one after the other."""
    streams = table.frame.to_series()
    if streams.name != "stream" or not streams.dtype.is_numeric() or streams.has_nulls() or not streams.is_sorted():
        require(options.stream is None, "--stream picks from generated output, but this trace has no column 'stream'")
        return
    first, last = streams[0], streams[-1]
    keep = streams == (first if options.stream is None else options.stream)
    require(keep.any(), f"there is no stream {options.stream}; give a --stream from {first:.0f} to {last:.0f}")
    if options.stream is None and first != last:
        warn(f"the file holds several streams; read stream {first:.0f}, and --stream picks another")
    table.keep(keep)
    table.unusable["stream"] = "the number of the stream"


def _is_mahimahi(table: RawTable, roles: Roles, options: Options) -> bool:
    if table.named or not table.from_text or table.frame.width != 1 or roles.clock is None or options.time is not None:
        return False
    column = table.frame[roles.clock]
    if roles.clock_kind != "time" or not column.dtype.is_numeric() or not is_whole(column):
        return False
    return options.time_unit is None and units.epoch_unit(numbers(column, None)) is None


def _known_layout(table: RawTable, roles: Roles) -> str | None:
    if {"timestamp", "input_length", "output_length"} <= {name.casefold() for name in table.frame.columns}:
        return "mooncake"
    if not table.named and table.frame.columns == ["column1", "size"]:
        return "mahimahi"
    if any(column.dtype == pl.Categorical and _are_frame_types(column) for column in table.frame):
        return "indexed video" if roles.index and not table.named else "video"
    return None


def _are_frame_types(column: pl.Series) -> bool:
    return {str(label).upper() for label in column.drop_nulls().head(1_000).unique()} <= _FRAME_TYPES


def _is_cycle(column: pl.Series) -> bool:
    """Whether the labels repeat with some period, far more closely than chance would have it."""
    if column.has_nulls() or column.n_unique() > limits.LABELS:
        return False
    codes = column.head(20_000).cast(pl.String).rank("dense").to_numpy()
    by_chance = 1 - np.sum((np.bincount(codes) / len(codes)) ** 2)
    misses = [np.mean(codes[lag:] != codes[:-lag]) for lag in range(1, min(_LONGEST_PERIOD, len(codes) // 3) + 1)]
    return _are_frame_types(column) or (len(misses) > 1 and min(misses[1:]) < min(by_chance, misses[0]) / 4)


def _channels(table: RawTable, channels: dict, columns: list[pl.Series], roles: Roles) -> tuple[dict, dict]:
    """These channels and one for each column, and the labels of those that are text."""
    labels = {}
    for column in columns:
        name = column.name
        channel = "size" if name == roles.size else "type" if [name] == roles.groups[:1] and not table.named else name
        while name != roles.size and (channel in ("gap", "size") or channel in channels):
            channel += "_column"
        if name in roles.groups or not is_countable(column):
            channels[channel], labels[channel] = _codes(column, table.title(name))
            table.notes.append(f"{channel}: the labels {', '.join(labels[channel][:12])} of {table.title(name)}")
            continue
        channels[channel] = _as_numbers(column).to_numpy()
        if channel != name:
            table.notes.append(f"{channel}: {table.title(name)}")
    numeric = [name for name in channels if name != "gap" and name not in labels]
    if (work := vocabulary.work_channel(list(channels))) not in (None, "size"):
        signed = ", though not where it is negative" if (channels[work] < 0).any() else ""
        table.notes.append(f"work: {work} loads the queue{signed}; --size names another column")
    elif work is None and numeric:
        table.notes.append("no size: --size names the column that loads a queue")
    reasons = defaultdict(list)
    for name, reason in roles.left_out.items():
        reasons[reason].append(table.title(name).removeprefix("column "))
    for reason, titles in reasons.items():
        table.notes.append(f"left out {plural('column', len(titles))} {', '.join(titles[:20])}: {reason}")
    return channels, labels


def _as_numbers(column: pl.Series) -> pl.Series:
    return column.dt.total_nanoseconds() / 1e9 if column.dtype == pl.Duration else column.cast(pl.Float64)


def _codes(column: pl.Series, title: str) -> tuple[np.ndarray, tuple[str, ...]]:
    if (distinct := column.n_unique()) > limits.LABELS:
        raise InputError(
            f"{title} has {distinct:,} different labels, over the limit of {limits.LABELS}; leave it out, or give it "
            "to --object or --session, which take any number"
        )
    column = _as_numbers(column) if is_countable(column) else column.cast(pl.String)
    labels = tuple(label if isinstance(label, str) else f"{label:.15g}" for label in column.unique().sort())
    return column.rank("dense").to_numpy() - 1.0, labels


def _as_series(table: RawTable, roles: Roles, clock: Clock | None, options: Options) -> Trace | None:
    """Metrics of many sources, each as a channel, and with a hole for a blank. None if neither is needed or fits."""
    known = table.schema.by if table.schema else None
    by = known or options.by
    names = [name for name in table.frame.columns if name in (roles.size, *roles.others)]
    names = [name for name in names if table.frame[name].dtype.is_numeric()]
    if clock is None or not names or roles.groups or options.keys or options.split_at or options.by_packets:
        return None
    is_damaged = any(table.faults[name][1].casefold() not in _BLANKS for name in names if name in table.faults)
    frame = table.frame.select(pl.col(names).cast(pl.Float64).fill_nan(None))
    if not (by or any(frame.null_count().row(0))) or (is_damaged and not options.skip_bad_rows):
        return None
    if clock.column.has_nulls() or (start := clock.start(clock.column.is_not_null())) is None:
        return None
    times, codes, labels = clock.elapsed(), np.zeros(len(frame), int), pl.Series([""])
    if by:
        sources = table.frame[find_column(table, by, "--by")].cast(pl.String).fill_null(OTHER)
        labels = sources.unique(maintain_order=True)
        codes = sources.replace_strict(labels, pl.int_range(len(labels), eager=True)).to_numpy()
    order = np.lexsort((times, codes))
    step = even_step(np.diff(times[order])[np.diff(codes[order]) == 0])
    if step is None or (times.max() < SERIES_SECONDS and not known):
        return None
    if len(labels) * len(names) > limits.COLUMNS:
        raise InputError(f"there are over {limits.COLUMNS:,} series, which is the limit; pick some with --where")

    _, first, rows = np.unique(np.rint(times / step), return_index=True, return_inverse=True)
    values = np.full((len(first), len(labels), len(names)), np.nan)
    values[rows, codes] = frame.to_numpy()
    if by:
        channels = [label if len(names) == 1 else f"{label} {name}" for label in labels for name in names]
    else:
        channels = ["size" if name == roles.size else name for name in names]
    values = values.reshape(len(first), -1)[1:]
    kept = np.isfinite(values).sum(axis=0) >= min(_FEWEST, np.isfinite(values).sum(axis=0).max())
    if not kept.all():
        warn(f"left out {counted(int((~kept).sum()), 'source')} with few values, such as {channels[kept.argmin()]}")
    channels = [name + "_column" * (name == "gap") for name in np.array(channels)[kept].tolist()]
    missing = ~np.isfinite(values := values[:, kept])
    if missing.all():
        return None
    filled = np.where(missing, np.nanmedian(np.where(missing, np.nan, values), axis=0), values)
    note = f"{counted(len(channels), 'source')} in steps of {duration(step)}"
    if missing.any():
        note += f", with {counted(int(missing.sum()), 'blank value')}"
    return Trace(
        ("gap", *channels),
        np.column_stack([np.diff(times[first]), filled]),
        notes=(*table.notes, note, *(f"left out {table.title(name)}: {why}" for name, why in roles.left_out.items())),
        start=start + times[first[0]],
        zone=clock.zone,
        missing=np.pad(missing, ((0, 0), (1, 0))) if missing.any() else None,
    )
