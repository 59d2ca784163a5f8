"""What does a cold default fit of a long trace cost from the command line, with its reading and its verdict?

The traces are a million and ten million events of the ready model `ethernet`.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def run(*arguments: str | Path) -> tuple[float, float, float, str]:
    """Seconds by the clock and of the processor, the peak memory in GB, and the output."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    command, start = [sys.executable, "-m", "jtraffic.cli", *arguments], time.perf_counter()
    child = subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    output = child.stdout.read()
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(output)
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6, output


def long(scratch: Path) -> None:
    for events in (10**6, 10**7):
        run("generate", "ethernet", "--length", str(events), "-o", scratch / "t.parquet")
        *figures, output = run("fit", scratch / "t.parquet", "--columns", "gap,size", "-o", scratch / "m.json")
        print("{:,} events: {:.0f} s, processor {:.0f} s, {:.1f} GB".format(events, *figures))
        print(
            *(line for line in output.splitlines() if line.startswith("wrote")),
            output.rpartition("\n\n")[2],
            flush=True,
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        long(Path(folder))
