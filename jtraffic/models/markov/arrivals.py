"""Markov-modulated Poisson processes, and Markovian arrival processes in general, with exact event times.

With Q = D0 + D1, π·Q = 0, M = (-D0)⁻¹ and P = M·D1, the rate is λ = π·D1·1, and an event leaves the chain in the law φ
= π·D1 / λ. Then E[gap^n] = n!·φ·M^n·1, and E[gap_0·gap_h] = φ·M·P^h·M·1.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jtraffic.engine.control import loops
from jtraffic.engine.noise import GRANULE, Noise
from jtraffic.engine.parameters import count, is_traced, numbers, require
from jtraffic.engine.process import Columns, at_whole_lags, to_correlation
from jtraffic.engine.xla.lookup import take
from jtraffic.errors import InputError
from jtraffic.filtering.events import Events
from jtraffic.marginals.base import Marginal, expansions, variances, why_no_density
from jtraffic.models.base import Model
from jtraffic.models.counting import with_slope_of
from jtraffic.models.markov import sojourns
from jtraffic.models.markov.chain import ArrivalChain, InChain
from jtraffic.models.markov.counts import MarkovCounts
from jtraffic.models.stochastic_matrix import Square, draw_state
from jtraffic.models.wrappers.base import Annotation, Continued, unwrap
from jtraffic.models.wrappers.slotted import Slotted

_EVENTS = 4 * GRANULE


class Plan(NamedTuple):
    walk: Any  # what `_gaps` reads
    flow: Float[Array, " states"]
    marks: list[Any]


class MarkovArrivals(Model):
    """Gaps between the events of a Markov chain. Every other channel is drawn independently from one of the `marks`.

    The classic model of bursts, and the one that queueing theory can solve. Its memory ends at its slowest switch,
    and its gaps are never more regular than a Poisson process's unless it is a general MAP.
    """

    chain: ArrivalChain
    marks: tuple[Marginal, ...] = eqx.field(converter=tuple, default=())
    channels: tuple[str, ...] = eqx.field(static=True, converter=tuple, default=("gap",))

    def __check_init__(self) -> None:
        matched = "gap" in self.channels and len(self.channels) == len(self.marks) + 1
        require(matched, f"channels {self.channels} must be gap, and one for each of the {len(self.marks)} marks")

    @property
    def granule(self) -> int:
        return _EVENTS

    def prepare(self, steps: int) -> Plan:
        return Plan(self._walk(), self.chain.flow(), [mark.prepare() for mark in self.marks])

    def _walk(self) -> Any:
        return self.chain.walk(self_loops=True)

    def _gaps(self, walk: Any, state: Array, noise: Noise) -> tuple[Array, Float[Array, " granule"]]:
        """Walk in batches of moves until enough were events. Streams of a tile then seldom wait for each other."""

        def move(now: Any, uniform: Array) -> tuple[Any, Any]:
            state, events = now
            following, is_event = walk.move(state, uniform)
            return (jnp.where(events < _EVENTS, following, state), events + is_event), now

        def batch(carry: Any) -> Any:
            state, events, number, gaps = carry
            choices, waits = noise.fork(number).uniform(GRANULE, 2).reshape(2, GRANULE)
            (state, events), (states, owners) = loops.fine_scan(move, (state, events), choices)
            holding = -jnp.log(waits) * take(walk.holding, states)
            return state, events, number + 1, gaps.at[owners].add(holding, mode="drop", wrap_negative_indices=False)

        def unfinished(carry: Any) -> Array:
            return (carry[1] < _EVENTS) & jnp.isfinite(carry[3][0])  # a parameter that is NaN must not hang the walk

        start = state, jnp.int32(0), jnp.uint32(0), jnp.zeros(_EVENTS, walk.holding.dtype)
        state, _, _, gaps = loops.while_loop(unfinished, batch, start)
        return state, gaps

    def start(self, plan: Plan, noise: Noise) -> Int[Array, ""]:
        return draw_state(plan.flow / plan.flow.sum(), noise.uniform(1)[0, 0])

    def advance(self, plan: Plan, state: Array, noise: Noise, steps: int) -> tuple[Array, Columns]:
        def granule(state: Array, first: Array) -> tuple[Array, Array]:
            return self._gaps(plan.walk, state, noise.fork(0).after(first))

        state, gaps = loops.scan(granule, state, jnp.arange(0, steps, self.granule, dtype=jnp.uint32))
        columns = [
            mark.sample(table, noise.fork(2 * index + 1).normal(steps)[:, 0], noise.fork(2 * index + 2))
            for index, (mark, table) in enumerate(zip(self.marks, plan.marks, strict=True))
        ]
        columns.insert(self.channels.index("gap"), with_slope_of(gaps.ravel(), 1 / plan.flow.sum()))
        return state, tuple(columns)

    def why_no_filter(self, density: bool) -> str | None:
        return why_no_density(self.marks if density else ())

    def prior(self) -> Float[Array, " states"]:
        return self.chain.flow() / self.rate()

    def observe(self, belief: Array, events: Events) -> tuple[Array, Float[Array, " rows"]]:
        channels = list(zip(events.values.T, events.log_slopes.T, strict=True))
        gaps, log_slopes = channels.pop(self.channels.index("gap"))
        marks = sum(mark.scores(*seen).log_density() for mark, seen in zip(self.marks, channels, strict=True))
        return self.chain.forward(belief, gaps, events.is_real, log_slopes + marks)

    def given(self, belief: Array) -> Model:
        return Continued(self, InChain.of(belief))

    def matrices(self) -> tuple[Square, Square]:
        """D0 and D1, as BuTools and KPC-Toolbox write them."""
        return self.chain.matrices()

    @jax.jit
    def stationary(self) -> Float[Array, " states"]:
        """The share of time spent in each state."""
        return self.chain.in_time()

    @jax.jit
    def rate(self) -> Float[Array, ""]:
        """Events a second."""
        return self.chain.flow().sum()

    def gap_moments(self, order: int) -> Float[Array, " order"]:
        """E[gap], E[gap²] and so on."""
        return self.chain.gap_moments(count("order", order, 1, 20))

    def dispersion(self, times: Any) -> Float[Array, " times"]:
        """The index of dispersion: the variance over the mean of the number of events in each of these seconds."""
        times = numbers("times", times)
        require(is_traced(times) or np.all(times > 0), f"times must be positive: {times}")
        return self._count_variances(times) / (self.rate() * times)

    @jax.jit
    def _count_variances(self, times: Array) -> Array:
        return jax.vmap(lambda time: self.chain.count_covariance(time, np.zeros(1, np.int32))[0])(times)

    def counts(self, slot: float) -> Slotted:
        """The model of the number of events in each slot of this many seconds."""
        counts = MarkovCounts(self.chain, slot)
        counts.check()
        return Slotted(counts, slot)

    @jax.jit
    def mean(self) -> Float[Array, " channels"]:
        return self._with_gap(1 / self.rate(), expansions(self.marks).mean if self.marks else jnp.zeros(0))

    @jax.jit
    def variance(self) -> Float[Array, " channels"]:
        of_marks = variances(self.marks, expansions(self.marks)) if self.marks else jnp.zeros(0)
        return self._with_gap(self.chain.gap_covariance(np.zeros(1, np.int32))[0], of_marks)

    @at_whole_lags
    def correlation(self, lags: Any) -> Float[Array, "lags channels channels"]:
        covariance = self.chain.gap_covariance(jnp.append(lags, 0))
        is_gap = np.array(self.channels) == "gap"
        return to_correlation(covariance[:-1, None, None] * np.diag(is_gap), covariance[-1] * is_gap, lags)

    def _with_gap(self, of_gap: Array, of_marks: Array) -> Array:
        return jnp.insert(of_marks.astype(of_gap.dtype), self.channels.index("gap"), of_gap)

    def summary(self) -> str:
        others = ", ".join(name for name in self.channels if name != "gap")
        kind = "MMPP" if self.chain.events.ndim == 1 else "MAP"
        arrivals = f"{kind} with {len(self.chain.silent)} states" if len(self.chain.silent) > 1 else "Poisson arrivals"
        return arrivals + (f"; independent {others}" if others else "")


class ModulatedPoisson(MarkovArrivals):
    """An MMPP, whose streams come from the faster algorithm of `sojourns`."""

    @property
    def granule(self) -> int:
        return sojourns.EVENTS

    def _walk(self) -> sojourns.Stays:
        return sojourns.Stays.of(self.chain)

    def _gaps(self, walk: sojourns.Stays, state: Array, noise: Noise) -> tuple[Array, Float[Array, " granule"]]:
        return sojourns.gaps(walk, state, noise)

    def check(self) -> None:
        require(self.chain.events.ndim == 1, "the events of an MMPP must leave its state as it is")
        super().check()


def arrivals_of(
    chain: ArrivalChain, marks: Sequence[Marginal] = (), channels: Sequence[str] = ("gap",)
) -> MarkovArrivals:
    """The model of a chain's events, of the fastest kind that serves it."""
    return (ModulatedPoisson if chain.events.ndim == 1 else MarkovArrivals)(chain, marks, channels)


def mmpp(*, rates: Any, switching: Any) -> MarkovArrivals:
    """A Markov-modulated Poisson process, with exact event times.

    Args:
        rates: Events a second in each state.
        switching: Entry [i][j] is the rate, a second, of changes from state i to j. The diagonal is zero, or minus the
            rest of its row.

    Returns:
        A model with the one channel `gap`.

    Raises:
        InputError: If a rate is negative, or some state cannot be reached from another.

    Example:
        >>> import jtraffic as jt
        >>> round(float(jt.mmpp(rates=[10, 100], switching=[[0, 0.5], [2, 0]]).rate()))
        28
    """
    rates, switching = numbers("rates", rates), _square("switching", switching)
    if not is_traced(switching):
        moves = switching - np.diag(np.diag(switching))
        require(np.all(moves >= 0), "switching has a negative rate off its diagonal")
        balanced = not np.diag(switching).any() or np.allclose(-np.diag(switching), moves.sum(axis=1), 1e-3, 0)
        require(balanced, "switching holds rates, not probabilities: its diagonal is 0, or minus the rest of the row")
    require(is_traced(rates) or np.all(rates >= 0), f"rates must not be negative: {rates}")
    return _checked(ArrivalChain.from_rates(switching, rates))


def poisson(rate: Any = 1.0) -> MarkovArrivals:
    """Independent arrivals, for when there is no trace yet. Real traffic is burstier.

    Args:
        rate: Events a second.

    Example:
        >>> import jtraffic as jt
        >>> round(float(jt.poisson(50).mean()[0]), 3)
        0.02
    """
    valid = np.shape(rate) == () and (is_traced(rate) or numbers("rate", rate)[0] > 0)
    require(valid, f"rate must be a positive number of events a second, not {rate!r}")
    return mmpp(rates=[rate], switching=[[0]])


def is_poisson(model: Model) -> bool:
    inner = unwrap(model, Annotation)
    return isinstance(inner, MarkovArrivals) and len(inner.chain.silent) == 1


def markov_arrivals(d0: Any, d1: Any) -> MarkovArrivals:
    """A general Markovian arrival process. Each row of `d0 + d1` sums to 0.

    Args:
        d0: The rates, a second, of the moves that are no events.
        d1: The rates of the moves that are events.

    Returns:
        A model with the one channel `gap`.

    Raises:
        InputError: If the matrices are not those of one connected chain.
    """
    d0, d1 = _square("d0", d0), _square("d1", d1)
    require(d0.shape == d1.shape, f"d0 and d1 must have one shape, not {d0.shape} and {d1.shape}")
    if not is_traced((d0, d1)):
        silent = d0 - np.diag(np.diag(d0))
        require(np.all([silent >= 0, d1 >= 0]), "only the diagonal of d0 may be negative; are the two swapped?")
        balanced = np.allclose(-np.diag(d0), (silent + d1).sum(axis=1), 1e-3, 0)
        require(balanced, f"each row of d0 + d1 must sum to 0, but they sum to {(d0 + d1).sum(axis=1)}")
    return _checked(ArrivalChain.from_rates(d0, d1))


def _checked(chain: ArrivalChain) -> MarkovArrivals:
    if not is_traced(chain):
        chain.check()
    return arrivals_of(chain)


def _square(name: str, given: Any) -> Any:
    try:
        matrix = jnp.asarray(given, float) if is_traced(given) else np.asarray(given, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a square matrix of numbers, not {given!r}") from None
    require(matrix.ndim == 2 and len(matrix) == len(matrix.T), f"{name} must be square, not of shape {matrix.shape}")
    require(is_traced(matrix) or np.isfinite(matrix).all(), f"{name} holds NaN or infinite values")
    return matrix
