"""How often the verdict passes a true model, and how often it faults a false one.

Each simulated source gives a trace. Other recordings of it stand for a true model's streams, also with one in five at
another level. Shuffles, copies, other sources and widely scattered levels stand for those of false ones. The table has
the shares of the trials that are graded good and poor.

    python experiments/verdict_power.py [--events N] [--trials N]
"""

import argparse
from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

import jtraffic as jt
from jtraffic.evaluation.assessment import judge

Source = Callable[[np.random.Generator, int], np.ndarray]
STREAMS = 64


def _events(rng: np.random.Generator, pace: np.ndarray) -> np.ndarray:
    return np.stack([pace * rng.exponential(1, len(pace)), rng.gamma(3, 200, len(pace))], axis=1)


def steady(rng: np.random.Generator, events: int) -> np.ndarray:
    return _events(rng, np.ones(events))


def on_off(rng: np.random.Generator, events: int) -> np.ndarray:
    return _events(rng, np.where((rng.integers(2) + np.cumsum(rng.random(events) < 0.01)) % 2, 0.25, 1.75))


def drifting(rng: np.random.Generator, events: int) -> np.ndarray:
    """The logarithm of the pace is a sum of AR(1) processes, of which the slowest outlasts a recording."""
    level = np.zeros(events)
    for pole in 1 - 1 / np.array([20, 200, 2_000, 20_000]):
        level += lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.normal(size=events), zi=[pole * rng.normal()])[0]
    return _events(rng, np.exp(0.4 * level))


def cyclic(rng: np.random.Generator, events: int) -> np.ndarray:
    """Four whole cycles, so that all recordings line up and have nearly one mean."""
    return _events(rng, 1 + 0.8 * np.sin(2 * np.pi * (4 * np.arange(events) / events + rng.random())))


def heavy(rng: np.random.Generator, events: int) -> np.ndarray:
    return np.stack([rng.exponential(1, events), 250 * (1 + rng.pareto(1.7, events))], axis=1)


SOURCES: dict[str, Source] = {source.__name__: source for source in (steady, on_off, drifting, cyclic, heavy)}


def stand_ins(source: Source, trace: np.ndarray, rng: np.random.Generator) -> dict[str, Callable[[], np.ndarray]]:
    """For each kind of model, a function that gives one of its streams. Only the first two kinds should pass."""
    events, other = len(trace), source(rng, len(trace))

    def pinned() -> np.ndarray:
        stream = source(rng, events)
        return stream * trace.mean(axis=0) / stream.mean(axis=0)

    def bootstrap() -> np.ndarray:
        rows = rng.integers(events, size=(21, 1)) + np.arange(events // 20)
        return trace[rows.ravel()[:events] % events]

    def at_level(log_load: float) -> np.ndarray:
        return source(rng, events) * [np.exp(-log_load), 1]

    return {
        "true": lambda: source(rng, events),
        "a few far": lambda: at_level(rng.uniform(-1.1, 1.1) if rng.random() < 0.2 else 0),
        "too vague": lambda: at_level(rng.normal(0, 1.5)),
        "shuffle": lambda: rng.permutation(trace),
        "wrong": lambda: (drifting if source is on_off else on_off)(rng, events),
        "replay": lambda: np.roll(trace, rng.integers(events), axis=0),
        "bootstrap": bootstrap,
        "one mean": pinned,
        "one timeline": lambda: np.roll(other, rng.integers(events), axis=0) * rng.lognormal(0, 0.1, 2),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--events", type=int, default=4000)
    parser.add_argument("--trials", type=int, default=6)
    given, rng = parser.parse_args(), np.random.default_rng(0)
    for place, (name, source) in enumerate(SOURCES.items()):
        grades: dict[str, list[str]] = {}
        for _ in range(given.trials):
            trace = jt.Trace(("gap", "size"), source(rng, given.events))
            for kind, stream in stand_ins(source, trace.values, rng).items():
                streams = np.array([stream() for _ in range(STREAMS)], np.float32)
                grades.setdefault(kind, []).append(judge(trace, [streams], {}).grade)
        if place == 0:
            print("good, poor" + "".join(f"{kind:>14}" for kind in grades))
        shares = [[each.count(grade) / len(each) for grade in ("good", "poor")] for each in grades.values()]
        print(f"{name:10}" + "".join(f"{good:9.0%}{poor:5.0%}" for good, poor in shares), flush=True)


if __name__ == "__main__":
    main()
