"""fGn, MMPP and M/G/∞ beside the packages that people use for them, in one run; and an outside judge of our fGn.

`stochastic` and `whittlehurst` ask for NumPy 1 but run unchanged on NumPy 2, so install them without their
dependencies, away from the project:

    pip install -e '.[peers]'
    pip install --no-deps --target ../peers stochastic fbm whittlehurst tqdm threadpoolctl
    PYTHONPATH=../peers python experiments/benchmarks/speed_peers.py

The peers run on one core, as they come, and jtraffic on all; the last column compares processor time instead.
Compilation is left out, and the best of three rounds counts. A slow peer makes fewer streams, and its rate is compared.
"""

import random
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import fbm
import jax
import numpy as np
import simpy
import whittlehurst
from stochastic.processes.noise import FractionalGaussianNoise

import jtraffic as jt

STREAMS, LENGTH, HURST = 1024, 16_384, 0.8
RATES, SWITCHING = (10.0, 100.0), (0.5, 2.0)
SHAPE, ARRIVALS = 1.5, (1, 10, 100)

Run = Callable[[], np.ndarray]


def ours(model: jt.Model, streams: int = STREAMS, length: int = LENGTH) -> Run:
    return lambda: np.asarray(jt.generate(model, jax.random.key(0), streams=streams, length=length))[..., 0]


def with_stochastic() -> np.ndarray:
    noise = FractionalGaussianNoise(HURST, t=LENGTH)
    return np.array([noise.sample(LENGTH) for _ in range(STREAMS)], np.float32)


def with_fbm() -> np.ndarray:
    noise = fbm.FBM(LENGTH, HURST, length=LENGTH, method="daviesharte")
    return np.array([noise.fgn() for _ in range(16)], np.float32)


def mmpp_in_simpy(events: int = 200_000) -> np.ndarray:
    world, times = simpy.Environment(), []

    def source() -> Iterator[Any]:
        state = 0
        while len(times) <= events:
            total = RATES[state] + SWITCHING[state]
            yield world.timeout(random.expovariate(total))
            if random.random() * total < RATES[state]:
                times.append(world.now)
            else:
                state = 1 - state

    world.run(world.process(source()))
    return np.diff(times)


def mginf_in_simpy(rate: float) -> np.ndarray:
    world, busy, loads = simpy.Environment(), [0], []

    def customer() -> Iterator[Any]:
        busy[0] += 1
        yield world.timeout(int(random.paretovariate(SHAPE)))
        busy[0] -= 1

    def arrivals() -> Iterator[Any]:
        while True:
            yield world.timeout(random.expovariate(rate))
            world.process(customer())

    def meter() -> Iterator[Any]:
        for _ in range(int(200_000 / rate)):
            yield world.timeout(1)
            loads.append(busy[0])

    world.process(arrivals())
    world.run(world.process(meter()))
    return np.array(loads)


def race(job: str, runs: dict[str, Run]) -> float:
    """Print a row for each peer, once it is seen to make the same process. Returns the least ratio of rates."""
    outputs = {name: run() for name, run in runs.items()}
    for name, output in outputs.items():
        squares = [np.mean(np.square(part), dtype=float) for part in (output, outputs["jtraffic"])]
        np.testing.assert_allclose(*squares, rtol=0.1, err_msg=name)
    seconds = {name: np.full(2, np.inf) for name in runs}
    for _ in range(3):
        for name, run in runs.items():
            start = np.array([time.perf_counter(), time.process_time()])
            run()
            seconds[name] = np.minimum(seconds[name], [time.perf_counter(), time.process_time()] - start)
    rates = {name: outputs[name].size / seconds[name] / 1e6 for name in runs}
    own = rates.pop("jtraffic")
    for name, rate in rates.items():
        wall, processor = own / rate
        print(f"| {job} | {own[0]:.3g} | {name} | {rate[0]:.3g} | {wall:.1f} | {processor:.1f} |", flush=True)
    return min(own[0] / rate[0] for rate in rates.values())


def judge() -> float:
    """The largest error of whittlehurst's reading of a stream."""
    print("\n| H | whittlehurst, mean of 8 streams of 131,072 | furthest stream |\n|---|---|---|")
    worst = 0.0
    for hurst in (0.6, 0.8, 0.95):
        readings = np.array([whittlehurst.whittle(stream.astype(float)) for stream in ours(jt.fgn(hurst), 8, 2**17)()])
        print(f"| {hurst} | {readings.mean():.4f} | {readings[abs(readings - hurst).argmax()]:.4f} |")
        worst = max(worst, abs(readings - hurst).max())
    return worst


def main() -> int:
    random.seed(0)
    print("| job | jtraffic, M samples/s | peer | peer, M samples/s | ratio | per core |\n|---|---|---|---|---|---|")
    noise = race("fGn", {"jtraffic": ours(jt.fgn(HURST)), "stochastic": with_stochastic, "fbm": with_fbm})
    bursts = jt.mmpp(rates=RATES, switching=[[0, SWITCHING[0]], [SWITCHING[1], 0]])
    events = race("MMPP", {"jtraffic": ours(bursts), "SimPy": mmpp_in_simpy})
    servers = {
        rate: race(
            f"M/G/∞, arrivals a slot: {rate}",
            {"jtraffic": ours(jt.mginf(rate=rate, shape=SHAPE), 256, 4096), "SimPy": lambda r=rate: mginf_in_simpy(r)},
        )
        for rate in ARRIVALS
    }
    return int(not (judge() <= 0.01 and noise >= 3 and events >= 10 and servers[10] >= 10))


if __name__ == "__main__":
    sys.exit(main())
