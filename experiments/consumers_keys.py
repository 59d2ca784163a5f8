"""The share of consumers.py that checks objects, addresses, sessions and flows, with a fitted model and its trace."""

import contextlib
import http.client
import json
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl
from consumers_services import run

import jtraffic as jt
from jtraffic.writing.formats.web import as_path

PORT, RATE, MOST_REQUESTS = 8080, 200, 20_000
POLICIES, CACHE_SHARES = ("LRU", "FIFO", "ARC", "S3FIFO", "Sieve", "LIRS"), (0.02, 0.2)

# The small zone of keys makes nginx drop the least recently used of a few hundred objects at once.
NGINX = """
daemon off; master_process off; user root; pid nginx.pid; error_log error.log;
events {{ worker_connections 4096; }}
http {{
  client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; scgi_temp_path temp; uwsgi_temp_path temp;
  proxy_cache_path cache keys_zone=objects:64k;
  log_format seen '$msec $upstream_cache_status $request_method $request_uri $http_x_session';
  server {{
    listen 127.0.0.1:{port};
    access_log seen.log seen;
    proxy_cache objects; proxy_cache_valid 1d; proxy_cache_lock on;
    location / {{ proxy_pass http://127.0.0.1:{origin}; }}
  }}
  server {{ listen 127.0.0.1:{origin}; access_log off; return 200 "body"; }}
}}
"""

LIBCACHESIM = """
import json, sys
import libcachesim as lcs
path, column, room, *policies = sys.argv[1:]
rates = []
for policy in policies:
    fields = lcs.ReaderInitParam(has_header=True, has_header_set=True, delimiter=",", ignore_obj_size=True)
    fields.obj_id_field, fields.obj_id_is_num, fields.obj_id_is_num_set = int(column), True, True
    reader = lcs.TraceReader(path, lcs.TraceType.CSV_TRACE, fields)
    rates.append(1 - getattr(lcs, policy)(int(room), hashpower=16).process_trace(reader)[0])
print(json.dumps(rates))
"""


def generate(model: str, name: str, *options: object) -> list[str]:
    """Write a file, and give the commands that replay it."""
    command = [sys.executable, "-m", "jtraffic.cli", "generate", model, *map(str, options), "-o", name]
    return re.findall(r"^  (.*)", subprocess.run(command, check=True, capture_output=True, text=True).stdout, re.M)


@contextlib.contextmanager
def nginx() -> Iterator[list[list[str]]]:
    """An empty cache on loopback. Afterwards the list has each request's time, outcome, method, path and session."""
    shutil.rmtree(folder := Path("nginx").resolve(), ignore_errors=True)
    folder.mkdir()
    (folder / "nginx.conf").write_text(NGINX.format(port=PORT, origin=PORT + 1))
    seen: list[list[str]] = []
    with subprocess.Popen(["nginx", "-p", folder, "-c", "nginx.conf", "-e", "error.log"]) as server:
        try:
            time.sleep(2)
            yield seen
        finally:
            server.terminate()
    seen += [line.split() for line in (folder / "seen.log").read_text().splitlines()]


def hit_rate(seen: list[list[str]]) -> float:
    return float(np.mean([row[1] == "HIT" for row in seen]))


def check_web(model: str, log: str, locust: str | None) -> bool:
    """Replay the log itself, and a stream with its names from k6 and from Locust, each against an empty cache."""
    trace = jt.read_trace(log, like=(fitted := jt.load(model)))[:MOST_REQUESTS]
    with nginx() as seen, contextlib.closing(http.client.HTTPConnection("127.0.0.1", PORT)) as connection:
        for name in trace.entities.frame["object"].cast(pl.String):
            connection.request("GET", as_path(name.removesuffix(".0")))
            response = connection.getresponse()
            response.read()
    print(f"nginx, the log: {hit_rate(seen):.1%} of {len(seen):,} requests hit", flush=True)

    options = "--names", log, "--cache-bust", "--rate", RATE, "--length", len(trace), "--exact"
    commands = {
        "k6": generate(model, "load.js", *options)[0].replace("=URL", f"=http://127.0.0.1:{PORT} --no-usage-report")
    }
    rows = pl.read_ndjson("load.requests.jsonl")
    if locust:
        generate(model, "arrivals.csv", *options)
        shutil.copy(Path(__file__).resolve().parents[1] / "docs" / "locustfile.py", ".")
        columns = f"OBJECT={fitted.reading['object']} SESSION={fitted.reading.get('session', '')}"
        commands["Locust"] = f"ARRIVALS=arrivals.csv {columns} locust --headless -u 1 --host http://127.0.0.1:{PORT}"
    wanted, results = sorted(rows.select("method", "path", pl.col("session").cast(pl.String).fill_null("-")).rows()), []
    for tool, command in commands.items():
        with nginx() as seen:
            run(command, locust)
        results.append(same := sorted(tuple(row[2:]) for row in seen) == wanted)
        late = np.sort([float(row[0]) for row in seen]) - rows["time"].to_numpy() if same else np.array([np.nan])
        median, most = 1e3 * np.quantile(abs(late - np.median(late)), [0.5, 0.99])
        print(
            f"nginx, {tool}: {hit_rate(seen):.1%} of {len(seen):,} requests hit; methods, paths and sessions "
            f"{'equal' if same else 'DIFFER'}; timing error {median:.0f} ms in the median and {most:.0f} ms at 99%",
            flush=True,
        )
    return all(results)


def check_addresses(model: str) -> bool:
    """fio's null engine reports the offsets that it would read, and touches no disk."""
    generate(model, "out.iolog", "--rate", RATE, "--length", 1000, "--exact")
    run("fio --name=replay --ioengine=null --read_iolog=out.iolog --write_lat_log=seen --log_offset=1")
    seen = np.loadtxt("seen_lat.1.log", delimiter=",", usecols=(4, 3), dtype=np.int64)
    rows = [line.split() for line in Path("out.iolog").read_text().splitlines()]
    same = seen.tolist() == [[int(row[3]), int(row[4])] for row in rows if len(row) == 5]
    print(f"fio, addresses: {len(seen):,} of 1,000, offsets and sizes {'equal' if same else 'DIFFER'}", flush=True)
    return same


def check_policies(model: str, log: str, python: str) -> bool:
    """libCacheSim's hit rates for the trace and for one stream as long, with caches that count objects."""
    trace = jt.read_trace(log, like=jt.load(model))
    (role,) = {"object", "address"} & set(trace.entities.columns)
    keys = np.unique(trace.entities.keys(role), return_inverse=True)[1] + 1
    pl.DataFrame({"row": np.arange(len(keys)), "key": keys}).write_csv("trace.csv")
    generate(model, "stream.csv", "--length", len(trace))
    column = pl.read_csv("stream.csv", n_rows=1).columns.index(trace.entities.columns[role]) + 1
    for room in (max(round(share * keys.max()), 20) for share in CACHE_SHARES):
        rates = [
            json.loads(
                subprocess.check_output([python, "-c", LIBCACHESIM, *map(str, (*file, room)), *POLICIES]).splitlines()[
                    -1
                ]
            )
            for file in (("trace.csv", 2), ("stream.csv", column))
        ]
        pairs = (f"{name} {real:.3f} / {made:.3f}" for name, real, made in zip(POLICIES, *rates, strict=True))
        print(f"libCacheSim, {Path(log).name}, {room:,} objects, trace / stream:", ", ".join(pairs), flush=True)
    return True


def check_flows(model: str) -> bool:
    """tshark reads the file. Nothing is sent."""
    generate(model, "out.pcap", "--length", 10_000)
    generate(model, "out.csv", "--length", 10_000)
    flows = pl.read_csv("out.csv").unique("flow")["protocol"]
    fields = (
        "-etcp.stream",
        "-eudp.stream",
        "-e_ws.malformed",
        "-etcp.analysis.lost_segment",
        "-etcp.analysis.retransmission",
    )
    lines = subprocess.check_output(["tshark", "-n", "-r", "out.pcap", "-Tfields", *fields], text=True).splitlines()
    tcp, udp, *faults = zip(*(line.split("\t") for line in lines), strict=True)
    found, wanted = [len(set(each) - {""}) for each in (tcp, udp)], [(flows == number).sum() for number in (6, 17)]
    faulty = sum(map(any, zip(*faults, strict=True)))
    print(f"tshark: TCP and UDP conversations {found} of {wanted}; {faulty} malformed, lost or repeated", flush=True)
    return found == wanted and not faulty
