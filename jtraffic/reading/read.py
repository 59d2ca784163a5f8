"""`read_trace`: check the keywords, add those of a model's own trace, and turn the source's table into a trace."""

import warnings
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import NoneType
from typing import Any, NamedTuple, get_args, get_origin

import numpy as np

from jtraffic.errors import InputError, require
from jtraffic.messages import flag_of, for_caller, warn
from jtraffic.naming.spans import Span, seconds_in
from jtraffic.reading import files
from jtraffic.reading.columns.events import to_trace
from jtraffic.reading.logs import tables
from jtraffic.reading.options import LAYOUT, SELECTORS, UNSTAMPED, Column, Options
from jtraffic.reading.source import rereadable
from jtraffic.trace import Trace

# A keyword that is given now replaces all the remembered ones of its group.
_GROUPS = [{"time", *UNSTAMPED, "time_taken"}, {"start", "end"}, {"object", "address"}, set(SELECTORS)]
_OF_ONE_FILE = {"start", "end", "member", "stream", "encoding"}


def read_trace(
    source: Any,
    *,
    time: Column | None = None,
    gap: Column | None = None,
    gap_to_next: Column | None = None,
    interval: Span | None = None,
    time_taken: Column | None = None,
    repeats: Column | None = None,
    size: Column | None = None,
    columns: Sequence[Column] | Column | None = None,
    group: Sequence[Column] | Column | None = None,
    by: Column | None = None,
    object: Column | None = None,
    address: Column | None = None,
    session: Column | None = None,
    where: Sequence[str] | str | None = None,
    start: float | str | None = None,
    end: float | str | None = None,
    split_at: Span | None = None,
    spread_ties: bool = False,
    time_unit: str | None = None,
    time_format: str | None = None,
    time_zone: str | None = None,
    log_format: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_bad_rows: bool = False,
    member: str | None = None,
    stream: int | None = None,
    src: str | None = None,
    dst: str | None = None,
    host: str | None = None,
    port: int | None = None,
    protocol: str | int | None = None,
    like: Any = None,
) -> Trace:
    """Read a trace as it is. `trace.notes` says how it was understood, and what is ambiguous raises `InputError`.

    The format is told by the content: delimited text, JSON, an Excel workbook, Parquet, NumPy, pcap or pcapng, or the
    log of a web server, a proxy, a database, a load test, a disk, Zeek, tcpdump, a batch system or a video tool. It may
    be inside gzip, bzip2, xz, zstd, zip or tar. A column is given by its name, or by its position counted from 1.

    Args:
        source: A path, `"-"` for standard input, an open file, an array, a dictionary of arrays, or a pandas or Polars
            frame. A list of paths, or a pattern such as `"access.log*"`, is read as one recording.
        time: The column of time stamps. It becomes the channel `gap`, and the first event is dropped.
        gap: The column of times since the previous event.
        gap_to_next: The column of times until the next event.
        interval: Constant seconds between rows that have no time.
        time_taken: A column of durations to subtract, where the time stamps are the requests' ends. A unit may follow,
            as in `"latency:ms"`. The logs that are known to stamp ends need no such keyword.
        repeats: The column that says how many like events each row stands for, if its name is not such as `op_count`.
        size: The column that loads a queue. It becomes the channel `size`.
        columns: The only columns to keep, besides the time and those named by other keywords.
        group: A column of labels, such as the frame type, or a list of such columns.
        by: A column of clients, or for a capture "flow" or "direction". It becomes the text channel `source`.
        object: A column that says what each request asks for, such as a path or a cache key, with any number of values.
        address: A column of offsets on a disk, in place of `object`.
        session: A column that says who asks, such as a client, or for a capture "flow".
        where: Conditions that a row must all meet, such as `"status=200"`; also `!=`, `<`, `<=`, `>` and `>=`.
        start: Keep the rows from this time on: seconds after the first row, a date-time or a time of day.
        end: Keep the rows before this time.
        split_at: Cut out each gap longer than this many seconds. A fit takes the pieces as separate recordings.
        spread_ties: Spread events at random within the tick of a coarse clock, such as an access log's second.
        time_unit: The unit of numeric times: s, ms, us, ns, min, h, d, or a tick in seconds such as "1/90000".
        time_format: The `strftime` layout of date-times.
        time_zone: The zone of date-times that name none, such as "Europe/Vienna".
        log_format: The layout of a log's lines: nginx's `log_format`, Apache's `LogFormat`, or a regular expression
            whose named groups are the columns.
        separator: The mark between the cells of delimited text, such as ";", "tab" or "space".
        decimal: "." or ",", where the file leaves it open.
        encoding: The text encoding.
        skip_bad_rows: Skip rows with a missing or unreadable value, instead of refusing them.
        member: The file to read from a zip or tar archive, the sheet of a workbook, or the list in a JSON document.
        stream: The stream to read from generated output.
        src: Keep the packets from this address, network, `ADDRESS:PORT` or `:PORT`.
        dst: The same, for the packets to it.
        host: The same, for either direction.
        port: Keep the packets from or to this port.
        protocol: Keep the packets of this IP protocol, by name or number.
        like: A fitted model. The trace is read with the keywords that the model's own trace was, unless given here.

    Returns:
        The events in order of time, with `gap` in seconds.

    Raises:
        InputError: The source is damaged or ambiguous, or a keyword does not suit it. The message names the way out.

    Example:
        >>> import io
        >>> log = io.StringIO("time_ms,bytes,status\\n0,100,200\\n250,1500,200\\n400,9,404\\n1000,40,200\\n")
        >>> read_trace(log, where="status=200").values.tolist()
        [[0.25, 1500.0], [0.75, 40.0]]
    """
    keywords = {name: value.item() if isinstance(value, np.generic) else value for name, value in locals().items()}
    del keywords["source"], keywords["like"]
    if columns is not None:
        listed = str(columns).split(",") if isinstance(columns, str | int) else columns
        keywords["columns"] = tuple(item.item() if isinstance(item, np.generic) else item for item in listed)
    if isinstance(group, list | tuple | np.ndarray):
        groups = tuple(dict.fromkeys(item.item() if isinstance(item, np.generic) else item for item in group))
        keywords["group"] = groups if len(groups) > 1 else next(iter(groups), None)
    keywords["where"] = (where,) if isinstance(where, str) else tuple(where or ()) or None
    keywords |= {name: str(keywords[name]) for name in ("start", "end") if hasattr(keywords[name], "isoformat")}
    keywords |= {name: seconds_in(keywords[name]) for name in ("interval", "split_at")}
    try:
        require(like is None or hasattr(like, "reading"), f"like must be a model, not {type(like).__name__}")
        options = Options(**keywords, modelled=() if like is None else like.channels)
        trace = _read_like(files.files_of(source) or source, options, {} if like is None else like.reading)
    except InputError as error:
        error.args = (for_caller(str(error)),)
        raise
    return replace(trace, notes=tuple(map(for_caller, trace.notes)))


def read_with_details(source: Any, channels: tuple[str, ...], reading: Mapping[str, Any]) -> Trace:
    """As a model with these channels read its trace, and with the queries and the agents of its requests."""
    source = files.files_of(source) or source
    if LAYOUT not in reading:
        return _read(source, Options(**reading, details=True))
    return _read_like(source, Options(details=True, modelled=channels), reading)


def _read(source: Any, options: Options) -> Trace:
    table = files.read_table(source, options)
    names = [table.schema.time] if table.schema else table.frame.columns
    tables.recognise(table, options)
    reading = options.keywords()
    try:
        trace = to_trace(table, options)
    except InputError as error:
        raise InputError(table.advice or str(error)) from None
    if table.advice:
        warn(f"read as a table, but {table.advice}")
    return replace(trace, reading=reading and {**reading, LAYOUT: zlib.crc32(repr(names).encode())})


class _Attempt(NamedTuple):
    keywords: Mapping[str, Any]
    trace: Trace
    warned: list[warnings.WarningMessage]


def _read_like(source: Any, given: Options, reading: Mapping[str, Any]) -> Trace:
    """What a model remembers may not suit a file with other columns, such as its own output, and is then not used."""
    own = given.keywords()
    replaced = set(own).union(*(group for group in _GROUPS if group & set(own)))
    remembered = {name: _checked(name, value) for name, value in reading.items() if name not in (LAYOUT, *replaced)}
    if not remembered:
        return _read(source, given)
    lasting = {name: value for name, value in remembered.items() if name not in _OF_ONE_FILE}
    errors: list[InputError] = []

    def attempt(keywords: Mapping[str, Any]) -> _Attempt | None:
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            try:
                return _Attempt(keywords, _read(again, replace(given, **keywords)), warned)
            except InputError as error:
                errors.append(error)
                return None

    with rereadable(source) as again:
        best = attempt(remembered) or (attempt(lasting) if lasting not in ({}, remembered) else None)
        if best is None or best.trace.reading.get(LAYOUT) != reading.get(LAYOUT):
            plain = attempt({})
            best = plain if best is None or (plain and set(given.modelled) <= set(plain.trace.channels)) else best
    if best is None:
        raise InputError(f"{errors[0]} (read as the model's trace was: {_flags(remembered)})")
    for warning in best.warned:
        warnings.warn(warning.message, stacklevel=2)
    notes = [f"read as the model's trace was: {_flags(best.keywords)}"] if best.keywords else []
    if unused := {name: value for name, value in remembered.items() if name not in best.keywords}:
        reason = errors[0] if errors else "this file has other columns"
        warn(f"did not use the model's {_flags(unused)}: {reason}")
    return replace(best.trace, notes=(*notes, *best.trace.notes))


def _flags(keywords: Mapping[str, Any]) -> str:
    flags = []
    for name, value in keywords.items():
        value = ",".join(map(str, value)) if name == "columns" else value
        values = value if isinstance(value, tuple) else [value]
        flags += [flag_of(name) + ("" if value is True else f" {value!r}") for value in values]
    return " ".join(flags)


def _checked(name: str, value: Any) -> Any:
    """A model file may have been edited, so each value is held to the type that `Options` declares for it."""
    declared = Options.__annotations__.get(name, NoneType)
    kinds = {get_origin(kind) or kind for kind in get_args(declared) or [declared]} - {NoneType}
    if isinstance(value, list | tuple):
        valid, value = tuple in kinds and all(isinstance(item, str | int) for item in value), tuple(value)
    else:
        valid = isinstance(value, tuple(kinds)) or (float in kinds and isinstance(value, int))
    require(valid, f"the model says that its trace was read with {name} {value!r:.60}, which is no such option")
    return value
