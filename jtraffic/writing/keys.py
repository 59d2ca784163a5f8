"""The options of an export that are about keys."""

import dataclasses
import os

from jtraffic.errors import InputError
from jtraffic.messages import for_caller, warn
from jtraffic.models.base import Model
from jtraffic.models.entities.generate import seed_of
from jtraffic.models.entities.source import KeySource, key_columns
from jtraffic.reading.read import read_trace
from jtraffic.trace import Trace
from jtraffic.writing.formats.table import FORMATS
from jtraffic.writing.names import Names
from jtraffic.writing.pieces import Request

_MANY_BORROWED = 0.03  # of the requests


def with_keys(
    request: Request,
    format: str,
    shared_objects: bool,
    names: Trace | str | os.PathLike[str] | None,
    cache_bust: bool,
) -> Request:
    source = KeySource(request.model, seed_of(request.key), bool(shared_objects))
    if shared_objects and not {"object", "address"} & set(source.columns):
        raise InputError("--shared-objects needs a model with objects; fit one with --object or --address")
    if names is None:
        if cache_bust:
            raise InputError("--cache-bust changes the names of objects, so it needs --names")
        return dataclasses.replace(request, keys=source or None)
    if not FORMATS[format].names:
        named = ", ".join(name for name, each in FORMATS.items() if each.names)
        raise InputError(f"{format} has no place for --names; write one of {named}")
    trace = names if isinstance(names, Trace) else read_names(names, request.model)
    return dataclasses.replace(request, keys=source, names=Names(trace, source, bool(cache_bust)))


def read_names(path: str | os.PathLike[str], model: Model) -> Trace:
    """A scaled or mixed model has forgotten how its trace was read, but still knows the column of its objects."""
    if (column := key_columns(model).get("object")) is None:
        raise InputError("--names needs a model with objects; fit one with --object")
    if "object" in model.reading:
        return read_trace(path, like=model)
    try:
        return read_trace(path, object=column, group=[name for name in model.labels if name != "source"])
    except InputError:
        return read_trace(path, object=column)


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
