"""Fit each of the classic source models from the command line, and compare its mean load with the trace's.

usage: source_fits.py [TRACE ...]      file names among the public traces; by default Bellcore and the movie
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from public_traces import FOLDER, read

import jtraffic as jt

FAMILIES = ("mmpp", "scene", "mginf", "fgn", "cascade")


def load(channels: tuple[str, ...], means: np.ndarray) -> float:
    """Size a second, or events a second where there are no sizes."""
    return float((means[channels.index("size")] if "size" in channels else 1) / means[channels.index("gap")])


def outcome(name: str, family: str, wanted: float) -> str:
    with tempfile.TemporaryDirectory() as folder:
        path, start = Path(folder, "model.json"), time.perf_counter()
        command = [sys.executable, "-m", "jtraffic.cli", "fit", FOLDER / name, "--model", family, "-o", path]
        result = subprocess.run(command, capture_output=True, text=True)
        seconds = time.perf_counter() - start
        if result.returncode:
            return f"- | - | - | {result.stderr.strip().splitlines()[-1]}"
        model = jt.load(path)
    generated = np.asarray(jt.generate(model, jax.random.key(0), streams=1024, length=1024), float).mean(axis=(0, 1))
    closed, simulated = (load(model.channels, means) / wanted - 1 for means in (model.mean(), generated))
    return f"{seconds:.0f} | {closed:+.1%} | {simulated:+.1%} | {model.summary()}"


if __name__ == "__main__":
    print("| trace | family | seconds | mean load, closed form | simulated | model |\n|---|---|---|---|---|---|")
    for name in sys.argv[1:] or ("bellcore-aug89-100k.TL", "h264-movie.data"):
        trace = read(name)
        wanted = load(trace.channels, trace.values.mean(axis=0))
        for family in FAMILIES:
            print(f"| {name} | {family} | {outcome(name, family, wanted)} |", flush=True)
