"""Fit an MMPP to a trace's gaps: their law, and the variance of gaps and of counts at every time scale."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Float, Key

from jtraffic.engine.control import loops
from jtraffic.engine.parameters import Module, count, einsum, parameter, require
from jtraffic.errors import InputError
from jtraffic.fitting.arma.bank import tables
from jtraffic.fitting.arma.filters import least_loss
from jtraffic.fitting.descent import minimise
from jtraffic.fitting.job import Job
from jtraffic.fitting.losses.base import Loss
from jtraffic.fitting.losses.closed_forms import ScaleLoss
from jtraffic.models.base import Model
from jtraffic.models.markov.arrivals import MarkovArrivals, arrivals_of
from jtraffic.models.markov.chain import ArrivalChain
from jtraffic.models.stochastic_matrix import off_diagonal

_STARTS, _TRIAL_STEPS, _STEPS = 6, 200, 1000
_LONG_TRACE = 30_000
_SLOT = 2.0  # in mean gaps, the unit of time throughout
_DECAYS = np.geomspace(0.03, 30, 7)
_TILTS = np.array([1.0, 3.0])  # over the standard deviation of a run's duration
_ENOUGH_RUNS = np.array([1000, 5000])  # for each tilt: the steeper one rests on rarer runs


class _Bursts(Module):
    """log E[exp(-tilt·(S - m))] for the duration S of runs of m = 4, 16, 64 and more events.

    Short runs dominate it, and they are what fills a queue. Variances alone would let a rare state at a huge rate
    stand in for many mild bursts.
    """

    tilts: Float[Array, "sizes 2"] = parameter()
    target: Float[Array, "sizes 2"] = parameter()
    weights: Float[Array, "sizes 2"] = parameter()

    @classmethod
    def from_gaps(cls, gaps: list[np.ndarray]) -> "_Bursts":
        totals, tilts, target = [np.cumsum(part - 1) for part in gaps], [], []
        sizes = 4 ** np.arange(1, np.clip(int(np.log(max(map(len, gaps)) / 16) / np.log(4)), 1, 7) + 1)
        for size in sizes:
            excess = np.concatenate([(total[size:] - total[:-size])[:: size // 4] for total in totals])
            tilts.append(_TILTS / max(excess.std(), size**0.5))
            target.append(scipy.special.logsumexp(-tilts[-1][:, None] * excess, axis=1) - np.log(len(excess)))
        runs = sum(map(len, gaps)) / sizes[:, None]
        return cls(np.array(tilts), np.array(target), runs / (runs + _ENOUGH_RUNS))

    def __call__(self, d0: Array, d1: Array, law: Array) -> Float[Array, ""]:
        def square(carry: tuple[Array, Array], wanted: Array) -> tuple[tuple[Array, Array], None]:
            power, logarithm = carry
            product = einsum("stab,stbc->stac", power, power)
            scale = lax.stop_gradient(product.max(axis=(2, 3)))
            power = jnp.where(wanted[:, None, None, None], product / scale[..., None, None], power)
            return (power, jnp.where(wanted[:, None], 2 * logarithm + jnp.log(scale), logarithm)), None

        sizes = np.arange(1, len(self.tilts) + 1)
        one_gap = einsum("stab,bc->stac", jnp.linalg.inv(self.tilts[..., None, None] * jnp.eye(len(d0)) - d0), d1)
        squarings = jnp.arange(2 * sizes[-1])[:, None] < 2 * sizes
        (power, logarithm), _ = loops.scan(square, (one_gap, self.tilts), squarings)
        errors = (logarithm + jnp.log(einsum("a,stab->st", law, power)) - self.target) / _TILTS
        return jnp.mean(self.weights * jnp.log1p(errors**2))


class _Targets(Loss):
    of_gaps: ScaleLoss
    of_counts: ScaleLoss
    bursts: _Bursts
    transform: Float[Array, " decays"] = parameter()  # E[exp(-decay·gap)], which stands for the law of the gaps

    def __call__(self, chain: ArrivalChain, key: Key[Array, ""] | None = None) -> Float[Array, ""]:
        chain = _in_unit(chain, chain.flow().sum())
        (d0, d1), flow = chain.matrices(), chain.flow()
        shifted = jnp.asarray(_DECAYS[:, None, None] * np.eye(len(d0)), d0.dtype) - d0
        transform = jnp.sum(flow * jnp.linalg.solve(shifted, d1.sum(axis=1)), axis=-1)
        law = jnp.mean((transform - self.transform) ** 2)
        gaps = self.of_gaps.of_covariance(chain.gap_covariance(np.array(self.of_gaps.lags, np.int32)))
        counts = self.of_counts.of_covariance(chain.count_covariance(_SLOT, np.array(self.of_counts.lags, np.int32)))
        # Silent moves cost time when generating, and a fit gains next to nothing from more than one an event.
        silent = jnp.sum(chain.in_time() * off_diagonal(d0).sum(axis=1))
        return 100 * law + gaps + counts + 10 * self.bursts(d0, d1, flow) + 0.01 * jnp.maximum(silent - 1, 0) ** 2


def fit(job: Job, *, states: int | None = None) -> Model:
    """`states` is 8 by default, and 16 for a long trace."""
    trace = job.trace
    require("gap" in trace.channels, "an MMPP models the times of events: name their column with --time or --gap")
    unit = trace["gap"].mean()
    require(1e-12 < unit < 1e12, f"the mean gap is {unit:g} s, so there is no rate of events to fit")
    gaps, regular = [recording["gap"] / unit for recording in job.recordings], trace["gap"].std() < 0.3 * unit
    advice = "these events tick like a clock, and an MMPP's gaps are at least as random as a Poisson process's"
    require(not regular, f"{advice}: choose --model auto, or scene for video")
    counts = [np.bincount((np.cumsum(part) / _SLOT).astype(np.int64)).astype(float) for part in gaps]
    transform = [np.exp(-decay / unit * trace["gap"]).mean() for decay in _DECAYS]
    loss = _Targets(ScaleLoss.from_series(gaps), ScaleLoss.from_series(counts), _Bursts.from_gaps(gaps), transform)

    starts = _starts(job, None if states is None else count("states", states, 1, 64), unit)
    report, trials = job.stage("starting points"), []
    for done, start in enumerate(starts, 1):
        trials.append(minimise(start, loss, steps=_TRIAL_STEPS, rate=0.15))
        report(done / len(starts))
    chain = minimise(least_loss(loss, trials), loss, steps=_STEPS, rate=0.08, progress=job.stage("time scales"))

    chain = _in_unit(chain, MarkovArrivals(chain).rate() * unit)
    chain.check()
    others = [trace[name] for name in trace.channels if name != "gap"]
    return arrivals_of(chain, tables(others) if others else (), trace.channels)


def _starts(job: Job, states: int | None, unit: float) -> list[ArrivalChain]:
    if (init := job.init) is not None:
        if not isinstance(init, MarkovArrivals) or states not in (None, len(init.chain.silent)):
            raise InputError(f"a fit of mmpp starts only from an MMPP with as many states, not from: {init.summary()}")
        return [_in_unit(init.chain, 1 / unit)]
    states = states or (16 if len(job.trace) >= _LONG_TRACE else 8)
    rng = np.random.default_rng(job.seed)
    return [_nested_switches(states, len(job.trace), rng) for _ in range(_STARTS)]


def _nested_switches(states: int, events: int, rng: np.random.Generator) -> ArrivalChain:
    """Each bit of a state's number is a switch with a time scale of its own, which raises or lowers the rate."""
    bits = max(1, (states - 1).bit_length())
    settings = (np.arange(states)[:, None] >> np.arange(bits)) & 1
    times = np.log(max(events / 10, 8)) * (np.arange(bits) + rng.uniform(0.1, 0.9, bits)) / bits
    flipped = settings[:, None] != settings
    silent = -np.max(flipped * times, axis=-1) - 2 * (flipped.sum(axis=-1) - 1) - 1
    strengths = rng.uniform(0.8, 2.5) * 0.6 ** np.arange(bits)
    return ArrivalChain(silent + rng.normal(0, 0.3, silent.shape), (settings - 0.5) @ strengths)


def _in_unit(chain: ArrivalChain, divisor: Array | float) -> ArrivalChain:
    return jax.tree.map(lambda logs: logs - jnp.log(divisor), chain)
