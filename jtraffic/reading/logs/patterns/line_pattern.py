"""Read a log by a regular expression whose named groups are its columns.

Logs of HTTP requests share some derived columns, so that all call them `method`, `path`, `bytes` and `duration`.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import polars as pl

from jtraffic.reading.options import Options
from jtraffic.reading.table import ON_REQUEST, Cells, RawTable, Schema
from jtraffic.reading.text.cells import typed_table
from jtraffic.reading.text.lines import LINE, records, split_lines, with_next_line

_SAMPLE_LINES = 400
_GROUP = r"\(\?P?<([A-Za-z_][\w.\[\]]*)>"
QUOTED = r'(?:[^"\\]|\\.)*'  # what stands between quotation marks, which may hold escaped ones


@dataclass(frozen=True, kw_only=True)
class LinePattern:
    """A format in which each event has one line that matches `line`. Patterns have the syntax of Rust's regex crate."""

    line: str
    sign: str = ""  # a quick test, in Python's syntax, that the start of every such log passes
    schema: Schema | None = None  # with none, all groups are kept and judged as in any table
    record: str = "request"  # what to call an event in messages
    ignored: str = r"^\s*(#|$)"  # the lines that are no events and deserve no warning
    above: tuple[str, ...] = ()  # earlier lines, whose latest groups go with each event
    opens: str | None = None  # a record's first line, after which only the first match of `line` counts
    below: str = ""  # the next line, whose groups go with the event too
    derived: Mapping[str, pl.Expr] = field(default_factory=dict)  # further columns of text or numbers, from the groups
    needs: tuple[str, ...] = ()  # the columns that `finish` reads; others are made only if something names them
    finish: Callable[[RawTable, Options], None] | None = None  # a last step on the whole table

    @property
    def groups(self) -> list[str]:
        return list(dict.fromkeys(re.findall(_GROUP, "".join((self.line, *self.above, self.below)))))

    def matches(self, head: str) -> bool:
        if not re.search(self.sign, head):
            return False
        lines = split_lines(head)
        found = lines.str.contains(self.line)
        others = ~found & ~lines.str.contains(self.ignored)
        return bool(found.any() and 2 * found.head(_SAMPLE_LINES).sum() >= others.head(_SAMPLE_LINES).sum())

    def read(self, chunks: Iterator[str], options: Options) -> RawTable:
        # A group whose name starts with an underscore only serves the derived columns.
        names = [name for name in dict.fromkeys([*self.groups, *self.derived]) if not name.startswith("_")]
        wanted = [name for name in names if self._is_wanted(name, options)]
        cells = self._cells(chunks, wanted)
        table = typed_table(cells, ".", needed=lambda *column: bool(self.schema) or options.mentions(*column))
        table.frame = table.frame.select(name if name in wanted else pl.lit(None).alias(name) for name in names)
        table.unusable |= {name: ON_REQUEST for name in names if name not in wanted}
        table.schema = self.schema and replace(self.schema, size=table.first_of(self.schema.size or ""))
        if self.finish:
            self.finish(table, options)
        return table

    def _is_wanted(self, name: str, options: Options) -> bool:
        if self.schema is None or options.by_position:
            return True
        taken = self.schema.ends and self.schema.ends.taken
        own = (self.schema.time, self.schema.size, taken, *self.needs, *options.modelled)
        return name in own or options.mentions(name)

    def _cells(self, chunks: Iterator[str], wanted: list[str]) -> Iterator[Cells]:
        columns = {name: self.derived.get(name, pl.col(name)).cast(pl.String) for name in wanted}
        used = {group for column in columns.values() for group in column.meta.root_names()}
        line, carried = _capturing(self.line, used), pl.DataFrame()

        def parse(lines: pl.DataFrame) -> pl.DataFrame:
            nonlocal carried
            fields = lines.select(LINE.str.extract_groups(f"(?P<_found>)(?:{line})")).unnest("line")
            if self.above:
                earlier, carried = self._earlier(lines, fields["_found"], carried)
                fields = fields.with_columns(earlier)
            if self.below:
                fields = fields.with_columns(lines.select(LINE.shift(-1).str.extract_groups(self.below)).unnest("line"))
            return fields.select("_found", **columns)

        chunks = with_next_line(chunks, self.line) if self.below else chunks
        for frame, numbers in records(chunks, parse, record=self.record, ignored=self.ignored, refuses_none=True):
            yield frame.drop("_found"), numbers

    def _earlier(self, lines: pl.DataFrame, found: pl.Series, carried: pl.DataFrame) -> tuple[pl.DataFrame, ...]:
        """The groups of the lines above each line, and the last row of those, which the next chunk starts from."""
        groups = [lines.select(LINE.str.extract_groups(pattern)).unnest("line") for pattern in self.above]
        opened = pl.when(found.is_not_null()).then(False).when(LINE.str.contains(self.opens or "")).then(True)
        latest = lines.select(_open=opened).with_columns(column for frame in groups for column in frame)
        latest = pl.concat([carried if carried.width else latest.clear(1), latest]).select(pl.all().forward_fill())
        earlier = latest.drop("_open").slice(1)
        if self.opens:
            earlier = earlier.with_columns(_found=pl.when(latest["_open"].head(-1)).then(found))
        return earlier, latest.tail(1)


def _capturing(pattern: str, names: set[str]) -> str:
    """The pattern with only these groups, since each capture costs time and memory."""
    return re.sub(_GROUP, lambda group: group[0] if group[1] in names else "(?:", pattern)


def of_url(url: pl.Expr) -> dict[str, pl.Expr]:
    """The path has no query, and no host, which only a proxy's URLs have."""
    path = url.str.extract(r"^(?:[a-z]+://[^/?]*)?([^? ]*)")
    return {"path": path.replace("", "/").fill_null("-")}


def of_request(request: pl.Expr) -> dict[str, pl.Expr]:
    """The parts of a request line, such as `GET /a?b HTTP/1.1`."""
    url = request.str.extract(r"^[A-Z]+ +(\S+)")
    return {"method": request.str.extract(r"^([A-Z]+) ").fill_null("-"), "url": url.fill_null("-"), **of_url(url)}


def sent(group: str) -> pl.Expr:
    """Servers write `-` for a response with no body."""
    return pl.col(group).replace("-", "0")


def seconds(group: str, per_second: float = 1.0) -> pl.Expr:
    """A duration in seconds. Servers write `-` or -1 where it is unknown."""
    number = pl.col(group).cast(pl.Float64, strict=False)
    return pl.when(number >= 0).then(number / per_second)
