"""One stream as a script for k6, and the requests that it reads from a file beside it."""

import json
import shlex
from collections.abc import Iterable
from typing import IO

import polars as pl

from jtraffic.writing.background import from_polars
from jtraffic.writing.events import Events
from jtraffic.writing.formats.web.requests import web_requests
from jtraffic.writing.settings import Settings

DATA_SUFFIX = ".requests.jsonl"

_SCRIPT = """\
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


def write(file: IO[bytes], batches: Iterable[Events], settings: Settings) -> None:
    """The data: an object of JSON for each request. Sessions are text, as JavaScript's numbers cannot hold all keys."""
    for events, frame in web_requests(batches, settings):
        frame = frame.cast({"session": str}).with_columns(time=settings.ticks(events.times, 1_000) / 1e6)
        others = [events.column(name) for name in events.channels if name not in ("gap", *frame.columns)]
        from_polars(file, frame.select("time", pl.exclude("time"), *others).write_ndjson)


def script(data_name: str) -> str:
    return _SCRIPT.replace("DATA_FILE", json.dumps("./" + data_name))


def replay(path: str, settings: Settings) -> list[str]:
    return [f"k6 run -e BASE_URL=URL {shlex.quote('./' + path if path.startswith('-') else path)}"]
