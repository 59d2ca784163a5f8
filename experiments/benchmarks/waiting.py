"""How long does a user wait for small jobs?

usage: waiting.py [CHECKOUT]     a first sitting from an empty cache, here and perhaps in another checkout
       waiting.py --mix          a mix of 200 models, beside one of its sources

The sitting uses a trace that comes with jtraffic. Times are the processor's, which a busy machine disturbs least.
"""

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


def processor_seconds(checkout: Path, arguments: str, folder: str) -> float:
    environment = os.environ | {"PYTHONPATH": str(checkout), "JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
    before = os.times()
    command = [
        sys.executable,
        "-m",
        "jtraffic.cli",
        *(TRACE if word == "TRACE" else word for word in arguments.split()),
    ]
    subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def sitting(checkouts: list[Path]) -> None:
    with tempfile.TemporaryDirectory() as here, tempfile.TemporaryDirectory() as there:
        places = list(zip(checkouts, (here, there), strict=False))
        for name, arguments in SITTING.items():
            seconds = [f"{processor_seconds(checkout, arguments, folder):.1f}" for checkout, folder in places]
            print(f"| {name} | {' | '.join(seconds)} |", flush=True)


def large_mix() -> None:
    import jax
    import numpy as np

    import jtraffic as jt

    def timed(name: str, work: Callable[[], Any]) -> Any:
        start = time.process_time()
        result = jax.block_until_ready(work())
        print(f"| {name} | {time.process_time() - start:.2f} |", flush=True)
        return result

    rng, key = np.random.default_rng(0), jax.random.key(0)
    bank = jt.PoleBank.from_time_scales([5.0], np.eye(2)[:, :, None])

    def client(knots: int) -> jt.Model:
        samples = rng.exponential(1, 300), rng.integers(60, 1400, 300)
        tables = [jt.Table.from_sample(sample, knots=knots) for sample in samples]
        return jt.TransformedGaussian(bank, tables, ("gap", "size"))

    models = [client(20 + number % 50) for number in range(200)]
    mixed = timed("building the mix", lambda: jt.mix(models))
    for name, model in {"one source": models[0], "the mix": mixed}.items():
        for call in ("first", "second"):
            timed(f"{name}, {call} call", lambda model=model: jt.generate(model, key, streams=2, length=2**16))


if __name__ == "__main__":
    if sys.argv[1:] == ["--mix"]:
        large_mix()
    else:
        sitting([HERE, *(Path(path).resolve() for path in sys.argv[1:2])])
