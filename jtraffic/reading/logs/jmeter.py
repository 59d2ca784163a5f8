"""JMeter's results in CSV, with or without their header."""

import re
from collections.abc import Iterator

import polars as pl

from jtraffic.messages import warn
from jtraffic.reading.options import Options
from jtraffic.reading.table import RawTable, Schema
from jtraffic.reading.text.cells import is_number
from jtraffic.reading.text.delimited import read_delimited
from jtraffic.reading.text.layout import Layout
from jtraffic.reading.text.lines import filled_lines

_HEADER = r"time[ _]?stamp,elapsed,"
_ROW = r"(\d{13}|\d[\d/-]{7,9} \d\d:\d\d:\d\d(\.\d+)?),[^,]*,.* \d+-\d+,(\w*,)?(true|false)(,|$)"
_THREAD = r" \d+-\d+$"
_TRANSACTION = "Number of samples in transaction"
_TELLING = ("label", "responseMessage", "URL")  # these show which rows are no requests


def matches(head: str) -> bool:
    lines = [re.sub(r" ?[,;|\t] ?", ",", line.replace('"', "").casefold()) for line in filled_lines(head)]
    rows = [line for line in lines if re.match(r"\d", line)]  # a failure's message may take several lines
    headed = any(re.match(_HEADER, line) for line in lines[:5])
    return headed or 2 * sum(bool(re.match(_ROW, row)) for row in rows) > len(rows)


def read(chunks: Iterator[str], options: Options) -> RawTable:
    named = False

    def names(layout: Layout) -> list[str]:
        nonlocal named
        named = True
        return _names(layout)

    table = read_delimited(chunks, options, names, needed=_TELLING)
    if not options.chosen("label"):
        _drop_containers(table)
    for name in _TELLING:
        if table.first_of(name) and table.frame[name].dtype == pl.String and not options.mentions(name):
            table.unusable[name] = "free text"
    # A sample is stamped when it starts, and written when it ends.
    time, size = table.frame.columns[0], table.first_of("bytes")
    table.schema = Schema(time=time, size=size, in_order=False, keeps_others=not named)
    return table


def _drop_containers(table: RawTable) -> None:
    """A transaction's row sums up its requests, and so does a page's row if its redirects and resources have rows."""

    def text(name: str) -> pl.Series:
        blank = pl.repeat(None, table.frame.height, eager=True)
        return (table.frame[name] if table.first_of(name) else blank).cast(pl.String)

    transaction = text("responseMessage").str.starts_with(_TRANSACTION).fill_null(False)
    if table.first_of("dataType") and (text("URL") != "null").any():
        transaction |= ((text("URL") == "null") & text("dataType").is_null()).fill_null(False)
    if transaction.all():
        warn("JMeter saved only transactions, so each is one event; save subresults to get the requests")
    else:
        parts = text("responseMessage").str.extract(rf"^{_TRANSACTION} : ([0-9]{{1,9}})").cast(pl.Int64).sum()
        if parts >= len(transaction):
            warn(f"the transactions hold {parts:,} samples, which have too few rows; save JMeter's subresults too")
        table.drop(transaction, "row", "of transactions, which sum up other rows")
    # The parts follow their parent at once, under its label and a number.
    label, time = text("label"), table.frame.to_series()
    parent = label.shift(-1) == label + "-0"
    if time.dtype.is_numeric() and table.first_numeric("elapsed"):
        parent &= (time.shift(-1) - time).cast(pl.Float64) <= table.frame["elapsed"].cast(pl.Float64)
    table.drop(parent, "parent row", "whose parts have their own")


def _names(layout: Layout) -> list[str]:
    """Any field may be switched off, but their order is fixed, and `threadName` and `success` show where they are."""

    def find(pattern: str, start: int) -> int:
        rows, places = layout.sample, range(start, layout.width)
        return next((at for at in places if 2 * sum(bool(re.search(pattern, row[at])) for row in rows) > len(rows)), -1)

    names = ["timeStamp", "elapsed"] + [""] * layout.width
    thread, success = find(_THREAD, 2), find("(?i)^(true|false)$", 2)
    if 2 <= thread < success:
        names[2:thread] = (["label", "responseCode", "responseMessage"] + [""] * thread)[: thread - 2]
        names[thread], names[success] = "threadName", "success"
        names[thread + 1] = names[thread + 1] or "dataType"
        for at in range(success + 1, min(success + 3, layout.width)):
            if 2 * sum(is_number(row[at]) for row in layout.sample) > len(layout.sample):
                names[at] = "bytes"
                break
            names[at] = "failureMessage" if at == success + 1 else ""
    return names[: layout.width]
