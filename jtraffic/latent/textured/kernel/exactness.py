"""Bound the sums in the kernel's two products of matrices.

Float32 adds whole numbers exactly, and so in any order, while every partial sum stays within `EXACT`. Past that, the
order that a back end happens to choose could change a draw, and with it the rest of the run.
"""

import numpy as np
from jaxtyping import Float

from jtraffic.latent.textured.kernel.network import SIGMA, WEIGHT
from jtraffic.latent.textured.reference import LINEAR_UNITS, Layers

EXACT = 2**24


def largest_sum(
    layers: Layers, scaling: Float[np.ndarray, "4 inputs"], scores: Float[np.ndarray, "channels cells"]
) -> float:
    """An upper bound on the size of any partial sum, in any order, for any inputs. The arguments are a texture's.

    No partial sum is larger than all the positive terms together, or all the negative ones. A term of the output layer
    counts towards these as a convex function of its hidden unit, so it lies under its chord over the unit's range.
    The sum of the chords is linear in the inputs, and is largest at a corner of their range.
    """
    hidden, hidden_bias, given, output, output_bias = (np.asarray(field, np.float64) for field in layers)
    least, most, centre, gain = np.asarray(scaling, np.float64)
    ends = np.stack([(least - centre) * gain, (most - centre) * gain], axis=1)
    ranges = np.stack([np.floor(ends.min(axis=1)), np.ceil(ends.max(axis=1))], axis=1)
    weights, biases, largest = hidden, SIGMA * hidden_bias, 0.0
    for channel, own_scores in enumerate(np.asarray(scores, np.float64)):
        largest = max(largest, (abs(weights) @ abs(ranges).max(axis=1) + abs(biases)).max())
        for sign in (1, -1):
            terms = _most_of_positive_terms(sign * output[channel], weights, biases, ranges)
            largest = max(largest, (terms + SIGMA * np.maximum(sign * output_bias[channel], 0)).max())
        # The channels after this one see its score too, plain and clipped.
        weights = np.concatenate([weights, given[channel]], axis=1)
        ranges = np.concatenate([ranges, [[own_scores.min(), own_scores.max()], [-SIGMA, SIGMA]]])
    return float(largest)


def narrowed(scaling: Float[np.ndarray, "4 inputs"], deviations: float) -> Float[np.ndarray, "4 inputs"]:
    """The same scaling, but with each input held to within so many standard deviations of its centre."""
    least, most, centre, gain = scaling
    reach = np.floor(deviations * SIGMA / np.maximum(abs(gain), 1e-30))
    return np.stack([*np.clip([least, most], centre - reach, centre + reach), centre, gain])


def _most_of_positive_terms(
    output: Float[np.ndarray, "outputs units"],
    weights: Float[np.ndarray, "units inputs"],
    biases: Float[np.ndarray, " units"],
    ranges: Float[np.ndarray, "inputs 2"],
) -> Float[np.ndarray, " outputs"]:
    """For each output, a bound on the sum of its positive terms."""
    middle, radius = ranges.mean(axis=1), np.ptp(ranges, axis=1) / 2
    centre, reach = (weights @ middle + biases) / WEIGHT, abs(weights) @ radius / WEIGHT + 1
    floor = np.where(np.arange(len(biases)) < LINEAR_UNITS, -np.inf, 0)
    low, high = (np.maximum(output * np.maximum(centre + side * reach, floor), 0) for side in (-1, 1))
    slopes = (high - low) / (2 * reach)
    rounding = abs(slopes).sum(axis=1)  # the kernel rounds each unit down, by less than 1
    return ((low + high) / 2).sum(axis=1) + abs(slopes @ weights / WEIGHT) @ radius + rounding
