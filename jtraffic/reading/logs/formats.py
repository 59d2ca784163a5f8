"""The table of named text formats. Those that are a pattern over lines come from `patterns/known.py`."""

import re
from collections.abc import Iterator
from typing import NamedTuple, Protocol

from jtraffic.reading.logs import access, evalvid, ffprobe, fio, jmeter, k6, mgen, swf, tcpdump, w3c, zeek
from jtraffic.reading.logs.documents import har, prometheus, spans
from jtraffic.reading.logs.patterns.custom import from_log_format
from jtraffic.reading.logs.patterns.known import PATTERNS
from jtraffic.reading.options import Options
from jtraffic.reading.table import RawTable


class Reader(Protocol):
    """A module or a `LinePattern`. `matches` tells its format by the start of a file, and `read` gives the table."""

    def matches(self, head: str) -> bool: ...

    def read(self, chunks: Iterator[str], options: Options) -> RawTable: ...


class Format(NamedTuple):
    """A row of the table."""

    title: str
    reader: Reader
    bare: bool = False  # nothing in it names its columns, so a user may describe them by position instead
    has_packets: bool = False  # --src and its like apply


# The first that matches is taken, so those that announce themselves come first.
FORMATS = [
    Format("an MGEN script", mgen),
    Format("fio's iolog", fio),
    Format("a Zeek log", zeek),
    Format("a W3C extended log", w3c),
    Format("an HTTP archive (HAR)", har),
    Format("the spans of distributed traces", spans),
    Format("a range query of Prometheus", prometheus),
    Format("k6's results", k6),
    Format("ffprobe's output", ffprobe),
    Format("JMeter's results", jmeter, bare=True),
    *(Format(title, pattern, bare=True) for title, pattern in PATTERNS.items()),
    Format("tcpdump's text", tcpdump, bare=True, has_packets=True),
    Format("a web access log", access, bare=True),
    Format("the Standard Workload Format", swf, bare=True),
    Format("an EvalVid trace", evalvid, bare=True),
]


def find_format(head: str, options: Options) -> Format | None:
    if options.log_format is not None:
        return Format(*from_log_format(options.log_format))
    by_position = any(re.fullmatch(r"(column)?\d+", str(column)) for column in options.role_columns)
    described = options.separator is not None or by_position
    return next((each for each in FORMATS if not (each.bare and described) and each.reader.matches(head)), None)
