"""Train the next-event network by maximum likelihood."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float, Int

from jtraffic.engine.parameters import einsum
from jtraffic.engine.xla.compiling import Program, brisk_options
from jtraffic.fitting.default.examples import chosen_examples, chosen_lags, example_inputs, input_scaling, seen_events
from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.default.season import Season
from jtraffic.latent.textured.kernel import network
from jtraffic.latent.textured.kernel.network import LINEAR_UNITS, LOG_SCALES, SIGMA, WEIGHT, Layers
from jtraffic.latent.textured.texture import Texture

# These and the shapes below were chosen on the sixteen traces of docs/evidence/fidelity.md. There a larger network, or
# more steps, lowered the classifier's AUC by about 0.05 at most.
_BATCH, _BATCHES, _RATE, _DECAY = 256, 512, 0.015, 0.02
_NARROWEST = 1 / 64  # the least width of the scores that count as an event's
_CALLS = 10


class Shape(NamedTuple):
    """The size of a texture."""

    units: int
    components: int
    near_lags: int
    far_lags: int
    cells: int
    steps: int
    starts: int

    @classmethod
    def for_trace(cls, events: int, channels: int) -> "Shape":
        steps = int(np.clip(40 * events**0.5, 2000, 10_000))
        if channels > 4:
            return cls(32, 4, 2 if channels > 8 else 3, 1, 160, steps, 1)
        return cls(24, 5, 4, 4, 160 if events < 5000 else 320, steps, 3 if events < 2**18 else 1)


class Examples(NamedTuple):
    inputs: Float[Array, "batches inputs batch"]
    scores: Float[Array, "batches channels batch"]
    low: Float[Array, "batches channels batch"]
    high: Float[Array, "batches channels batch"]


def trained_networks(
    data: Quantities,
    season: Season,
    values: Int[np.ndarray, "totals cells"],
    shape: Shape,
    seed: int,
    init: Texture | None,
    progress: Callable[[float], None],
) -> Iterator[dict[str, np.ndarray]]:
    """The fields of a `Texture` that hold its network, from a few random starts, or from `init` if it has the shape."""
    rng, channels = np.random.default_rng(seed), len(data.channels)
    seen = seen_events(data.amounts.shape[1], rng)
    columns = [data.values[seen, channel] for channel in data.channels]
    scores = np.stack([law.scores(column) for law, column in zip(data.laws, columns, strict=True)])
    low, high = np.stack([law.bounds(column) for law, column in zip(data.laws, columns, strict=True)], axis=1)
    margin = np.maximum(_NARROWEST - (high - low), 0) / 2

    lags = chosen_lags(scores, shape.near_lags, shape.far_lags)
    inputs_wide = 4 * len(data.amounts) + (len(lags) + 2 + 2 * (season.period > 1)) * channels + 2
    sizes = (shape.units, inputs_wide), (channels, 3 * shape.components, shape.units), data.totals
    if init is not None and (init.hidden.shape, init.output.shape, init.totals) != sizes:
        init = None
    lags = lags if init is None else np.asarray(init.lags).astype(int)

    at, left = chosen_examples(data.amounts[: len(data.totals), seen], _BATCH * _BATCHES, rng)
    inputs = example_inputs(
        data.amounts[:, seen],
        season.factors[:, season.phases[seen]],
        season.period > 1,
        data.settled_by(season),
        scores,
        at,
        left,
        lags,
        values,
        rng,
    )
    scaling = (
        input_scaling(inputs)
        if init is None
        else np.concatenate([input_scaling(inputs)[:2], np.asarray(init.scaling)[2:]])
    )
    inputs = (inputs - scaling[2, :, None]) * (scaling[3, :, None] / SIGMA)
    arrays = inputs, scores[:, at], (low - margin)[:, at], (high + margin)[:, at]
    examples = Examples(*(jnp.asarray(x.reshape(len(x), _BATCHES, -1).swapaxes(0, 1), jnp.float32) for x in arrays))

    own = np.zeros(sizes[1])  # each channel's means start from a linear unit, which weight decay then spares
    for channel in range(min(channels, LINEAR_UNITS)):
        own[channel, shape.components : 2 * shape.components, channel] = 1
    starts, steps = [_random_layers(shape, len(inputs), channels, rng) for _ in range(shape.starts)], shape.steps
    if init is not None:
        earlier = Layers._make(np.asarray(getattr(init, name)) / WEIGHT for name in Layers._fields)
        starts, steps = [earlier._replace(output=earlier.output - own)], steps // 3
    decay = _DECAY * max(1, 20_000 / len(seen)) ** 0.5
    for start in starts:
        layers = _train(jax.tree.map(np.float32, start), own.astype(np.float32), examples, steps, decay, progress)
        fields = layers._replace(output=layers.output + own)._asdict()
        yield {name: np.round(field * WEIGHT) for name, field in fields.items()} | {"scaling": scaling, "lags": lags}
        progress = _unreported


def _unreported(done: float) -> None:
    """Later starts are part of the calibration that asks for them."""


def _random_layers(shape: Shape, inputs: int, channels: int, rng: np.random.Generator) -> Layers:
    """The components start side by side, and the linear units at 0."""
    units, components = shape.units, shape.components
    curved = (np.arange(units) >= LINEAR_UNITS / 2)[:, None]
    biases = np.concatenate([np.zeros(components), np.linspace(-1.3, 1.3, components), np.full(components, -1.3)])
    return Layers._make(
        [
            rng.normal(0, 0.7 / inputs**0.5, (units, inputs)) * curved,
            rng.normal(0, 0.3, units) * curved[:, 0],
            rng.normal(0, 0.3 / max(1, channels - 1) ** 0.5, (channels, units, 2)) * curved,
            rng.normal(0, 0.03, (channels, 3 * components, units)),
            np.tile(biases, (channels, 1)),
        ]
    )


def _optimiser(rate: Array | float, decay: Array | float) -> optax.GradientTransformation:
    decayed = Layers._make([True, True, True, True, False])
    return optax.chain(optax.clip_by_global_norm(2.0), optax.adamw(rate, b2=0.99, weight_decay=decay, mask=decayed))


def _train(
    layers: Layers, own: np.ndarray, examples: Examples, steps: int, decay: float, progress: Callable[[float], None]
) -> Layers:
    state = (
        layers,
        jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(_optimiser(0.0, 0.0).init, layers)),
    )
    for call in range(_CALLS):
        first, last = steps * call // _CALLS, steps * (call + 1) // _CALLS
        state = jax.block_until_ready(_descend(state, own, examples, first, last, np.float32(steps), np.float32(decay)))
        progress((call + 1) / _CALLS)
    return jax.device_get(state[0])


@functools.partial(Program, options=brisk_options)
def _descend(state: tuple, own: Array, examples: Examples, first: int, last: int, steps: Array, decay: Array) -> tuple:
    def step(index: Array, state: tuple) -> tuple:
        batch = jax.tree.map(lambda array: array[index % _BATCHES], examples)
        done = index.astype(jnp.float32)
        rate = _RATE * jnp.minimum((done + 1) / 50, (1 + jnp.cos(np.pi * done / steps)) / 2)
        updates, moments = _optimiser(rate, decay).update(jax.grad(_surprise)(state[0], own, batch), state[1], state[0])
        return optax.apply_updates(state[0], updates), moments

    return lax.fori_loop(first, last, step, state)


def _surprise(layers: Layers, own: Array, batch: Examples) -> Float[Array, ""]:
    """Minus the log likelihood that each score falls between the bounds of its value."""
    hidden = [einsum("ui,il->ul", layers.hidden, batch.inputs) + layers.hidden_bias[:, None]]
    for given, score in zip(layers.given[:-1], batch.scores[:-1], strict=True):
        hidden.append(network.informed(hidden[-1], given, score, 1))
    outputs = [
        einsum("ou,ul->ol", *pair) for pair in zip(layers.output + own, map(network.activation, hidden), strict=True)
    ]
    logits, means, log_scales = jnp.split(jnp.stack(outputs) + layers.output_bias[..., None], 3, axis=1)
    sharpness = jnp.exp(-jnp.clip(log_scales, *LOG_SCALES))
    low, high = (jax.nn.sigmoid((bound[:, None] - means) * sharpness) for bound in (batch.low, batch.high))
    return -jnp.log(jnp.sum(jax.nn.softmax(logits, axis=1) * (high - low), axis=1) + 1e-7).sum(axis=0).mean()
