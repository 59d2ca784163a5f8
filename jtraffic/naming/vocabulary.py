"""What a column's name says about its content."""

import re
import unicodedata
from collections.abc import Callable, Sequence

_SPELLINGS = {
    "ns": "ns nsec nsecs nano nanos nanosecond nanoseconds",
    "us": "us μs usec usecs μsec micro micros microsecond microseconds",
    "ms": "ms msec msecs milli millis millisecond milliseconds",
    "s": "s sec secs second seconds",
    "min": "min mins minute minutes",
    "h": "h hr hour hours",
    "d": "d day days",
}
UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}

_TIME = {"time", "times", "timestamp", "timestamps", "ts", "t", "date", "datetime", "epoch", "stamp", "arrival"}
_TIME |= {"arrivals", "arrived", "created", "pts", "dts", "zeit", "zeitstempel"}
_TIME_DETAIL = {"frame", "packet", "pkt", "request", "event", "unix", "utc", "local", "relative", "rel", "in", "start"}
_TIME_DETAIL |= {"at", "of"}
_GAP = {"gap", "gaps", "iat", "iats", "interarrival", "interarrivals", "delta", "interval", "dt", "ipg", "ipt"}
_SIZE = {"size", "sizes", "bytes", "len", "length", "octets"}
_SIZE_DETAIL = {"frame", "packet", "pkt", "burst", "wire", "in", "b", "byte", "message", "msg"}
_INDEX = {"no", "nr", "num", "number", "index", "idx", "id", "seq", "sequence", "row", "unnamed", "level", "0"}
_OWNERS = {"user", "client", "session", "tenant", "customer", "flow", "thread", "job", "task", "conversation", "chat"}
_IDENTIFIER = (
    rf"({'|'.join(sorted(_OWNERS))}|request|req|trace|span|object|obj|event|[ptug]|[ug]u)?id|(src|dst|[sd])?port"
    "|(status|response|error)?code|status|substatus|hash|addr|address|lba|lbn|seq|seqno|proto|protocol"
    "|(user|host|file)?name|namespace|key|host|ip|owner|[sd]p|pt|asn|vlan"
)
_PORT = {"port", "ports", "src", "dst", "source", "destination", "dest", "local", "remote", "tcp", "udp", *_INDEX}
_STAGES = {"start", "started", "begin", "end", "ended", "stop", "stopped", "finish", "finished", "done", "departure"}
_STAGES |= {"creation", "deletion", "deleted", "completion", "completed", "complete", "scheduled", "submit", "exit"}
_STAGES |= {"submitted", "submission", "sent", "send", "received", "receive", "recv", "updated", "deadline", "close"}
_STARTS = {"start", "started", "begin", "arrival", "arrived", "received", "submit", "submitted"}
_ENDS = {"end", "ended", "stop", "stopped", "finish", "finished", "done", "completed", "completion", "response"}
_INPUT = {"input", "prompt", "context", "prefill", "request", "in"}
_TOKENS = {"token", "tokens", "toks", "length", "len"}
_WORK = {"value", "values", "val", "work", "load", "demand", "volume", "amount", "count", "counts", "total", "usage"}
_WORK |= {"traffic", "cost", "cpu", "memory", "run", "runtime", "service", "duration", "exec", "execution", "tokens"}
_WORK |= {"requests", "hits", "packets", "bits", "payload", "throughput", "rate", "rps", "qps", "bps", "kbps", "mbps"}
_WORK |= {"kb", "mb", "gb", "quantity", "y", *_SIZE}
_NO_WORK = {"id", "ids", "type", "kind", "class", "name", "code", "status", "flags", "tags", "port", "address", "qos"}
_NO_WORK |= {"tos", "latency", "delay", "jitter", "rtt", "wait", "loss", "error", "errors", "cached", "max", "min"}


def words(name: str) -> list[str]:
    """`timeToNextFrame_ms` is time, to, next, frame, ms."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    found = re.findall(r"[^\W_]+", spaced.casefold())
    return [part for word in found for part in _split_run(word)]


def _split_run(word: str) -> list[str]:
    """Cut a name that lost its capitals, such as `burstsizebytes`, if it is made of known words alone."""
    if word in _KNOWN or len(word) > 40:
        return [word]
    cuts: dict[int, list[str]] = {0: []}
    for end in range(2, len(word) + 1):
        for start in list(cuts):
            if end - start > 1 and word[start:end] in _KNOWN:
                cuts.setdefault(end, [*cuts[start], word[start:end]])
    return cuts.get(len(word), [word])


_KNOWN = {*UNITS, *_TIME, *_TIME_DETAIL, *_GAP, *_SIZE, *_SIZE_DETAIL, "to", "next", "inter", "since", "previous"}
_KNOWN |= {"end", "stop", "finish"}


def _has_any(known: set[str]) -> Callable[[str], bool]:
    return lambda name: not known.isdisjoint(words(name))


mentions_size = _has_any(_SIZE)
mentions_bytes = _has_any({"bytes", "octets"})
is_end = _has_any(_ENDS)
is_total = _has_any({"total", "cumulative", "cum", "counter"})  # its values must still show that it is a running one
is_version = _has_any({"version", "ver", "release", "build", "firmware", "url", "uri", "path", "agent"})


def unit(name: str) -> str | None:
    """`time_of_day` is not in days."""
    found = [word for word in words(name) if word in UNITS and word not in ("d", "day", "hour", "minute")]
    return UNITS[found[-1]] if found else None


def is_gap(name: str) -> bool:
    found = set(words(name))
    if found & _SIZE:
        return False
    between = "inter" in found and found & {"arrival", "packet", "frame"}
    return bool(found & _GAP or between or (found & _TIME and found & {"next", "since", "previous"}))


def is_gap_to_next(name: str) -> bool:
    return is_gap(name) and "next" in words(name)


def mentions_time(name: str) -> bool:
    """True also of `response_time`, which is no clock; `is_time` is the strict test."""
    return bool(set(words(name)) & _TIME) and not is_gap(name)


def is_time(name: str) -> bool:
    return mentions_time(name) and set(words(name)) <= {*_TIME, *_TIME_DETAIL, *UNITS}


def is_size(name: str) -> bool:
    found = set(words(name))
    return bool(found & _SIZE) and found <= _SIZE | _SIZE_DETAIL


def counts_units(name: str) -> bool:
    """A name such as `burstSizeBytes` or `ContextTokens`, for what has no fractions. A rate or a mean may have."""
    found = set(words(name))
    return bool(found & {"bytes", "octets", "tokens"}) and not found & {"per", "mean", "avg", *UNITS, *"kmg"}


def is_message(name: str) -> bool:
    """What CloudWatch, Cloud Logging, Splunk, Loki, Elasticsearch and journald call the text of a log's line."""
    return re.fullmatch(r"(.*\.)?[@_]?(message|msg|text_?payload|raw|line|log)", name.casefold()) is not None


def is_repeat(name: str) -> bool:
    """A name such as `op_count`, for the number of like events that a row stands for."""
    found = "".join(word for word in words(name) if word not in ("n", "num", "number", "of"))
    return re.fullmatch(r"(ops?|operation|repeat)(count|cnt)|repeats?|repetitions|multiplicity", found) is not None


def is_count(name: str) -> bool:
    found, counts = set(words(name)), {"count", "cnt", "n", "num", "hits", "occurrences"}
    events = {"op", "ops", "request", "requests", "req", "event", "events", "access", "call", "calls", "hit"}
    return bool(found & counts) and found <= counts | events


def is_duration(name: str) -> bool:
    """A name such as `elapsed_ms` or `response_time`, for all the time that a request took."""
    found = "".join(word for word in words(name) if word not in (*UNITS, "in", "total", "request", "job", "task"))
    pattern = r"duration|dur|latency|elapsed(time)?|took|timetaken|(response|run|exec|execution|processing|service)time"
    return re.fullmatch(pattern, found) is not None


def is_index(name: str) -> bool:
    return set(words(name)) <= _INDEX | {"frame", "packet", "pkt", "request", "event"}


def is_identifier(name: str) -> bool:
    """A number that names something, such as `request_id`, `tcp.srcport` or `status`, and measures nothing."""
    found = words(name)
    if len(found) == 1 and found[0] in _OWNERS:
        return True
    last = found[-1] if found else ""
    if found[:1] in (["id"], ["hash"], ["hashed"]) or found[-2:] == ["frame", "number"]:
        return True
    return re.fullmatch(_IDENTIFIER, last) is not None or (bool(set(found) & {"port", "ports"}) and set(found) <= _PORT)


def is_moment(name: str) -> bool:
    """A name such as `deletion_time` or `finished_at`. Its values must still show that it is no duration."""
    found = words(name)
    stage = set(found) & _STAGES and set(found) <= _STAGES | _TIME | _TIME_DETAIL | set(UNITS) | _OWNERS
    return bool(stage or found[1:][-1:] == ["at"] or set(found) & {"timestamp", "ts", "epoch", "date", "datetime"})


def is_start(name: str) -> bool:
    """A name such as `StartUTC` or `received_at`, for the moment at which a request came."""
    return bool(set(words(name)) & _STARTS) and not is_end(name)


def has_role(name: str) -> bool:
    return is_time(name) or is_gap(name) or is_size(name)


def work_channel(channels: Sequence[str]) -> str | None:
    """The channel that loads a queue: `size`, or else beside `gap` the one whose name is evidently a measure of work.

    Names alone decide, so that a model and its trace always agree.
    """
    if "size" in channels or "gap" not in channels:
        return "size" if "size" in channels else None
    others = {name: set(words(name)) for name in channels if name != "gap"}
    named = {name: found for name, found in others.items() if not found & _NO_WORK and not is_gap(name)}
    for fitting in (
        [name for name, found in named.items() if found & _INPUT and found & _TOKENS or found == {"isl"}],
        [name for name, found in named.items() if found & _WORK],
        [name for name in named if len(others) == 1 and _is_tally(name)],
    ):
        if fitting:
            return fitting[0] if len(fitting) == 1 else None
    return None


def _is_tally(name: str) -> bool:
    """A plural such as `mentions` counts something, and so may a column of a file with no header."""
    return any(re.fullmatch(r"[a-z]{2,}[^sui]s|column\d+", word) and word not in UNITS for word in words(name))
