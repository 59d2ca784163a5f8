"""A queue of capacity 10 fed by the Bellcore gaps, and by CAPPs fitted to several sets of joint moments.

The paper does not name its service law; here it is exponential. A figure is the total variation distance between the
queue-length distributions under the model and under the trace.
"""

import jax
import numpy as np
from public_traces import read

import jtraffic as jt

LOADS, CAPACITY = np.array([0.3, 0.5, 0.7, 0.9]), 10


def lags(k: int, m: int, last: int = 15) -> list[tuple[int, int, int]]:
    return [(k, m, lag) for lag in range(1, last + 1)]


SETS = [
    ("(1, 1), lags 1 to 15", "best single set", lags(1, 1)),
    ("(1, 2)", "next best", lags(1, 2)),
    ("(2, 2)", "worse", lags(2, 2)),
    ("(3, 3)", "worse", lags(3, 3)),
    ("set 11a", "better than (1, 1)", [*lags(1, 1), *lags(2, 2, 3), (1, 2, 1), (2, 1, 1)]),
    ("set 11b", "better than (1, 1)", [*lags(1, 1), *lags(2, 2, 5)]),
]


def main() -> None:
    trace, rng = read("bellcore-aug89-gaps.zip"), np.random.default_rng(0)
    gaps = trace["gap"]

    def lengths(gap: np.ndarray) -> np.ndarray:
        work = np.random.default_rng(1).exponential(gaps.mean(), gap.shape)
        return np.array([jt.stats.queue_lengths(gap, load * work, slots=CAPACITY).mean(axis=0) for load in LOADS])

    def draw(model: jt.Model) -> np.ndarray:
        return np.asarray(jt.generate(model, jax.random.key(0), streams=128, length=2**15))[..., 0]

    def row(name: str, claim: str, gap: np.ndarray) -> None:
        print(f"| {name} | {claim} |", *(f"{x:.3f} |" for x in abs(lengths(gap) - real).sum(axis=1) / 2), flush=True)

    real = lengths(gaps[None])
    print("| arrivals | published |", *(f"load {load:.0%} |" for load in LOADS))
    print("|---" * 6 + "|")
    for name, claim, moments in SETS:
        row(f"CAPP(25, 5, 5), {name}", claim, draw(jt.fit(trace, "capp", series=8, phases=25, moments=moments)))
    for family in "capp", "arta", "mmpp":
        row(f"`--model {family}`", "not in the paper", draw(jt.fit(trace, family)))
    row("the gaps, drawn independently", "not in the paper", rng.choice(gaps, (128, 2**15)))


if __name__ == "__main__":
    main()
