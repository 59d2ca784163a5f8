"""Take a program's own log out of what is wrapped round it: a container runtime's lines, or a log service's table."""

import re
from collections.abc import Callable, Iterator

import polars as pl

from jtraffic.errors import require
from jtraffic.messages import counted, warn
from jtraffic.naming import vocabulary
from jtraffic.reading.logs.formats import find_format
from jtraffic.reading.logs.patterns.custom import from_log_format
from jtraffic.reading.options import Options
from jtraffic.reading.source import HEAD_BYTES
from jtraffic.reading.table import RawTable, is_text, log_schema
from jtraffic.reading.text.decoding import Text, without_comments
from jtraffic.reading.text.lines import LINE, filled_lines, joined, only, records, split_lines

_CRI = r"^(?P<logged>[0-9]{4}-[0-9-]{5}T\S+) (?P<stream>stdout|stderr) (?P<tag>[FP])(?: (?P<text>.*)|$)"
_KEY = r'[{,]\s*"%s":\s*'  # quotation marks in the text are escaped, so this finds only the wrapper's keys
_PIECE_BYTES = 16_000  # Docker cuts a longer line into pieces of 16 KiB
_LOGGED = "logged"
_STREAMS = ("stdout", "stderr")

ReadText = Callable[[Iterator[str]], RawTable]


def matches(head: str, options: Options) -> bool:
    """An option that names the wrapper's own columns asks for the file as a plain table."""
    first = without_comments(head)[0].lstrip().partition("\n")[0]
    keys = (_KEY % "log" + '"', _KEY % "stream" + '"std(out|err)"', _KEY % "time" + '"')
    docker = first.startswith("{") and all(re.search(key, first) for key in keys)
    return bool(re.match(_CRI, first) or (docker and not options.mentions("stream") and not options.mentions("log")))


def read(text: Text, options: Options, read_text: ReadText) -> RawTable:
    """Read the stream whose text is in a known format. Web servers log requests to stdout, but databases to stderr."""
    first = _unwrapped(split_lines(text.opening[: 16 * HEAD_BYTES]))
    heads = {name: re.sub("\n+", "\n", only(first["text"], first["stream"] == name))[:HEAD_BYTES] for name in _STREAMS}
    stream = next((name for name in _STREAMS if is_known(heads[name], options)), None)
    opening = "{" if stream is None else ""  # of the lines that are records
    if (stream := stream or next((name for name in _STREAMS if _is_timed_json(heads[name])), None)) is None:
        return _each_line(text, options, "stdout" if heads["stdout"].strip() else "stderr")
    stamps, others, broken = [], 0, 0

    def inner() -> Iterator[str]:
        nonlocal others, broken
        for chunk in text:
            lines = _unwrapped(wrapped := split_lines(without_comments(chunk)[0]))
            broken += int((lines["stream"].is_null() & wrapped.str.contains(r"\S")).sum())
            others += int((lines["stream"] != stream).sum())
            if options.log_format or options.mentions(_LOGGED):
                stamps.append(lines[_LOGGED])
            yield only(lines["text"], (lines["stream"] == stream) & lines["text"].str.starts_with(opening))

    table = read_text(inner())
    if broken:
        warn(f"skipped {counted(broken, 'line')} with no whole record of the container's runtime")
    if stamps and table.lines is not None and _LOGGED not in table.frame.columns:
        logged = pl.concat(stamps)
        table.frame = table.frame.with_columns(logged.gather(table.lines.clip(1, len(logged)) - 1))
    skipped = f"; skipped {counted(others, 'line')} of the other stream" if others else ""
    table.notes.insert(0, f"a container's {stream}{skipped}; --time '{_LOGGED}' takes the runtime's own stamps")
    return table


def message_column(table: RawTable, options: Options) -> pl.Series | None:
    """The lines in an export of a log service such as CloudWatch. A table with a size of its own only quotes them."""
    named = [column for column in table.frame if is_text(column) and vocabulary.is_message(column.name)]
    if table.schema or options.by_position or any(map(vocabulary.is_size, table.frame.columns)):
        return None
    return next((column.cast(pl.String) for column in named if not options.mentions(column.name)), None)


def read_messages(table: RawTable, messages: pl.Series, options: Options, read_text: ReadText) -> RawTable:
    """The log in the messages, with those of the table's own columns that an option names or that it lacks."""
    lines = messages.fill_null("").str.strip_chars_end().str.split("\n").to_frame("line").with_row_index()
    lines = lines.explode("line")
    head = "\n".join(filter(None, lines["line"].head(2_000)))[:HEAD_BYTES] + "\n"
    if in_json := not is_known(head, options):
        require(options.log_format is None, f"no line of {table.title(messages.name)} matches --log-format")
        if not _is_timed_json(head):
            if messages.name == "@message" or table.frame.width == 2 or "logStreamName" in table.frame.columns:
                warn("the messages are in no known format, so each is an event; --log-format picks requests")
            return table
    parts = (part["line"] for part in lines.iter_slices(50_000))
    inner = read_text(only(part, part.str.starts_with("{" if in_json else "")) for part in parts)
    untimed = inner.schema is None and not any(map(vocabulary.mentions_time, inner.frame.columns))
    outer = [name for name in table.frame.columns if options.mentions(name) or (untimed and vocabulary.is_time(name))]
    if inner.lines is not None:
        rows = lines["index"].gather(inner.lines.clip(1, len(lines)) - 1)
        inner.frame = inner.frame.with_columns(table.frame[name][rows] for name in outer if not inner.first_of(name))
    inner.notes.insert(0, f"the log in {table.title(messages.name)}; options may name the table's other columns too")
    return inner


def _unwrapped(lines: pl.Series) -> pl.DataFrame:
    """Each line's stamp, stream and text. The pieces of a long line are joined on the row of the last."""
    if lines.head(100).str.contains(_CRI).any():
        fields = lines.str.extract_groups(_CRI).struct.unnest().with_columns(partial=pl.col("tag") == "P")
    else:
        fields = lines.to_frame().select(
            logged=LINE.str.extract(_KEY % "time" + '"([^"]*)"'),
            stream=LINE.str.extract(_KEY % "stream" + '"(stdout|stderr)"'),
            text=LINE.str.extract(_KEY % "log" + r'("(?:[^"\\]|\\.)*")').str.json_path_match("$"),
        )
        text = pl.col("text")
        fields = fields.with_columns(partial=~text.str.ends_with("\n") & (text.str.len_bytes() > _PIECE_BYTES))
    partial = pl.col("partial").fill_null(False)
    if fields["partial"].any():
        fields = fields.with_columns(line=(~partial).cum_sum(reverse=True).over("stream"))
        fields = fields.with_columns(pl.when(~partial).then(pl.col("text").str.join("").over("stream", "line")))
    plain = pl.col("text").str.strip_chars_end("\r\n").str.replace_all(r"[\r\n\x00]|\x1b\[[0-9;]*m", "")
    return fields.select(_LOGGED, "stream", plain)


def is_known(head: str, options: Options) -> bool:
    if options.log_format is None:
        return find_format(head, options) is not None
    return bool(split_lines(head).str.contains(from_log_format(options.log_format)[1].line).any())


def _is_timed_json(head: str) -> bool:
    lines = filled_lines(head)
    timed = sum(bool(re.match(r'(?i)\{.*"(@?time\w*|ts|start\w*|msec)":', line)) for line in lines)
    return 2 * timed > len(lines)


def _each_line(chunks: Iterator[str], options: Options, stream: str) -> RawTable:
    require(options.log_format is None, "no line inside the container's log matches --log-format")

    def parse(lines: pl.DataFrame) -> pl.DataFrame:
        fields = _unwrapped(lines.to_series())
        return fields.select(time=_LOGGED, wanted=(pl.col("stream") == stream) & pl.col("text").is_not_null())

    table = joined(records(chunks, parse, record="record"))
    table.drop(~table.frame["wanted"].fill_null(False), "line", f"that are not on {stream}")
    table.frame, table.schema = table.frame.select("time"), log_schema(time="time")
    warn(f"the container's lines are in no known format, so each on {stream} is an event; --log-format picks requests")
    return table
