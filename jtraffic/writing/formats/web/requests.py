"""Events as HTTP requests: a method, a path and a session for each."""

import re
import urllib.parse
from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

from jtraffic.models.entities.rows import NO_KEY
from jtraffic.writing.events import Events
from jtraffic.writing.settings import Settings

_METHODS = "GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND", "PURGE"
_ANY_METHOD = "[A-Z][A-Z_-]*[A-Z]"
_SAFE = "/?&=%:@!$'()*+,;[]~|"  # these stay as they are in a path


def web_requests(batches: Iterable[Events], settings: Settings) -> Iterator[tuple[Events, pl.DataFrame]]:
    """Each batch with its `method`, `path` and `session`, which is null where there is none, and any `agent`.

    The path is the object's name, or else `/object/` and its key, or else the label of a channel of paths, or else `/`.
    """
    names = settings.request.names
    paths = None if names is None else pl.Series([as_path(text) for text in names.texts], dtype=pl.String)
    for events in batches:
        absent = np.full(len(events.times), NO_KEY)
        objects = events.keys.get("object", absent)
        frame = pl.DataFrame({"object": objects, "session": events.keys.get("session", absent)})
        frame = frame.select(pl.all().replace(NO_KEY, None))
        path = (
            "/object/" + pl.col("object").cast(pl.String)
            if names is None
            else pl.lit(names.of(objects, events.times, paths))
        )
        frame = frame.select(
            method=_methods(events), path=pl.coalesce(path, _labelled_paths(events)), session="session"
        )
        if names is not None and names.has_agents:  # as a header or a quoted field of a log can hold it
            frame = frame.with_columns(agent=names.agents(events.keys["session"]).str.replace_all(r'[^ -~]|["\\]', ""))
        yield events, frame


def as_path(name: str) -> str:
    """A name as the target of a request to whichever server is tested. A URL loses its scheme and its host."""
    path = re.sub(r"^[A-Za-z][A-Za-z0-9+.-]*://[^/?]*", "", name)
    path = re.sub(r"%(?![0-9A-Fa-f]{2})", "%25", urllib.parse.quote(path, _SAFE, errors="replace"))
    return path if path.startswith("/") else "/" + path


def _methods(events: Events) -> pl.Series:
    """From the first text channel that is named for them or has a well-known one. A label that is no word is a GET."""
    for channel, labels in events.labels.items():
        methods = [label.upper() for label in labels]
        if re.fullmatch(r"((http|request|cs)[._-]?)*(method|verb)", channel.casefold()) or set(methods) & set(_METHODS):
            methods = [method if re.fullmatch(_ANY_METHOD, method) else "GET" for method in methods]
            return pl.Series(methods).gather(events.channels[channel].astype(int))
    return pl.repeat("GET", len(events.times), eager=True)


def _labelled_paths(events: Events) -> pl.Series:
    for channel, labels in events.labels.items():
        if 2 * sum(label.startswith(("/", "http://", "https://")) for label in labels) >= len(labels):
            return pl.Series(list(map(as_path, labels))).gather(events.channels[channel].astype(int))
    return pl.repeat("/", len(events.times), eager=True)
