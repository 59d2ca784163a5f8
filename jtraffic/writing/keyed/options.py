"""The options of an export that are about keys."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from jtraffic.engine.parameters import require
from jtraffic.errors import InputError
from jtraffic.messages import counted, for_caller, warn
from jtraffic.models.base import Model
from jtraffic.models.entities.keyed import Keyed
from jtraffic.models.entities.source import KeySource, keyed_parts, seed_of
from jtraffic.reading.read import read_with_details
from jtraffic.trace import SOURCE, Trace
from jtraffic.writing.formats.table import FORMATS
from jtraffic.writing.keyed.names import Names, object_column
from jtraffic.writing.request import Request

_MANY_BORROWED = 0.03  # of the requests

Named = Trace | str | os.PathLike[str]


def with_keys(
    request: Request, format: str, shared_objects: bool, names: Named | Sequence[Named] | None, cache_bust: bool
) -> Request:
    source = KeySource(request.model, seed_of(request.key), bool(shared_objects), implied=FORMATS[format].hashes)
    if shared_objects and not {"object", "address"} & set(source.columns):
        raise InputError("--shared-objects needs a model with objects; fit one with --object or --address")
    if names is None:
        require(not cache_bust, "--cache-bust changes the names of objects, so it needs --names")
        return dataclasses.replace(request, keys=source or None)
    named = ", ".join(name for name, each in FORMATS.items() if each.names)
    require(FORMATS[format].names, f"{format} has no place for --names; write one of {named}")
    traces = read_names(names if isinstance(names, list | tuple) else [names], request.model)  # type: ignore[list-item]
    return dataclasses.replace(request, keys=source, names=Names(traces, source, bool(cache_bust)))


def read_names(names: Sequence[Named], model: Model) -> list[Trace]:
    """One trace for all the model's catalogues of objects, or one for each."""
    parts = [part.keyed for part in keyed_parts(model) if object_column(part.keyed)]
    require(parts, "--names needs a model with objects; fit one with --object")
    found = f"--names is given {len(names)} times, but the model has {counted(len(parts), 'source')} with objects"
    require(len(names) in (1, len(parts)), f"{found}; give one each")
    pairs = zip(names, parts, strict=False)
    return [name if isinstance(name, Trace) else _read(name, keyed, model.reading) for name, keyed in pairs]


def _read(path: str | os.PathLike[str], keyed: Keyed, reading: Mapping[str, Any]) -> Trace:
    """A mixed or anonymised model has forgotten how its trace was read, but still knows its columns."""
    if "object" in reading:
        return read_with_details(path, keyed.channels, reading)
    least = {"object": object_column(keyed)}
    labelled = least | {"group": tuple(name for name in keyed.labels if name != SOURCE) or None}
    for keywords in (labelled | {"session": keyed.sessions and keyed.sessions.column}, labelled):
        with suppress(InputError):
            return read_with_details(path, (), keywords)
    return read_with_details(path, (), least)


def notes_on_names(request: Request, cache_bust: bool) -> list[str]:
    if request.names is None or not (borrowed := request.names.totals["borrowed"]):
        return []
    share = borrowed / request.names.totals["requests"]
    found = f"{share:.1%} of the requests are for objects beyond the trace's"
    if cache_bust:
        return [for_caller(f"{found}, which have one of its names and a query (--cache-bust)")]
    if share > _MANY_BORROWED:
        warn(f"{found}, and share its names, so a cache will hit too often; --cache-bust adds a query to those")
    return []
