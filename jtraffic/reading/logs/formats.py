"""The table of named text formats. Those that are a pattern over lines come from `patterns/known.py`."""

import re
from collections.abc import Callable
from typing import NamedTuple

from jtraffic.reading.logs import access, documents, load_tests, tables, tcpdump, video, workloads
from jtraffic.reading.logs.patterns.custom import from_log_format
from jtraffic.reading.logs.patterns.known import PATTERNS
from jtraffic.reading.options import Options
from jtraffic.reading.table import RawTable
from jtraffic.reading.text.decoding import Text


class Format(NamedTuple):
    title: str
    matches: Callable[[str], object]  # by the start of a file
    read: Callable[[Text, Options], RawTable]
    bare: bool = False  # nothing in it names its columns, so a user may describe them by position instead
    has_packets: bool = False  # --src and its like apply


# The first that matches is taken, so those that announce themselves come first.
FORMATS = [
    Format("an MGEN script", re.compile(r"[\d.]+ +ON +\d+ +(UDP|TCP|SINK) ").match, workloads.read_mgen),
    Format("fio's iolog", re.compile(r"\s*fio version [23] iolog").match, workloads.read_fio),
    Format("a Zeek log", tables.is_zeek, tables.read_zeek),
    Format("a W3C extended log", tables.is_w3c, tables.read_w3c),
    Format("an HTTP archive (HAR)", documents.is_har, documents.read_har),
    Format("the spans of distributed traces", documents.are_spans, documents.read_spans),
    Format("a range query of Prometheus", documents.is_prometheus, documents.read_prometheus),
    Format("k6's results", load_tests.is_k6, load_tests.read_k6),
    Format("ffprobe's output", video.is_ffprobe, video.read_ffprobe),
    Format("JMeter's results", load_tests.is_jmeter, load_tests.read_jmeter, bare=True),
    *(Format(title, pattern.matches, pattern.read, bare=True) for title, pattern in PATTERNS.items()),
    Format("tcpdump's text", tcpdump.matches, tcpdump.read, bare=True, has_packets=True),
    Format("a web access log", access.matches, access.read, bare=True),
    Format("the Standard Workload Format", workloads.is_swf, workloads.read_swf, bare=True),
    Format("an EvalVid trace", video.is_evalvid, video.read_evalvid, bare=True),
]


def find_format(head: str, options: Options) -> Format | None:
    if options.log_format is not None:
        title, pattern = from_log_format(options.log_format)
        return Format(title, pattern.matches, pattern.read)
    by_position = any(re.fullmatch(r"(column)?\d+", str(column)) for column in options.role_columns)
    described = options.separator is not None or by_position
    return next((each for each in FORMATS if not (each.bare and described) and each.matches(head)), None)
