"""TARMA's latent process: a mixing matrix G(B), and then an ARMA filter for each channel."""

from collections.abc import Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jtraffic.engine.control import loops
from jtraffic.engine.noise import GRANULE, Noise
from jtraffic.engine.parameters import count, einsum, parameter, require
from jtraffic.engine.process import Columns, whole_lags
from jtraffic.filtering.kalman import System
from jtraffic.latent import mixing
from jtraffic.latent.arma import MAX_ORDER, Arma
from jtraffic.latent.linear import Linear, StateSpace, lattice_chain

_DOUBLINGS = 32


class _Plan(NamedTuple):
    recurrences: Any
    taps: Float[Array, "lags columns noises"]
    drift: Float[Array, "columns order order"]
    gain: Float[Array, "columns order"]
    spread: Float[Array, "columns order chain"]


class _State(NamedTuple):
    filters: Float[Array, "columns 1 order"]
    recent: Float[Array, "noises lags-1"]


class Mixed(StateSpace):
    """Y_i = h_i * X_i, where X_i[t] = Σ taps[m, i, j]·W_j[t-m] and the W_j are independent white noises.

    Row i of `angles` and of `ladder` is the filter h_i, held as in `Arma`. Each column is scaled to unit variance, so
    any values are valid. While each X_i is white, the filters alone set the autocorrelations.

    Build one with `from_filters` or `from_correlation`.

    Args:
        angles: A row for each column's filter.
        ladder: A row for each column's filter.
        taps: The mixing matrix at each lag.
    """

    angles: Float[Array, "columns p"] = parameter()
    ladder: Float[Array, "columns q+1"] = parameter()
    taps: Float[Array, "lags columns noises"] = parameter()

    @classmethod
    def from_filters(cls, filters: Sequence[Arma], taps: Any = None) -> "Mixed":
        """The process with a given mixing matrix.

        Args:
            filters: An `Arma` for each channel.
            taps: G(B), of shape (lags, channels, noises), or a plain matrix for lag 0 alone. By default the columns are
                independent.

        Raises:
            InputError: If the filters are no list of `Arma`, or the taps do not suit them.
        """
        require(len(filters) and all(isinstance(one, Arma) for one in filters), "filters must be a list of jt.Arma")

        def stacked(rows: list[Array]) -> np.ndarray:
            return np.stack([np.pad(row, (0, max(map(len, rows)) - len(row))) for row in rows])

        taps = np.eye(len(filters)) if taps is None else np.asarray(taps, np.float64)
        angles, ladder = stacked([one.angles for one in filters]), stacked([one.ladder for one in filters])
        mixed = cls(angles, ladder, taps[None] if taps.ndim == 2 else taps)
        mixed.check()
        return mixed

    @classmethod
    def from_correlation(
        cls, filters: Sequence[Arma], target: Any, *, method: str = "lag0", lags: int = 10, whiten: bool = True
    ) -> "Mixed":
        """Find the G(B) that gives these cross-correlations. A target out of reach is scaled down, with a warning.

        For I channels and M lags, "lag0" needs I noises and filters that overlap enough; "cholesky" needs (2M + 1)·I
        noises and a valid correlation matrix over the window; "direct" needs 2M + 2 noises and `Σ|ρ| ≤ 1`.

        Args:
            filters: An `Arma` for each channel.
            target: Entry [h, i, j] is Corr(Y_i[t+h], Y_j[t]), for h from 0; or one matrix for lag 0.
            method: "lag0", "cholesky" or "direct" (two channels).
            lags: The steps that the last two mix each way.
            whiten: First undo what the filters do to the target.

        Raises:
            InputError: If the method is unknown, or the target does not suit the filters.
        """
        require(method in mixing.METHODS, f"the mixing is {method!r}; choose from {', '.join(mixing.METHODS)}")
        independent, target = cls.from_filters(filters), np.asarray(target, np.float64)
        target = target[None] if target.ndim == 2 else target
        fits = target.shape[1:] == (len(filters),) * 2 and len(target) and np.all(abs(target) <= 1 + 1e-6)
        require(fits, f"the target must hold correlations, in the shape (lags, {len(filters)}, {len(filters)})")
        lags = 0 if method == "lag0" else count("lags", lags, 0, mixing.MAX_LAGS)
        if whiten and lags:
            target = mixing.whitened(target, [one.coefficients() for one in filters], independent._signs(), lags)
        elif whiten:
            overlap = np.asarray(independent._shared(np.zeros(1, np.int32)), np.float64)
            target = target[:1] / np.where(abs(overlap) > 1e-6, overlap, 1e-6)
        target = np.concatenate([target, np.zeros((lags, *target.shape[1:]))])[: lags + 1]
        return cls.from_filters(filters, mixing.METHODS[method](target))

    @property
    def filters(self) -> tuple[Arma, ...]:
        return tuple(Arma(angles, ladder) for angles, ladder in zip(self.angles, self.ladder, strict=True))

    @property
    def width(self) -> int:
        return len(self.ladder)

    @property
    def noises(self) -> int:
        return self.taps.shape[2]

    def state_space(self) -> System:
        """The state is each filter's, and then each noise's recent values, the latest last."""
        plan = self.prepare(GRANULE)
        (lags, columns, noises), order = plan.taps.shape, plan.gain.shape[1]
        filters, kept = columns * order, noises * (lags - 1)
        from_recent = einsum("ia,mij->iajm", plan.gain, plan.taps[:0:-1]).reshape(filters, kept)
        shift = np.kron(np.eye(noises), np.eye(lags - 1, k=1)) - np.eye(kept)
        drift = block_diag(*plan.drift, jnp.asarray(shift, plan.gain.dtype)).at[:filters, filters:].set(from_recent)
        latest = np.kron(np.eye(noises), (np.arange(lags - 1) == lags - 2)[:, None]).astype(plan.gain.dtype)
        gain = jnp.concatenate([einsum("ia,ij->iaj", plan.gain, plan.taps[0]).reshape(filters, noises), latest])
        readout = jnp.pad(block_diag(*(one.readout[0] for one in self.filters)), ((0, 0), (0, kept)))
        shocks = einsum("aj,bj->ab", gain, gain)
        return System(drift, shocks, readout, _summed(shocks, drift, drift))

    def prepare(self, steps: int) -> _Plan:
        recurrences = jax.vmap(lambda *row: Arma(*row).prepare(steps))(self.angles, self.ladder)
        variance = jnp.diagonal(self._covariance(np.zeros(1, np.int32))[0])
        return _Plan(recurrences, self.taps * lax.rsqrt(variance)[:, None], *self._systems()[:3])

    def start(self, plan: _Plan, noise: Noise) -> _State:
        """Filtering and mixing commute. So draw each filter's state under each noise alone, and mix those."""
        lags, _, noises = plan.taps.shape
        white = noise.fork(0).normal(noises * plan.spread.shape[-1]).reshape(noises, -1)
        recent = noise.fork(1).normal(noises * lags).reshape(noises, lags)[:, 1:]

        def step(alone: Array, shock: Array) -> tuple[Array, Array]:
            alone = alone + einsum("iab,ijb->ija", plan.drift, alone) + plan.gain[:, None] * shock[:, None]
            return alone, alone

        first = einsum("iac,jc->ija", plan.spread, white)
        alone = jnp.concatenate([first[None], loops.scan(step, first, recent.T)[1]])
        return _State(einsum("mij,mija->ia", plan.taps[::-1], alone)[:, None], recent)

    def advance(self, plan: _Plan, state: _State, noise: Noise, steps: int) -> tuple[_State, Columns]:
        lags, _, noises = plan.taps.shape
        if lags == 1:
            fresh = [noise.fork(j).normal(steps)[:, 0] for j in range(noises)]
            mixed, recent = [sum(row[j] * fresh[j] for j in range(noises)) for row in plan.taps[0]], state.recent
        else:
            shocks = jnp.concatenate([state.recent, noise.normal(steps, noises).T], axis=1)
            kernel = plan.taps[::-1].transpose(1, 2, 0)
            mixed = list(lax.conv(shocks[None], kernel, (1,), "VALID", precision=lax.Precision.HIGHEST)[0])
            recent = shocks[:, steps:]
        recurrences = (jax.tree.map(itemgetter(i), plan.recurrences) for i in range(self.width))
        moved = [one.filter(state.filters[i], mixed[i]) for i, one in enumerate(recurrences)]
        return _State(jnp.stack([after for after, _ in moved]), recent), tuple(column for _, (column,) in moved)

    def correlation(self, lags: Any) -> Float[Array, "lags columns columns"]:
        lags = whole_lags(lags)
        covariance = self._covariance((np if isinstance(lags, np.ndarray) else jnp).append(lags, np.int32(0)))
        scale = lax.rsqrt(jnp.diagonal(covariance[-1]))
        return covariance[:-1] * scale[:, None] * scale

    def summary(self) -> str:
        lags, _, noises = self.taps.shape
        mixes = "at lag 0" if lags == 1 else f"over {lags} lags"
        return f"{self.filters[0].summary()} for each channel, after {noises} noises mixed {mixes}"

    def check(self) -> None:
        fits = self.angles.ndim == self.ladder.ndim == 2 and len(self.angles) == self.width > 0
        require(fits, "a mixed process needs a row of angles and a ladder for each channel")
        fits = self.taps.ndim == 3 and self.taps.shape[1] == self.width
        require(fits, f"the taps have shape {self.taps.shape}; expected (lags, {self.width}, noises)")
        require(self.taps.any(axis=(0, 2)).all() and self.ladder.any(axis=1).all(), "a channel has no input or output")
        order = self.width * max(self.angles.shape[1], self.ladder.shape[1])
        require(order <= MAX_ORDER, f"the filters have {order} states together, over the limit of {MAX_ORDER}")

    def _covariance(self, lags: Any) -> Float[Array, "lags columns columns"]:
        """The cross-correlation of the filters, convolved with that of the mixed noises."""
        reach = len(self.taps) - 1
        shifted = lags[:, None] - np.arange(-reach, reach + 1, dtype=np.int32)
        if isinstance(shifted, np.ndarray):
            distinct, place = np.unique(shifted, return_inverse=True)
        else:
            distinct, place = shifted.ravel(), np.arange(shifted.size)
        return _convolve(self.taps, self._shared(distinct), place.reshape(shifted.shape))

    def _shared(self, lags: Any) -> Float[Array, "lags columns columns"]:
        """The correlations that the filters would have if one noise drove them all."""
        return self._systems()[3].correlation(lags)

    def _signs(self) -> Float[np.ndarray, " columns"]:
        """The sign of each filter's first response, which the textbook form takes to be positive."""
        first = np.einsum("ia,ia->i", self._systems()[1][:, : self.ladder.shape[1]], self.ladder)
        return np.where(first < 0, -1.0, 1.0)

    @jax.jit
    def _systems(self) -> tuple[Array, Array, Array, "_Chain"]:
        """Each filter's drift and gain, its states in terms of those of a chain of all the filters, and that chain.

        The chain's states are white and span those of every filter. So they give the joint law of the filters with no
        factorisation, which would fail when two filters are alike.
        """
        order = max(self.angles.shape[1], self.ladder.shape[1])
        angles, ladder = (jnp.pad(rows, ((0, 0), (0, order - rows.shape[1]))) for rows in (self.angles, self.ladder))
        drift, gain = jax.vmap(lambda row: lattice_chain(row, [order]))(angles)
        long_drift, long_gain = lattice_chain(angles.ravel(), [order] * self.width)
        spread = _summed(gain[..., None] * long_gain, drift, long_drift)
        return drift, gain, spread, _Chain(long_drift, long_gain, einsum("ia,iac->ic", ladder, spread)[:, None])


class _Chain(Linear):
    drift: Float[Array, "order order"]
    gain: Float[Array, " order"]
    weights: Float[Array, "columns 1 order"]

    def system(self) -> tuple[Array, Array]:
        return self.drift, self.gain

    def summary(self) -> str:
        return "a chain of lattices"


def _summed(shocks: Array, left: Array, right: Array) -> Array:
    """The covariance that all past shocks leave between the states of two systems with these drifts."""

    def double(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], None]:
        """From the covariance that n steps of shocks leave, and the drifts over them, to those of 2n steps."""
        total, left, right = carry
        later = total + einsum("...ab,...bc->...ac", left, total)
        total += later + einsum("...ac,dc->...ad", later, right)
        left, right = (2 * drift + einsum("...ab,...bc->...ac", drift, drift) for drift in (left, right))
        return (total, left, right), None

    return loops.scan(double, (shocks, left, right), length=_DOUBLINGS)[0][0]


@jax.jit
def _convolve(taps: Array, shared: Array, place: Array) -> Array:
    reach, rows = len(taps) - 1, taps.transpose(1, 2, 0)
    of_noises = lax.conv_general_dilated(rows, rows, (1,), [(reach, reach)], precision=lax.Precision.HIGHEST)
    return jnp.sum(shared[place] * of_noises.transpose(2, 0, 1), axis=1)
