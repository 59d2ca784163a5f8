"""What keys cost: the memory and the file of a large fit, and writing with them beside writing without.

usage: python experiments/benchmarks/keys.py [--requests N] [--model FAMILY]

The trace is invented, with a key for every ten requests, lognormal sizes and sessions of ten requests.
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jtraffic as jt


def invented(requests: int) -> dict[str, np.ndarray]:
    rng, keys = np.random.default_rng(0), requests // 10
    objects = np.minimum(keys * rng.random(requests) ** 2.5, keys - 1).astype(np.int64)
    sizes = np.rint(rng.lognormal(8, 1.5, keys))[objects]
    clients = ((np.arange(requests) + rng.exponential(500, requests)) / 10).astype(np.int64)
    return {"gap": rng.exponential(1e-3, requests), "size": sizes, "object": objects, "client": clients}


def writing(model: Any, requests: int, folder: Path) -> None:
    """The variants take turns, and the best of three rounds counts."""
    plain = model.model
    variants = {"no keys": plain, "objects and sessions": model}
    jt.export(plain, jax.random.key(0), folder / "out.npz", streams=1, length=requests)  # compiles
    for name in ("out.csv", "out.parquet"):
        best = dict.fromkeys(variants, np.full(2, np.inf))
        for title in [*variants] * 3:
            started = np.array([time.process_time(), time.perf_counter()])
            jt.export(variants[title], jax.random.key(0), folder / name, streams=1, length=requests)
            best[title] = np.minimum(best[title], [time.process_time(), time.perf_counter()] - started)
            (folder / name).unlink()
        for title, seconds in best.items():
            busy, passed = best["no keys"] / seconds
            print(f"{name}, {title}: {seconds[1]:.1f} s; speed {passed:.2f} by the clock, {busy:.2f} by CPU time")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--requests", type=int, default=10_000_000)
    parser.add_argument("--model", default="auto")
    options = parser.parse_args()
    started = time.process_time()
    model = jt.fit(jt.read_trace(invented(options.requests), object="object", session="client"), options.model)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    with tempfile.TemporaryDirectory() as folder:
        jt.save(model, path := Path(folder, "model.json"))
        print(
            f"{model.summary()}\nfit: {time.process_time() - started:.0f} CPU-seconds, {peak:.2f} GB at the peak,",
            end="",
        )
        print(f" {path.stat().st_size / 1e3:.0f} kB", flush=True)
        writing(model, options.requests, Path(folder))


if __name__ == "__main__":
    main()
