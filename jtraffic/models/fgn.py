"""Fractional Gaussian noise as a model of its own."""

from typing import Any

from jtraffic.engine.promotion import standard_promotion
from jtraffic.latent.fractional import FractionalNoise, fractional_bank
from jtraffic.marginals.polynomial import Polynomial
from jtraffic.models.transformed import TransformedGaussian


@standard_promotion
def fgn(hurst: Any, *, endless: bool = False, channel: str = "value") -> TransformedGaussian:
    """One channel of noise with mean 0 and variance 1, whose running sum is fractional Brownian motion.

    Args:
        hurst: The Hurst parameter, between 0 and 1.
        endless: False is exact, and needs its length in advance. True is a pole bank that holds out to a million steps.
        channel: The name of the one channel. Call it "gap" or "size" to feed a queue.

    Returns:
        The model.

    Raises:
        InputError: If `hurst` is out of range, which is 0.2 to 0.99 for an endless model.

    Example:
        >>> import jtraffic as jt
        >>> round(float(jt.fgn(0.75).correlation([1])[0, 0, 0]), 3)
        0.414
    """
    latent = fractional_bank(hurst) if endless else FractionalNoise.from_hurst(hurst)
    return TransformedGaussian(latent, (Polynomial([0.0, 1.0]),), (channel,))
