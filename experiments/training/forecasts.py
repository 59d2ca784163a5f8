"""How good is `jt.forecast` on real events that the fit never saw?

The default is fitted to the first half of each trace's first 16,384 events. At 128 evenly spaced moments of the second
half, it forecasts the next event, and the time and the work of the next 128. What is all but constant is left out.

The next event's errors are over those of statsmodels' AutoReg with 16 lags, which is fitted to the same half: the mean
square error and the mean absolute error of the streams' mean, and the mean square error where both forecast logarithms.

The totals' score is the continuous ranked probability score (CRPS) over that of blind streams, which know no history. A
ridge regression on the logarithms of moving averages is fitted to the first half, whose residuals give its spread.
"""

import argparse
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from statsmodels.tsa.ar_model import AutoReg

import jtraffic as jt

sys.path.append(str(Path(__file__).parents[1]))
from fidelity_traces import FIRST, SECOND, load  # noqa: E402

EVENTS, AHEAD, MOMENTS, STREAMS, LAGS = 16384, 128, 128, 256, 16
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


def next_event_errors(values: np.ndarray, moments: np.ndarray, draws: np.ndarray) -> tuple[float, float, float]:
    """For one channel, whose `draws` have the shape (moments, streams)."""

    def errors(values: np.ndarray, draws: np.ndarray, power: int) -> float:
        weights = AutoReg(values[: len(values) // 2], LAGS).fit().params
        linear = weights[0] + values[moments[:, None] - np.arange(1, LAGS + 1)] @ weights[1:]
        own, other = (np.mean(abs(guess - values[moments]) ** power) for guess in (draws.mean(axis=1), linear))
        return own / other

    floor = 0.05 * values.mean()
    return errors(values, draws, 2), errors(values, draws, 1), errors(np.log(values + floor), np.log(draws + floor), 2)


def scores(trace: jt.Trace, model: jt.Model) -> dict[str, tuple[float, ...]]:
    """For gaps and sizes: the next event's errors, the totals' score, the regression's, and the 90% band's cover."""
    middle, key = len(trace) // 2, jax.random.key(0)
    names = [name for name in ("gap", "size") if name in trace.channels]
    columns, moments = [*map(trace.channels.index, names)], np.linspace(middle, len(trace) - AHEAD, MOMENTS).astype(int)
    values, belief, ahead = trace.values[:, columns], None, []
    for before, at in zip([0, *moments], moments, strict=False):
        belief = jt.observe(model, trace[before:at], belief)
        streams = jt.forecast(model, belief, key, streams=STREAMS, length=AHEAD, first=int(at) * STREAMS)
        ahead.append(np.asarray(streams, np.float64)[..., columns])
    firsts, totals, found = np.array(ahead)[:, :, 0], np.sum(ahead, axis=2), {}
    blind = np.asarray(jt.generate(model, key, streams=STREAMS, length=AHEAD), np.float64).sum(axis=1)[:, columns]
    real, ridge = (
        np.array([values[at : at + AHEAD].sum(axis=0) for at in moments]),
        ridge_draws(values, middle, moments),
    )
    for column, name in enumerate(names):
        if real[:, column].std() > 0.005 * real[:, column].mean():
            own, plain, unaware = (
                np.mean([crps(draws[:, column], truth) for draws, truth in zip(method, real[:, column], strict=True)])
                for method in (totals, ridge, [blind] * MOMENTS)
            )
            low, high = np.quantile(totals[..., column], [0.05, 0.95], axis=1)
            cover = np.mean((low <= real[:, column]) & (real[:, column] <= high))
            errors = next_event_errors(values[:, column], moments, firsts[..., column])
            found[name] = *errors, own / unaware, plain / unaware, cover
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("traces", nargs="*", default=list(SECOND), help=f"some of {', '.join(FIRST | SECOND)}")
    warnings.simplefilter("ignore")
    print("| trace | of | square | absolute | logarithms | totals | ridge | cover |\n" + "|---" * 8 + "|")
    rows = []
    for name in parser.parse_args().traces:
        trace = load(name)[:EVENTS]
        for what, row in scores(trace, jt.fit(trace[: len(trace) // 2])).items():
            rows.append(row)
            print(f"| {name} | {what} |", *(f"{figure:.3f} |" for figure in row), flush=True)
    print("| median; mean cover | |", *(f"{x:.3f} |" for x in (*np.median(rows, 0)[:-1], np.mean(rows, 0)[-1])))


if __name__ == "__main__":
    main()
