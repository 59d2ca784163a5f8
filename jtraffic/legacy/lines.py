"""Functions made of straight lines, with gradients that are cheap on long arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from jtraffic.engine.parameters import einsum
from jtraffic.engine.promotion import standard_promotion
from jtraffic.engine.xla.lookup import locate_on_grid, take

KNOTS = np.linspace(-3.0, 3.0, 9)
"""Where a function of a Gaussian is given. It is flat beyond them."""

FINE, SPAN = 192, 6.0
"""The count and the reach of the nodes that stand for a Gaussian."""

_STEP = float(KNOTS[1] - KNOTS[0])


def on_nodes(values: Float[Array, "... knots"], count: int) -> Float[Array, "... count"]:
    """`through_knots` at the values that `nodes` gives."""
    hats = np.stack([np.interp(np.linspace(-SPAN, SPAN, count), KNOTS, hat) for hat in np.eye(len(KNOTS))])
    return einsum("...k,kn->...n", values, hats.astype(values.dtype))


@jax.custom_jvp
def through_knots(values: Float[Array, " knots"], gaussian: Array) -> Array:
    """Straight lines through the values at `KNOTS`, as a sum of ramps."""
    place = (gaussian - float(KNOTS[0])) / _STEP
    ramps = ((values[k + 1] - values[k]) * jnp.clip(place - k, 0, 1) for k in range(len(values) - 1))
    return sum(ramps, values[0])


@through_knots.defjvp
@standard_promotion
def _differentiate_ramps(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The knots act through one look-up in a finer table, so that their gradient is one scatter."""
    (values, gaussian), (moved, shift) = primals, tangents
    slope = jnp.zeros_like(gaussian)
    for k, knot in enumerate(KNOTS.tolist()):
        slope = jnp.where(gaussian > knot, (values[min(k + 1, len(values) - 1)] - values[k]) / _STEP, slope)
    node = jnp.clip((gaussian + SPAN) * ((FINE - 1) / (2 * SPAN)) + 0.5, 0, FINE - 1).astype(jnp.int32)
    return through_knots(values, gaussian), take(on_nodes(moved, FINE), node) + slope * shift


@jax.custom_jvp
def interpolate(values: Float[Array, " points"], place: Array) -> Array:
    """Straight lines through values at the places 0, 1, 2 and so on."""
    point, beyond = locate_on_grid(place, 1, 0, len(values) - 1.001)
    return take(values, point) + take(jnp.diff(values), point) * beyond


@interpolate.defjvp
@standard_promotion
def _differentiate(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """A piece moves as its middle does, which saves a scatter."""
    (values, place), (moved, shift) = primals, tangents
    point = jnp.clip(place, 0, len(values) - 1.001).astype(jnp.int32)
    return interpolate(values, place), take(moved[:-1] + moved[1:], point) / 2 + take(jnp.diff(values), point) * shift


def nodes(count: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Evenly spaced values of a standard Gaussian, and their probabilities."""
    values = np.linspace(-SPAN, SPAN, count)
    return jnp.asarray(values, dtype), jnp.asarray(scipy.special.softmax(-(values**2) / 2), dtype)
