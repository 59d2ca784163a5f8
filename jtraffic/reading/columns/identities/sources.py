"""`--by`: a channel that says which client, flow or direction each event belongs to."""

from dataclasses import replace

import numpy as np
import polars as pl

from jtraffic import limits
from jtraffic.errors import InputError
from jtraffic.reading.columns.roles import Roles, find_column
from jtraffic.reading.options import FLOW_FIELDS, Options
from jtraffic.reading.table import RawTable
from jtraffic.trace import OTHER, SOURCE, Trace


def claim_column(table: RawTable, roles: Roles, options: Options) -> None:
    """The column of sources is no channel of its own."""
    if options.by is None or _is_derived(table, options):
        return
    name = find_column(table, options.by, "--by")
    if name in (roles.clock, roles.size):
        raise InputError(f"--by names {table.title(name)}, which is the time or the size; name a column of clients")
    roles.claim(name)


def with_sources(trace: Trace, table: RawTable, good: pl.Series, rows: np.ndarray | slice, options: Options) -> Trace:
    """The labels are in order of their counts. Beyond the limit, the smallest are joined as `other`."""
    if options.by is None:
        return trace
    if SOURCE in trace.channels:
        raise InputError(f"--by makes the channel {SOURCE!r}, but there is one; leave that out with --columns")
    if _is_derived(table, options):
        fields = table.frame.select(FLOW_FIELDS).filter(good)[rows]
        names = _flows(fields) if str(options.by).casefold() == "flow" else _directions(fields)
    else:
        names = table.frame[find_column(table, options.by, "--by")].filter(good)[rows]
    texts = names.cast(pl.String).rename("name")
    texts = (texts.str.strip_suffix(".0") if names.dtype.is_float() else texts).replace("", None).fill_null(OTHER)
    tally = texts.value_counts().sort(["count", "name"], descending=[True, False])
    labels = [name for name in tally["name"].head(limits.LABELS) if name != OTHER][: limits.LABELS - 1]
    codes = texts.replace_strict(labels, range(len(labels)), default=len(labels), return_dtype=pl.Int32).to_numpy()
    if (codes == len(labels)).any():
        labels.append(OTHER)
    return replace(
        trace,
        channels=(*trace.channels, SOURCE),
        values=np.column_stack([trace.values, codes]),
        labels={**trace.labels, SOURCE: tuple(labels)},
        notes=(*trace.notes, f"{SOURCE}: {len(tally):,} by {options.by}, the largest {', '.join(labels[:4])}"),
    )


def _is_derived(table: RawTable, options: Options) -> bool:
    own = str(options.by).casefold() in map(str.casefold, table.frame.columns)
    return options.by_packets and not own and set(FLOW_FIELDS) <= set(table.frame.columns)


def _end(side: str) -> pl.Expr:
    """An address and its port, as --src and --dst take them."""
    address, port = pl.col(side).cast(pl.String), pl.col(f"{side}_port")
    bracketed = pl.when(address.str.contains(":", literal=True)).then("[" + address + "]").otherwise(address)
    return pl.coalesce(bracketed + ":" + port.cast(pl.Int64).cast(pl.String), address)


def _flows(fields: pl.DataFrame) -> pl.Series:
    return fields.select(pl.format("{} {} > {}", "protocol", _end("src"), _end("dst"))).to_series()


def _directions(fields: pl.DataFrame) -> pl.Series:
    """From and to the busiest host. Where that mostly talks to itself, as on loopback, its busiest port."""
    ends = fields.select(pl.col("src", "dst").cast(pl.String))
    if 2 * (ends["src"] == ends["dst"]).sum() > len(ends):
        ends = fields.select(src=_end("src"), dst=_end("dst"))
    if not len(seen := pl.concat([ends["src"], ends["dst"]]).drop_nulls()):
        raise InputError("--by direction needs addresses, but the capture has no IP packets")
    host = seen.mode().sort()[0]
    leaving = pl.when(pl.col("src") == host).then(pl.lit(f"from {host}"))
    return ends.select(leaving.when(pl.col("dst") == host).then(pl.lit(f"to {host}"))).to_series()
