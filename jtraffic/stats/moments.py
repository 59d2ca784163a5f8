"""Joint moments of data. NumPy arrays stay in NumPy, and JAX arrays in JAX."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jtraffic.engine.parameters import require

Order = tuple[int, int, int]
"""(k, l, h), which stands for E[Z[t]^k · Z[t+h]^l]."""

MAX_POWER = 8


def moment_orders(given: Iterable[Order] | Any) -> tuple[Order, ...]:
    """A user's list of (k, l, h)."""
    try:
        array = np.array(list(given))
    except (TypeError, ValueError):
        array = np.zeros(0)
    valid = array.ndim == 2 and array.shape[1] == 3 and array.dtype.kind in "iu"
    require(valid, f"joint moments are named by whole (k, l, h), as in [(1, 1, 1), (2, 2, 1)], not by {given!r}")
    valid = array.min() >= 0 and array[:, :2].max() <= MAX_POWER and array.max() < 2**31
    require(valid, f"in (k, l, h) the powers run from 0 to {MAX_POWER} and the lag from 0 up, unlike {array.tolist()}")
    return tuple((first, second, lag) for first, second, lag in array.tolist())


def joint_moments(
    values: Float[np.ndarray | Array, "... length"], orders: Iterable[Order]
) -> Float[np.ndarray | Array, "... orders"]:
    """For each (k, l, h), the mean over t of values[t]^k · values[t+h]^l. Leading axes are a batch.

    Args:
        values: A NumPy or JAX array, with time last.
        orders: Each (k, l, h), in whole numbers.

    Returns:
        An array with a last axis for the orders.

    Raises:
        InputError: If a lag is not under the length.
    """
    orders = moment_orders(orders)
    values = values if hasattr(values, "__array_namespace__") else np.asarray(values, float)
    xp, length, lag = values.__array_namespace__(), values.shape[-1] if values.ndim else 0, max(o[2] for o in orders)
    require(lag < length, f"the lag {lag} needs more than the {length} values along the last axis")
    values = values * 1.0  # powers of integers overflow
    powers = {power: values**power for power in {power for order in orders for power in order[:2]}}
    means = [xp.mean(powers[k][..., : length - h] * powers[m][..., h:], axis=-1) for k, m, h in orders]
    return xp.stack(means, axis=-1)
