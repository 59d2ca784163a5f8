"""Fit a two-level cascade to the mean of the load per slot, and to its variance at every time scale."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jtraffic.engine.parameters import count, require
from jtraffic.fitting.descent import minimise
from jtraffic.fitting.families.slot_load import SlotLoad
from jtraffic.fitting.job import Job
from jtraffic.fitting.losses.time_scales import ModelScaleLoss, ScaleLoss
from jtraffic.latent.fractional import FractionalNoise
from jtraffic.models.base import Model
from jtraffic.models.cascade import Cascade

_HURST_LIMIT = 0.95
"""Nearer 1, ever more of the variance lies in each stream's own level, about which one trace says nothing."""


def fit(job: Job, *, slot: float | None = None, window: int | None = None) -> Model:
    """`window` is the number of slots in a window: by default a power of two near the cube root of their number."""
    load = SlotLoad.of(job, slot)
    require(not load.signed, f"{load.channel} has negative values, which a cascade cannot give: choose --model fgn")
    slots, mean = max(map(len, load.series)), load.values.mean()
    earlier = load.earlier(Cascade, "cascade")
    if window is not None:
        cuts: tuple[int, ...] = (count("window", window, 2, slots // 8),)
        require(not earlier or earlier.cuts == cuts, "the window differs from that of the model to start from")
    else:
        cuts = earlier.cuts if earlier else (min(64, 2 ** round(math.log2(slots) / 3)),)
    spread = np.log(np.log1p(load.values.var() / mean**2) / 2) / 2
    noises = earlier.noises if earlier else [FractionalNoise.from_hurst(hurst) for hurst in (0.8, 0.6)]
    start = Cascade(noises, earlier.log_spreads if earlier else [spread, spread], math.prod(cuts), cuts)
    loss = ModelScaleLoss(ScaleLoss.from_series([part / mean for part in load.series])) + _beyond_limit
    stage = job.stage("time scales")
    model = minimise(start, loss, free=lambda m: (m.noises, m.log_spreads), steps=300, rate=0.08, progress=stage)
    # Rounding adds about 1/6 to the variance, which would swamp small counts.
    whole = bool(np.all(load.values % 1 == 0) and load.values.var() > 4)
    return load.finish(dataclasses.replace(model, load=mean * math.prod(cuts), whole=whole))


def _beyond_limit(model: Cascade, key: Key[Array, ""]) -> Float[Array, ""]:
    logits = jnp.stack([noise.logit for noise in model.noises])
    return jnp.sum(jnp.maximum(abs(logits) - math.log(_HURST_LIMIT / (1 - _HURST_LIMIT)), 0) ** 2)
