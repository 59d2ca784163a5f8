"""Streams that go on from the end of a trace."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Key

from jtraffic.engine.generate import generate
from jtraffic.engine.noise import Noise
from jtraffic.engine.process import Process
from jtraffic.engine.promotion import standard_promotion
from jtraffic.inference.beliefs import Belief
from jtraffic.inference.families import check_served, infer
from jtraffic.models.base import Model, origin_of, with_origin
from jtraffic.models.wrappers.base import Wrapper
from jtraffic.trace import Trace

_WHOLE, _MOST = 2**10, 2**20  # events of a history


class Continued(Wrapper):
    """A model whose streams start where a history ended, and so are not stationary. Its figures are the long run's."""

    belief: Belief

    def map_cores(self, change: Callable[[Process], Any]) -> Any:
        """It sets the state of the model within, so the two cannot run apart."""
        return change(self)

    def start(self, plan: Any, noise: Noise) -> Any:
        return self.belief.draw(self.model.start(plan, noise.fork(0)), noise.fork(1))

    def summary(self) -> str:
        return f"{self.model.summary()}; going on from the end of a trace"


@standard_promotion
def continued(model: Model, history: Trace) -> Model:
    """The model, with streams that go on from the history's last recording."""
    check_served(model, history, "forecast")
    last = history.pieces[-1]
    belief = infer(model, last[len(last) - _kept(len(last)) :], "forecast").belief
    assert belief is not None
    return with_origin(Continued(belief.adapted(model), belief), origin_of(model))


def _kept(events: int) -> int:
    """A long history loses up to the oldest fifth of its events, so that a growing one seldom compiles again."""
    dropped_bits = 0 if events <= _WHOLE else events.bit_length() - 3
    return min(events >> dropped_bits << dropped_bits, _MOST)


def forecast(
    model: Model,
    history: Trace,
    key: Key[Array, ""],
    *,
    streams: int = 1,
    length: int,
    time_major: bool = False,
    first: int = 0,
    dtype: Any = jnp.float32,
    mesh: Mesh | None = None,
) -> Float[Array, "streams length channels"]:
    """Streams that go on from the end of a history, in step with any season or cycle.

    A filter finds the law of the model's state after the history, and each stream starts from a draw of its own. The
    model is not fitted again. A default fit takes up the history's level and bursts in blocks of 32 events, but not
    the order of its very last events. If the history's level wanders more than the fit allows, so do the streams.
    The model and the key may be traced.

    Args:
        model: A default fit, an ARMA filter or a pole bank under any laws, or Markov arrivals.
        history: The events so far, with the model's channels. If it holds several recordings, the last one counts. Of
            over 1,024 events, up to the oldest fifth are left out, and at most 2^20 are used.
        key: One JAX key.
        streams: How many streams to make.
        length: Events in each.
        time_major: Whether time is the first axis and the streams the second.
        first: The number of the first stream.
        dtype: A floating type. float64 needs `jax.enable_x64()`.
        mesh: Devices that share the streams, which must divide evenly among them.

    Returns:
        An array of shape (streams, length, channels), as `generate` gives.

    Raises:
        InputError: If the model is of another family, or the history lacks one of its channels.

    Example:
        >>> import jax, numpy as np, jtraffic as jt
        >>> history = jt.Trace(("value",), np.array([[0.0], [2.0]]))
        >>> ahead = jt.forecast(jt.tarma(ar=[0.9]), history, jax.random.key(0), streams=4096, length=1)
        >>> round(float(ahead.mean()), 1)
        1.8
    """
    options = {"time_major": time_major, "first": first, "dtype": dtype, "mesh": mesh}
    return generate(continued(model, history), key, streams=streams, length=length, **options)
