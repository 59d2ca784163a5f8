"""`read_trace`: tell the format by the content, and hand over to its reader."""

import os
from collections.abc import Sequence
from typing import Any

from jtraffic.io.delimited import read_delimited
from jtraffic.io.events import to_trace
from jtraffic.io.options import Column, Options
from jtraffic.io.source import open_source
from jtraffic.io.text import read_chunks
from jtraffic.trace import Trace


def read_trace(source: Any, *, columns: Sequence[Column] | str | None = None, **keywords: Any) -> Trace:
    """Read a trace from a file."""
    listed = columns.split(",") if isinstance(columns, str) else columns
    options = Options(columns=None if listed is None else tuple(listed), **keywords)
    with open_source(os.fspath(source), options.member) as opened:
        table = read_delimited(read_chunks(opened, options.encoding), options.decimal)
    table.notes[:0] = opened.notes
    return to_trace(table, options)
