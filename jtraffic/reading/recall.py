"""Read a trace as a model's own trace was read."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from types import NoneType
from typing import Any, NamedTuple, get_args, get_origin

from jtraffic.errors import InputError
from jtraffic.messages import warn
from jtraffic.reading.options import Options
from jtraffic.trace import Trace

LAYOUT = "layout"  # the key, beside the keywords, of a checksum of the table's column names

# A keyword that is given now replaces all the remembered ones of its group.
_GROUPS = [
    {"time", "gap", "gap_to_next", "interval", "time_taken"},
    {"start", "end"},
    {"object", "address"},
    {"src", "dst", "host", "port", "protocol"},
]
_OF_ONE_FILE = {"start", "end", "member", "stream", "encoding"}


class _Attempt(NamedTuple):
    keywords: Mapping[str, Any]
    trace: Trace
    warned: list[warnings.WarningMessage]


def read_like(read: Callable[[Options], Trace], given: Options, reading: Mapping[str, Any]) -> Trace:
    """What was remembered may not suit a file with other columns, such as the model's own output, which is then read
    without it.
    """
    own = given.keywords()
    replaced = set(own).union(*(group for group in _GROUPS if group & set(own)))
    remembered = {name: _checked(name, value) for name, value in reading.items() if name not in (LAYOUT, *replaced)}
    if not remembered:
        return read(given)
    lasting = {name: value for name, value in remembered.items() if name not in _OF_ONE_FILE}
    errors: list[InputError] = []

    def attempt(keywords: Mapping[str, Any]) -> _Attempt | None:
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            try:
                return _Attempt(keywords, read(replace(given, **keywords)), warned)
            except InputError as error:
                errors.append(error)
                return None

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
        flags += [f"--{name.replace('_', '-')}{'' if value is True else f' {value!r}'}" for value in values]
    return " ".join(flags)


def _checked(name: str, value: Any) -> Any:
    """A model file may have been edited, so each value is held to the type that `Options` declares for it."""
    declared = Options.__annotations__.get(name, NoneType)
    kinds = {get_origin(kind) or kind for kind in get_args(declared) or [declared]} - {NoneType}
    if isinstance(value, list | tuple):
        valid, value = tuple in kinds and all(isinstance(item, str | int) for item in value), tuple(value)
    else:
        valid = isinstance(value, tuple(kinds)) or (float in kinds and isinstance(value, int))
    if not valid:
        raise InputError(f"the model says that its trace was read with {name} {value!r:.60}, which is no such option")
    return value
