"""Metrics of many sources as one trace: a long table is turned into a column for each, and a blank is a hole."""

import numpy as np
import polars as pl

from jtraffic import limits
from jtraffic.errors import InputError
from jtraffic.messages import counted, duration, warn
from jtraffic.reading.columns.clock import Clock
from jtraffic.reading.columns.roles import Roles, find_column
from jtraffic.reading.options import Options
from jtraffic.reading.table import RawTable
from jtraffic.trace import OTHER, SERIES_SECONDS, Trace, even_step

_FEWEST = 32  # values of a source
_BLANKS = {"na", "n/a", "#n/a", "nan", "null", "none", "-"}


def as_series(table: RawTable, roles: Roles, clock: Clock | None, options: Options) -> Trace | None:
    """None for any other table, and for one that needs neither turning nor holes."""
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
