"""One stream as HTTP requests: a web server's access log, or a script for k6 that reads them from a file beside it."""

import json
import re
import shlex
import urllib.parse
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np
import polars as pl

from jtraffic.models.base import origin_of
from jtraffic.models.entities.rows import NO_KEY
from jtraffic.writing.disk import from_polars
from jtraffic.writing.events import Events, Settings, write_lines
from jtraffic.writing.flows import TEST_NETWORK, TEST_NETWORK_ADDRESSES

_METHODS = "GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND", "PURGE"
_ANY_METHOD = "[A-Z][A-Z_-]*[A-Z]"
_SAFE = "/?&=%:@!$'()*+,;[]~|"  # these stay as they are in a path
_START = 946_684_800  # 1 January 2000, unless the model was placed

_K6_SCRIPT = """\
// An open-loop test: each request is sent at its time, whether or not the earlier ones have been answered.
// Run it with: k6 run -e BASE_URL=http://HOST:PORT SCRIPT
import { SharedArray } from "k6/data";
import execution from "k6/execution";
import http from "k6/http";

const base = (__ENV.BASE_URL || "").replace(/\\/$/, "");
if (!/^https?:\\/\\/[^/]/.test(base)) throw new Error("name the server to test, as in -e BASE_URL=http://HOST:PORT");
const senders = Number(__ENV.SENDERS || 4);  // these share the requests that have no session
const linger = Number(__ENV.LINGER || 5);  // seconds allowed for a session's last answer; raise it for a slow server

// The requests of each session, in order of arrival. A session is one iteration, with its own cookies and connections.
const sessions = new SharedArray("sessions", () => {
  const found = new Map();
  open(DATA_FILE).split("\\n").filter((line) => line).forEach((line, row) => {
    const request = JSON.parse(line), owner = request.session === null ? row % senders : request.session;
    if (!found.has(owner)) found.set(owner, []);
    found.get(owner).push(request);
  });
  return found.size ? [...found.values()] : [[]];
});
const [users, seconds] = new SharedArray("needs", () => {
  const changes = [];
  for (const own of sessions) if (own.length) changes.push([own[0].time, 1], [own[own.length - 1].time + linger, -1]);
  let live = 0, most = 1, end = 0;
  changes.sort((one, other) => one[0] - other[0]);
  for (const [time, change] of changes) [most, end] = [Math.max(most, live += change), time];
  return [most, Math.ceil(end)];
});

export const options = {
  discardResponseBodies: true,
  noVUConnectionReuse: true,
  batch: 10000,  // k6 keeps no more idle connections than these two allow
  batchPerHost: 10000,
  scenarios: {
    replay: { executor: "shared-iterations", vus: users, iterations: sessions.length, maxDuration: `${seconds + 90}s` },
  },
};

// Put your own headers or body here. A request has a time, a method, a path, a session, and the model's channels.
function send(request) {
  // One name for all requests keeps k6 from making a time series for each path.
  const settings = { tags: { name: request.method }, redirects: 0, headers: {} };
  if (request.session !== null) settings.headers["X-Session"] = request.session;
  if (request.agent) settings.headers["User-Agent"] = request.agent;
  return http.asyncRequest(request.method, base + request.path, null, settings);
}

// An iteration ends when all its requests have been answered.
export default async function () {
  for (const request of sessions[execution.scenario.iterationInTest]) {
    const wait = execution.scenario.startTime + 1000 * request.time - Date.now();
    await new Promise((resolve) => setTimeout(resolve, Math.max(wait, 0)));
    send(request);
  }
}
"""


def _requests(batches: Iterable[Events], settings: Settings) -> Iterator[tuple[Events, pl.DataFrame]]:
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
        numbered = "/object/" + pl.col("object").cast(pl.String)
        path = numbered if names is None else pl.lit(names.of(objects, events.times, paths))
        frame = frame.select(method=_methods(events), path=pl.coalesce(path, _paths(events)), session="session")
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
            return events.column(channel, [word if re.fullmatch(_ANY_METHOD, word) else "GET" for word in methods])
    return pl.repeat("GET", len(events.times), eager=True)


def _paths(events: Events) -> pl.Series:
    for channel, labels in events.labels.items():
        if 2 * sum(label.startswith(("/", "http://", "https://")) for label in labels) >= len(labels):
            return events.column(channel, list(map(as_path, labels)))
    return pl.repeat("/", len(events.times), eager=True)


def write_access_log(file: IO[bytes], batches: Iterable[Events], settings: Settings) -> None:
    """The combined format, in whole seconds. A session has an address of 198.18.0.0/15, and its key as the user."""
    start = int((origin_of(settings.request.model).start or (_START,))[0])
    for events, frame in _requests(batches, settings):
        sizes = settings.whole(events.channels.get("size", np.zeros(len(frame))), "size")
        address = TEST_NETWORK + 1 + pl.col("session").fill_null(events.stream) % (TEST_NETWORK_ADDRESSES - 3)
        line = pl.format(
            '{}.{}.{}.{} - {} [{} +0000] "{} {} HTTP/1.1" {} {} "-" "{}"',
            *(address // 2**shift % 256 for shift in (24, 16, 8, 0)),
            pl.col("session").cast(pl.String).fill_null("-"),
            pl.from_epoch("second").dt.strftime("%d/%b/%Y:%H:%M:%S"),
            "method",
            "path",
            "status",
            "size",
            pl.col("agent").fill_null("-") if "agent" in frame else pl.lit("jtraffic"),
        )
        frame = frame.with_columns(second=start + events.times // 10**9, size=sizes, status=_statuses(events))
        write_lines(file, line=frame.select(line).to_series())


def _statuses(events: Events) -> pl.Series:
    """From a text channel whose name says that it holds them, or else 200."""
    for channel, labels in events.labels.items():
        if re.search("status|code", channel.casefold()):
            return events.column(channel, [code if re.fullmatch("[1-5][0-9]{2}", code) else "200" for code in labels])
    return pl.repeat("200", len(events.times), eager=True)


def write_k6(file: IO[bytes], batches: Iterable[Events], settings: Settings) -> None:
    """The data: an object of JSON for each request. Sessions are text, as JavaScript's numbers cannot hold all keys."""
    for events, frame in _requests(batches, settings):
        frame = frame.cast({"session": str}).with_columns(time=settings.ticks(events.times, 1_000) / 1e6)
        others = [events.column(name) for name in events.channels if name not in ("gap", *frame.columns)]
        from_polars(file, frame.select("time", pl.exclude("time"), *others).write_ndjson)


def k6_script(data_name: str) -> str:
    return _K6_SCRIPT.replace("DATA_FILE", json.dumps("./" + data_name))


def replay_k6(path: str, settings: Settings) -> list[str]:
    return [f"k6 run -e BASE_URL=URL {shlex.quote('./' + path if path.startswith('-') else path)}"]
