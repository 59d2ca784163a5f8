"""Find when each row's request arrived: in the best of several times, or at its end less the time that it took."""

from contextlib import suppress

import numpy as np
import polars as pl

from jtraffic.errors import InputError, require
from jtraffic.messages import counted, warn
from jtraffic.naming import vocabulary
from jtraffic.reading.columns import dates, gaps, units
from jtraffic.reading.columns.clock import Clock
from jtraffic.reading.options import Options
from jtraffic.reading.table import Ends, RawTable, is_countable, is_whole

_SAMPLE_ROWS = 2_000
_LONGEST_SECONDS = 1e8  # three years: a longer duration is a stamp or a marker of a missing value


def finest_start(first: pl.Series, others: list[pl.Series], notes: list[str]) -> pl.Series:
    """Choose among a row's times. `first` stands, unless another is its start or the same moment in more digits."""
    best = first
    for other in others:
        if other.name != first.name and _is_better(other, best):
            best = other
    if best is not first:
        notes.append(f"{best.name!r} tells the arrivals better than {first.name!r}; --time overrides")
    return best


def _is_better(other: pl.Series, best: pl.Series) -> bool:
    (theirs, their_scale), (ours, our_scale) = comparable(other), comparable(best)
    if their_scale is None or their_scale != our_scale or other.null_count() > best.null_count():
        return False
    both = np.isfinite(theirs) & np.isfinite(ours)
    theirs, ours = theirs[both], ours[both]
    # The start of a session or of a process is earlier too, but many rows share it.
    if len(ours) < 2 or len(np.unique(theirs)) < 0.9 * len(np.unique(ours)) or vocabulary.is_end(other.name):
        return False
    coarser = our_scale == "epoch" and not (ours % 1).any() and (theirs % 1).any()
    if coarser and np.mean(abs(theirs - ours) < 1) > 0.9:
        return True
    earlier = np.mean(theirs <= ours + coarser) > 0.9 and (theirs < ours).any()
    return bool(vocabulary.is_start(other.name) and earlier)


def comparable(column: pl.Series) -> tuple[np.ndarray, str | None]:
    """The first times as floats, and the name of their scale, which is None if they cannot be read."""
    sample = column.head(_SAMPLE_ROWS)
    if sample.dtype.is_numeric():
        values = sample.cast(pl.Float64).to_numpy()
        unit = units.epoch_unit(values)
        return (units.in_seconds(values, unit), "epoch") if unit else (values, f"in {vocabulary.unit(column.name)}")
    if sample.dtype == pl.String and not sample.str.contains(r"\d{4}.*\d:\d\d|\d:\d\d.* \d{4}").any():
        return np.empty(0), None
    if sample.dtype != pl.Duration:
        with suppress(InputError):
            return (dates.nanoseconds(sample, Options(time_zone="UTC"), []) // 1_000).to_numpy() / 1e6, "epoch"
    return np.empty(0), None


def given_ends(table: RawTable, name: str, options: Options) -> Ends:
    """What `--time-taken` says. `name` is the column that it names."""
    require(is_countable(table.frame[name]), f"--time-taken needs numbers, but {table.title(name)} holds none")
    known = table.schema.ends if table.schema and table.schema.ends and table.schema.ends.taken == name else None
    unit = options.taken[1] or (known and known.unit) or vocabulary.unit(name)
    if unit is None and table.frame[name].dtype.is_numeric() and is_whole(table.frame[name]):
        warn(f"took the whole numbers of {table.title(name)} for seconds; --time-taken '{name}:ms' gives another unit")
    return Ends(name, unit or "s")


def named_ends(table: RawTable, clock: Clock) -> Ends | None:
    """A plain table whose stamps have a name such as `end_time`, beside a column of durations."""
    taken = [column for column in table.frame if is_countable(column) and vocabulary.is_duration(column.name)]
    if not taken or not vocabulary.is_end(clock.column.name):
        return None
    name = taken[0].name
    if len(taken) == 1 and (unit := "s" if taken[0].dtype == pl.Duration else vocabulary.unit(name)):
        return Ends(name, unit)
    stamps = f"{table.title(clock.column.name)} holds the requests' ends"
    if len(taken) > 1 or clock.dated:
        warn(f"{stamps}, which are taken as they are; --time-taken '{name}:s' or '{name}:ms' finds the arrivals")
        return None
    warn(f"{stamps}, so {name!r} is subtracted, in the same unit; --time-taken '{name}:ms' gives it another")
    return Ends(name, clock.unit.name)


def move_to_starts(table: RawTable, clock: Clock, ends: Ends, options: Options) -> None:
    """Subtract from each stamp the time that its request took, so that a stalled server is no burst of arrivals."""
    taken = _seconds_taken(table, ends)
    if not ends.certain and _are_starts(clock.elapsed(), taken):
        return
    if taken is None:
        stamps = "the stamps are" if ends.certain else "if nginx wrote this log, the stamps are"
        table.notes.append(
            f"{stamps} the requests' ends, and no duration is there to subtract, so a stall of the server looks like "
            f"a burst of arrivals{ends.advice and '; '}{ends.advice}"
        )
        return
    title, elapsed = table.title(str(ends.taken)), clock.elapsed()
    if options.time_taken is None and _is_below_the_tick(elapsed, taken):
        table.notes.append(
            f"the stamps are the requests' ends, but whole seconds apart, and none took half a second; "
            f"--time-taken '{ends.taken}' subtracts the durations all the same"
        )
        return
    other_way = f"; --time '{clock.column.name}' takes them as they are" if options.time_taken is None else ""
    table.notes.append(f"the stamps are the requests' ends, so {title} was subtracted{other_way}")
    if unknown := int(np.isnan(taken).sum()):
        table.notes.append(f"{counted(unknown, 'row')} with no duration kept the stamp")
    shifts = -np.nan_to_num(taken)
    # The subtraction hides which stamps were tied, so ties are dealt with here.
    if options.spread_ties:
        shifts += gaps.shifts_within_ticks(elapsed, table.notes)
        clock.spread = True
    else:
        table.notes += gaps.note_of_ties(np.diff(np.sort(elapsed[np.isfinite(elapsed)])))
    clock.shift(shifts)


def _seconds_taken(table: RawTable, ends: Ends) -> np.ndarray | None:
    if ends.taken is None or table.first_of(ends.taken) is None or not is_countable(table.frame[ends.taken]):
        return None
    column = table.frame[ends.taken]
    column, unit = (column.dt.total_nanoseconds(), "ns") if column.dtype == pl.Duration else (column, ends.unit)
    seconds = units.in_seconds(column.cast(pl.Float64).to_numpy(), unit)
    sound = (seconds >= 0) & (seconds < _LONGEST_SECONDS)
    return np.where(sound, seconds, np.nan) if sound.any() else None


def _is_below_the_tick(elapsed: np.ndarray, taken: np.ndarray) -> bool:
    """Whether no start would round to another second than its end. Subtracting would then only invent finer gaps."""
    return bool(np.nanmax(taken) < 0.5 and np.nanmax(elapsed, initial=0) > 0 and not np.nan_to_num(elapsed % 1).any())


def _are_starts(elapsed: np.ndarray, taken: np.ndarray | None) -> bool:
    """Lines are written as requests end. So stamps that step back are starts, if the durations explain the steps."""
    back = np.diff(elapsed) < 0
    if taken is None:
        return bool(back.mean() > 0.01) if len(back) else False
    far_back = np.diff(elapsed) < -1  # workers that buffer their lines also cause steps, whatever the durations
    return bool(far_back.any() and np.mean(np.diff(elapsed + np.nan_to_num(taken))[far_back] >= -1) > 0.8)
