"""The answer to a range query of Prometheus: for each series, its labels and pairs of a time and a value."""

import re
from collections.abc import Iterator
from typing import Any

import polars as pl

from jtraffic.errors import InputError, require
from jtraffic.messages import warn
from jtraffic.reading.options import Options
from jtraffic.reading.table import RawTable, Schema
from jtraffic.reading.text.decoding import without_comments
from jtraffic.reading.text.json_document import at, items, read_document, to_table
from jtraffic.trace import SERIES_SECONDS

_FEWEST = 32  # samples, with which several series are read side by side
_SERIES = "series"


def matches(head: str) -> bool:
    typed = re.search(r'"resultType"\s*:\s*"(matrix|vector)"', head)
    opening = without_comments(head)[0].lstrip()[:1]
    return opening in ("{", "[") and bool(typed or re.search(r'"metric"\s*:\s*\{[^{}]*\}\s*,\s*"values"', head))


def read(chunks: Iterator[str], options: Options) -> RawTable:
    document = read_document(chunks)
    results = items(at(document, "data", "result")) or items(at(document, "result")) or items(document) or [document]
    everything = [(_labels(series), items(at(series, "values"))) for series in results if items(at(series, "values"))]
    require(everything, "Prometheus' answer holds no series over time; ask /api/v1/query_range")
    chosen = [(labels, pairs) for labels, pairs in everything if _is_wanted(labels, options)]
    chosen.sort(key=lambda series: series[0].get("le", "+Inf") != "+Inf")  # a histogram's last bucket counts all
    if len(chosen) > 1 and max(len(pairs) for _, pairs in chosen) > _FEWEST:
        return _side_by_side([series for series in chosen if series[0].get("le", "+Inf") == "+Inf"] or chosen, options)
    labels, pairs = (chosen or everything)[0]
    if len(chosen) > 1:
        name = next((name for name in labels if labels[name] != chosen[1][0].get(name)), "LABEL")
        warn(
            f"the answer holds {len(chosen):,} series; read the first, --where '{name}={labels.get(name, 'VALUE')}'. "
            "Another --where picks another, and sum() in the query adds them up"
        )
    return _table(labels, pairs, options, is_alone=True)


def _side_by_side(chosen: list[tuple[dict[str, str], list[Any]]], options: Options) -> RawTable:
    """A long table. Each series is named by the labels in which they differ, and `--by` adds up those of one label."""
    keys = sorted({key for labels, _ in chosen for key in labels})
    if options.by is not None and options.by not in keys:
        raise InputError(f"--by {options.by!r} names no label; give one of {', '.join(keys)}")
    telling = [str(options.by)] if options.by else [k for k in keys if len({own.get(k) for own, _ in chosen}) > 1]
    frames, notes = [], dict[str, None]()
    for place, (labels, pairs) in enumerate(chosen):
        table = _table(dict.fromkeys(keys, "") | labels, pairs, options, is_alone=False)
        name = " ".join(labels[key] for key in telling if key in labels) or f"series {place + 1}"
        numbers = pl.col("time", "value").cast(pl.Float64)
        frames.append(table.frame.with_columns(numbers, pl.lit(name).alias(_SERIES)).drop("sample", strict=False))
        notes |= dict.fromkeys(table.notes)
    total = pl.when(pl.col("value").count() > 0).then(pl.col("value").sum())
    frame = pl.concat(frames, how="vertical_relaxed").group_by(_SERIES, "time", maintain_order=True)
    schema = Schema(time="time", unit="s", size="value", by=_SERIES, skips_bad_rows=True)
    return RawTable(frame.agg(total, pl.exclude("value").first()), notes=list(notes), schema=schema)


def _table(labels: dict[str, str], pairs: list[Any], options: Options, *, is_alone: bool) -> RawTable:
    pairs = [pair for pair in pairs if len(items(pair)) == 2]
    columns = {name: [label] * len(pairs) for name, label in labels.items() if options.mentions(name)}
    table = to_table(columns | {"time": [pair[0] for pair in pairs], "value": [pair[1] for pair in pairs]}, options)
    if not table.frame["value"].dtype.is_numeric():
        require(not is_alone, "the series holds no numbers")
        table.frame = table.frame.with_columns(value=pl.lit(None, pl.Float64))
    _take_increases(table, labels.get("__name__") or None)
    if "sample" in table.frame.columns and table.frame["time"].dtype.is_numeric():
        gaps = table.frame["time"].diff()
        if not is_alone or gaps.sum() >= SERIES_SECONDS:  # the increase over a hole belongs to no one step
            table.frame = table.frame.with_columns(value=pl.when(gaps < 1.5 * pl.lit(gaps).median()).then("value"))
    table.schema = Schema(time="time", unit="s", size="value", skips_bad_rows=True)
    return table


def _take_increases(table: RawTable, name: str | None) -> None:
    """A counter is known by its name. Where sum() or arithmetic has dropped that, it is known by its values."""
    samples = table.frame["value"].cast(pl.Float64)
    steps = samples.diff()
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    if name is not None and name.endswith(("_total", "_count", "_sum", "_bucket")):
        table.notes.append(f"{name} is a counter, so each value is its increase since the sample before")
    elif name is None and rises > 2 and 8 * falls < rises:
        warn("the series has no name and keeps rising, so it was taken for a counter; --size sample takes it as it is")
    else:
        return
    # After a restart a counter has counted from 0. A sum of counters falls only part of the way, and tells nothing.
    rising = steps.filter(steps >= 0)
    restarted = pl.when(samples <= 10 * pl.lit(rising).max()).then(samples).otherwise(rising.median())
    increases = pl.when(steps < 0).then(restarted).otherwise(steps.fill_null(0))
    table.frame = table.frame.with_columns(value=increases, sample=samples)


def _labels(series: Any) -> dict[str, str]:
    metric = at(series, "metric")
    return {name: str(label) for name, label in metric.items()} if isinstance(metric, dict) else {}


def _is_wanted(labels: dict[str, str], options: Options) -> bool:
    conditions = [each for each in options.conditions if each.column in labels and each.operator in ("=", "!=")]
    return all((labels[each.column] == each.value) == (each.operator == "=") for each in conditions)
