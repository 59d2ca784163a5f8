"""How good are `jt.forecast` and `jt.log_prob` on real events that the fit never saw?

The default is fitted to each trace's first half. At 96 evenly spaced moments of the second half, it forecasts the time
that the next 128 events take and the work that they bring. The score is the continuous ranked probability score (CRPS)
over that of blind streams, which know no history. A ridge regression on the logarithms of moving averages is fitted to
the first half, and its residuals there give its spread. Time or work that is all but constant is left out.
"""

import argparse
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import jtraffic as jt

sys.path.append(str(Path(__file__).parents[1]))
from fidelity_traces import FIRST as TRACES
from fidelity_traces import load  # noqa: E402

AHEAD, MOMENTS, STREAMS, HISTORY = 128, 96, 256, 8192
WINDOWS = 4, 16, 64, 128, 256, 512


def crps(draws: np.ndarray, real: float) -> float:
    ordered, count = np.sort(draws), len(draws)
    return float(abs(ordered - real).mean() - ordered @ (2 * np.arange(count) - count + 1) / count**2)


def ridge_draws(values: np.ndarray, middle: int, moments: np.ndarray) -> np.ndarray:
    """Of shape (moments, draws, channels)."""
    sums, unit = np.cumsum(np.pad(values, ((1, 0), (0, 0))), axis=0), values[:middle].mean(axis=0)

    def level(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return np.log((sums[end] - sums[start]) / (end - start)[:, None] / unit + 0.05)

    def inputs(at: np.ndarray) -> np.ndarray:
        return np.hstack([np.ones((len(at), 1)), *(level(at - window, at) for window in WINDOWS)])

    at = np.arange(WINDOWS[-1], middle - AHEAD)
    seen, wanted = inputs(at), level(at, at + AHEAD)
    penalty = 0.01 * np.diag(seen.var(axis=0) + 1e-9)
    weights = np.linalg.solve(seen.T @ seen / len(at) + penalty, seen.T @ wanted / len(at))
    residuals = np.quantile(wanted - seen @ weights, (np.arange(STREAMS) + 0.5) / STREAMS, axis=0)
    return (np.exp((inputs(moments) @ weights)[:, None] + residuals) - 0.05) * unit * AHEAD


def scores(trace: jt.Trace, model: jt.Model) -> dict[str, tuple[float, float, float]]:
    """For time and work: the forecast's score, the regression's, and the cover of the forecast's 90% band."""
    middle, key = len(trace) // 2, jax.random.key(0)
    names = {name: what for name, what in (("gap", "time"), ("size", "work")) if name in trace.channels}
    columns, history = [trace.channels.index(name) for name in names], min(middle, HISTORY)
    moments, values = np.linspace(middle, len(trace) - AHEAD, MOMENTS).astype(int), trace.values[:, columns]

    def totals(streams: jax.Array) -> np.ndarray:
        return np.asarray(streams, np.float64).sum(axis=1)[:, columns]

    blind, ridge = totals(jt.generate(model, key, streams=STREAMS, length=AHEAD)), ridge_draws(values, middle, moments)
    ahead = [totals(jt.forecast(model, trace[at - history : at], key, streams=STREAMS, length=AHEAD)) for at in moments]
    real, found = np.array([values[at : at + AHEAD].sum(axis=0) for at in moments]), {}
    for column, name in enumerate(names.values()):
        if real[:, column].std() > 0.005 * real[:, column].mean():
            own, plain, unaware = (
                np.mean([crps(draws[:, column], truth) for draws, truth in zip(method, real[:, column], strict=True)])
                for method in (ahead, ridge, [blind] * MOMENTS)
            )
            low, high = np.quantile(np.array(ahead)[..., column], [0.05, 0.95], axis=1)
            found[name] = own / unaware, plain / unaware, np.mean((low <= real[:, column]) & (real[:, column] <= high))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("traces", nargs="*", default=list(TRACES), help=f"some of {', '.join(TRACES)}")
    warnings.simplefilter("ignore")
    print("| trace | of | forecast | ridge | cover |\n|---|---|---|---|---|")
    rows = []
    for name in parser.parse_args().traces:
        trace = load(name)
        for what, row in scores(trace, jt.fit(trace[: len(trace) // 2])).items():
            rows.append(row)
            print("| {} | {} | {:.2f} | {:.2f} | {:.2f} |".format(name, what, *row), flush=True)
    print("| median; mean cover | | {:.2f} | {:.2f} | {:.2f} |".format(*np.median(rows, 0)[:2], np.mean(rows, 0)[2]))


if __name__ == "__main__":
    main()
