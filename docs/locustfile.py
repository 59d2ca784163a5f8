"""Open-loop arrivals for Locust: each row of a CSV from `jtraffic generate` is sent at its time, answered or not.

ARRIVALS=arrivals.csv locust -f locustfile.py --headless --users 1 --host URL

Each session has its own cookies and connections. OBJECT and SESSION name the columns of objects and sessions,
where those are not `path` and `client`.
"""

import csv
import os
import re
import time
import urllib.parse
from collections import Counter

import gevent
import gevent.pool
from locust import FastHttpUser, task

OBJECT, SESSION = os.environ.get("OBJECT", "path"), os.environ.get("SESSION", "client")


class Replay(FastHttpUser):
    concurrency = 10_000  # connections of a session; a request that had to wait for one would close the loop

    def send(self, row: dict[str, str]) -> None:
        """Put your own request here. The row has a value for each channel of the model, and its keys."""
        headers = {"X-Session": row[SESSION]} if row.get(SESSION) else {}
        headers |= {"User-Agent": re.sub("[^ -~]", "", row["agent"])} if row.get("agent") else {}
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
        with open(os.environ["ARRIVALS"], newline="", encoding="utf-8") as file:
            left, users = Counter(row.get(SESSION) for row in csv.DictReader(file)), {}

            def send(row: dict[str, str]) -> None:
                if (session := row.get(SESSION)) not in users:
                    users[session] = type(self)(self.environment)
                try:
                    users[session].send(row)
                finally:
                    left[session] -= 1
                    if not left[session]:
                        users.pop(session).client.client.close()

            file.seek(0)
            in_flight, start = gevent.pool.Group(), time.monotonic()
            for row in csv.DictReader(file):
                gevent.sleep(max(0, start + float(row["time"]) - time.monotonic()))
                in_flight.spawn(send, row)
        in_flight.join()
        gevent.spawn(self.environment.runner.quit).join()
