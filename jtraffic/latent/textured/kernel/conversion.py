"""Convert a network between the floats of the reference and the whole numbers that a `Texture` stores."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jtraffic.engine.parameters import Constant, is_traced
from jtraffic.latent.textured.kernel.network import OCTAVE, SIGMA, WEIGHT
from jtraffic.latent.textured.reference import MEAN, Inputs, Layers, Network, Scaling
from jtraffic.latent.textured.texture import USUAL, Texture

# The whole number that stands for 1 in each group of inputs.
_UNITS = Inputs(
    log_values=OCTAVE,
    ranks=1,
    log_next_values=OCTAVE,
    next_ranks=1,
    past=SIGMA,
    trend=SIGMA,
    log_age=OCTAVE,
    log_needed_values=OCTAVE,
    needed_ranks=1,
    excess_ranks=1,
    remaining_cell=1,
    log_events_left=OCTAVE,
    inverse_events_left=MEAN,
    season=USUAL,
)


def input_units(rows: Inputs) -> Float[np.ndarray, " inputs"]:
    """The whole number that stands for 1 in each input, given the number of inputs in each group."""
    return np.repeat(np.array(_UNITS, np.float32), rows)


def whole_layers(layers: Layers) -> dict[str, np.ndarray]:
    """The fields of a `Texture` that hold these layers."""
    return {name: np.round(np.asarray(field) * WEIGHT) for name, field in layers._asdict().items()}


def float_layers(texture: Texture) -> Layers:
    return Layers._make(_numbers(getattr(texture, name)) / WEIGHT for name in Layers._fields)


def whole_scaling(
    inputs: Float[np.ndarray, "inputs examples"], units: Float[np.ndarray, " inputs"]
) -> Float[np.ndarray, "4 inputs"]:
    """The `scaling` of a `Texture` that standardises these examples: their least, most and mean, and a gain.

    The gain keeps every standardised input within about 24, however rare its extremes, and has three digits.
    """
    low, high = np.round(inputs.min(axis=1) * units), np.round(inputs.max(axis=1) * units)
    spread = np.maximum(inputs.std(axis=1, dtype=np.float64) * units, (high - low) / 24 + 1)
    gains = [float(f"{gain:.3g}") for gain in SIGMA / spread]
    return np.stack([low, high, np.round(inputs.mean(axis=1, dtype=np.float64) * units), gains]).astype(np.float32)


def float_scaling(scaling: Float[np.ndarray, "4 inputs"], units: Float[np.ndarray, " inputs"]) -> Scaling:
    low, high, centre, gain = scaling
    return Scaling._make(row / units for row in (low, high, centre, SIGMA / gain))


def float_network(texture: Texture) -> Network:
    """The network that the kernel computes for this texture, as the reference takes it."""
    lags, scores, values = _numbers(texture.lags).astype(np.int32), _numbers(texture.scores), _numbers(texture.values)
    counts = len(scores), len(values), len(lags)
    seasonal = texture.hidden.shape[1] > sum(Inputs.rows(*counts, seasonal=False))
    scaling = float_scaling(_numbers(texture.scaling), input_units(Inputs.rows(*counts, seasonal)))
    return jax.device_put(Network._make([float_layers(texture), scaling, lags, scores / SIGMA, values]))


def _numbers(field: Constant) -> Any:
    """In NumPy, unless JAX is tracing them."""
    return field.value if is_traced(field) else np.asarray(field)
