"""Fuzz `read_trace` and `read_schedule` with atheris. Any input must give a result or an `InputError`.

usage: python experiments/fuzz_parsers.py TARGET [libFuzzer options, such as -max_total_time=300]
needs: pip install atheris

The targets text, json, logs, captures, arrays and archives run the whole reader; logs starts from a sample of each
named format. The target log-format takes an input's first line as the format of the rest. The targets layout, formats
and packets run only the parsers of the header, the tests for a named format and the parsers of captures, and are far
faster.

The target schedules runs the reader of schedules.

An input that fails is saved in the current folder as `crash-*`. It belongs in tests/reading/test_fuzz_findings.py.
"""

import contextlib
import gzip
import io
import runpy
import struct
import sys
import tarfile
import tempfile
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path

import atheris
import numpy as np
import openpyxl
import polars as pl

with atheris.instrument_imports(include=["jtraffic"]):
    from jtraffic.errors import InputError
    from jtraffic.reading.capture import flows, pcap
    from jtraffic.reading.logs.formats import FORMATS
    from jtraffic.reading.read import read_trace
    from jtraffic.reading.schedule.read import read_schedule
    from jtraffic.reading.source import zstd
    from jtraffic.reading.text.layout import find_layout

# The first byte of an input picks the options.
OPTIONS: list[dict] = [
    {},
    {"time": 1, "size": 2},
    {"gap": 2, "group": 1, "skip_bad_rows": True},
    {"time_zone": "Europe/Vienna", "decimal": ","},
    {"interval": 0.5, "columns": [1]},
    {"port": 53},
    {"stream": 1},
    {"time_format": "%Y%m%d", "skip_bad_rows": True},
    {"where": ["2>1", "1!=x"], "start": 1, "end": 5, "split_at": 3},
    {"where": "status=200", "group": "method", "end": "10:00:05"},
    {"start": "2024-03-05 10:00:01", "separator": ";"},
    {"where": "src=10.0.0.1", "time_unit": "1/90000"},
    {"group": ["path", "client"], "size": "duration", "spread_ties": True},
    {"time_taken": "2:ms", "where": "service=store"},
    {"log_format": '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent'},
]
SCHEDULE_OPTIONS: list[dict] = [
    {},
    {"holds": "counter", "column": 2},
    {"holds": "req/min", "stages": "ramp"},
    {"holds": "count", "stages": "hold", "decimal": ","},
    {"where": "host=a", "time_unit": "min"},
    {"time_format": "%M:%S"},
]
LOGS = runpy.run_path(str(Path(__file__).parents[1] / "tests/reading/logs/samples.py"))


def saved(write: Callable[[io.BytesIO], object]) -> bytes:
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(file: io.BytesIO) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("a.csv", "gap\n0.5\n")


def tarred(file: io.BytesIO) -> None:
    with tarfile.open(fileobj=file, mode="w") as archive:
        (entry := tarfile.TarInfo("a.csv")).size = 8
        archive.addfile(entry, io.BytesIO(b"gap\n0.5\n"))


def workbook(file: io.BytesIO) -> None:
    """It is stored without compression, so that a change of a byte changes the XML."""
    book = openpyxl.Workbook()
    for row in (["time", "size"], [0.5, 100], [0.75, 40]):
        book.active.append(row)
    with zipfile.ZipFile(io.BytesIO(saved(book.save))) as packed, zipfile.ZipFile(file, "w") as plain:
        for name in packed.namelist():
            if "theme" not in name and "styles" not in name:
                plain.writestr(name, packed.read(name))


def block(kind: int, body: bytes) -> bytes:
    return struct.pack("<II", kind, len(body) + 12) + body + struct.pack("<I", len(body) + 12)


FRAME = bytes(12) + bytes.fromhex("0800 4500001e 00000000 40110000 0a000001 0a000002 03e80035 000a0000 0000")
SEEDS = {
    "text": [
        b"time,size\n0.5,100\n0.75,1500\n1.5,40\n",
        b'Title\n# c\n"No.";"Time (ms)";"Info"\n1;0,5;"a;b"\n\n2;1.000,5;x\n3;1700000000,000000350;x\n',
        b"0\t0.0\tI\t536\n2\t66.6\tP\t152\n1\t33.3\tB\t136\n",
        b"t,n\n2023-10-29 02:59:59.5,1\n2023-10-29 02:00:00,2\n2023-10-29 03:00:00,7\n",
        b"t|n\n16/Nov/2023:18:15:46 +0100|1\n16/Nov/2023:18:15:47 CET|5\n",
        b"01/02/2024 23:59:59 5\n02/02/2024 00:00:01 7\n",
        b"stream,gap,size\n0,1e-3,5\n1,2e-3,6\n1,0,7\n",
        b"# size, timeToNext\n5,0.1\n6,0.2\n",
        b"1\n1\n4\n",
        b"ts_sec,ts_usec,id,end_time\n1700000000,5,1,1700000009\n1700000001,7,2,\n1700000001,9,3,1700000009\n",
        b"t\tn\n[Mar 31, 2024 01:59:59 W. Standard Time]\t1\n[Mar 31, 2024 03:00:01 W. Daylight Time]\t2\n",
        b"time,pts\n59:58,0\n59:59.5,1001\n00:01,2002\n",
        b"date\n45355.375694\n45355.377083\n",
        b"0.000100 ON 1 UDP DST 127.0.0.1/5000 PERIODIC [1000000 99] COUNT 2\n",
    ],
    "schedules": [
        b"time,rate\n0,0\n1m30s,5.5\n120,1.2K req/s\n",
        b"name;duration;QPM\nwarm;30s;10,5\npeak;PT5M;200\n",
        b"duration,arrivalRate,rampTo\n00:00:30,10,\n00:05:00,10,20\n",
        b"start,end,requests\n2025-03-01 09:00,2025-03-01 09:01,600\n2025-03-01 09:02,2025-03-01 09:03,90\n",
        b"time,host,hits_total\n0,a,900\n0,b,5\n60,a,1500\n60,b,9\n120,a,40\n",
        b"Timestamp,User Count,Name,Requests/s,Total Request Count\n1740819600,0,/,0,0\n1740819601,5,/,2,8\n",
        b"00:00 5/s\n00:30 9rpm\n",
    ],
    "json": [
        b'{"timestamp": 0, "input_length": 5, "output_length": 1, "ids": [0]}\n' * 3,
        b'{"t": 1700000000.000000100, "a": {"bytes": 5, "b": null}}\n{"t": "1700000001", "a": {"bytes": 7}}\n',
        b'{"at": "2023-11-16T18:15:46Z", "k": "\\"x"}\n{"at": "2023-11-16T18:15:47Z", "k": true}\n',
    ],
    "captures": [
        struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 99, 1) + (struct.pack("<4I", 1, 2, 44, 60) + FRAME) * 3,
        block(0x0A0D0D0A, struct.pack("<IIq", 0x1A2B3C4D, 1, -1))
        + block(1, struct.pack("<IIHHIHHq", 1, 0, 9, 1, 0x8A, 14, 8, 5))
        + block(6, struct.pack("<5I", 0, 0, 7, 44, 60) + FRAME) * 2
        + block(3, struct.pack("<I", 44) + FRAME),
    ],
    "arrays": [
        saved(lambda file: np.save(file, [[0.5, 100], [0.75, 40], [1.5, 9]])),
        saved(lambda file: np.save(file, np.rec.fromarrays([[1, 2], ["a", "b"]], names="t,k"))),
        saved(lambda file: np.savez(file, gap=np.ones((2, 3)), size=np.ones((2, 3)))),
        saved(pl.DataFrame({"gap": [0.5, 1.0]}).write_parquet),
    ],
    "archives": [saved(zipped), gzip.compress(b"gap\n0.5\n"), zstd.compress(b"gap\n0.5\n"), saved(tarred)[:1_020]],
    "logs": [text.encode() for text in (LOGS["SIZED"] | LOGS["OTHERS"] | LOGS["TIMED"]).values()],
    "log-format": [
        b'$host [$time_local] "$request" $bytes_sent ${request_time}\n::1 [05/Mar/2024:10:00:00 +0100] "-" 5 0.1',
        b"%h [%{%F %T}t.%{msec_frac}t] %U%q %>s %b %D\na [2024-03-05 10:00:00.250] /a 200 - 7",
        rb"(?P<time>\S+) (?<bytes>\d+)" + b"\n0.5 7",
    ],
}
SEEDS["captures"] += [struct.pack("<IHHiIII4I", 0xA1B2C3D4, 2, 4, 0, 0, 99, 9, 1, 2, 31, 31) + b"\x21" + FRAME[14:]]
SEEDS["logs"] += [LOGS["gatling_binary"]()]
SEEDS["arrays"] += [saved(workbook)]
SEEDS["json"] += [seed for seed in SEEDS["logs"] if seed[:1] in b"[{"]
SEEDS["text"] += [b"Date,Time,a [x, y],size\n240305,100000,5 ms,1.5 KiB\n240305,100001,2 s,7 B\n240306,1,1 s,0\n"]
SEEDS |= {"formats": SEEDS["logs"], "layout": SEEDS["text"], "packets": SEEDS["captures"]}


def try_one(data: bytes) -> None:
    choice, content = data[0] if data else 0, data[1:]
    with contextlib.suppress(InputError):
        if sys.argv[1] == "layout":
            find_layout(content.decode(errors="replace").replace("\r", "\n") + "\n", [None, ".", ","][choice % 3])
        elif sys.argv[1] == "formats":
            for each in FORMATS:
                each.matches(content.decode(errors="replace"))
        elif sys.argv[1] == "log-format":
            log_format, _, line = content.partition(b"\n")
            read_trace(io.BytesIO((line + b"\n") * 3), log_format=log_format.decode(errors="replace"))
        elif sys.argv[1] == "schedules":
            times, rates, _ = read_schedule(io.BytesIO(content), **SCHEDULE_OPTIONS[choice % len(SCHEDULE_OPTIONS)])
            assert len(times) == len(rates) > 1 and rates.min() >= 0 and np.diff(times, prepend=0).min() >= 0
        elif sys.argv[1] != "packets":
            read_trace(io.BytesIO(content), **OPTIONS[choice % len(OPTIONS)])
        elif kind := pcap.kind_of_capture(content):
            for packets in pcap.read_packets(io.BytesIO(content), kind):
                flows.decode(packets)


def main() -> None:
    if len(sys.argv) < 2 or sys.argv[1] not in SEEDS:
        sys.exit(__doc__)
    warnings.simplefilter("ignore")
    corpus = Path(tempfile.gettempdir(), f"jtraffic-corpus-{sys.argv[1]}")
    corpus.mkdir(exist_ok=True)
    for number, seed in enumerate(SEEDS[sys.argv[1]]):
        many = len(SEEDS[sys.argv[1]]) > 20  # then the first pass alone would take minutes
        for choice in (0, number % len(OPTIONS)) if many else range(len(OPTIONS)):
            (corpus / f"seed-{number}-{choice}").write_bytes(bytes([choice]) + seed)
    atheris.Setup(
        [
            sys.argv[0],
            str(corpus),
            f"-max_len={max(1_024, *map(len, SEEDS[sys.argv[1]])) + 1}",
            "-timeout=20",
            *sys.argv[2:],
        ],
        try_one,
    )
    atheris.Fuzz()


if __name__ == "__main__":
    main()
