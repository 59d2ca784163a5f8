"""How well streams foresee the next week of dated series, beside the past weeks taken as streams.

At four midnights, up to six weeks are fitted and 64 streams go on for a week, or for a day in a series of under three
weeks. A log is counted by the hour. `step` is the continuous ranked probability score of every source's load in every
step, and `peak` that of each day's highest total, both over the error of repeating the last period. `cover` is the
share of loads within the streams' central 90%, with ties at an end counted half.

With --vary, each half of the files chooses among other settings, and the other half scores the choice.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

import jtraffic as jt
from jtraffic.fitting.calendar.series import fit_series
from jtraffic.fitting.calendar.settings import DEFAULTS, Settings
from jtraffic.fitting.job import Job
from jtraffic.models.calendar.grid import grid_of
from jtraffic.models.calendar.zones import DAY, HOUR, WEEK

OTHERS = [
    {"doubt": 1.0, "unseen": 0.0},
    {"doubt": 2.0},
    {"prior_weight": 10.0},
    {"trend_errors": 99.0},
    {"odd_day": 99.0},
]


def series(path: Path) -> jt.Trace:
    trace = jt.read_trace(path)
    if trace.channels != ("gap",):
        return trace
    counts = np.bincount((trace.times // HOUR - trace.times[0] // HOUR).astype(int))[1:-1]
    return jt.Trace(("gap", "events"), np.c_[0 * counts + HOUR, counts], start=trace.times[0] // HOUR * HOUR)


def splits(trace: jt.Trace) -> Iterator[tuple[jt.Trace, np.ndarray]]:
    step, span = np.median(trace["gap"]), np.ptp(trace.times)
    ahead, least = (WEEK, 4 * WEEK) if span > 5 * WEEK else (DAY, span / 2)
    for midnight in np.unique((trace.times[0] + np.linspace(least, span - ahead, 4)) // DAY * DAY):
        first, end = np.searchsorted(trace.times, [midnight - 6 * WEEK, midnight])
        yield trace[first:end], trace.values[end : end + round(ahead / step), 1:]


def ranked_score(streams: np.ndarray, real: np.ndarray) -> float:
    ranks = np.arange(len(streams)).reshape(-1, *[1] * real.ndim)
    spread = np.sum((2 * ranks + 1 - len(streams)) * np.sort(streams, axis=0)) / max(
        len(streams) ** 2 - len(streams), 1
    )
    return (abs(streams - real).sum() / len(streams) - spread) / real.sum()


def figures(trace: jt.Trace, settings: Settings | None) -> list[float]:
    """With no settings, of the past weeks."""
    rows = []
    for history, real in splits(trace):
        loads, day = history.values[:, 1:], round(DAY / np.median(trace["gap"]))
        past = loads[len(loads) % len(real) :].reshape(-1, *real.shape)
        if not settings:  # there are no other weeks to draw, so the score must not allow for a small sample
            streams = past.repeat(64, axis=0)
        else:
            model = fit_series(Job((history,)), grid_of([history]), settings)
            streams = np.asarray(jt.forecast(model, history, jax.random.key(0), streams=64, length=len(real)))[..., 1:]
        peaks = [x.sum(axis=-1).reshape(*x.shape[:-2], -1, day).max(axis=-1) for x in (streams, past[-1:], real)]
        low, high = np.quantile(streams, [0.05, 0.95], axis=0)
        inside = ((low <= real) & (real <= high)).mean() / 2 + (
            (low < real) & (real < high) | (low == high) & (low == real)
        ).mean() / 2
        scores = [ranked_score(x, real) for x in (streams, past[-1:])] + [ranked_score(x, peaks[2]) for x in peaks[:2]]
        rows.append([*scores, inside])
    step, replay, peak, replayed_peak, cover = np.mean(rows, axis=0)
    return [step / replay, peak / replayed_peak, cover]


def summary(table: np.ndarray) -> str:
    step, peak = np.exp(np.log(table[:, :2]).mean(axis=0))
    return f"step {step:.3f}, peak {peak:.3f}, cover {table[:, 2].mean():.3f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--vary", action="store_true")
    given = parser.parse_args()
    traces, changes = [series(path) for path in given.files], [{}, *OTHERS] if given.vary else [{}]
    print("the past weeks:", summary(np.array([figures(trace, None) for trace in traces])))
    tables = []
    for change in changes:
        tables.append(np.array([figures(trace, replace(DEFAULTS, **change)) for trace in traces]))
        print(f"jtraffic {change or ''}:", summary(tables[-1]), tables[-1][:, 0].round(2), flush=True)
    if given.vary:
        best = [int(np.log(np.array(tables)[:, half::2, 0]).sum(axis=1).argmin()) for half in (0, 1)]
        scored = np.concatenate([tables[at][1 - half :: 2] for half, at in enumerate(best)])
        print("the halves choose", [changes[at] for at in best], "and score each other:", summary(scored))
