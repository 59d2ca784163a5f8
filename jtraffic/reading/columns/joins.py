"""Join a time that is spread over two columns."""

import re
from itertools import pairwise

import numpy as np
import polars as pl

from jtraffic.naming import vocabulary
from jtraffic.reading.columns import digits, units
from jtraffic.reading.options import Options
from jtraffic.reading.table import RawTable, Schema, is_whole, numbers

_PARTS = {"ms": 10**3, "us": 10**6, "ns": 10**9}


def join_times(table: RawTable, options: Options) -> None:
    if options.unit is None and options.time_format is None and (table.schema is None or table.schema.keeps_others):
        digits.read_dates(table, options)
    _join_date_and_time(table)
    if options.unit is None and table.schema is None and not options.given("gap", "gap_to_next", "interval"):
        digits.join_clock(table, options)
    if options.time_format is None:
        _join_bracketed_zone(table)
    if options.unit in (None, "s") and not options.given("gap", "gap_to_next", "interval", "time_format"):
        _join_fraction(table, options)
    # An option may still select or group by a part.
    for name in [name for name, why in table.unusable.items() if why.startswith("joined") and options.mentions(name)]:
        del table.unusable[name]


def _join_date_and_time(table: RawTable) -> None:
    texts = [x.drop_nulls().head(20).cast(pl.String) for x in table.frame if x.dtype in (pl.String, pl.Date, pl.Time)]
    days, hours = (
        [cells.name for cells in texts if cells.str.contains(pattern).sum() > 0.7 * len(cells)]
        for pattern in (digits.WRITTEN_DATE, r"^\d\d?:\d\d")
    )
    if len(days) == len(hours) == 1:
        joined = table.frame[days[0]].cast(pl.String) + " " + table.frame[hours[0]].cast(pl.String)
        table.join(joined.alias(hours[0]), days[0])


def _join_bracketed_zone(table: RawTable) -> None:
    """Spaces cut `[10/Oct/2000:13:55:36 -0700]` in two."""
    for stamp, zone in pairwise(table.frame):
        opened = stamp.dtype == pl.String and re.fullmatch(r"\[[^\]]+", stamp[0] or "")
        if opened and re.fullmatch(r"([+-]\d\d:?\d\d|[A-Z]{1,5})\]", str(zone[0])):
            table.join(stamp + " " + zone.cast(pl.String), zone.name)


def _join_fraction(table: RawTable, options: Options) -> None:
    """Whole seconds beside their micro- or nanoseconds, as a `timeval` or a `timespec` holds them."""
    if table.schema is not None or "stream" in table.unusable:
        return
    pairs = list(pairwise(enumerate(table.frame, 1)))
    for (first, seconds), (position, fraction) in pairs + [pair[::-1] for pair in pairs if table.named]:
        if not all(column.dtype.is_numeric() and is_whole(column) for column in (seconds, fraction)):
            continue
        elsewhere = options.time is not None and not Options(time=options.time).mentions(seconds.name, first)
        taken = options.mentions(fraction.name, position) or (options.time is None and options.mentions(seconds.name))
        if not (elsewhere or taken) and (parts := _parts_of_a_second(seconds, fraction, named=table.named)):
            whole, part = (column.cast(pl.Int64, strict=False) for column in (seconds, fraction))
            sound = whole.is_between(-9 * 10**9, 9 * 10**9) & part.is_between(0, parts)
            joined = pl.select(pl.when(sound).then(whole * 10**9 + part * (10**9 // parts))).to_series()
            table.join(joined.cast(pl.Duration("ns")).rename(seconds.name), fraction.name)
            table.schema = Schema(time=seconds.name, unit="s", keeps_others=True)
            return


def _parts_of_a_second(seconds: pl.Series, fraction: pl.Series, *, named: bool) -> int | None:
    both = pl.DataFrame([seconds, fraction]).head(100_000).cast(pl.Float64).fill_nan(None).drop_nulls()
    coarse, fine = (numbers(column) for column in both)
    if len(coarse) != len(fine) or len(fine) < 2 or fine.min() < 0 or np.mean(np.diff(coarse) >= 0) < 0.9:
        return None
    # Within one second a fraction rises, where any other column goes up and down.
    within = np.diff(fine)[np.diff(coarse) == 0]
    rises = len(within) >= 6 and np.mean(within >= 0) > 0.9 and np.mean(within > 0) > 0.3
    if not named:
        wraps = (np.diff(fine) < 0).any()
        parts = next((parts for parts in (10**6, 10**9) if parts / 2 < fine.max() < parts), None)
        return parts if rises and wraps else None
    parts = _PARTS.get(vocabulary.unit(fraction.name) or "")
    stems = [set(vocabulary.words(column.name)) - set(vocabulary.UNITS) for column in (seconds, fraction)]
    in_seconds = vocabulary.unit(seconds.name) == "s"
    clock = vocabulary.mentions_time(seconds.name) or stems[0] <= {"tv"} or units.epoch_unit(coarse) == "s"
    if not (parts and clock and fine.max() < parts and vocabulary.unit(seconds.name) in (None, "s")):
        return None
    if not stems[1] <= stems[0] | {"frac", "fraction", "sub", "time", "ts"}:
        return None
    paired = stems[0] == stems[1] and (in_seconds or bool(stems[0]))
    untold = in_seconds and len(within) < 6 and parts > 10**3  # a bare `ms` is as often a duration
    return parts if rises or paired or untold else None
