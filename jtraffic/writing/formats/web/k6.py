"""One stream as a script for k6, and the requests that it reads from a file beside it."""

import json
import shlex
from collections.abc import Iterable
from typing import IO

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

const requests = new SharedArray("requests", () =>
  open(DATA_FILE).split("\\n").filter((line) => line).map((line) => JSON.parse(line)));
const senders = Number(__ENV.SENDERS || 4);  // each can have any number of requests in flight
const base = (__ENV.BASE_URL || "").replace(/\\/$/, "");
if (!/^https?:\\/\\/[^/]/.test(base)) throw new Error("name the server to test, as in -e BASE_URL=http://HOST:PORT");

const seconds = requests.length ? Math.ceil(requests[requests.length - 1].time) : 0;
export const options = {
  discardResponseBodies: true,
  scenarios: {
    replay: { executor: "per-vu-iterations", vus: senders, iterations: 1, maxDuration: `${seconds + 90}s` },
  },
};

const jars = new Map();  // each session keeps its own cookies

// Put your own headers or body here. A request has a time, a method, a path, a session, and the model's channels.
function send(request) {
  // One name for all requests keeps k6 from making a time series for each path.
  const settings = { tags: { name: request.method }, redirects: 0 };
  if (request.session !== null) {
    if (!jars.has(request.session)) jars.set(request.session, new http.CookieJar());
    settings.jar = jars.get(request.session);
    settings.headers = { "X-Session": request.session };
  }
  return http.asyncRequest(request.method, base + request.path, null, settings);
}

// An iteration ends when all its requests have been answered.
export default async function () {
  for (let row = 0; row < requests.length; row++) {
    const request = requests[row];
    const owner = request.session === null ? row : Number(request.session.slice(-9));
    if (owner % senders !== (execution.vu.idInTest - 1) % senders) continue;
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
        from_polars(file, frame.select("time", "method", "path", "session", *others).write_ndjson)


def script(data_name: str) -> str:
    return _SCRIPT.replace("DATA_FILE", json.dumps("./" + data_name))


def replay(path: str, settings: Settings) -> list[str]:
    return [f"k6 run -e BASE_URL=URL {shlex.quote('./' + path if path.startswith('-') else path)}"]
