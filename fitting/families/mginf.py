"""Fit M/G/∞ with Pareto service to the mean, the variance and the Hurst parameter of the load per slot."""

import numpy as np

from jtraffic.engine.parameters import require
from jtraffic.fitting.descent import minimise
from jtraffic.fitting.families.slot_load import SlotLoad
from jtraffic.fitting.job import Job
from jtraffic.fitting.losses.time_scales import ModelScaleLoss, ScaleLoss
from jtraffic.models.base import Model
from jtraffic.models.mginf import MAX_BUSY, MGInfinity, mginf
from jtraffic.models.service import ParetoService

_SHAPES = 1.04, 4.0


def fit(job: Job, *, slot: float | None = None, hurst: float | None = None) -> Model:
    """`hurst` fixes the Hurst parameter; otherwise it follows from the share of the variance at long time scales."""
    load = SlotLoad.of(job, slot)
    require(not load.signed, f"{load.channel} has negative values, which M/G/∞ cannot give: choose --model fgn")
    mean, variance = load.values.mean(), load.values.var()
    require(mean**2 < MAX_BUSY * variance, "the load varies too little for M/G/∞: choose --model fgn")
    earlier = load.earlier(MGInfinity, "mginf")
    model = mginf(mean=mean, variance=variance, hurst=0.75 if hurst is None else hurst)
    if hurst is not None:
        return load.finish(model)
    if earlier:
        require(isinstance(earlier.service, ParetoService), "a fit of mginf starts only from Pareto service")
    loss = ModelScaleLoss(ScaleLoss.from_series(load.series), memory_only=True)
    stage = job.stage("Hurst")
    model = minimise(earlier or model, loss, free=lambda model: model.service, steps=200, rate=0.1, progress=stage)
    shape = np.clip(float(model.service.shape), *_SHAPES)  # type: ignore[attr-defined]
    return load.finish(mginf(mean=mean, variance=variance, shape=shape))
