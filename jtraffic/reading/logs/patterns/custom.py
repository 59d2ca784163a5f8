"""`--log-format`: make a pattern from nginx's or Apache's format or a regular expression, and suggest one for a log."""

import re
from dataclasses import replace
from typing import NamedTuple

import polars as pl

from jtraffic.errors import InputError
from jtraffic.reading.logs.patterns.line_pattern import QUOTED, LinePattern, of_request, of_url, seconds, sent
from jtraffic.reading.table import Ends, check_width, log_schema
from jtraffic.reading.text.lines import filled_lines

_ANY, _WORD, _WHOLE, _NUMBER = ".*?", r"\S+", "-|[0-9]+", "-|[0-9.]+"
_LOCAL_TIME = r"[0-9]{1,2}/[A-Za-z]{3}/[0-9]{4}:[0-9:.]+(?: [+-][0-9]{4})?"
_NGINX_VARIABLE = r"\$(?:\{(\w+)\}|(\w+))"
_APACHE_DIRECTIVE = r"%[<>]?(?:!?[0-9]{3}(?:,[0-9]{3})*)?(?:\{([^}]*)\})?[<>]?(\^[A-Za-z]{2}|[A-Za-z%])"
# With no backslash, so that they can be pasted into a shell or into Python.
_CLOCK = "[0-9]{1,2}:[0-9]{2}:[0-9]{2}(?:[.,][0-9]+)?"
_STAMPS = {
    f"[0-9]{{4}}[-/][0-9]{{2}}[-/][0-9]{{2}}[T ]{_CLOCK}(?:Z| ?[+-][0-9]{{2}}:?[0-9]{{2}})?": "",
    f"[0-9]{{1,2}}[-/ ][A-Z][a-z]{{2}}[-/ ][0-9]{{4}}[: ]{_CLOCK}(?: [+-][0-9]{{4}})?": "",
    f"[A-Z][a-z]{{2}} [A-Z][a-z]{{2}} +[0-9]+ {_CLOCK} [0-9]{{4}}": "",
    f"[A-Z][a-z]{{2}} +[0-9]{{1,2}} {_CLOCK}": " --time-format '%b %d %H:%M:%S%.f'",
    f"[0-9]{{1,2}}[./][0-9]{{1,2}}[./][0-9]{{2,4}} {_CLOCK}(?: [AP]M)?": "",
    _CLOCK: "",
    "^[0-9]{6} [0-9]{6}": " --time-format '%y%m%d %H%M%S'",
    "1[0-9]{9}[0-9.]*": "",
    "^": "",  # no stamp at all
}
_SIZES = ["(?:bytes|size|len|length)[=: ]+(?P<bytes>[0-9]+)", "[ (](?P<bytes>[0-9]+) ?bytes"]


class _Field(NamedTuple):
    name: str
    pattern: str = _ANY


_NGINX = {"time_local": _LOCAL_TIME, "time_iso8601": "[0-9T:.+Z-]{19,}", "msec": r"[0-9]+\.[0-9]+"}
_NGINX["remote_addr"] = _WORD
_NGINX |= dict.fromkeys(["status", "body_bytes_sent", "bytes_sent", "bytes_received", "request_length"], _WHOLE)
_NGINX |= dict.fromkeys(["request_time", "session_time"], _NUMBER)
# Apache's directives, by what they print: a word, a whole number, or something else.
_WORDS = {"h": "client", "a": "client", "m": "method", "v": "host", "V": "host"}
_WHOLES = {"s": "status", "b": "bytes", "B": "bytes", "O": "bytes_sent", "I": "received_bytes", "^FB": "first_byte_us"}
_APACHE = {letter: _Field(name, _WORD) for letter, name in _WORDS.items()}
_APACHE |= {letter: _Field(name, _WHOLE) for letter, name in _WHOLES.items()}
_APACHE |= {"u": _Field("user"), "r": _Field("request"), "D": _Field("duration_us", _NUMBER)}
_APACHE |= {"U": _Field("uri", r"[^\s?]*"), "q": _Field("query", r"(?:\?\S*)?")}
_PER_SECOND = {"duration_us": 1e6, "duration_ms": 1e3, "request_time": 1.0, "session_time": 1.0, "duration_s": 1.0}
_TIMES = {"time_usec": "us", "time_msec": "ms", "msec": "s", "time_iso8601": None, "time_local": None, "time": None}
_TIMES |= {"time_sec": "s", "date": None}


def from_log_format(text: str) -> tuple[str, LinePattern]:
    """A title for the format, and its pattern."""
    if re.search(r"\(\?P?<[A-Za-z_]", text):
        title, pattern = "a regular expression", LinePattern(line=text, record="match of --log-format")
        pattern = replace(pattern, derived={"bytes": sent("bytes")}) if "bytes" in pattern.groups else pattern
    elif re.search(_NGINX_VARIABLE, text):
        title, pattern = "nginx's log_format", _from_fields(_nginx_parts(text), stamps_ends=True)
    elif re.search(_APACHE_DIRECTIVE, text):
        title, pattern = "Apache's LogFormat", _from_apache(text)
    else:
        raise InputError(
            f"--log-format {text[:80]!r} names no field; give nginx's format with its $variables, Apache's with its % "
            "directives, or a regular expression with groups such as (?P<time>\\S+). Put it in single quotation marks, "
            "or the shell removes the variables"
        )
    check_width(len(pattern.groups))
    try:
        named = pl.Series([""]).str.extract_groups(f"(?P<_found>)(?:{pattern.line})").struct.fields
    except pl.exceptions.PolarsError as error:
        reason = next(iter(re.findall(r"error: (.*)", str(error))[::-1]), str(error))[:200]
        raise InputError(f"--log-format is no usable regular expression: {reason}") from None
    if not set(pattern.groups) <= set(named) or all(name.startswith("_") for name in pattern.groups):
        raise InputError("--log-format needs named groups, such as (?P<time>\\S+), whose names start with a letter")
    return f"a log in the format of {title}", pattern


def _nginx_parts(text: str) -> list[str | _Field]:
    """The text may be the whole directive, whose string is often in several quoted pieces."""
    if directive := re.fullmatch(r"\s*log_format\s+\w+\s+(?:escape=\w+\s+)?(.*?);?\s*", text, re.DOTALL):
        text = "".join(a + b for a, b in re.findall(rf"""'([^']*)'|"({QUOTED})\"""", directive[1])) or directive[1]
    pieces = re.split(_NGINX_VARIABLE, _unescaped(text))
    parts: list[str | _Field] = [pieces[0]]
    for braced, bare, after in zip(pieces[1::3], pieces[2::3], pieces[3::3], strict=True):
        parts += [_Field(braced or bare, _NGINX.get(braced or bare, _ANY)), after]
    return parts


def _from_apache(text: str) -> LinePattern:
    """The stamps of a request's start are taken where the format has any, and else those of its end."""
    if directive := re.fullmatch(rf'\s*LogFormat\s+"({QUOTED})"(\s+\S+)?\s*', text):
        text = directive[1]
    pieces = re.split(_APACHE_DIRECTIVE, _unescaped(text))
    directives = [(argument or "", letter) for argument, letter in zip(pieces[1::3], pieces[2::3], strict=True)]
    only_ends = all(argument.startswith("end") for argument, letter in directives if letter == "t" and argument != "%z")
    parts: list[str | _Field] = [pieces[0]]
    for (argument, letter), after in zip(directives, pieces[3::3], strict=True):
        prefix = "end_" if letter == "t" and argument.startswith("end") and not only_ends else ""
        for part in _apache_directive(re.sub("^(begin|end)(:|$)", "", argument), letter):
            parts.append(part if isinstance(part, str) else part._replace(name=prefix + part.name))
        parts.append(after)
    return _from_fields(parts, stamps_ends=only_ends)


def _apache_directive(argument: str, letter: str) -> list[str | _Field]:
    if letter == "%":
        return ["%"]
    if letter == "T":
        return [_Field(f"duration_{argument or 's'}", _NUMBER)]
    if letter != "t":
        header = {"user-agent": "agent"}.get(argument.casefold(), argument.casefold())
        return [_APACHE.get(letter) or _Field(header or f"field_{letter}")]
    if not argument:
        return ["[", _Field("time", _LOCAL_TIME), "]"]
    if argument in ("sec", "msec", "usec", "msec_frac", "usec_frac"):
        return [_Field("fraction" if "_" in argument else f"time_{argument}", "[0-9]+")]
    if argument == "%z":
        return [_Field("zone", "[+-][0-9]{4}")]
    shapes = {"%z": "[+-][0-9]{4}", "%T": "[0-9:]{8}", "%F": "[0-9-]{10}", "%b": r"\w{3}"}
    pieces = [shapes.get(x) or (_WORD if x[:1] == "%" else _literal(x)) for x in re.split("(%.)", argument)]
    return [_Field("time" if re.search("%[HIklTRrXcs]", argument) else "date", "".join(pieces))]


def _unescaped(text: str) -> str:
    return text.replace('\\"', '"').replace("\\t", "\t").removesuffix("\\n")


def _literal(text: str) -> str:
    return re.sub(r"[\\.+*?()|\[\]{}^$]", r"\\\g<0>", text)


def _from_fields(parts: list[str | _Field], *, stamps_ends: bool) -> LinePattern:
    pieces, names = [], list[str]()
    for part in parts:
        if isinstance(part, str):
            pieces.append(_literal(part))
            continue
        name = re.sub(r"^(?![A-Za-z])", "field_", re.sub(r"[^A-Za-z0-9_]", "_", part.name))
        pieces.append(f"(?:{part.pattern})" if name in names else f"(?P<{name}>{part.pattern})")
        names.append(name)
    if (time := next((name for name in _TIMES if name in names), None)) is None:
        raise InputError("--log-format has no time; it needs $time_local, $time_iso8601, $msec or Apache's %t")
    derived = _common_names(names)
    if time in ("time", "time_sec"):  # Apache may print the date, the clock, the fraction and the zone apart
        stamp = pl.col(time)
        if "fraction" in names:
            stamp = stamp.str.replace(r"([0-9])( ?[+-][0-9]{4})?$", "${1}." + pl.col("fraction") + "${2}")
        date, zone = ([pl.col(name)] if name in names and time == "time" else [] for name in ("date", "zone"))
        derived[time] = pl.concat_str([*date, stamp, *zone], separator=" ")
    ends = Ends("duration", advice="log $request_time too") if stamps_ends else None
    schema = log_schema(time=time, unit=_TIMES[time], size="bytes", ends=ends)
    line = f"^{''.join(pieces)}\\s*$"
    return LinePattern(line=line, record="match of --log-format", derived=derived, schema=schema)


def _common_names(names: list[str]) -> dict[str, pl.Expr]:
    """The columns that every web log has, under the names that they have everywhere."""

    def first(*choices: str) -> str | None:
        return next((name for name in choices if name in names), None)

    derived = of_request(pl.col("request")) if "request" in names else {}
    if url := first("request_uri", "uri"):
        derived |= of_url(pl.col(url))
    aliases = {"client": "remote_addr", "method": "request_method", "agent": "http_user_agent"}
    derived |= {alias: pl.col(name) for alias, name in aliases.items() if name in names}
    derived = {name: column for name, column in derived.items() if name not in names}
    if size := first("bytes", "body_bytes_sent", "bytes_sent"):
        derived["bytes"] = sent(size)
    if taken := first(*_PER_SECOND):
        derived["duration"] = seconds(taken, _PER_SECOND[taken])
    return derived


def advice(head: str) -> str | None:
    """A line and a `--log-format` that may fit, if the text has no header and is stamped sentences, not cells."""
    lines = [line[:1_000] for line in filled_lines(head, 200)]
    stamp = next((stamp for stamp in _STAMPS if 3 * sum(bool(re.search(stamp, x)) for x in lines) > len(lines)), None)
    if stamp is None or len(lines) < 2:
        return None
    stamped = [line for line in lines if re.search(stamp, line)]
    texts = [re.sub(stamp, "0" if stamp != "^" else "", line, count=1) for line in stamped]
    openings = [re.split("[,;|\t]", text)[0] for text in texts]  # the first cell of a table has few spaces
    wordy = sum(len(text.split()) > 2 and bool(re.search("[A-Za-z]{2}", text)) for text in openings)
    marked = sum(bool(re.search(r"[\[(=]|: ", text)) for text in texts)
    if 2 * wordy <= len(texts) or (2 * marked <= len(texts) and len({len(text.split()) for text in texts}) == 1):
        return None
    if lines[0] not in stamped and len(re.findall("[,;|\t]", lines[0])) > 0:
        return None
    if stamp == "^":
        found = f"this looks like a log with no times, in lines such as {lines[-1][:200]!r}"
        return f"{found}; have each line stamped, or describe it with --log-format"
    pattern = f"(?P<time>{stamp})"
    sized = (f"{pattern}.*?{size}" for size in _SIZES)
    pattern = next((each for each in sized if 3 * sum(bool(re.search(each, x)) for x in stamped) > len(texts)), pattern)
    return (
        f"this looks like a log in no known format, with lines such as {stamped[0][:200]!r}. "
        f"Try --log-format '{pattern}'{_STAMPS[stamp]}, which makes an event of each line that it matches; "
        "add words to it to pick the lines of requests"
    )
