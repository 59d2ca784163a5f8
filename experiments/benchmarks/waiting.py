"""How long does a user wait for small jobs? Times are by the clock, so the machine must be quiet.

usage: waiting.py           a first sitting from an empty cache, on a trace that comes with jtraffic
       waiting.py --many    `fit_many` beside fits in turn, and a mix of 200 sources beside one of them
"""

import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parents[2]
TRACE = HERE / "jtraffic" / "data" / "openarena.csv.gz"
SITTING = {
    "a first fit": "fit TRACE -o a.json",
    "a fit with another seed": "fit TRACE --seed 1 -o b.json",
    "a capture": "generate a.json --duration 30 -o a.pcap",
    "the other model, for longer": "generate b.json --duration 200 -o b.pcap",
    "a fixed rate": "generate a.json --rate 400 --duration 10 --exact -o a.csv",
    "another rate": "generate b.json --rate 50 --duration 300 --exact -o b.csv",
    "making a mix of three": "mix a.json b.json a.json --rates 40,20,5 -o all.json",
    "writing it": "generate all.json --duration 120 -o all.csv",
    "a link's rate": "dimension a.json --delay 0.02",
}


def timed(name: str, work: Callable[[], Any]) -> Any:
    start = time.perf_counter()
    result = work()
    print(f"| {name} | {time.perf_counter() - start:.1f} |", flush=True)
    return result


def sitting() -> None:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
        run = functools.partial(subprocess.run, cwd=folder, env=environment, check=True, capture_output=True)
        for name, arguments in SITTING.items():
            words = [TRACE if word == "TRACE" else word for word in arguments.split()]
            timed(name, functools.partial(run, [sys.executable, "-m", "jtraffic.cli", *words]))


def many() -> None:
    import jax
    import numpy as np

    import jtraffic as jt

    source, key = jt.load("ethernet-4"), jax.random.key(0)
    streams = np.asarray(jt.generate(source, key, streams=64, length=5000), float)
    traces = [jt.Trace(source.channels, rows[: 1000 + 60 * number]) for number, rows in enumerate(streams)]
    timed("64 fits in turn, with their compiling", lambda: [jt.fit(trace) for trace in traces])
    jax.clear_caches()
    models = timed("`fit_many` of those, with its compiling", lambda: jt.fit_many(traces))
    sources = [models[number % len(models)] for number in range(200)]
    mixed = timed("building a mix of 200", lambda: jt.mix(sources))
    timed("the same, with a rate for each", lambda: jt.mix(sources, rates=np.arange(1, 201)))
    for name, model in {"one source": models[0], "the mix": mixed}.items():
        draw = functools.partial(jt.generate, model, key, streams=2, length=2**16)
        for call in ("first", "second"):
            timed(f"{name}, {call} call", lambda draw=draw: draw().block_until_ready())


if __name__ == "__main__":
    (many if sys.argv[1:] == ["--many"] else sitting)()
