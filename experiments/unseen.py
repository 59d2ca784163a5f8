"""Does the range of a method's streams hold data that it never saw?

A stream's need is the link rate at which its 99th percentile of delay is that of the fitted recording at a given load.
Each of the public traces is fitted on its first half and judged on its second. Each simulated source is fitted on one
recording and judged on 40 others, so there the truth is known.

    score   the continuous ranked probability score of the logarithms of the needs, over that of a replay
    cover   how often the real need lies between the streams' 5th and 95th percentile

The last columns compare the same streams with the half that was fitted, as fidelity.py does, in the median trace.

    python experiments/unseen.py [--methods NAME...] [--traces NAME...] [--reverse]
"""

import argparse
import sys
from collections.abc import Iterable, Iterator

import numpy as np
from fidelity_methods import METHODS
from fidelity_traces import TRACES, load
from jaxtyping import Float
from verdict_power import SOURCES

import jtraffic as jt
from jtraffic.evaluation.arrivals import gap_and_work
from jtraffic.evaluation.assessment import judge

STREAMS, OTHERS, EVENTS, RECORDINGS = 64, 40, 12_000, 2
LOADS = np.array([0.25, 0.45, 0.65, 0.85])
TRIED_LOADS = 0.025 * 1.45 ** np.arange(14)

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


def measure(method: str, fitted: jt.Trace, unseen: list[np.ndarray]) -> list[float]:
    """The method's score, a replay's score and the method's cover, and then its errors on the fitted recording."""
    streams = np.float32(list(METHODS[method].make(fitted).draw(STREAMS)))
    made, real = needs(fitted, streams), needs(fitted, unseen)
    low, high = np.quantile(made, [0.05, 0.95], axis=0)
    figures = [score(made, real), score(needs(fitted, [fitted.values]), real), np.mean((low <= real) & (real <= high))]
    if len(unseen) > 1:
        return figures
    found = judge(fitted, [streams], fitted.labels, allow_for_chance=False)
    return [*figures, found.queue_errors[0], found.law_error, found.rank_error, found.detection]


def halves(names: list[str], reverse: bool) -> Iterator[tuple[str, jt.Trace, list[np.ndarray]]]:
    for name in names:
        trace = load(name)
        first, second = np.split(trace.values[: len(trace) // 2 * 2], 2)[:: -1 if reverse else 1]
        yield name, jt.Trace(trace.channels, first, trace.labels), [second]


def recordings() -> Iterator[tuple[str, jt.Trace, list[np.ndarray]]]:
    for name, source in SOURCES.items():
        rng = np.random.default_rng(0)
        others = [source(rng, EVENTS) for _ in range(OTHERS)]
        for _ in range(RECORDINGS):
            yield name, jt.Trace(("gap", "size"), source(rng, EVENTS)), others


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    usual = ["default", "replica", "long-bootstrap", "bootstrap"]
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=usual, metavar="NAME")
    parser.add_argument("--traces", nargs="+", choices=list(TRACES), default=list(TRACES), metavar="NAME")
    parser.add_argument("--reverse", action="store_true", help="fit the second half, and judge on the first")
    args = parser.parse_args()
    print("| method | traces: score | cover | simulated: score | cover | typical delay | KS | order | AUC |")
    print("|---" * 9 + "|")
    for method in args.methods:
        row, on_fitted = [METHODS[method].title], []
        for cases in (halves(args.traces, args.reverse), recordings()):
            found = []
            for name, fitted, unseen in cases:
                found.append(measure(method, fitted, unseen))
                print(method, name, *np.round(found[-1], 2), file=sys.stderr, flush=True)
            own, of_replay, cover = np.mean(found, axis=0)[:3]
            row += [f"{own / of_replay:.2f}", f"{cover:.0%}"]
            on_fitted += [f"{figure:.3f}" for figure in np.median(found, axis=0)[3:]]
        print(f"| {' | '.join(row + on_fitted)} |", flush=True)


if __name__ == "__main__":
    main()
