"""Workloads that are written to be replayed: fio's iolog, the Standard Workload Format, and jtraffic's MGEN scripts."""

import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from jtraffic.errors import InputError
from jtraffic.reading.options import Options
from jtraffic.reading.table import RawTable, Schema, check_length
from jtraffic.reading.text.decoding import Text
from jtraffic.reading.text.lines import LINE, joined, records

_FIO_ACTION = (
    r"(?P<file>\S.*?)\s+(?P<action>read|write|trim|wait)\s+(?P<offset>[0-9]{1,20})\s+(?P<length>[0-9]{1,18})\s*$"
)
_FIO_OTHER = r"^\s*(#|$|fio version)|\s(add|open|close|(data)?sync(_file_range)?(\s+[0-9]+)*)\s*$"
_SWF_FIELDS = ["job", "submit_time", "wait_time", "run_time", "processors", "cpu_time", "memory"]
_SWF_FIELDS += ["requested_processors", "requested_time", "requested_memory", "status", "user", "group", "executable"]
_SWF_FIELDS += ["queue", "partition", "preceding_job", "think_time"]
_SWF_ROW = r"^\s*[0-9]+(\s+-?[0-9.]+){17}(\s|$)"
_PARTIAL_RUNS = [2.0, 3.0, 4.0]  # a job's status
_MGEN_LINE = r"^(\d{1,10})\.(\d{6}) ON \d+ UDP (?:SRC \d+ )?DST \S+ PERIODIC \[1000000 (\d{1,9})\] COUNT (\d{1,9})$"


def read_fio(text: Text, options: Options) -> RawTable:
    """Version 3 stamps each line in microseconds; version 2 has no times but those of its `wait` lines."""
    stamped = text.opening.lstrip().startswith("fio version 3")
    pattern = r"^\s*" + (r"(?P<time>[0-9]{1,18})\s+" if stamped else "") + _FIO_ACTION

    def parse(lines: pl.DataFrame) -> pl.DataFrame:
        fields = lines.select(LINE.str.extract_groups(pattern)).unnest("line")
        return fields.with_columns(pl.col("file", "action").cast(pl.Categorical)).cast({pl.String: pl.Float64})

    table = joined(records(text, parse, record="read, write or trim", ignored=_FIO_OTHER))
    waits = table.frame["action"] == "wait"
    if not stamped and waits.any():  # a wait's offset is microseconds since the wait before
        table.frame, stamped = table.frame.with_columns(time=(pl.col("offset") * waits).cum_sum()), True
    table.keep(~waits)
    table.notes.append("an event for each read, write and trim")
    table.schema = Schema(time="time" if stamped else None, unit="us", size="length")
    if table.frame["action"].n_unique() > 1:  # or an export would turn the writes and the trims into reads
        table.schema.group = "action"
        if not any(options.mentions("action", at) for at in range(1, 6)):  # the size stays the second channel
            table.frame = table.frame.select(pl.exclude("action"), "action")
    return table


def is_swf(head: str) -> bool:
    rows = [line for line in head.split("\n")[:-1] if line.strip()[:1] not in ("", ";", "#")][:40]
    announced = re.search(r"(?m)^[ \t]*;[ \t]*(Version|Computer|MaxJobs|MaxNodes|MaxProcs|UnixStartTime):", head)
    jobs = [row.split() for row in rows if re.match(_SWF_ROW, row[:1_000])]
    if announced:
        return 2 * len(jobs) >= len(rows)
    return 2 * len(jobs) > len(rows) and all(len(job) == len(_SWF_FIELDS) and "-1" in job[10:] for job in jobs)


def read_swf(chunks: Iterator[str], options: Options) -> RawTable:
    """Version 2, of the Parallel Workloads Archive."""

    def parse(lines: pl.DataFrame) -> pl.DataFrame:
        cells = lines.select(pl.when(LINE.str.contains(_SWF_ROW)).then(LINE.str.extract_all(r"\S+")))
        cells = cells.select(LINE.list.get(at, null_on_oob=True).alias(name) for at, name in enumerate(_SWF_FIELDS))
        return cells.select(pl.all().cast(pl.Float64, strict=False).replace(-1, None))  # -1 is a missing value

    table = joined(records(chunks, parse, record="job", ignored=r"^\s*([;#]|$)"))
    _join_partial_runs(table)
    table.frame = table.frame.with_columns(processor_seconds=pl.col("run_time") * pl.col("processors"))
    table.schema = Schema(time="submit_time", unit="s", size="run_time", skips_bad_rows=True)
    return table


def _join_partial_runs(table: RawTable) -> None:
    """A job that was preempted has a line for each of its runs. A line that sums them up may be there too, or not."""
    partial = pl.col("status").is_in(_PARTIAL_RUNS).fill_null(False)
    if not table.frame.select(partial.any()).item():
        return
    summed = (~partial).any().over("job")
    runs = pl.when(pl.col("run_time").count() > 0).then(pl.col("run_time").sum()).over("job")
    table.frame = table.frame.with_columns(run_time=pl.when(summed).then("run_time").otherwise(runs))
    spare = table.frame.select(partial & (summed | ~pl.col("job").is_first_distinct())).to_series()
    table.drop(spare, "line", "of partial runs, whose time counts towards their job")


def read_mgen(chunks: Iterator[str], options: Options) -> RawTable:
    parts, packets = [], 0
    for chunk in chunks:
        lines = pl.Series([line.strip() for line in chunk.split("\n") if line.strip()], dtype=pl.String)
        if (other := ~lines.str.contains(_MGEN_LINE)).any():
            raise InputError(
                f"the MGEN script has the line {lines.filter(other)[0][:80]!r}, but only scripts that jtraffic wrote "
                "can be read; run it and read a capture of its packets"
            )
        fields = lines.str.extract_groups(_MGEN_LINE).struct.unnest()
        seconds, micros, sizes, counts = fields.cast(pl.Int64).to_numpy().T
        check_length(packets := packets + int(counts.sum()))
        times = np.repeat(seconds * 10**6 + micros, counts)
        parts.append(pl.DataFrame({"time_us": times, "size": np.repeat(sizes, counts)}))
    return RawTable(pl.concat(parts), notes=["sizes are UDP payloads"])
