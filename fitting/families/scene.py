"""Fit scene video: a start from moments, then descent on the correlations and the law of the frames.

The source paper takes the two terms from two lags, which leaves one of their four unknowns free; a third lag fixes it.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
import scipy.ndimage
import scipy.special
from jax.scipy.stats import norm
from jaxtyping import Array, Float, Key

from jtraffic.engine.parameters import parameter
from jtraffic.fitting.descent import minimise
from jtraffic.fitting.families.loads import SlotLoad
from jtraffic.fitting.job import Job
from jtraffic.fitting.losses.base import Loss
from jtraffic.fitting.losses.closed_forms import ScaleLoss
from jtraffic.models.base import Model
from jtraffic.models.scene import SceneVideo, scene_video
from jtraffic.stats.correlation import pooled_correlation

_LEVELS = scipy.special.ndtr(np.linspace(-2.5, 3.3, 120))
_JUMP = 4.0  # robust standard deviations above the frames around it that mark a frame as a change of scene


class _Law(Loss):
    """The errors of the mean and of the distribution function, the latter weighed so that the tails count."""

    mean: Float[Array, ""] = parameter()
    points: Float[Array, " points"] = parameter()
    shares: Float[Array, " points"] = parameter()

    def __call__(self, model: SceneVideo, key: Key[Array, ""] | None = None) -> Float[Array, ""]:
        below = jnp.sum(model.stationary() * norm.cdf(self.points[:, None], model.means, model.deviations()), axis=1)
        errors = (below - self.shares) ** 2 / (self.shares * (1 - self.shares) + 1e-4)
        return errors.mean() + 10 * (model.mean()[0] - self.mean) ** 2


def fit(job: Job, *, slot: float | None = None) -> Model:
    load = SlotLoad.of(job, slot)
    mean, unit = load.values.mean(), load.values.std()
    series = [part / unit for part in load.series]
    frames = load.values / unit
    earlier = load.earlier(SceneVideo, "scene")
    start = _scaled(earlier, 1 / unit) if earlier else from_moments(series)
    start = dataclasses.replace(start, signed=load.signed)
    points = np.quantile(frames, _LEVELS)
    law = _Law(mean / unit, points, np.searchsorted(np.sort(frames), points, "right") / len(frames))
    loss = ScaleLoss.from_series(series) + 3 * law
    model = minimise(start, loss, steps=800, rate=0.03, progress=job.stage("frames and time scales"))
    return load.finish(_scaled(model, unit if load.signed else mean / float(model.mean()[0])))


def from_moments(series: list[np.ndarray]) -> SceneVideo:
    """Changes are the frames that jump. The two terms then follow from the variance and correlations of the rest."""
    frames = np.concatenate(series)
    usual = scipy.ndimage.median_filter(frames, 9, mode="mirror")
    jumps = frames - usual > _JUMP * max(1.25 * abs(frames - usual).mean(), 1e-6)
    first = np.flatnonzero(jumps[1:-1] & ~jumps[:-2]) + 1
    if len(first) < 2:
        first = np.argsort(frames[:-1])[-2:]
    calm = frames.copy()
    calm[first], calm[first + 1] = usual[first], usual[first + 1]
    ar, shares = two_terms(pooled_correlation([calm[:, None]], len(calm) // 8)[:, 0, 0])
    return scene_video(
        mean=calm.mean(),
        ar=ar,
        deviations=max(calm.std(), 0.01) * np.sqrt(shares),
        change=min(len(first) / max(len(frames) - 2 * len(first), 1), 0.5),
        change_means=[frames[first + offset].mean() for offset in (0, 1)],
        change_deviations=[max(frames[first + offset].std(), 0.05) for offset in (0, 1)],
    )


def two_terms(correlation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slow term from two long lags, where the fast one has died, and the fast term from lag 1; and their shares."""
    faded = np.append(correlation[1:] < max(correlation[1] / 5, 0.02), True).argmax()
    far = max(int(faded), 2)
    near = max(far // 3, 1)
    at_near, at_far = np.maximum(correlation[[near, far]], 1e-3)
    slow = np.clip((at_far / at_near) ** (1 / (far - near)), 0.5, 1 - 1 / len(correlation))
    share = np.clip(at_near / slow**near, 0.05, 0.95)
    fast = np.clip((correlation[1] - share * slow) / (1 - share), -0.9, 0.95 * slow)
    return np.array([slow, fast]), np.array([share, 1 - share])


def _scaled(model: SceneVideo, factor: float) -> SceneVideo:
    return dataclasses.replace(model, means=model.means * factor, spreads=model.spreads + np.log(factor))
