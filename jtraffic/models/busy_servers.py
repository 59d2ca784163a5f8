"""Count the busy servers of an M/G/∞ queue with about eleven random numbers a slot, whatever the arrival rate.

A long service need not be timed to the slot when it is drawn. Time is cut into spans of 1, 2, 4 and up to `BLOCK`
slots, and a customer of one *level* arrives anywhere in a span of that width, and leaves anywhere in a span a few
later. So a level needs one Poisson count for each span and each of its few *delays*. The arrivals of a span, and its
departures, are then shared between its halves by fair coins, together with those of all wider levels. Services that
outlast the widest level first wait in the geometric classes of `service`, which take one step a block.

Arrivals are exactly Poisson, and so is the number of busy servers. The levels' rates come from the service law's
covariances, as `_shares` explains. A correlation moves by up to about 0.003 with the slot's place in its spans, and
its mean over those places is within 0.0002 of the law's.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jtraffic.engine.control import loops
from jtraffic.engine.control.recurrence import running_count
from jtraffic.engine.noise import Noise
from jtraffic.engine.xla.fusion import stored
from jtraffic.models.counting import PoissonLaw, binomial, heads, poisson
from jtraffic.models.service import DECAYS

BLOCK = 256

_SHORTEST = 3  # spans of delay. The error of a covariance falls with its square, and the work grows in proportion.
_LONGEST = 2 * _SHORTEST - 1
_WIDTHS = 2 ** np.arange(BLOCK.bit_length())
_DELAYS = [np.arange(_SHORTEST if width > 1 else 1, _LONGEST + 1) for width in _WIDTHS]
_SIZES = np.array([len(delays) for delays in _DELAYS])
_KNOT_WIDTHS = np.repeat(_WIDTHS, _SIZES)
_KNOT_DELAYS = np.concatenate(_DELAYS)
_LEAVING = -np.expm1(-DECAYS * BLOCK)


class Rates(NamedTuple):
    """Mean arrivals: in a span, for each delay of each level; and in a block, for each geometric class.

    The laws hold the same means, laid out for `_counts`. In `wider` the level that has n spans in a block takes the
    columns from n to 2n, so that one draw serves them all.
    """

    timed: Float[Array, " knots"]
    waiting: Float[Array, " classes"]
    narrowest: PoissonLaw
    wider: PoissonLaw
    joining: PoissonLaw

    @classmethod
    def of(cls, arrivals: Float[Array, " classes"]) -> "Rates":
        """From the arrivals a slot in each class of a service law that has no head."""
        timed, waiting = (jnp.asarray(shares, arrivals.dtype) for shares in _shares())
        timed, waiting = jnp.maximum(jnp.sum(timed * arrivals[None], axis=1), 0), waiting * arrivals
        laws, delays = PoissonLaw.of(jnp.append(timed, waiting)), np.arange(_SHORTEST)[:, None]
        levels = np.append(0, np.repeat(np.arange(len(_WIDTHS) - 1), BLOCK // _WIDTHS[1:])[::-1])
        wider = _LONGEST + _SHORTEST * levels + delays
        places = np.arange(_LONGEST)[:, None], wider, len(timed) + np.arange(len(waiting))[None]
        return cls(timed, waiting, *(PoissonLaw._make(field[..., own[None]] for field in laws) for own in places))


class Servers(NamedTuple):
    """`recent` has the counts of the latest spans, for each delay of each level."""

    busy: Float[Array, ""]
    recent: Float[Array, "knots longest"]
    waiting: Float[Array, " classes"]


def in_equilibrium(rates: Rates, noise: Noise) -> Servers:
    recent = jnp.repeat(rates.timed.at[-1].add(rates.waiting.sum()), _LONGEST)
    means = jnp.append(recent, rates.waiting / _LEAVING.astype(recent.dtype))
    recent, waiting = jnp.split(poisson(noise.uniform(len(means))[:, 0], means), [len(recent)])
    recent, staying = recent.reshape(-1, _LONGEST), np.arange(_LONGEST, 0, -1) <= _KNOT_DELAYS[:, None]
    return Servers(jnp.where(staying, recent, 0).sum() + waiting.sum(), recent, waiting)


def advance(rates: Rates, before: Servers, noise: Noise, steps: int) -> tuple[Servers, Float[Array, " steps"]]:
    """The busy servers in each slot of some whole blocks."""
    blocks = steps // BLOCK
    waiting, joined, released = _wait(rates.joining, before.waiting, noise.fork(0), blocks)
    levels, earlier = _counts(rates, noise.fork(1), blocks), jnp.split(before.recent, np.cumsum(_SIZES)[:-1])
    uniform = _uniforms(noise.fork(2), blocks, 2)
    moves, recent = jnp.stack([joined - released, jnp.zeros_like(joined)]), list[Array]()
    for width, delays, counts, past in reversed(list(zip(_WIDTHS, _DELAYS, levels, earlier, strict=True))):
        if width == BLOCK:  # those who stop waiting still have the longest delay ahead of them
            counts = counts.at[-1].add(released)
        else:
            spans = BLOCK // (2 * width)
            moves = _halved(moves, _in_rows(uniform[..., spans : 2 * spans]))
        history = stored(lambda *parts: jnp.concatenate(parts, axis=1), past, counts)
        moves = stored(functools.partial(_with_level, delays), moves, history)
        recent.insert(0, history[:, -_LONGEST:])
    busy = before.busy + running_count(moves[0] - moves[1])
    return Servers(busy[-1], jnp.concatenate(recent), waiting), busy


def _wait(law: PoissonLaw, waiting: Array, noise: Noise, blocks: int) -> tuple[Array, Array, Array]:
    """Step the geometric classes. Return their last counts, and how many join and leave them in each block."""
    firsts = np.arange(blocks, dtype=np.uint32) * BLOCK
    uniform = jax.vmap(lambda first: noise.after(first).uniform(len(waiting), 2).reshape(2, -1))(firsts)

    def block(waiting: Array, drawn: tuple[Array, Array]) -> tuple[Array, Array]:
        leaving = stored(lambda: binomial(drawn[1], waiting, _LEAVING.astype(waiting.dtype)))
        return waiting + drawn[0] - leaving, leaving

    joining = law.draw(uniform[:, :1])[:, 0]
    waiting, leaving = loops.scan(block, waiting, (joining, uniform[:, 1]))
    return waiting, joining.sum(axis=1), leaving.sum(axis=1)


def _counts(rates: Rates, noise: Noise, blocks: int) -> list[Float[Array, "delays spans"]]:
    """The arrivals of each level."""
    narrowest = rates.narrowest.draw(_uniforms(noise.fork(0), blocks, _LONGEST))
    wider = rates.wider.draw(_uniforms(noise.fork(1), blocks, _SHORTEST))
    return [_in_rows(narrowest), *(_in_rows(wider[..., spans : 2 * spans]) for spans in BLOCK // _WIDTHS[1:])]


def _uniforms(noise: Noise, blocks: int, rows: int) -> Float[Array, "blocks rows block"]:
    return stored(lambda: noise.uniform(blocks * BLOCK, rows)).reshape(blocks, rows, BLOCK)


def _in_rows(array: Float[Array, "blocks rows spans"]) -> Float[Array, "rows blocks*spans"]:
    return array.swapaxes(0, 1).reshape(array.shape[1], -1)


def _with_level(delays: np.ndarray, moves: Float[Array, "2 spans"], history: Array) -> Float[Array, "2 spans"]:
    """Add a level's arrivals and its departures to the two rows of `moves`."""
    arrivals = functools.reduce(jnp.add, history[:, _LONGEST:])
    departures = functools.reduce(jnp.add, (row[_LONGEST - by : -by] for row, by in zip(history, delays, strict=True)))
    return moves + jnp.where(np.array([[True], [False]]), arrivals[None], departures[None])


def _halved(counts: Float[Array, "2 spans"], uniform: Array) -> Float[Array, "2 2*spans"]:
    first = heads(uniform, counts)
    return stored(lambda: jnp.stack([first, counts - first], axis=-1)).reshape(2, -1)


@functools.cache
def _shares() -> tuple[Float[np.ndarray, "knots classes"], Float[np.ndarray, " classes"]]:
    """What one arrival a slot, in each geometric class, adds to each of the `Rates`.

    The covariance at lag h is E[max(service - h, 0)], so its second difference is the law of service. The same holds
    at the uneven knots that the levels' delays make. Straight lines between knots, and the spread of times within
    spans, each add about width² / 12 times the curvature, so the covariances at the knots are first lowered by as much.
    """
    widths = np.concatenate([[1], _KNOT_WIDTHS, [BLOCK, BLOCK]])[:, None]
    lags = widths * np.concatenate([[0], _KNOT_DELAYS, [_LONGEST + 1, _LONGEST + 2]])[:, None]
    # Less the covariance at lag 0, which would swamp the differences of a slow class.
    lowering = np.log1p((widths**2 - 1) / 6 * DECAYS**2)
    covariances = np.expm1(-DECAYS * lags - lowering) / -np.expm1(-DECAYS)
    outlasting = -np.diff(covariances, axis=0) / np.diff(lags, axis=0)
    return -np.diff(outlasting[:-1], axis=0) * _KNOT_WIDTHS[:, None], outlasting[-2] * BLOCK
