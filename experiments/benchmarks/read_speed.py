"""Time and peak memory of reading large traces, and of writing large outputs. Each case runs in its own process.

usage: python experiments/benchmarks/read_speed.py [--rows 10000000] [--samples 1000000000]

Exits 1 if a read takes 20 s or 2 GB, or a write takes 1.5 GB. `--samples 0` or `--rows 0` leaves that half out.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

MAKE_INPUTS = """
import struct, sys
import numpy as np, polars as pl
rows, rng = int(sys.argv[1]), np.random.default_rng(0)
times, sizes = 17 * 10**17 + rng.integers(0, 10**6, rows).cumsum(), rng.integers(60, 1515, rows)
frame, time = pl.DataFrame({"time": times, "size": sizes}), pl.col("time")
epoch = pl.format("{}.{}", time // 10**9, (time % 10**9).cast(pl.String).str.zfill(9))
frame.with_columns(time=epoch).write_csv("epochs.csv")
frame.with_columns(time.cast(pl.Datetime("ns"))).write_csv("dates.csv")
zoned = frame.with_columns(time.cast(pl.Datetime("ns", "Europe/Vienna")))
zoned.write_csv("zones.csv", datetime_format="%Y-%m-%dT%H:%M:%S%.6f%:z")
frame.with_columns((time - times[0]) / 1e9).write_csv("spaces.txt", separator=" ", include_header=False)

headers = np.zeros((rows, 44), np.uint8)
headers[:, [12, 14, 23]] = 8, 0x45, 17
headers[:, 35] = rng.integers(0, 256, rows)
def write(name, opening, before, after):
    columns = [np.broadcast_to(word, rows).astype("<u4") for word in before]
    columns += [headers.view("<u4"), *(np.full(rows, word, "<u4") for word in after)]
    with open(name, "wb") as file:
        file.write(opening)
        np.column_stack(columns).tofile(file)
opening = struct.pack("<IHHiIII", 0xA1B23C4D, 2, 4, 0, 0, 44, 1)
write("packets.pcap", opening, [times // 10**9, times % 10**9, 44, sizes], [])
opening = struct.pack("<IIIIqI", 0x0A0D0D0A, 28, 0x1A2B3C4D, 1, -1, 28) + struct.pack("<5I", 1, 20, 1, 44, 20)
write("packets.pcapng", opening, [6, 76, 0, times // 1000 >> 32, times // 1000 % 2**32, 44, sizes], [76])
"""
READ = "import sys, jtraffic as jt; assert len(jt.read_trace(sys.argv[1])) == int(sys.argv[2]) - 1"
WRITE = """
import os, sys, jax, numpy as np, jtraffic as jt
latent = jt.PoleBank.from_time_scales([3.0, 300.0], np.ones((2, 1, 2)))
model = jt.TransformedGaussian(latent, [jt.Table.from_sample(np.arange(99) * x) for x in (1e-4, 15)], ("gap", "size"))
os.remove(*jt.export(model, jax.random.key(0), sys.argv[1], streams=int(sys.argv[2]), length=int(sys.argv[3])))
"""


def run(folder: str, script: str, *arguments: object) -> tuple[float, float, str]:
    """Seconds, gigabytes at the peak, and a line that shows both."""
    start = time.perf_counter()
    child = subprocess.Popen([sys.executable, "-c", script, *map(str, arguments)], cwd=folder)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"failed: {arguments}")
    seconds, peak = time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return seconds, peak, f"{seconds:.1f} s ({usage.ru_utime + usage.ru_stime:.1f} s of processor time), {peak:.2f} GB"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=10**7)
    parser.add_argument("--samples", type=int, default=10**9)
    parser.add_argument("--formats", nargs="+", default=["npz"], choices=["npz", "csv", "parquet"])
    options, passed = parser.parse_args(), True
    with tempfile.TemporaryDirectory() as folder:
        if options.rows:
            run(folder, MAKE_INPUTS, options.rows)
        for path in sorted(Path(folder).iterdir()):
            seconds, peak, shown = run(folder, READ, path, options.rows)
            print(f"read {options.rows:,} rows of {path.name}: {shown}", flush=True)
            passed &= seconds < 20 and peak < 2
            path.unlink()
        events = options.samples // 2
        for extension in options.formats if events >= 500 else ():
            for streams in (events // 500, 1):
                seconds, peak, shown = run(folder, WRITE, f"out.{extension}", streams, events // streams)
                print(
                    f"write {streams:,} x {events // streams:,} x 2 to {extension}: {shown}",
                    flush=True,
                )
                passed &= peak < 1.5
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
