"""What the words of a schedule mean: durations such as `1m30s`, units such as `req/min`, and the names of columns."""

import re
from typing import Literal, NamedTuple

from jtraffic.naming import vocabulary
from jtraffic.naming.spans import SECONDS, duration

LOCUST_COUNTER = "Total Request Count"
START, END = {"start", "begin", "from", "initial"}, {"end", "stop", "until", "to", "final", "finish"}
_CLOCK = {"offset", "elapsed", "at", "second", "minute", "hour", "day", "uhrzeit", "datum", *START}
_ADVERBS = {"hourly": 3_600, "daily": 86_400, "minutely": 60}
_MULTIPLES = {"k": 1e3, "K": 1e3, "M": 1e6, "Mil": 1e6}
_MULTIPLE_WORDS = {"k": 1e3, "thousand": 1e3, "thousands": 1e3, "million": 1e6, "millions": 1e6}

_EVENTS = {"requests", "request", "req", "reqs", "events", "hits", "calls", "packets", "pkts", "arrivals", "queries"}
_EVENTS |= {"ops", "operations", "transactions", "messages", "msgs", "jobs", "orders", "invocations", "views", "visits"}
_EVENTS |= {"iterations", "iters", "logins", "mentions", "pageviews", "anfragen"}
_IN_CELLS = _EVENTS | {"", "1", "r", "q", "c", "p", "op", "io", "rd", "wr", "msg", "pkt", "evt", "tx", "count", "it"}
_COUNT = {"count", "counts", "sum", "total", "n", "anzahl"}
_COUNTER = {"counter", "cumulative", "cumulated", "accumulated", "cum", "cumsum", "running"}
_CROWD = {"users", "user", "vus", "vu", "threads", "clients", "workers", "connections", "sessions"}
_OTHER = {"concurrency", "concurrent", "active", "inflight", "spawn", "hatch", "bytes", "bits", "octets", "tokens"}
_OTHER |= {"kb", "mb", "gb", "kib", "mib", "gib", "bps", "kbps", "mbps", "gbps", "kbit", "mbit", "gbit", "bit"}
_OTHER |= {"latency", "size", "cpu", "memory", "percent", "pct", "ratio", "share", "p50", "p90", "p95", "p99"}
_OTHER |= {"error", "errors", "failure", "failures", "failed", "byte", "token"}


class Meaning(NamedTuple):
    """What a number stands for. Times `factor`, a rate is in events a second, and the others are in events.

    The kind "other" is something that is no load, such as users or bytes. None means that nothing is known.
    """

    kind: Literal["rate", "count", "counter", "other"] | None
    factor: float = 1.0


def of_unit(text: str) -> Meaning | None:
    """What follows a number in a cell: `req/s`, `K ops/min`, `rpm`, `per 5m`, or only `k`. None for anything else."""
    text = " ".join(text.split())
    for prefix, multiple in {"": 1.0, **_MULTIPLES}.items():
        if not text.startswith(prefix):
            continue
        rest = text.removeprefix(prefix).strip().casefold()
        if seconds := _abbreviated(rest):
            return Meaning("rate", multiple / seconds)
        thing, *period = re.split(r" ?/ ?|(?:^| )per ", rest, maxsplit=1)
        if thing in _IN_CELLS and period and (seconds := _period(period[0])):
            return Meaning("rate", multiple / seconds)
        if not period and (thing in _EVENTS or (prefix and not thing)):
            return Meaning(None, multiple)
    return None


def of_name(name: str) -> Meaning:
    """What a column's name says that it holds."""
    name = re.sub(r"\{[^{}]*\}", "", name)  # a Prometheus series' labels
    words = vocabulary.words(re.sub(r"(?<=[a-z])(?=Per[A-Z])", " ", name).replace("/", " per "))
    found = set(words)
    if found & _OTHER or re.search(r"%|\b[Bb]/", name) or (found & _CROWD and not found & {"per", "rate", *_EVENTS}):
        return Meaning("other")
    if re.search(r"[)\]] *[-+*/]|\* *\w+\(", name):  # a query with arithmetic, which may change its unit
        return Meaning(None)
    if re.search(r"\bi?rate\(", name):
        return Meaning("rate")
    if window := re.search(r"\bincrease\(.*\[(.*)\]", name):
        return Meaning("rate", 1 / seconds) if (seconds := duration(window[1])) else Meaning(None)
    multiple = next((_MULTIPLE_WORDS[word] for word in words if word in _MULTIPLE_WORDS), 1.0)
    periods = {_abbreviated(word) or _ADVERBS.get(word) for word in words} - {None}
    if thousands := [seconds for word in words if word[0] == "k" and (seconds := _abbreviated(word[1:]))]:
        periods, multiple = {*thousands}, 1e3
    for at in (at for at, word in enumerate(words) if word == "per"):
        periods.add(_period(" ".join(words[at + 1 : at + 3])) or _period(" ".join(words[at + 1 : at + 2])))
    if not periods and len(words) > 1 and words[-1] in SECONDS:
        if words[-1] not in ("s", "sec", "second") or not found & {"rate", *_EVENTS}:
            return Meaning(None)  # `rate_min` may be a minimum
        periods = {1}
    if periods:
        seconds = periods.pop()
        return Meaning("rate", multiple / seconds) if seconds and not periods else Meaning(None)
    if found & {"rate", "rates"}:
        return Meaning("rate", multiple)
    if found & _COUNTER or re.search(r"\w_total\b", name.casefold()):
        return Meaning("counter", multiple)
    return Meaning("count" if found & (_COUNT | _EVENTS) else None, multiple)


def says_count(name: str) -> bool:
    """`requests` could head rates as well as counts, but `request_count` could not."""
    return bool(set(vocabulary.words(name)) & _COUNT)


def _abbreviated(word: str) -> float | None:
    """The seconds that `qps` or `rpm` is for. TPM is left out, as it stands for tokens as often as for transactions."""
    if word in ("hz", "iops", "reqps", "tps", "tph"):
        return 3_600 if word == "tph" else 1
    return SECONDS[word[-1]] if re.fullmatch("[rqpe]p[smhd]", word) else None


def _period(text: str) -> float | None:
    return SECONDS.get(text) or duration(text)


def names_a_time(name: str) -> bool:
    is_clock = vocabulary.mentions_time(name) or not _CLOCK.isdisjoint(vocabulary.words(name))
    return is_clock or name.casefold() in ("s", "sec", "min", "h")
