"""Fit the load per slot by its variance at every time scale: fractional noise, M/G/∞ and the cascade."""

import dataclasses
import math
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jtraffic.engine.parameters import count, require
from jtraffic.errors import InputError
from jtraffic.evaluation.modelled import load_channel
from jtraffic.fitting.descent import minimise
from jtraffic.fitting.job import Job
from jtraffic.fitting.losses.closed_forms import ScaleLoss
from jtraffic.latent.base import Latent
from jtraffic.latent.fractional import FractionalNoise, fractional_bank
from jtraffic.latent.pole_bank import PoleBank
from jtraffic.marginals.table import Table
from jtraffic.models.base import Model
from jtraffic.models.cascade import Cascade
from jtraffic.models.mginf import MAX_BUSY, MGInfinity, mginf
from jtraffic.models.service import ParetoService
from jtraffic.models.transformed import TransformedGaussian
from jtraffic.models.wrappers.slotted import Slotted
from jtraffic.stats.slots import default_slot, slot_width, to_slots

MIN_SLOTS = 32
_NOISE_HURSTS, _PARETO_SHAPES = (0.02, 0.99), (1.04, 4.0)
_CASCADE_HURST = 0.95
"""Nearer 1, ever more of the variance lies in each stream's own level, about which one trace says nothing."""

Family = TypeVar("Family")


class SlotLoad(NamedTuple):
    """Each recording's load per slot. A trace without times is taken to hold one slot a row."""

    series: tuple[Float[np.ndarray, " _"], ...]
    values: Float[np.ndarray, " slots"]  # the series end to end
    slot: float | None
    channel: str
    init: Model | None

    @classmethod
    def of(cls, job: Job, slot: float | None) -> "SlotLoad":
        trace, init = job.trace, job.init
        if isinstance(init, Slotted):
            slot, init = init.slot if slot is None else slot, init.model
        slot = None if slot is None else slot_width(slot)
        if "gap" in trace.channels:
            slot, channel = slot or default_slot(trace), "size"
            series = [to_slots(recording, slot=slot)["size"] for recording in job.recordings]
        else:
            channel = load_channel(trace)
            series = [recording[channel] for recording in job.recordings]
        load, most = cls(tuple(series), np.concatenate(series), slot, channel, init), max(map(len, series))
        require(most >= MIN_SLOTS, f"the trace fills {most} slots and a fit needs {MIN_SLOTS}: choose a smaller --slot")
        require(np.ptp(load.values) > 0, f"the load is {load.values[0]:g} in every slot, so there is nothing to fit")
        require(slot is None or not load.signed, f"{channel} has negative values, so it is no load: leave out --slot")
        return load

    @property
    def signed(self) -> bool:
        return bool(self.values.min() < 0)

    def earlier(self, kind: type[Family], family: str) -> Family | None:
        """The model to start from, if one was given."""
        if self.init is not None and not isinstance(self.init, kind):
            raise InputError(f"a fit of {family} starts only from another, not from: {self.init.summary()}")
        return self.init

    def finish(self, model: Model) -> Model:
        """With the trace's name for the load, and its clock."""
        model = dataclasses.replace(model, channels=(self.channel,))  # type: ignore[call-arg]
        model.check()
        return model if self.slot is None else Slotted(model, self.slot)


def fit_fgn(job: Job, *, slot: float | None = None, hurst: float | None = None, endless: bool = False) -> Model:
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
        loss = ScaleLoss.from_series(load.series, memory_only=True)
        model = minimise(model, loss, free=lambda model: model.latent, steps=200, rate=0.1, progress=job.stage("Hurst"))
        hurst = float(np.clip(model.latent.hurst, *_NOISE_HURSTS))  # type: ignore[attr-defined]
    latent = fractional_bank(hurst) if endless else FractionalNoise.from_hurst(hurst)
    return load.finish(TransformedGaussian(latent, model.marginals, model.channels))


def fit_mginf(job: Job, *, slot: float | None = None, hurst: float | None = None) -> Model:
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
    loss, stage = ScaleLoss.from_series(load.series, memory_only=True), job.stage("Hurst")
    model = minimise(earlier or model, loss, free=lambda model: model.service, steps=200, rate=0.1, progress=stage)
    shape = np.clip(float(model.service.shape), *_PARETO_SHAPES)  # type: ignore[attr-defined]
    return load.finish(mginf(mean=mean, variance=variance, shape=shape))


def fit_cascade(job: Job, *, slot: float | None = None, window: int | None = None) -> Model:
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
    loss = ScaleLoss.from_series([part / mean for part in load.series]) + _beyond_limit
    stage = job.stage("time scales")
    model = minimise(start, loss, free=lambda m: (m.noises, m.log_spreads), steps=300, rate=0.08, progress=stage)
    # Rounding adds about 1/6 to the variance, which would swamp small counts.
    whole = bool(np.all(load.values % 1 == 0) and load.values.var() > 4)
    return load.finish(dataclasses.replace(model, load=mean * math.prod(cuts), whole=whole))


def _beyond_limit(model: Cascade, key: Key[Array, ""]) -> Float[Array, ""]:
    logits = jnp.stack([noise.logit for noise in model.noises])
    return jnp.sum(jnp.maximum(abs(logits) - math.log(_CASCADE_HURST / (1 - _CASCADE_HURST)), 0) ** 2)
