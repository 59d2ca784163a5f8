"""Joint moments of one channel, as a loss."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jtraffic.engine.parameters import numbers, parameter, require
from jtraffic.fitting.losses.base import Loss
from jtraffic.models.wrappers.base import Annotation, unwrap
from jtraffic.stats.moments import Order, joint_moments, moment_orders
from jtraffic.trace import Trace


class JointMomentLoss(Loss):
    """The mean square of a model's relative errors in E[Z[t]^k · Z[t+h]^l], over a chosen set of (k, l, h).

    It works for every marginal of a `TransformedGaussian`. `target` is held in powers of `unit`.

    Build one with `from_targets` or `from_trace`.

    Args:
        orders: Each (k, l, h).
        channel: Its name, or None for the first.
        target: A moment for each order.
        unit: A typical value of the channel.
    """

    orders: tuple[Order, ...] = eqx.field(static=True)
    channel: str | None = eqx.field(static=True)
    target: Float[Array, " orders"] = parameter()
    unit: Float[Array, ""] = parameter()

    @classmethod
    def from_targets(cls, targets: Mapping[Order, float], *, channel: str | None = None) -> Self:
        """The loss that aims at given moments.

        Args:
            targets: A mapping from (k, l, h) to E[Z[t]^k · Z[t+h]^l]; (1, 0, 0) is the mean.
            channel: Its name; by default the first.

        Raises:
            InputError: If a moment is zero, or an order is out of range.
        """
        require(isinstance(targets, Mapping), f"expected a mapping such as {{(1, 1, 1): 1.3}}, not {targets!r:.80}")
        orders, values = moment_orders(list(targets)), np.asarray(numbers("the moments", list(targets.values())))
        powers = np.array(orders)[:, :2].sum(axis=1)
        require(powers.all() and values.all(), "errors are relative, so no moment can be zero, nor both its powers")
        unit = abs(values[powers.argmin()]) ** (1 / powers.min())
        return cls(orders, channel, values / unit**powers, unit)

    @classmethod
    def from_trace(cls, trace: Trace | Sequence[Trace], orders: Iterable[Order], *, channel: str | None = None) -> Self:
        """With the moments of a trace, or of several recordings, as the targets.

        Args:
            trace: A trace, or several recordings of one source.
            orders: Each (k, l, h).
            channel: Its name; by default the first.

        Raises:
            InputError: If a moment is zero, or an order is out of range.
        """
        recordings, orders = [trace] if isinstance(trace, Trace) else trace, moment_orders(orders)
        channel = recordings[0].channels[0] if channel is None else channel
        each = [joint_moments(recording[channel], orders) for recording in recordings]
        pooled = np.average(each, axis=0, weights=[len(recording) for recording in recordings])
        zeros = [order for order, moment in zip(orders, pooled, strict=True) if not moment]
        require(not zeros, f"the moments {zeros} of {channel!r} are zero, so they have no relative error: drop them")
        return cls.from_targets(dict(zip(orders, pooled, strict=True)), channel=channel)

    def errors(self, model: Any) -> Float[Array, " orders"]:
        """The model's moments over the targets, less 1."""
        model = unwrap(model, Annotation)
        require(hasattr(model, "joint_moments"), f"a {type(model).__name__} has no closed form for joint moments")
        return model.joint_moments(self.orders, channel=self.channel, unit=self.unit) / self.target - 1

    def __call__(self, model: Any, key: Key[Array, ""] | None = None) -> Float[Array, ""]:
        return jnp.mean(self.errors(model) ** 2)
