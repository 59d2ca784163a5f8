"""How likely each event of a trace is under a model."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jtraffic.engine.parameters import is_traced
from jtraffic.engine.promotion import standard_promotion
from jtraffic.inference.given import checked
from jtraffic.inference.observe import Belief, check_served, filtered
from jtraffic.models.base import Model
from jtraffic.trace import Trace


@standard_promotion
def log_prob(
    model: Model,
    trace: Trace | Float[ArrayLike, "events channels"],
    *,
    belief: Belief | None = None,
    mask: ArrayLike | None = None,
    inputs: ArrayLike | None = None,
) -> Float[Array, " events"]:
    """The log density of each event, given the events before it. Any argument may be traced.

    It is exact for Markov arrivals, and for ARMA filters and pole banks under monotone, continuous formulas. It is an
    approximation for a default fit and for a table; the guide to forecasts says which.

    The density is per unit of each channel, so a whole number or a tick has the probability of its cell over the cell's
    width. Another repeated value has its probability. One that the model never gives has a very low but finite result.

    Args:
        model: The source.
        trace: A trace, or an array with a column for each of `model.channels`. Each recording starts afresh.
        belief: What `observe` made of the events before these.
        mask: For each event, whether it counts. The others are padding, may hold anything, and get 0.
        inputs: A row for each event, if the model takes covariates.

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
    check_served(model, "log_prob")
    pieces = enumerate(checked(model, trace, mask, inputs))
    found = [filtered(model, piece, None if at else belief, density=True)[1] for at, piece in pieces]
    return jnp.concatenate(found) if is_traced(found) else jax.device_put(np.concatenate(found))
