"""What a user says about a trace, checked once."""

import math
import re
import zoneinfo
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from jtraffic import limits
from jtraffic.errors import InputError, refusing, require
from jtraffic.messages import flag_of
from jtraffic.naming import vocabulary

Column = str | int
DETAILS = {
    "query": ("query", "query_string", "args", "cs-uri-query"),
    "agent": ("agent", "user_agent", "useragent", "http_user_agent", "cs(user-agent)"),
}
"""What `--names` brings back with a path, and the names that its column may have."""

UNSTAMPED = "gap", "gap_to_next", "interval"  # the keywords that take the place of time stamps
SELECTORS = "src", "dst", "host", "port", "protocol"  # and those that select packets
FLOW_FIELDS = ["protocol", "src", "src_port", "dst", "dst_port"]  # of packets, as columns for people

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "bar": "|"}
LAYOUT = "layout"  # the key, beside the keywords, of a checksum of the table's column names


class Condition(NamedTuple):
    """One `--where`."""

    column: str
    operator: str
    value: str

    @classmethod
    def parse(cls, text: str) -> "Condition":
        match = re.fullmatch(r"([^=<>!]+)(==|!=|<=|>=|=|<|>)(.*)", text, re.DOTALL) if isinstance(text, str) else None
        if match is None:
            raise InputError(f"--where {text!r} is no condition; write COLUMN=VALUE, or use !=, <, <=, > or >=")
        value = re.sub(r"""^(["'])(.*)\1$""", r"\2", match[3].strip())
        return cls(match[1].strip(), match[2].replace("==", "="), value)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `read_trace`, which documents them."""

    time: Column | None = None
    gap: Column | None = None
    gap_to_next: Column | None = None
    interval: float | None = None
    time_taken: Column | None = None
    repeats: Column | None = None
    size: Column | None = None
    columns: tuple[Column, ...] | None = None
    group: Column | tuple[Column, ...] | None = None
    by: Column | None = None
    object: Column | None = None
    address: Column | None = None
    session: Column | None = None
    where: tuple[str, ...] | None = None
    start: float | str | None = None
    end: float | str | None = None
    split_at: float | None = None
    spread_ties: bool = False
    time_unit: str | None = None
    time_format: str | None = None
    time_zone: str | None = None
    log_format: str | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_bad_rows: bool = False
    member: str | None = None
    stream: int | None = None
    src: str | None = None
    dst: str | None = None
    host: str | None = None
    port: int | None = None
    protocol: str | int | None = None
    details: bool = False  # no keyword: whether the `DETAILS` of requests are kept beside their keys
    modelled: tuple[str, ...] = ()  # no keyword: the channels of the model given as `like`, which are not left out

    def __post_init__(self) -> None:
        if len(clocks := self.given("time", *UNSTAMPED)) > 1:
            raise InputError(f"{' and '.join(clocks)} each say when events happen; give only one")
        if self.time_taken is not None and (others := self.given(*UNSTAMPED)):
            raise InputError(f"--time-taken is subtracted from time stamps, so it cannot go with {others[0]}")
        if self.object is not None and self.address is not None:
            raise InputError("--object and --address each say what a request asks for; give only one")
        for keyword in ("interval", "split_at"):
            if (seconds := getattr(self, keyword)) is not None and not 0 < seconds < math.inf:
                raise InputError(f"{self.given(keyword)[0]} is {seconds}; give a positive number of seconds")
        if self.time_unit is not None and self.unit is None:
            choices = "s, ms, us, ns, min, h, d or a tick such as 1/90000"
            raise InputError(f"--time-unit is {self.time_unit!r}; choose {choices}")
        if self.stream is not None and not 0 <= self.stream <= limits.OUTPUT_STREAMS:
            raise InputError(f"--stream is {self.stream}; streams are numbered from 0 to {limits.OUTPUT_STREAMS:,}")
        if self.mark is not None and not re.fullmatch(r"[\t\x1f !$&*,/:;=@\\^|~]", self.mark):
            raise InputError(f"--separator is {self.separator!r}; give one mark such as ',' or ';', or tab or space")
        require(self.decimal in (None, ".", ","), f"--decimal is {self.decimal!r}; choose '.' or ','")
        with refusing((LookupError, ValueError), f"--encoding {self.encoding!r} is unknown; try utf-16 or cp1252"):
            "".encode("utf-8" if self.encoding is None else self.encoding)
        if self.time_zone is not None and self.time_zone not in {"UTC", *zoneinfo.available_timezones()}:
            raise InputError(f"--time-zone {self.time_zone!r} is unknown; give a name such as Europe/Vienna or UTC")
        _ = self.conditions

    @property
    def unit(self) -> str | None:
        """`time_unit` in its one spelling."""
        if self.time_unit is None or re.fullmatch("[1-9][0-9]{0,11}/[1-9][0-9]{0,11}", self.time_unit):
            return self.time_unit
        return vocabulary.UNITS.get(self.time_unit.casefold())

    @property
    def groups(self) -> tuple[Column, ...]:
        """`group`, whether it names one column or several."""
        return self.group if isinstance(self.group, tuple) else () if self.group is None else (self.group,)

    @property
    def keys(self) -> dict[str, Column]:
        """The columns of keys that the user named, by their role."""
        named = {"object": self.object, "address": self.address, "session": self.session}
        return {role: column for role, column in named.items() if column is not None}

    @property
    def taken(self) -> tuple[Column | None, str | None]:
        """The column of `time_taken`, and the unit that may follow it after a colon."""
        column, colon, unit = str(self.time_taken).rpartition(":")
        return (column, vocabulary.UNITS[unit]) if colon and unit in vocabulary.UNITS else (self.time_taken, None)

    @property
    def mark(self) -> str | None:
        """`separator` as a character."""
        return None if self.separator is None else _SEPARATOR_NAMES.get(self.separator, self.separator)

    @cached_property
    def conditions(self) -> tuple[Condition, ...]:
        return tuple(map(Condition.parse, self.where or ()))

    @property
    def role_columns(self) -> list[Column]:
        """The columns that are to become channels, as the user named them."""
        named = (self.time, self.gap, self.gap_to_next, self.size, *self.groups, self.by, *(self.columns or ()))
        return [column for column in (*named, *self.keys.values()) if column is not None]

    @property
    def by_position(self) -> bool:
        """Whether the user counts columns, so that none may be left out or moved."""
        return any(str(column).isdecimal() for column in self.role_columns)

    def chosen(self, name: str) -> list[str]:
        """The values that `where` asks this column to have."""
        return [each.value for each in self.conditions if (each.column.casefold(), each.operator) == (name, "=")]

    @property
    def by_packets(self) -> bool:
        """Whether `by` may ask for what follows from the `FLOW_FIELDS`."""
        return str(self.by).casefold() in ("flow", "direction")

    def mentions(self, name: str, position: int | None = None) -> bool:
        """Whether any option names this column. A reader may drop bulky text that none does."""
        named = [*self.role_columns, *(condition.column for condition in self.conditions)]
        named += [column for column in (self.taken[0], self.repeats) if column is not None]
        named += [name for names in DETAILS.values() for name in names if self.details]
        named += FLOW_FIELDS * (self.by_packets or str(self.session).casefold() == "flow")
        return any(str(column).strip().casefold() in (name.casefold(), str(position)) for column in named)

    def given(self, *keywords: str) -> list[str]:
        """The flags, among these keywords, that the user set."""
        return [flag_of(keyword) for keyword in keywords if getattr(self, keyword) is not None]

    def keywords(self) -> dict[str, Any]:
        """What the user set."""
        values = {name: getattr(self, name) for name in Options.__annotations__ if name not in ("modelled", "details")}
        return {name: value for name, value in values.items() if value is not None and value is not False}
