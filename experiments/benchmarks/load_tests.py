"""The figures of docs/guides/load-tests.md.

usage: load_tests.py speed [MODEL]     a schedule and a mix beside the plain model, in CPU time
       load_tests.py memory            the peak of an export, for a short and a long stream
       load_tests.py prefixes TRACE    LRU hit rates of a trace with hash_ids, and of its model
       load_tests.py clients           what a queue loses when two players are taken as independent
"""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections import OrderedDict
from importlib import resources
from pathlib import Path

import jax
import numpy as np
import polars as pl

import jtraffic as jt

KEY = jax.random.key(0)
MINUTES = np.arange(1441) * 60.0


def speed(name: str = "llm-batched-4") -> None:
    plain = jt.load(name)
    models = {
        "plain": plain,
        "a day's schedule, a row a minute": jt.schedule(plain, MINUTES, 200 + 100 * np.sin(MINUTES / 13_751)),
        "a mix of two": jt.mix([plain] * 2, [3, 1]),
        "a mix of five": jt.mix([plain] * 5, [5, 4, 3, 2, 1]),
    }
    for streams, length in ((256, 2**15), (1, 2**20)):
        seconds = np.empty((4, len(models)))
        for attempt, (index, model) in itertools.product(range(4), enumerate(models.values())):
            start = time.process_time()
            jt.generate(model, KEY, streams=streams, length=length).block_until_ready()
            seconds[attempt, index] = time.process_time() - start
        best = seconds[1:].min(axis=0)
        for title, own in zip(models, best, strict=True):
            each = own / streams / length * 1e9
            print(f"{streams} streams, {title}: {each:.0f} ns an event, {best[0] / own:.2f} of the speed", flush=True)


def command(*arguments: object) -> np.ndarray:
    """Seconds, CPU seconds and peak kilobytes of a `jtraffic` command, with an empty cache of compilations."""
    start, line = time.perf_counter(), [sys.executable, "-m", "jtraffic.cli", *map(str, arguments)]
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
        process = subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, line
    return np.array([time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss])


def memory() -> None:
    command("mix", "llm-4", "llm-batched-4", "-o", "mix.json")
    for hours in (24, 96):
        *_, peak = command("generate", "mix.json", "--rate", 200, "--duration", 3600 * hours, "-o", "out.gaps")
        print(f"a scheduled mix, {hours} hours at 200 a second: {peak / 1024:.0f} MB")


def hit_rates(path: Path) -> list[float]:
    blocks, rates = pl.read_ndjson(path)["hash_ids"].explode().to_list(), []
    for capacity in (1_000, 10_000, 100_000, np.inf):
        cache, hits = OrderedDict[int, None](), 0
        for block in blocks:
            hits += block in cache
            cache[block] = cache.pop(block, None)
            if len(cache) > capacity:
                cache.popitem(last=False)
        rates.append(hits / len(blocks))
    return rates


def prefixes(path: str) -> None:
    trace = jt.read_trace(path)
    made = np.array(
        [hit_rates(file) for file in jt.export(jt.fit(trace, "replica"), KEY, "a.jsonl", streams=8, length=len(trace))]
    )
    for title, row in {"trace": hit_rates(Path(path)), "lowest": made.min(axis=0), "highest": made.max(axis=0)}.items():
        print(title, np.round(row, 3))


def clients() -> None:
    with resources.as_file(resources.files("jtraffic.data") / "openarena-players.csv.gz") as path:
        table = pl.read_csv(path).unpivot(index="time", variable_name="player", value_name="size")
    table = table.sort("time", maintain_order=True)
    trace = jt.read_trace(table.drop("player"))
    models = {
        "one model": jt.fit(trace, "replica"),
        "--by player": jt.fit(jt.read_trace(table, by="player"), "replica", by="player"),
    }
    streams = {"trace": trace.values[None]}
    streams |= {
        name: np.asarray(jt.generate(model, KEY, streams=32, length=len(trace))) for name, model in models.items()
    }
    for load, (name, values) in itertools.product((0.2, 0.5, 0.8), streams.items()):
        service = values[..., 1] * (load * trace["gap"].sum() / trace["size"].sum())
        waits = 1e3 * (jt.stats.fifo_delay(values[..., 0], service) - service)
        mean, tail = np.median(waits.mean(axis=1)), np.median(np.quantile(waits, 0.99, axis=1))
        print(f"load {load}, {name}: waits {mean:.3g} ms on average, {tail:.3g} ms at 99%")


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (speed, memory, prefixes, clients)}
    if len(sys.argv) < 2 or sys.argv[1] not in tasks:
        sys.exit(__doc__)
    given = [os.path.abspath(argument) if os.path.exists(argument) else argument for argument in sys.argv[2:]]
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        tasks[sys.argv[1]](*given)
