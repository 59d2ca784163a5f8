"""Open-loop arrivals for Locust: each row of a CSV from `jtraffic generate` is sent at its time, answered or not.

ARRIVALS=arrivals.csv locust -f locustfile.py --headless --users 1 --host URL

OBJECT and SESSION name the columns of objects and sessions, where those are not `path` and `client`.
"""

import csv
import os
import re
import time
import urllib.parse

import gevent
import gevent.pool
from locust import FastHttpUser, task

OBJECT, SESSION = os.environ.get("OBJECT", "path"), os.environ.get("SESSION", "client")


class Replay(FastHttpUser):
    concurrency = 10_000  # connections; a request that had to wait for one would close the loop

    def send(self, row: dict[str, str]) -> None:
        """Put your own request here. The row has a value for each channel of the model, and its keys."""
        headers = {"X-Session": row[SESSION]} if row.get(SESSION) else {}
        if not row.get(OBJECT):
            self.client.post("/", json=row, headers=headers)
            return
        # Only the path of a URL is used, so that every request goes to --host. A bare number is an object's key.
        path = re.sub(r"^[A-Za-z][A-Za-z0-9+.-]*://[^/?]*", "", row[OBJECT])
        path = path if path.startswith("/") else f"/object/{path}" if path.isdecimal() else f"/{path}"
        # What is already percent-encoded stays as it is.
        path = re.sub(r"%(?![0-9A-Fa-f]{2})", "%25", urllib.parse.quote(path, "/?&=%:@!$'()*+,;[]~|"))
        method = row["method"].upper() if re.fullmatch("[A-Za-z][A-Za-z_-]+", row.get("method", "")) else "GET"
        self.client.request(method, path, name=method, headers=headers, allow_redirects=False)

    @task
    def replay(self) -> None:
        in_flight, start = gevent.pool.Group(), time.monotonic()
        with open(os.environ["ARRIVALS"], newline="", encoding="utf-8") as file:
            for row in csv.DictReader(file):
                gevent.sleep(max(0, start + float(row["time"]) - time.monotonic()))
                in_flight.spawn(self.send, row)
        in_flight.join()
        gevent.spawn(self.environment.runner.quit).join()
