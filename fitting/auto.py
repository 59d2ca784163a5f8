"""The default fit: choose a structure, fit it in closed form, and refit it through the queue if that is off."""

import functools
import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jtraffic.fitting.descent import minimise
from jtraffic.fitting.job import Job
from jtraffic.fitting.modulation import modulate, slow_wave
from jtraffic.fitting.queue_loss import QueueLoss, feeds_a_queue, gap_and_work
from jtraffic.fitting.structure import dependence, outline
from jtraffic.latent.modulated import Modulated
from jtraffic.models.base import Model
from jtraffic.models.transformed import TransformedGaussian
from jtraffic.models.wrapper import innermost
from jtraffic.parameters import require

_CLOSE = 0.04  # a mean log error of delay below this leaves a refit nothing but noise to learn
_POOR = np.log(2)
_FEW = 1000  # events: too few to show the shape of a modulation
_STEPS, _RATE = 280, 0.04
_LONG = 0.5  # of the rate, where errors are measured only every few steps


def fit(job: Job) -> Model:
    model, correlations = outline(job)
    warm = job.init is not None
    if job.init is not None:
        model = _inherit(model, job.init)
    if not isinstance(_latent(model), Modulated):
        free = functools.partial(dependence, cycles=True)
        model = minimise(model, correlations, free=free, steps=150 if warm else 500, progress=job.stage("correlations"))
    if not feeds_a_queue(job.trace):
        return model

    checked = job.stage("check")
    loss, key = QueueLoss.from_trace(job.recordings), jax.random.key(job.seed)
    misses = loss.misses(model, key)
    checked(1.0)
    if abs(misses).mean() > _CLOSE:
        refitted = _refit(job, model, loss)
        after = loss.misses(refitted, key)
        if abs(after).mean() < abs(misses).mean():
            model, misses = refitted, after
    if abs(misses[:, 0]).max() > _POOR:
        worst = abs(misses[:, 0]).argmax()
        ratio, load = np.exp(misses[worst, 0]), loss.utilisations[worst]
        warnings.warn(
            f"the fit is poor at {load:.0%} load: the mean delay is {ratio:.2g} times the trace's", stacklevel=3
        )
    return model


def _refit(job: Job, model: Model, loss: QueueLoss) -> Model:
    steps, rate = _STEPS, _RATE
    if isinstance(_latent(model), Modulated):
        steps, rate = steps // 4, rate / 2
    elif len(job.trace) >= _FEW:
        gap, work = gap_and_work(job.trace.channels, job.trace.values.T)
        values = job.trace.values if isinstance(model, TransformedGaussian) else None
        model = eqx.tree_at(_latent, model, modulate(_latent(model), slow_wave(gap, work), values))
    if loss.shelf_life:
        rate *= _LONG
    return minimise(model, loss, free=dependence, steps=steps, rate=rate, seed=job.seed, progress=job.stage("queue"))


def _inherit(model: Model, init: Model) -> Model:
    """The new trace's marginals over the earlier model's latent process."""
    require(init.channels == model.channels, f"init has the channels {init.channels}, and the trace {model.channels}")
    if type(init) is not type(model) or _latent(init).width != _latent(model).width:
        warnings.warn("the trace has another structure than init, so the fit starts afresh", stacklevel=4)
        return model
    return eqx.tree_at(_latent, model, _latent(init))


def _latent(model: Model) -> Any:
    return innermost(model).latent  # type: ignore[attr-defined]
