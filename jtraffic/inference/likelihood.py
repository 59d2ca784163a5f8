"""How likely each event of a trace is under a model."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jtraffic.engine.promotion import standard_promotion
from jtraffic.inference.families import check_served, infer
from jtraffic.models.base import Model
from jtraffic.trace import Trace


@standard_promotion
def log_prob(model: Model, trace: Trace) -> Float[Array, " events"]:
    """The log density of each event, given the events before it. It has a gradient with respect to the model.

    It is exact for Markov arrivals, and for ARMA filters and pole banks under monotone, continuous laws. It is an
    approximation for a default fit, and where values repeat; the guide to forecasts says which.

    The density is per unit of each channel. A value that has a probability of its own counts with that probability,
    over the step between values if they are whole numbers or ticks. One that the model never gives gets about -30, so
    that a sum stays finite.

    Args:
        model: The source. It may be traced.
        trace: Events with the model's channels. Each of its recordings starts afresh.

    Returns:
        A natural logarithm for each event. Their sum is the trace's log likelihood.

    Raises:
        InputError: If the model is of another family, one of its laws is not monotone, or the trace lacks a channel.

    Example:
        >>> import numpy as np, jtraffic as jt
        >>> poisson = jt.mmpp(rates=[2.0], switching=[[0.0]])
        >>> round(float(jt.log_prob(poisson, jt.Trace(("gap",), np.array([[0.5]])))[0]), 3)  # log(2) - 2 * 0.5
        -0.307
    """
    check_served(model, trace, "log_prob")
    return jnp.concatenate([jnp.asarray(infer(model, piece, "log_prob").log_densities) for piece in trace.pieces])
