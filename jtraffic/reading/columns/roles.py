"""Decide which column is the clock, which the size, and which others are channels."""

from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from jtraffic.errors import InputError
from jtraffic.messages import flag_of, warn
from jtraffic.naming import vocabulary
from jtraffic.reading.columns import arrivals, dates, units, unnamed
from jtraffic.reading.options import FLOW_FIELDS, Column, Options
from jtraffic.reading.table import ON_REQUEST, RawTable, is_countable, is_text, is_whole, numbers
from jtraffic.reading.text.cells import look_like_stamps


@dataclass
class Roles:
    """Names of columns. `clock` holds what `clock_kind` says: `time`, `gap` or `gap_to_next`."""

    clock: str | None = None
    clock_kind: str = "time"
    size: str | None = None
    groups: list[str] = field(default_factory=list)
    index: str | None = None
    others: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)

    def claim(self, name: str) -> None:
        """Take a column for a use of its own, so that it is neither a channel nor said to be left out."""
        self.others, self.groups = ([each for each in names if each != name] for names in (self.others, self.groups))
        self.left_out.pop(name, None)


def find_column(table: RawTable, column: Column, flag: str) -> str:
    columns, wanted = table.frame.columns, str(column).strip()
    matches = [name for name in columns if name == wanted and not isinstance(column, int)]
    matches = matches or [name for name in columns if name.casefold() == wanted.casefold() and not wanted.isdecimal()]
    if not matches and wanted.isdecimal() and len(wanted) < 9 and 1 <= int(wanted) <= len(columns):
        matches = [columns[int(wanted) - 1]]
    if len(matches) != 1:
        listed = f"one of {', '.join(map(repr, columns[:30]))}, or " if table.named else ""
        raise InputError(f"{flag} {column!r} names no column; give {listed}a position from 1 to {len(columns)}")
    if matches[0] in table.unusable:
        raise InputError(f"{flag} {column!r} cannot be used: {table.title(matches[0])} is {table.unusable[matches[0]]}")
    return matches[0]


def key_columns(table: RawTable, options: Options) -> dict[str, str]:
    """The column of each role of keys. The flows of packets have none, as they follow from several."""
    names = [name.casefold() for name in table.frame.columns]
    flows = str(options.session).casefold() == "flow" and "flow" not in names and set(FLOW_FIELDS) <= set(names)
    named = {role: column for role, column in options.keys.items() if not (flows and role == "session")}
    return {role: find_column(table, column, f"--{role}") for role, column in named.items()}


def assign_roles(table: RawTable, options: Options) -> Roles:
    roles, schema = _as_given(table, options), table.schema
    # --columns may also name the channels `gap` and `size`, whatever their columns are called.
    implied = {"gap", "size"} - {name.casefold() for name in table.frame.columns}
    listed = [name for name in options.columns or () if name not in implied]
    chosen = None if options.columns is None else [find_column(table, name, "--columns") for name in listed]
    roles.left_out = dict(table.unusable) | dict.fromkeys(key_columns(table, options).values(), "a key")
    asked = options.modelled if chosen is None else chosen
    sized = chosen is None or "size" in implied & set(options.columns or ())

    def free() -> list[pl.Series]:
        taken = {roles.clock, roles.size, *roles.groups, *roles.left_out}
        return [column for column in table.frame if column.name not in taken]

    def numeric() -> list[pl.Series]:
        return [column for column in free() if column.dtype.is_numeric()]

    def unused(name: str | None) -> str | None:
        return name if name in [column.name for column in free()] else None

    if schema is not None:
        if roles.clock is None and options.interval is None:
            roles.clock, roles.clock_kind = unused(schema.time), schema.clock_kind
        if (sized or schema.size in (chosen or ())) and not (schema.size in options.modelled and schema.size != "size"):
            roles.size = roles.size or unused(schema.size)
        if not roles.groups and chosen is None and (group := unused(schema.group)):
            roles.groups = [group]
        if not schema.keeps_others:
            roles.left_out |= {column.name: ON_REQUEST for column in free() if column.name not in asked}
            return replace(roles, others=[column.name for column in free()])

    for name, reason in table.unusable.items():
        if vocabulary.has_role(name) and reason in ("empty", "free text") and chosen is None:
            warn(f"{table.title(name)} is {reason}, and is left out")
    for column in free():
        if column.name not in (chosen or ()) and _is_index(column, table):
            roles.index, roles.left_out[column.name] = roles.index or column.name, "an index"
    generated = "stream" in table.unusable or table.stream_chosen  # all its channels were modelled
    if table.named and not generated and len(free()) + bool(roles.clock or roles.size) > 1:
        spare = [column.name for column in numeric() if column.name not in asked and _is_identifier(column)]
        roles.left_out |= dict.fromkeys(spare, "an identifier or a code; --group or --columns keeps it")
    if not generated and chosen is None:
        plain = [c for c in numeric() if c.name not in asked and not (table.named and _is_named_as_amount(c.name))]
        roles.left_out |= dict.fromkeys(unnamed.ports(table, plain), "a port or a protocol; --columns keeps it")
    if roles.clock is None and options.interval is None:
        _find_clock(table, free(), roles, options)
        if roles.clock is None and not table.named and chosen is None:
            gaps = unnamed.find_gaps(table, numeric(), sized=roles.size is not None, indexed=roles.index is not None)
            roles.clock, roles.clock_kind = gaps, "gap"
    for column in free() if chosen is None else ():
        if column.name not in asked and _is_another_time(table, column, roles):
            roles.left_out[column.name] = "another time"
    totals = [column.name for column in numeric() if column.name not in asked and _is_running_total(column)]
    if chosen is None and not generated and len(totals) < len(numeric()) + bool(roles.size):
        roles.left_out |= dict.fromkeys(totals, "a running total; --columns keeps it")
    elif chosen is None and not generated and totals:
        warn(f"{table.title(totals[0])} never falls, as a running total; if it counts events, give it to --schedule")
    if chosen is not None:
        if sized and not roles.size:
            roles.size = _find_size(table, numeric(), None) or find_column(table, "size", "--columns")
        roles.left_out |= {column.name: "not in --columns" for column in free() if column.name not in chosen}
    if roles.size is None:
        roles.size = _find_size(table, numeric(), chosen)
    for column in numeric() if chosen is None and not table.named else ():
        if roles.size or (roles.clock and unnamed.is_code(column)):
            roles.left_out[column.name] = "unnamed, and not asked for with --columns"
    return replace(roles, others=[column.name for column in free()])


def _as_given(table: RawTable, options: Options) -> Roles:
    named = {keyword: getattr(options, keyword) for keyword in ("time", "gap", "gap_to_next", "size")}
    given = {name: find_column(table, column, flag_of(name)) for name, column in named.items() if column is not None}
    groups = list(dict.fromkeys(find_column(table, column, "--group") for column in options.groups))
    if len({*given.values(), *groups}) < len(given) + len(groups):
        raise InputError(f"{' and '.join(options.given(*given, 'group'))} must name different columns")
    for keyword, name in given.items():
        if keyword != "time" and not is_countable(table.frame[name]):
            raise InputError(f"{flag_of(keyword)} needs numbers, but {table.title(name)} holds none")
    kind = next((keyword for keyword in ("gap", "gap_to_next") if keyword in given), "time")
    return Roles(given.get(kind), kind, given.get("size"), groups)


def _is_index(column: pl.Series, table: RawTable) -> bool:
    if not column.dtype.is_numeric() or vocabulary.has_role(column.name) or vocabulary.mentions_time(column.name):
        return False
    if table.frame.width == 1 or not is_whole(column) or len(values := numbers(column, None)) < 2:
        return False
    first = column.name == table.frame.columns[0]
    called_index = table.named and vocabulary.is_index(column.name.removeprefix("column1"))
    if called_index and _rises(column):
        return True
    if not (first or called_index) or len(np.unique(values)) < len(values):
        return False
    if values.max() - values.min() + 1 == len(values):
        return values.min() in (0, 1) or (len(values) > 4 and values.min() < 1e8 and _rises(column))
    # A cut through frames in encoding order leaves a few numbers out.
    return values.min() in (0, 1) and values.max() < 1.1 * len(values)


def _rises(column: pl.Series) -> bool:
    """Whether it runs one way as a clock does, allowing for rows that are a little out of order."""
    values = numbers(column)
    if len(values) < 2 or values.min() == values.max():
        return False
    if (values[1:] >= values[:-1]).all() or (len(values) > 20 and (values[1:] <= values[:-1]).all()):
        return True
    lag = min(32, len(values) // 4)
    return len(values) >= 12 and float(np.mean(values[lag:] > values[:-lag])) > 0.97


def _is_identifier(column: pl.Series) -> bool:
    if not is_whole(column) or vocabulary.has_role(column.name) or not len(values := numbers(column)):
        return False
    hashed = np.median(abs(values)) > 2**53 and not _rises(column) and not units.epoch_unit(values)
    if hashed or vocabulary.is_identifier(column.name):
        return True
    return unnamed.is_code(column) and not _rises(column) and not _is_named_as_amount(column.name)


def _is_named_as_amount(name: str) -> bool:
    return vocabulary.has_role(name) or vocabulary.is_duration(name) or bool(vocabulary.work_channel(["gap", name]))


def _is_running_total(column: pl.Series) -> bool:
    if not vocabulary.is_total(column.name) or len(steps := np.diff(numbers(column))) < 8:
        return False
    return bool(np.mean(steps < 0) < 0.02 and np.mean(steps > 0) > 0.3)  # a counter may be reset now and then


def _is_clock(column: pl.Series) -> bool:
    if is_countable(column):
        return vocabulary.mentions_time(column.name) and (_rises(column) or _is_epoch(column))
    if column.dtype == pl.String:
        return not vocabulary.is_version(column.name) and dates.is_readable(column)
    return column.dtype.is_temporal()


def _is_epoch(column: pl.Series) -> bool:
    """By name too, since a duration of about a second in nanoseconds has the same magnitude."""
    unit = units.epoch_unit(numbers(column))
    named = vocabulary.is_time(column.name) or vocabulary.is_moment(column.name)
    return unit is not None and named and vocabulary.unit(column.name) in (None, unit)


def _is_another_time(table: RawTable, column: pl.Series, roles: Roles) -> bool:
    if table.named and _is_clock(column):
        return True
    if roles.clock is None or roles.clock_kind != "time" or not is_countable(column):
        return False
    if vocabulary.is_gap(column.name) or _is_epoch(column):
        return True
    clock, unit = table.frame[roles.clock], units.epoch_unit(numbers(column))
    if not (clock.dtype.is_numeric() and column.dtype.is_numeric()) or vocabulary.is_size(column.name):
        return False
    both = pl.DataFrame([clock, column]).head(100_000).cast(pl.Float64).fill_nan(None).drop_nulls()
    times, values = both.to_numpy().T
    if len(times) < 2:
        return False
    if unit and unit == units.epoch_unit(times):
        return bool(np.median(abs(values - times)) < np.median(times) / 100)
    # A duration, such as `completion_time` may be, is soon shorter than the time since the start.
    alike = vocabulary.unit(column.name) in (None, vocabulary.unit(clock.name))
    return alike and vocabulary.is_moment(column.name) and np.mean(values >= times) > 0.9


def _find_clock(table: RawTable, free: list[pl.Series], roles: Roles, options: Options) -> None:
    numeric = [column for column in free if is_countable(column)]
    clocks = [column for column in free if _is_clock(column)]
    clocks.sort(key=lambda column: not _keeps_time(column))
    if any(map(dates.are_shared_days, clocks)):
        epochs = [column for column in numeric if units.epoch_unit(numbers(column)) and _rises(column)]
        clocks = [column for column in clocks if not dates.are_shared_days(column)] or epochs or clocks
    called_gap = [column for column in numeric if column.name.casefold() == "gap"]
    texts = [column for column in free if is_text(column)]
    stamps = [column for column in texts if look_like_stamps(column.drop_nulls().head(100).cast(pl.String))]
    odd_dates = [column for column in stamps if not vocabulary.is_version(column.name)]
    rising = [column for column in numeric if _rises(column) and not vocabulary.is_size(column.name)]
    searches = [
        ("gap", called_gap if "stream" in table.unusable else []),  # in generated output it keeps the first event
        ("time", [column for column in clocks if vocabulary.is_time(column.name)]),
        ("gap", called_gap),
        ("time", [column for column in odd_dates if options.time_format is not None]),
        ("time", clocks),
        ("gap", [column for column in numeric if vocabulary.is_gap(column.name)]),
        ("time", [column for column in numeric + texts if vocabulary.is_time(column.name)]),
        ("time", rising),
        ("time", odd_dates),
    ]
    for kind, found in searches:
        if found is rising and not table.named:
            found = unnamed.plausible_times(table, rising)
        elif found is clocks and not table.named:
            found = [column for column in clocks if _keeps_time(column)] or clocks
        if len(found) > 1 and not (table.named and (kind == "gap" or vocabulary.mentions_time(found[0].name))):
            titles = " and ".join(table.title(column.name) for column in found[:5])
            raise InputError(f"{titles} could each be the time; choose one with --time")
        if found:
            if kind == "time" and table.named:
                moments = [x for x in numeric if _is_epoch(x) or (vocabulary.is_start(x.name) and _rises(x))]
                found = [arrivals.finest_start(found[0], clocks + moments, table.notes)]
            roles.clock = found[0].name
            roles.clock_kind = "gap_to_next" if vocabulary.is_gap_to_next(roles.clock) else kind
            if table.named and is_countable(found[0]) and kind == "time" and not _is_named_as_time(roles.clock):
                warn(f"took {table.title(roles.clock)} for the time, as it rises; --time overrides")
            return


def _is_named_as_time(name: str) -> bool:
    return vocabulary.mentions_time(name) or vocabulary.is_start(name) or vocabulary.is_moment(name)


def _keeps_time(column: pl.Series) -> bool:
    """Whether numbers rise, or text has a time of day, which a version such as 2023.1.5 has not."""
    if column.dtype == pl.String:
        return bool(column.drop_nulls().head(100).str.contains(r"\d:\d\d").any())
    return _rises(column) if is_countable(column) else column.dtype != pl.Date


def _find_size(table: RawTable, numeric: list[pl.Series], chosen: list[str] | None) -> str | None:
    if not table.named:
        return unnamed.find_size(table, numeric, chosen)
    for test in (lambda name: name.casefold() == "size", vocabulary.is_size, vocabulary.mentions_bytes):
        if found := [column.name for column in numeric if test(column.name)]:
            return found[0] if len(found) == 1 else None
    return None
