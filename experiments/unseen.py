"""Does the range of a method's streams hold data that it never saw?

A stream's need is the link rate at which its 99th percentile of delay is that of the fitted recording at a given load.
Each of the public traces is fitted on its first half and judged on its second. Each simulated source is fitted on one
recording and judged on 40 others, so there the truth is known.

    score   the continuous ranked probability score of the logarithms of the needs, over that of a replay
    cover   how often the real need lies between the streams' 5th and 95th percentile

The last columns compare the same streams with the half that was fitted, as fidelity.py does, in the median trace. Each
figure has its standard error, from a bootstrap over the traces. By default they are those that the fit never met.

    python experiments/unseen.py [--methods NAME...] [--traces NAME...] [--reverse]
"""

import argparse
import sys
from collections.abc import Iterable, Iterator, Sized

import numpy as np
from fidelity import print_table
from fidelity_methods import METHODS
from fidelity_traces import FIRST, FRESH, SECOND, load
from jaxtyping import Float
from verdict_power import SOURCES

import jtraffic as jt
from jtraffic.evaluation.arrivals import gap_and_work
from jtraffic.evaluation.assessment import judge

STREAMS, OTHERS, EVENTS, RECORDINGS = 64, 40, 12_000, 2
LOADS = np.array([0.25, 0.45, 0.65, 0.85])
TRIED_LOADS = 0.025 * 1.45 ** np.arange(14)
FIGURES = "score", "cover", "typical delay", "KS", "order", "AUC"

Needs = Float[np.ndarray, "streams loads"]


def needs(fitted: jt.Trace, streams: Iterable[np.ndarray]) -> Needs:
    """In logarithms, interpolated between the delays at fixed rates."""
    gap, work = gap_and_work(fitted.channels, fitted.values.T)
    seconds_of_work = gap.sum() / work.sum()

    def log_delays(values: np.ndarray, loads: np.ndarray) -> np.ndarray:
        gap, work = gap_and_work(fitted.channels, values.T.astype(float))
        delays = jt.stats.fifo_delay(gap, work * seconds_of_work * loads[:, None])
        return np.log(np.quantile(delays, 0.99, axis=1))

    wanted = log_delays(fitted.values, LOADS)
    return np.array([-np.interp(wanted, log_delays(each, TRIED_LOADS), np.log(TRIED_LOADS)) for each in streams])


def score(made: Needs, real: Needs) -> float:
    """Gneiting and Raftery, "Strictly Proper Scoring Rules, Prediction, and Estimation"."""
    between = abs(made[:, None] - made).mean() * len(made) / max(len(made) - 1, 1)
    return float(abs(made[:, None] - real).mean() - between / 2)


def measure(streams: np.ndarray, fitted: jt.Trace, unseen: list[np.ndarray]) -> list[float]:
    """The streams' score, a replay's score and the streams' cover, and then their errors on the fitted recording."""
    made, real = needs(fitted, streams), needs(fitted, unseen)
    low, high = np.quantile(made, [0.05, 0.95], axis=0)
    figures = [score(made, real), score(needs(fitted, [fitted.values]), real), np.mean((low <= real) & (real <= high))]
    if len(unseen) > 1:
        return figures
    found = judge(fitted, [streams], fitted.labels, allow_for_chance=False)
    return [*figures, found.queue_errors[0], found.law_error, found.rank_error, found.detection]


def summary(rows: np.ndarray) -> list[float]:
    """The `FIGURES`, from the results of `measure`."""
    return [rows[:, 0].sum() / rows[:, 1].sum(), rows[:, 2].mean(), *np.median(rows[:, 3:], axis=0)]


def resamples(cases: Sized) -> np.ndarray:
    """The numbers of all cases, and then a thousand draws of as many."""
    return np.vstack([np.arange(len(cases)), np.random.default_rng(0).integers(len(cases), size=(1000, len(cases)))])


def with_errors(rows: list[list[float]]) -> list[str]:
    found = np.array([summary(np.array(rows)[drawn]) for drawn in resamples(rows)])
    return [f"{figure:.3f} ± {error:.3f}" for figure, error in zip(found[0], found.std(axis=0), strict=True)]


def halves(names: list[str], reverse: bool) -> Iterator[tuple[str, jt.Trace, list[np.ndarray]]]:
    for name in names:
        trace = load(name)
        first, second = np.split(trace.values[: len(trace) // 2 * 2], 2)[:: -1 if reverse else 1]
        yield name, jt.Trace(trace.channels, first, trace.labels), [second]


def recordings() -> Iterator[tuple[str, jt.Trace, list[np.ndarray]]]:
    for name, source in SOURCES.items():
        rng = np.random.default_rng(0)
        others = [source(rng, EVENTS) for _ in range(OTHERS)]
        for number in range(RECORDINGS):
            yield f"{name} {number}", jt.Trace(("gap", "size"), source(rng, EVENTS)), others


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    usual = ["default", "replica", "long-bootstrap", "bootstrap"]
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=usual, metavar="NAME")
    parser.add_argument("--traces", nargs="+", choices=[*FIRST, *SECOND, *FRESH], default=list(FRESH), metavar="NAME")
    parser.add_argument("--reverse", action="store_true", help="fit the second half, and judge on the first")
    args = parser.parse_args()
    rows = [[METHODS[method].title] for method in args.methods]
    for method, row in zip(args.methods, rows, strict=True):
        for cases in (halves(args.traces, args.reverse), recordings()):
            found = []
            for name, fitted, unseen in cases:
                found.append(measure(np.float32(list(METHODS[method].make(fitted).draw(STREAMS))), fitted, unseen))
                print(method, name, *np.round(found[-1], 2), file=sys.stderr, flush=True)
            row += with_errors(found)
    print_table(["method", *FIGURES, "simulated: score", "cover"], rows)


if __name__ == "__main__":
    main()
