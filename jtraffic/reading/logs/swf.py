"""The Standard Workload Format, version 2, of the Parallel Workloads Archive."""

import re
from collections.abc import Iterator

import polars as pl

from jtraffic.reading.options import Options
from jtraffic.reading.table import RawTable, Schema
from jtraffic.reading.text.lines import LINE, joined, records

_FIELDS = ["job", "submit_time", "wait_time", "run_time", "processors", "cpu_time", "memory", "requested_processors"]
_FIELDS += ["requested_time", "requested_memory", "status", "user", "group", "executable", "queue", "partition"]
_FIELDS += ["preceding_job", "think_time"]
_ROW = r"^\s*[0-9]+(\s+-?[0-9.]+){17}(\s|$)"
_PARTIAL_RUNS = [2, 3, 4]


def matches(head: str) -> bool:
    rows = [line for line in head.split("\n")[:-1] if line.strip()[:1] not in ("", ";", "#")][:40]
    announced = re.search(r"(?m)^[ \t]*;[ \t]*(Version|Computer|MaxJobs|MaxNodes|MaxProcs|UnixStartTime):", head)
    jobs = [row.split() for row in rows if re.match(_ROW, row[:1_000])]
    if announced:
        return 2 * len(jobs) >= len(rows)
    return 2 * len(jobs) > len(rows) and all(len(job) == len(_FIELDS) and "-1" in job[10:] for job in jobs)


def read(chunks: Iterator[str], options: Options) -> RawTable:
    def parse(lines: pl.DataFrame) -> pl.DataFrame:
        cells = lines.select(pl.when(LINE.str.contains(_ROW)).then(LINE.str.extract_all(r"\S+")))
        cells = cells.select(LINE.list.get(at, null_on_oob=True).alias(name) for at, name in enumerate(_FIELDS))
        return cells.select(pl.all().cast(pl.Float64, strict=False).replace(-1, None))  # -1 is a missing value

    table = joined(records(chunks, parse, record="job", ignored=r"^\s*([;#]|$)"))
    _join_partial_runs(table)
    table.frame = table.frame.with_columns(processor_seconds=pl.col("run_time") * pl.col("processors"))
    table.schema = Schema(time="submit_time", unit="s", size="run_time", skips_bad_rows=True)
    return table


def _join_partial_runs(table: RawTable) -> None:
    """A job that was preempted has a line for each of its runs. A line that sums them up may be there too, or not."""
    partial = pl.col("status").is_in([float(code) for code in _PARTIAL_RUNS]).fill_null(False)
    if not table.frame.select(partial.any()).item():
        return
    summed = (~partial).any().over("job")
    runs = pl.when(pl.col("run_time").count() > 0).then(pl.col("run_time").sum()).over("job")
    table.frame = table.frame.with_columns(run_time=pl.when(summed).then("run_time").otherwise(runs))
    spare = table.frame.select(partial & (summed | ~pl.col("job").is_first_distinct())).to_series()
    table.drop(spare, "line", "of partial runs, whose time counts towards their job")
