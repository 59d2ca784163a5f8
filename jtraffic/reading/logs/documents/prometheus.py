"""The answer to a range query of Prometheus: for each series, its labels and pairs of a time and a value."""

import re
from collections.abc import Iterator
from typing import Any

import polars as pl

from jtraffic.errors import InputError
from jtraffic.messages import warn
from jtraffic.reading.options import Options
from jtraffic.reading.table import RawTable, Schema
from jtraffic.reading.text.decoding import without_comments
from jtraffic.reading.text.json_document import at, items, read_document, to_table


def matches(head: str) -> bool:
    typed = re.search(r'"resultType"\s*:\s*"(matrix|vector)"', head)
    opening = without_comments(head)[0].lstrip()[:1]
    return opening in ("{", "[") and bool(typed or re.search(r'"metric"\s*:\s*\{[^{}]*\}\s*,\s*"values"', head))


def read(chunks: Iterator[str], options: Options) -> RawTable:
    document = read_document(chunks)
    results = items(at(document, "data", "result")) or items(at(document, "result")) or items(document) or [document]
    everything = [(_labels(series), items(at(series, "values"))) for series in results if items(at(series, "values"))]
    if not everything:
        raise InputError("Prometheus' answer holds no series over time; ask /api/v1/query_range")
    chosen = [(labels, pairs) for labels, pairs in everything if _is_wanted(labels, options)]
    labels, pairs = (chosen or everything)[0]
    if len(chosen) > 1:
        name = next((name for name in labels if labels[name] != chosen[1][0].get(name)), "LABEL")
        warn(
            f"the answer holds {len(chosen):,} series; read the first, --where '{name}={labels.get(name, 'VALUE')}'. "
            "Another --where picks another, and sum() in the query adds them up"
        )
    pairs = [pair for pair in pairs if len(items(pair)) == 2]
    columns = {name: [label] * len(pairs) for name, label in labels.items() if options.mentions(name)}
    table = to_table(columns | {"time": [pair[0] for pair in pairs], "value": [pair[1] for pair in pairs]}, options)
    if not table.frame["value"].dtype.is_numeric():
        raise InputError("the series holds no numbers")
    if labels.get("__name__", "").endswith(("_total", "_count", "_sum")):
        value = pl.col("value").cast(pl.Float64)
        increase = pl.when(value.diff() < 0).then(value).otherwise(value.diff().fill_null(0))  # a fall is a restart
        table.frame = table.frame.with_columns(increase.alias("value"))
        table.notes.append(f"{labels['__name__']} is a counter, so each value is its increase since the sample before")
    table.schema = Schema(time="time", unit="s", size="value", skips_bad_rows=True)
    return table


def _labels(series: Any) -> dict[str, str]:
    metric = at(series, "metric")
    return {name: str(label) for name, label in metric.items()} if isinstance(metric, dict) else {}


def _is_wanted(labels: dict[str, str], options: Options) -> bool:
    conditions = [each for each in options.conditions if each.column in labels and each.operator in ("=", "!=")]
    return all((labels[each.column] == each.value) == (each.operator == "=") for each in conditions)
