"""How long a web access log takes to read, beside CSV files of the same bytes. Each read runs in its own process.

usage: python experiments/benchmarks/log_speed.py [--lines 1000000] [--rounds 3]

One CSV holds the same fields as the log, and the other only times and sizes, in many more rows. Exits 1 if the log
takes over 1.5 times the processor time of either.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

READ = """
import sys, time, jtraffic as jt
read, start = jt.read_trace, time.process_time()
print(len(read(sys.argv[1])), time.process_time() - start)
"""
AGENT = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/{}.0.0.0 Safari/537.36"


def write_inputs(folder: str, lines: int) -> None:
    rng = np.random.default_rng(0)

    def drawn(text: str, values: int) -> pl.Expr:
        return pl.format(text, pl.Series(rng.integers(0, values, lines)))

    # About one request a second, so that few stamps repeat.
    times = pl.Series(17 * 10**11 + rng.integers(0, 2_000, lines).cumsum()).cast(pl.Datetime("ms"))
    frame = pl.select(
        client=drawn("192.0.2.{}", 255),
        time=times.dt.strftime("%d/%b/%Y:%H:%M:%S +0000"),
        request=drawn("GET /articles/{}/index.html HTTP/1.1", 10**6),
        status=pl.Series(rng.choice([200, 200, 200, 304, 404], lines)),
        bytes=pl.Series(rng.integers(0, 10**5, lines)),
        referer=drawn("https://example.org/{}", 10**4),
        agent=drawn(AGENT, 130),
    )
    log = Path(folder, "access.log")
    line = pl.format('{} - - [{}] "{}" {} {} "{}" "{}"', *frame.columns)
    frame.select(line).write_csv(log, include_header=False, quote_style="never")
    frame.write_csv(Path(folder, "same fields.csv"), quote_style="non_numeric")
    rows = log.stat().st_size // 20
    numbers = {"time": 17 * 10**11 + rng.integers(0, 2_000, rows).cumsum(), "size": rng.integers(10**4, 10**5, rows)}
    pl.DataFrame(numbers).write_csv(Path(folder, "numbers.csv"))


def read(path: Path) -> tuple[int, float, float]:
    """Events, seconds of processor time, and gigabytes at the peak."""
    child = subprocess.Popen([sys.executable, "-c", READ, path], stdout=subprocess.PIPE, text=True)
    _, status, usage = os.wait4(child.pid, 0)
    if status or child.stdout is None:
        sys.exit(f"cannot read {path.name}")
    events, seconds = child.stdout.read().split()
    return int(events), float(seconds), usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--lines", type=int, default=10**6)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--write", metavar="FOLDER", help="only write the inputs")
    options = parser.parse_args()
    if options.write:
        write_inputs(options.write, options.lines)
        return 0
    with tempfile.TemporaryDirectory() as folder:
        # In a process of its own, or each reader would inherit its peak of memory.
        subprocess.run([sys.executable, __file__, "--lines", str(options.lines), "--write", folder], check=True)
        paths = sorted(Path(folder).iterdir())
        rounds = [[read(path) for path in paths] for _ in range(options.rounds)]
        ratios = [statistics.median(each[0][1] / each[at][1] for each in rounds) for at in range(len(paths))]
        for path, runs, ratio in zip(paths, zip(*rounds, strict=True), ratios, strict=True):
            events, seconds, peak = map(statistics.median, zip(*runs, strict=True))
            print(
                f"{path.name}: {path.stat().st_size / 1e6:.0f} MB, {events:,.0f} events, {seconds:.1f} s of processor "
                f"time, {peak:.2f} GB; the log takes {ratio:.2f} times that"
            )
    return int(max(ratios) > 1.5)


if __name__ == "__main__":
    sys.exit(main())
