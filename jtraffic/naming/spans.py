"""Spans of time in words, such as `30d` or `1h 30min`."""

import re
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

from jtraffic.errors import InputError
from jtraffic.naming import vocabulary

_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3_600, "d": 86_400}
SECONDS = {spelling: _SECONDS[unit] for spelling, unit in vocabulary.UNITS.items()}
SECONDS |= {"m": 60, "hrs": 3_600} | dict.fromkeys(["w", "week", "weeks"], 604_800)
_DAYS = {7: "wk wks", 30: "mo mos month months", 90: "quarter quarters", 365: "y yr yrs year years"}
TYPED = SECONDS | {word: days * 86_400 for days, words in _DAYS.items() for word in words.split()}  # by a user

Span = float | str | timedelta


def duration(text: str, units: Mapping[str, float] = SECONDS) -> float | None:
    """The seconds in `90s`, `1h 30min`, `1,5 h` or ISO 8601's `PT5M`. None for anything else."""
    text = re.sub(r"^pt(?=\d)", "", text.strip().casefold())
    part = r"([0-9]{1,15}(?:\.[0-9]{1,15}|,[0-9]{1,2})?) ?([^\W\d]+) ?"
    parts = re.findall(part, text) if len(text) < 60 and re.fullmatch(f"(?:{part})+", text) else []
    if not parts or any(unit not in units for _, unit in parts):
        return None
    return sum(float(number.replace(",", ".")) * units[unit] for number, unit in parts)


def seconds_in(span: Any) -> Any:
    """A user's span in seconds. What is neither text nor a `timedelta` stays as it is, for the caller to check."""
    if not isinstance(span, str):
        return span.total_seconds() if isinstance(span, timedelta) else span
    try:
        return float(span)
    except ValueError:
        seconds = duration(re.sub(r"^\.", "0.", " ".join(span.split())), TYPED)
    is_doubtful = re.fullmatch(r"(.*[yY])?[\d., ]+M\s*", span)  # M is a month to some, and a minute to others
    if seconds is None or is_doubtful:
        raise InputError(f"{span!r} is no span of time; give seconds, or a unit as in 250ms, 5min, 2h, 30d, 6w or 1mo")
    return seconds
