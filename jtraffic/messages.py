"""Pieces of text for notes, warnings and errors."""

import re
import warnings
from collections.abc import Callable, Collection, Sequence
from contextvars import ContextVar

ON_COMMAND_LINE = ContextVar("on_command_line", default=False)
PROGRESS = ContextVar[Callable[[str, float], None] | None]("progress", default=None)

_SWITCHES = "skip-bad-rows", "spread-ties"

# A flag, and the value after it where that is a quotation, a number, a placeholder in capitals, a zone or a fit.
_FLAG = re.compile(
    r"(?<![\w'\"/=-])--([a-z]+(?:-[a-z]+)*)"
    r"(?: (?:('[^']*')|(\d+(?:,\d+)+)|(\d+/\d+|UTC|[A-Z][a-z]+/\w+|[mun]?s\b|d\b|auto\b|replica\b)"
    r"|(\d+(?:\.\d+)?(?:e[+-]\d+)?|[A-Z]{3,}|N\b)))?"
)


def plural(noun: str, number: float) -> str:
    return noun if number == 1 else f"{noun}s"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {plural(noun, number)}"


def listed(items: Sequence[str], last: str = " and") -> str:
    """Such as `a, b and c`."""
    return f"{', '.join(items[:-1])}{last} {items[-1]}" if len(items) > 1 else items[0]


def duration(seconds: float) -> str:
    units = ("day", 86_400), ("hour", 3_600), ("minute", 60)
    name, size = next(((name, size) for name, size in units if seconds >= size), ("second", 1))
    return f"{seconds / size:.4g} {plural(name, seconds / size)}"


def aligned(rows: Sequence[Sequence[str]], left: Collection[int] = ()) -> list[str]:
    """The lines of a table. Cells are set to the right, but in the columns that are numbered in `left`."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    cells = [[f"{cell:{'<' if at in left else '>'}{widths[at]}}" for at, cell in enumerate(row)] for row in rows]
    return ["  ".join(row).rstrip() for row in cells]


def flag_of(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def escaped(text: str, kept: str = "") -> str:
    """With an escape for each character that is not printable, and could steer a terminal, but for those `kept`."""
    return "".join(c if c.isprintable() or c in kept else repr(c)[1:-1] for c in text)


def for_caller(message: str) -> str:
    """A message that names flags, as its reader would type them: in Python, `--time-unit ms` is `time_unit='ms'`."""

    def keyword(flag: re.Match[str]) -> str:
        name, quoted, listed, word, plain = flag.groups()
        value = quoted or plain or (listed and f"[{listed}]") or (word and repr(word)) or ""
        sign = "" if message.startswith(" is ", flag.end()) and not value else "="
        return f"{name.replace('-', '_')}{sign}{'True' if name in _SWITCHES else value}"

    if ON_COMMAND_LINE.get() or message.endswith("`"):  # that ends another program's command, whose flags stay
        return message
    return _FLAG.sub(keyword, message)


def report_progress(stage: str, done: float) -> None:
    """Say what share of a stage is done, in case a command is showing it."""
    if (report := PROGRESS.get()) is not None:
        report(stage, done)


def warn(message: str) -> None:
    warnings.warn(for_caller(message), stacklevel=3)
