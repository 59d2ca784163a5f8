"""Fit fractional Gaussian noise under the trace's own law of load per slot."""

import numpy as np

from jtraffic.engine.parameters import require
from jtraffic.fitting.descent import minimise
from jtraffic.fitting.families.slot_load import SlotLoad
from jtraffic.fitting.job import Job
from jtraffic.fitting.losses.time_scales import ModelScaleLoss, ScaleLoss
from jtraffic.latent.base import Latent
from jtraffic.latent.fractional import FractionalNoise
from jtraffic.latent.fractional_bank import fractional_bank
from jtraffic.latent.pole_bank import PoleBank
from jtraffic.marginals.table import Table
from jtraffic.models.base import Model
from jtraffic.models.transformed import TransformedGaussian

_RANGE = 0.02, 0.99


def fit(job: Job, *, slot: float | None = None, hurst: float | None = None, endless: bool = False) -> Model:
    """`hurst` fixes the noise's Hurst parameter. `endless` swaps the exact noise for a pole bank."""
    load = SlotLoad.of(job, slot)
    start: Latent = FractionalNoise.from_hurst(0.7 if hurst is None else hurst)
    if earlier := load.earlier(TransformedGaussian, "fgn"):
        usable = isinstance(earlier.latent, FractionalNoise | PoleBank) and len(earlier.channels) == 1
        require(usable, f"a fit of fgn cannot start from: {earlier.summary()}")
        endless = endless or earlier.endless
        start = earlier.latent if hurst is None and not earlier.endless else start
    model = TransformedGaussian(start, (Table.from_sample(load.values),), ("size",))
    if hurst is None:
        loss = ModelScaleLoss(ScaleLoss.from_series(load.series), memory_only=True)
        model = minimise(model, loss, free=lambda model: model.latent, steps=200, rate=0.1, progress=job.stage("Hurst"))
        hurst = float(np.clip(model.latent.hurst, *_RANGE))  # type: ignore[attr-defined]
    latent = fractional_bank(hurst) if endless else FractionalNoise.from_hurst(hurst)
    return load.finish(TransformedGaussian(latent, model.marginals, model.channels))
