"""An acyclic phase-type law, whose elementary series the Gaussian chooses among."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special
from jaxtyping import Array, ArrayLike, Float, Int

from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import count, numbers, parameter, require
from jtraffic.engine.xla.lookup import locate_among, locate_on_grid, take
from jtraffic.errors import InputError
from jtraffic.marginals import phase_fits
from jtraffic.marginals.base import Marginal
from jtraffic.marginals.discrete import feeling_steps, step_means, within_cells
from jtraffic.marginals.hermite import CELLS, EDGES, WIDTH

MAX_PHASES = 4096
_ROW = CELLS + 1


class _Plan(NamedTuple):
    """The series in the order of their means."""

    edges: Float[Array, " series-1"]
    means: Float[Array, " series"]
    scales: Float[Array, "stages series"]
    rows: Int[Array, "stages series"]
    quantiles: Float[Array, " _"]


class PhaseType(Marginal):
    """A mixture of series, each a sum of exponential phases. A larger Gaussian chooses a series of larger mean.

    Series s has the probability softmax(logits)[s]. Its stage n is `phases[s][n]` phases in a row, each with the mean
    exp(log_scales[s, n]). A series of no phases is an atom at zero. The time within a series is drawn independently,
    so correlations cannot pass the share of the variance that lies between the series.

    Build one with `from_sample`, `from_moments` or `from_matrix`.

    A sample costs one random number for each different rate in its series, however many phases it has.

    Args:
        logits: One for each series.
        log_scales: For each series and stage, the logarithm of a phase's mean, in the channel's unit.
        phases: For each series and stage, the number of phases.
    """

    logits: Float[Array, " series"] = parameter()
    log_scales: Float[Array, "series stages"] = parameter()
    phases: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def from_sample(cls, sample: Any, *, series: int = 16, phases: int = 1024) -> "PhaseType":
        """A hyper-Erlang law by EM, which keeps the mean. Zeros become an atom besides.

        Args:
            sample: Values of the channel.
            series: The most Erlang series, up to 64.
            phases: The most phases in all.

        Raises:
            InputError: If a value is negative, or a bound is out of range.
        """
        sample = np.asarray(numbers("the sample", sample))
        require(len(sample) and sample.min() >= 0, "a phase-type law needs a sample with no negative value")
        limits = count("series", series, 1, 64), count("phases", phases, 1, MAX_PHASES)
        return cls._of(phase_fits.by_em(sample, *limits))

    @classmethod
    def from_moments(cls, moments: Any) -> "PhaseType":
        """A hyper-Erlang law of the least common order with exactly these moments.

        Args:
            moments: E[Z], E[Z²] and so on: one to seven of them.

        Raises:
            InputError: If no such law is found.
        """
        moments = np.asarray(numbers("moments", moments))
        require(1 <= len(moments) <= 7 and moments.min() > 0, f"give 1 to 7 positive moments, not {moments.tolist()}")
        return cls._of(phase_fits.by_moments(moments, MAX_PHASES))

    @classmethod
    def from_matrix(cls, pi: Any, d0: Any) -> "PhaseType":
        """The time to absorption of an acyclic Markov chain.

        Args:
            pi: The start probabilities. What they lack of 1 is an atom at zero.
            d0: The generator, with its states in any order.

        Raises:
            InputError: If the shapes differ, or the chain has a cycle or over 256 series.
        """
        pi = np.asarray(numbers("pi", pi))
        try:
            d0 = np.asarray(d0, np.float64)
        except (TypeError, ValueError):
            raise InputError(f"D0 must be a square matrix of numbers, not {d0!r}") from None
        fits = 0 < len(pi) <= MAX_PHASES and d0.shape == (len(pi),) * 2 and np.isfinite(d0).all()
        require(fits, f"pi has {len(pi)} entries, so D0 must be finite and {len(pi)} by {len(pi)}, not {d0.shape}")
        return cls._of(phase_fits.by_paths(pi, d0))

    @classmethod
    def _of(cls, mixture: phase_fits.Mixture) -> "PhaseType":
        mixture = sorted(mixture, key=lambda entry: sum(phases * scale for phases, scale in entry[1]))
        stages = max(1, *(len(series) for _, series in mixture))
        padded = np.array([[*series, *[(0, 1.0)] * (stages - len(series))] for _, series in mixture])
        phases = tuple(map(tuple, padded[..., 0].astype(int).tolist()))
        return cls(np.log([chance for chance, _ in mixture]), np.log(padded[..., 1]), phases)

    def matrix(self) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n n"]]:
        """A pair (π, D0) of this law, with the series side by side."""
        chains = [(chance, rates) for chance, rates in self._chains() if len(rates)] or [(0.0, np.ones(1))]
        pi = np.concatenate([chance * np.eye(1, len(rates))[0] for chance, rates in chains])
        return pi, scipy.linalg.block_diag(*(_generator(rates) for _, rates in chains))

    def moment(self, power: int) -> Float[Array, ""]:
        """E[Z^power]."""
        return jnp.sum(jax.nn.softmax(self.logits) * self._moments(count("power", power, 0, 32)))

    def cdf(self, value: ArrayLike) -> Float[np.ndarray, "..."]:
        """P(Z ≤ value). In float64, as are `sf` and `pdf`."""
        return 1 - self.sf(value)

    def sf(self, value: ArrayLike) -> Float[np.ndarray, "..."]:
        """P(Z > value) = π·exp(D0·value)·1."""
        return self._mix(value, lambda rates, occupied: occupied.sum(axis=-1), 1)

    def pdf(self, value: ArrayLike) -> Float[np.ndarray, "..."]:
        """The density, which leaves out an atom at zero."""
        return self._mix(value, lambda rates, occupied: occupied[..., -1] * rates[-1], 0)

    def prepare(self) -> _Plan:
        order, edges = self._ranking()
        phases = np.array(self.phases)
        distinct, place = np.unique(np.maximum(phases, 1), return_inverse=True)
        quantiles = jnp.asarray(erlang_quantiles(distinct.tolist()), self.logits.dtype)
        scales, rows = jnp.exp(self.log_scales) * (phases > 0), jnp.asarray(place.reshape(phases.shape), jnp.int32)
        return _Plan(edges, self._moments(1)[order], scales[order].T, rows[order].T, quantiles)

    def sample(self, plan: _Plan, gaussian: Float[Array, " steps"], noise: Noise) -> Float[Array, " steps"]:
        series, total = locate_among(plan.edges, gaussian), jnp.zeros_like(gaussian)
        for stage, phases in enumerate(zip(*self.phases, strict=True)):
            if max(phases) <= 1:
                time = -jnp.log(noise.fork(stage).uniform(len(gaussian))[:, 0])
            else:
                row = take(plan.rows[stage], series)
                time = inverted(plan.quantiles, row, noise.fork(stage).normal(len(gaussian))[:, 0])
            total += time * take(plan.scales[stage], series)
        return feeling_steps(total, plan.edges, plan.means, gaussian)

    def cell_means(self, power: int = 1) -> Float[Array, " cells"]:
        order, edges = self._ranking()
        return step_means(edges, self._moments(power)[order])

    def scatter(self) -> Float[Array, ""]:
        order, edges = self._ranking()
        within_series = jnp.sum(jax.nn.softmax(self.logits) * self._power_sums(2))
        return within_series + within_cells(edges, self._moments(1)[order])

    def check(self) -> None:
        phases = np.array(self.phases)
        fits = phases.ndim == 2 and phases.shape == self.log_scales.shape and self.logits.shape == phases.shape[:1]
        require(fits and phases.size, "a phase-type law needs a logit for each series and a scale for each stage")
        valid = phases.dtype.kind == "i" and phases.min() >= 0 and phases.max() <= MAX_PHASES
        require(valid, f"a stage has a whole number of phases, from 0 to {MAX_PHASES}")
        small = max(*phases.shape, len(np.unique(phases))) <= phase_fits.MAX_SERIES + 1
        require(small, f"a phase-type law has at most {phase_fits.MAX_SERIES} series, and as many stages in each")

    def _ranking(self) -> tuple[Int[Array, " series"], Float[Array, " series-1"]]:
        """The series by mean, and the scores between them. Sorting here keeps the law valid after any step."""
        order = jnp.argsort(self._power_sums(1))
        chances = jax.nn.softmax(self.logits)[order]
        under, over = jnp.cumsum(chances)[:-1], jnp.cumsum(chances[::-1])[::-1][1:]
        scores = jax.scipy.special.ndtri(jnp.maximum(jnp.where(under < over, under, over), 1e-20))
        return order, jnp.where(under < over, scores, -scores)

    def _power_sums(self, power: int) -> Float[Array, " series"]:
        """The sum over a series' phases of a power of their means. Times (power - 1)!, it is that cumulant."""
        return jnp.sum(np.array(self.phases, self.logits.dtype) * jnp.exp(power * self.log_scales), axis=1)

    def _moments(self, power: int) -> Float[Array, " series"]:
        reduced = [jnp.ones_like(self.logits)]  # E[Z^n] / n!, by Newton's identities
        for n in range(1, power + 1):
            reduced.append(jnp.stack([self._power_sums(j) * reduced[n - j] for j in range(1, n + 1)]).mean(axis=0))
        return float(math.factorial(power)) * reduced[power]

    def _chains(self) -> Iterator[tuple[float, Float[np.ndarray, " phases"]]]:
        chances = scipy.special.softmax(np.asarray(self.logits, np.float64))
        for chance, rates, phases in zip(chances, np.exp(-np.float64(self.log_scales)), self.phases, strict=True):
            yield chance, np.repeat(rates, phases)

    def _mix(self, value: ArrayLike, figure: Callable[..., np.ndarray], below_zero: float) -> np.ndarray:
        """The mean over the series of a figure of their rates and of the chance of being in each phase at `value`."""
        value = np.asarray(value, np.float64)
        total = np.zeros(value.size)
        for chance, rates in self._chains():
            for part in np.array_split(np.arange(value.size), 1 + value.size * len(rates) // 2**17):
                if len(rates) and len(part):
                    total[part] += chance * figure(rates, _occupied(rates, np.nan_to_num(value.ravel()[part])))
        return np.where(value < 0, below_zero, np.where(np.isnan(value), np.nan, total.reshape(value.shape)))


def _generator(rates: Float[np.ndarray, " phases"]) -> Float[np.ndarray, "phases phases"]:
    return np.diag(-rates) + np.diag(rates[:-1], 1)


def _occupied(rates: Float[np.ndarray, " phases"], times: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n phases"]:
    times = np.clip(times, 0, 1e3 * np.sum(1 / rates))[:, None]
    if np.ptp(rates) > 0:
        return scipy.linalg.expm(times[..., None] * _generator(rates))[:, 0]
    passed, mean = np.arange(len(rates)), times * rates[0]
    return np.exp(scipy.special.xlogy(passed, mean) - mean - scipy.special.gammaln(passed + 1))


@functools.lru_cache(maxsize=256)
def _row(phases: int) -> Float[np.ndarray, " row"]:
    tails = scipy.special.ndtr(-abs(EDGES))
    return np.where(EDGES < 0, scipy.special.gammaincinv(phases, tails), scipy.special.gammainccinv(phases, tails))


def erlang_quantiles(phases: list[int]) -> Float[np.ndarray, " rows*row"]:
    """End to end, the quantiles of each Erlang law of rate 1 at the edges of the Gaussian's grid."""
    return np.concatenate([_row(count) for count in phases])


def inverted(rows: Float[Array, " rows*row"], row: Int[Array, "..."], gaussian: Float[Array, "..."]) -> Array:
    """Erlang variates, at one random number each, however many phases they have.

    They lie on straight lines between the quantiles, which are so close that the law is right to about 1e-7.
    """
    cell, beyond = locate_on_grid(gaussian, WIDTH, -CELLS / 2, CELLS / 2 - 1)
    below, above = take(rows, row * _ROW + cell), take(rows, row * _ROW + cell + 1)
    return below + (above - below) * beyond
