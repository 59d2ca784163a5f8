"""The default fit of a dated series."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Float
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtr

from jtraffic.engine.parameters import require
from jtraffic.engine.xla.compiling import Program
from jtraffic.fitting.calendar.descent import fit_bank
from jtraffic.fitting.calendar.profile import Loads, fit_calendar, means_by
from jtraffic.fitting.calendar.settings import DEFAULTS, Settings
from jtraffic.fitting.job import Job
from jtraffic.models.calendar import zones
from jtraffic.models.calendar.grid import Grid
from jtraffic.models.calendar.laws import REACH, LevelLaws
from jtraffic.models.calendar.profile import round_week
from jtraffic.models.calendar.series import CalendarSeries, Place
from jtraffic.models.calendar.zones import DAY, HOUR, WEEK
from jtraffic.recordings import MIN_EVENTS

_KNOTS = np.linspace(-REACH, REACH, 33)
_WITHIN = np.linspace(-0.1, 0.1, 5)  # a knot has the mean load of its cell, which keeps that of rare events
_CLEAR = 8  # times its noise, which chance gives one in 3,000 of a beat's harmonics
_FEW = 20  # busy steps, with which a source has one law for all levels
_FURTHEST = 3.5  # the score of an incident


def fit_series(job: Job, grid: Grid, settings: Settings = DEFAULTS) -> CalendarSeries:
    grid = grid.last(max(round(settings.most_days * DAY / grid.step), settings.least_steps))
    for name, known in zip(grid.names, np.isfinite(grid.loads).sum(axis=0), strict=True):
        advice = f"a fit needs {MIN_EVENTS} in the last {len(grid.loads):,} steps; leave it out"
        require(known >= MIN_EVENTS, f"the source {name} has {known} values, and {advice}")
    lowest, highest = np.nanmin(grid.loads, axis=0), np.nanmax(grid.loads, axis=0)
    floors, whole = np.where(lowest < 0, 2 * lowest - np.maximum(highest, 0), 0), ~(grid.loads % 1 > 0).any(axis=0)
    loads = grid.loads - floors
    units = np.nanmean(loads, axis=0) + 1e-20

    job.stage("the calendar")
    calendar, logs = fit_calendar(loads / units, grid.times, grid.zone, 0.5, settings)
    calendar = replace(calendar, profile=(np.asarray(calendar.profile, float) + np.log(units)).round(3))
    logs, trend = logs + np.log(units), np.exp(calendar.drifts(grid.times))
    clock = (zones.in_week(grid.times, grid.zone) - np.asarray(calendar.phase)) % HOUR
    beat = _beat(np.sqrt(loads / trend), np.exp(logs / 2), clock, grid.step, WEEK / len(calendar.profile))
    logs += round_week(beat, clock, HOUR)

    job.stage("the laws")
    place = Place.of(np.asarray(calendar.profile, float), beat, logs, np.zeros((1, 1)))
    # Whole numbers are spread over their cells, but for a single event, which smoothing would then round down to none.
    is_spread = whole & (loads > 1) & (highest > lowest)
    loads += np.random.default_rng(job.seed).uniform(-0.5, 0.5, loads.shape) * is_spread
    residuals, is_idle = np.sqrt(loads / trend / place.unit) - place.root, loads == 0
    roots = np.linspace(*Place.ends(np.asarray(calendar.profile, float), beat), settings.levels)[:, 0].T
    sources = zip(residuals.T, is_idle.T, place.level.T, roots, strict=True)
    knots = np.array([_knots(*source, settings) for source in sources])
    found = _scores(_laws(knots, roots, 1.0, settings), place.level, np.nan_to_num(residuals), is_idle)
    scores = np.where(np.isnan(residuals), np.nan, found)

    job.stage("the memory")
    scores = (scores - np.nanmean(scores, axis=0)) / (np.nanstd(scores, axis=0) + 1e-3)
    bank, deviations = fit_bank(scores, grid.loads, grid.step, settings)
    laws = _laws(knots, roots, deviations[:, None, None], settings)
    return CalendarSeries(calendar, beat, laws, bank, grid.step, floors, ("gap", *grid.names), whole.tolist())


def _beat(roots: Loads, expected: Loads, clock: np.ndarray, step: float, width: float) -> Loads:
    """What repeats each hour within bins of this `width`: the harmonics on which even and odd hours agree."""
    rows = min(round(HOUR / step), HOUR)
    if width < 1.5 * step or rows < 2:
        return np.zeros((1, roots.shape[1]))
    is_odd = (np.arange(len(clock)) // (HOUR / step) % 2).astype(int)
    places = np.rint(clock * rows / HOUR).astype(int) % rows + rows * is_odd
    ratios = np.nan_to_num(means_by(places, roots, 2 * rows) / means_by(places, expected + 0 * roots, 2 * rows), nan=1)
    even, odd = np.fft.rfft(ratios.reshape(2, rows, -1), axis=1)
    noise, waves = uniform_filter1d(abs(even - odd) ** 2 / 4, 31, axis=0), (even + odd) / 2
    waves *= abs(waves) ** 2 > _CLEAR * noise
    waves[0] = rows
    return 2 * np.log(np.maximum(np.fft.irfft(waves, rows, axis=0), 0.01)).round(3)


def _knots(
    residuals: np.ndarray, is_idle: np.ndarray, levels: np.ndarray, roots: np.ndarray, settings: Settings
) -> Float[np.ndarray, "levels knots"]:
    """The quantiles of one source's residuals near each level, whose `roots` are given. An idle step stays idle."""
    order = np.argsort(np.where(is_idle, -np.inf, residuals))[: np.isfinite(residuals).sum()]
    loads = np.maximum(residuals[order] + roots[:, None], 0) ** 2 * ~is_idle[order]
    apart = abs(levels[order] * (settings.levels - 1) - np.arange(settings.levels)[:, None])
    for_few = (_FEW / (np.sum(~is_idle[order]) + 1)) ** 2
    weights = np.maximum(1 - apart, 0) + settings.blend * np.exp(-2 * apart) + for_few
    shares = (np.cumsum(weights, axis=1) - weights / 2) / weights.sum(axis=1, keepdims=True)
    wanted = np.clip(ndtr(_KNOTS[:, None] + _WITHIN), 1 / len(order), 1 - 1 / len(order))
    means = np.array([np.interp(wanted, *each).mean(axis=1) for each in zip(shares, loads, strict=True)])
    return np.where(means > 0, np.sqrt(means), -settings.under_zero) - roots[:, None]


def _laws(knots: np.ndarray, roots: np.ndarray, deviations: np.ndarray | float, settings: Settings) -> LevelLaws:
    """With tails that reach past those that were seen, and a centre so many times as wide.

    Wider scores would do that too, but would make incidents many times as frequent as they were.
    """
    central = (knots[..., _KNOTS == 1] - knots[..., _KNOTS == -1]) / 2 * (knots + roots[..., None] > 0)
    knots = knots + central * ((deviations - 1) * _KNOTS + settings.tail * (_KNOTS - np.clip(_KNOTS, -2.5, 2.5)))
    knots = np.sort(knots)
    return LevelLaws(knots[..., len(_KNOTS) // 2].round(5), np.log(np.maximum(np.diff(knots), 1e-6)).round(3))


@Program
def _scores(laws: LevelLaws, levels: jax.Array, residuals: jax.Array, is_idle: jax.Array) -> jax.Array:
    """An idle step has the mean of the scores that give one."""
    scores = laws.spline().inverse(levels, residuals)[0].clip(-_FURTHEST, _FURTHEST)
    return jnp.where(is_idle, -jnp.exp(norm.logpdf(scores) - norm.logcdf(scores)), scores)
