"""Train the next-event network by maximum likelihood."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jtraffic.engine.xla.compiling import Program
from jtraffic.fitting.default.examples import (
    chosen_examples,
    chosen_lags,
    example_contexts,
    example_inputs,
    seen_events,
)
from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.default.season import Season
from jtraffic.fitting.default.settings import Settings, TextureSettings
from jtraffic.latent.textured import reference
from jtraffic.latent.textured.kernel import conversion
from jtraffic.latent.textured.kernel.network import SIGMA
from jtraffic.latent.textured.reference import LINEAR_UNITS, Inputs, Layers
from jtraffic.latent.textured.texture import Texture

if TYPE_CHECKING:
    import optax

_BATCHES = 512  # of examples, which training goes through in turn
_REPORTS = 10  # of progress, in the training of one network


class Shape(NamedTuple):
    """The size of a texture's network. Each event sees the `near_lags` events before it, and `far_lags` chosen ones."""

    units: int
    components: int
    near_lags: int
    far_lags: int
    cells: int

    @classmethod
    def of(cls, channels: int, settings: TextureSettings) -> "Shape":
        if channels <= settings.wide_channels:
            return cls(*settings.shape, cells=320)
        wide = cls(*settings.wide_shape, cells=160)
        return wide if channels <= 2 * settings.wide_channels else wide._replace(near_lags=wide.near_lags - 1)


class Examples(NamedTuple):
    """Standardised inputs, the scores of the events that followed, and the bounds of the scores of their values."""

    inputs: Float[Array, "batches inputs batch"]
    scores: Float[Array, "batches channels batch"]
    low: Float[Array, "batches channels batch"]
    high: Float[Array, "batches channels batch"]


class Training(NamedTuple):
    """All that the descent of one network needs. `skip` is added to the weights of its output, and does not train."""

    start: Layers
    skip: Any
    examples: Examples
    steps: Any
    decay: Any


class Lesson(NamedTuple):
    """A training, and the fields of a `Texture` that say how its examples were made."""

    training: Training
    scaling: np.ndarray
    lags: Int[np.ndarray, " lags"]

    def fields(self, trained: Layers) -> dict[str, np.ndarray]:
        """The fields of a `Texture` that hold the network."""
        whole = conversion.whole_layers(_with_skip(trained, self.training.skip))
        return whole | {"scaling": self.scaling, "lags": self.lags}


def lesson(
    data: Quantities,
    season: Season,
    values: Int[np.ndarray, "totals cells"],
    shape: Shape,
    init: Texture | None,
    settings: Settings,
    rng: np.random.Generator,
) -> Lesson:
    """The network starts from the weights of `init` if they have the right shape, and else from random ones."""
    own, channels, events = settings.texture, len(data.channels), data.amounts.shape[1]
    seen, seasonal = seen_events(events, settings.sample_events), season.period > 1
    scores, low, high = _scores_and_bounds(data, seen)

    rows = Inputs.rows(channels, len(data.totals), shape.near_lags + shape.far_lags, seasonal)
    sizes = (shape.units, sum(rows)), (channels, 3 * shape.components, shape.units), data.totals
    if init is not None and (init.hidden.shape, init.output.shape, init.totals) != sizes:
        init = None
    lags = chosen_lags(scores, shape.near_lags, shape.far_lags) if init is None else np.asarray(init.lags).astype(int)

    at, left = chosen_examples(data.amounts[: len(data.totals), seen], own.batch_size * _BATCHES, own, rng)
    factors, settled = season.factors[:, season.phases[seen]] if seasonal else None, data.settled_by(season, settings)
    context = example_contexts(data.amounts[:, seen], factors, settled, scores, at, left, lags, own.total_noise, rng)
    inputs, units = example_inputs(context, values), conversion.input_units(rows)
    scaling = conversion.whole_scaling(inputs, units)
    if init is not None:  # its weights assume its own centres and gains
        scaling[2:] = np.asarray(init.scaling)[2:]
    inputs = reference.standardised(inputs, conversion.float_scaling(scaling, units))
    arrays = inputs, scores[:, at], low[:, at], high[:, at]
    examples = Examples._make(
        np.ascontiguousarray(x.reshape(len(x), _BATCHES, -1).swapaxes(0, 1), "f4") for x in arrays
    )

    # A fixed path leads from a linear unit to each channel's means, so that weight decay spares a linear predictor.
    skip = np.zeros(sizes[1], np.float32)
    for channel in range(min(channels, LINEAR_UNITS)):
        skip[channel, shape.components : 2 * shape.components, channel] = 1
    start = random_layers(shape, len(inputs), channels, rng)
    steps = np.int32(np.clip(own.steps_per_root_event * events**0.5, *own.step_range))
    if init is not None:
        start, steps = jax.tree.map(np.float32, _with_skip(conversion.float_layers(init), -skip)), steps // 3
    return Lesson(
        Training(start, skip, examples, steps, np.float32(own.weight_decay / len(seen) ** 0.5)), scaling, lags
    )


def blank_network(data: Quantities, season: Season, shape: Shape) -> dict[str, np.ndarray]:
    """Fields of the shapes that a `Lesson` gives, with no weights."""
    channels, lags = len(data.channels), shape.near_lags + shape.far_lags
    inputs = sum(Inputs.rows(channels, len(data.totals), lags, season.period > 1))
    layers = jax.tree.map(np.zeros_like, random_layers(shape, inputs, channels, np.random.default_rng(0)))
    return conversion.whole_layers(layers) | {"scaling": np.zeros((4, inputs)), "lags": np.ones(lags)}


def _scores_and_bounds(data: Quantities, seen: Int[np.ndarray, " seen"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each event's scores, and the least and the most score that would give its values."""
    columns = [data.values[seen, channel] for channel in data.channels]
    scores = np.stack([law.scores(column) for law, column in zip(data.laws, columns, strict=True)])
    low, high = np.stack([law.bounds(column) for law, column in zip(data.laws, columns, strict=True)], axis=1)
    margin = np.maximum(1 / SIGMA - (high - low), 0) / 2  # the kernel tells no closer scores apart
    return scores, low - margin, high + margin


def random_layers(shape: Shape, inputs: int, channels: int, rng: np.random.Generator) -> Layers:
    """Random weights, with the components' means spread evenly, and half of the linear units at 0."""
    units, components = shape.units, shape.components
    random = (np.arange(units) >= LINEAR_UNITS / 2)[:, None]
    biases = np.concatenate([np.zeros(components), np.linspace(-1.3, 1.3, components), np.full(components, -1.3)])
    layers = Layers._make(
        [
            rng.normal(0, 0.7 / inputs**0.5, (units, inputs)) * random,
            rng.normal(0, 0.3, units) * random[:, 0],
            rng.normal(0, 0.3 / max(1, channels - 1) ** 0.5, (channels, units, 2)) * random,
            rng.normal(0, 0.03, (channels, 3 * components, units)),
            np.tile(biases, (channels, 1)),
        ]
    )
    return jax.tree.map(np.float32, layers)


def _with_skip(layers: Layers, skip: Any) -> Layers:
    return layers._replace(output=layers.output + skip)


def _optimiser(settings: TextureSettings, steps: Array | float, decay: Array | float) -> "optax.GradientTransformation":
    """AdamW with a warm-up and a cosine decay. `steps` is traced, so that traces of any length share one program."""
    import optax  # only tracing needs it, which a kept program skips

    peak, warmup_steps = settings.learning_rate, round(1 / (1 - settings.second_moment_decay))
    warmup = optax.linear_schedule(peak / warmup_steps, peak, warmup_steps - 1)
    cosine = optax.cosine_decay_schedule(peak, decay_steps=1)
    adamw = optax.adamw(
        lambda step: jnp.minimum(warmup(step), cosine(jnp.float32(step) / steps)),
        b2=settings.second_moment_decay,
        weight_decay=decay,
        mask=Layers._make([True, True, True, True, False]),
    )
    return optax.chain(optax.clip_by_global_norm(settings.gradient_norm), adamw)


def train_with_progress(training: Training, settings: TextureSettings, progress: Callable[[float], None]) -> Layers:
    """`train` in a few parts, each of which is reported."""
    steps, training = int(training.steps), jax.device_put(training)
    state = training.start, *[jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), training.start)] * 2
    for report in range(_REPORTS):
        state = _descend_alone(settings, training, state, steps * report // _REPORTS, steps * (report + 1) // _REPORTS)
        jax.block_until_ready(state)
        progress((report + 1) / _REPORTS)
    return jax.device_get(state[0])


def train(training: Training, settings: TextureSettings) -> Layers:
    """The trained network. It is a pure function, so `jax.vmap` trains many."""
    state = training.start, *[jax.tree.map(jnp.zeros_like, training.start)] * 2
    return _descend(settings, training, state, 0, training.steps)[0]


def _descend(settings: TextureSettings, training: Training, state: tuple, first: Any, last: Any) -> tuple:
    """Take the optimiser's steps from `first` to `last`. `state` holds the layers and Adam's two moments."""
    import optax

    (_, skip, examples, steps, decay), (layers, mu, nu) = training, state
    optimiser = _optimiser(settings, jnp.float32(steps), decay)

    def step(index: Array, state: tuple) -> tuple:
        layers, moments = state
        batch = jax.tree.map(lambda array: array[index % _BATCHES], examples)
        updates, moments = optimiser.update(jax.grad(_negative_log_likelihood)(layers, skip, batch), moments, layers)
        return optax.apply_updates(layers, updates), moments

    moments = optax.tree_utils.tree_set(optimiser.init(layers), count=jnp.int32(first), mu=mu, nu=nu)
    layers, moments = lax.fori_loop(first, last, step, (layers, moments))
    return layers, *(optax.tree_utils.tree_get(moments, name) for name in ("mu", "nu"))


_descend_alone = Program(_descend, (0,), level="brisk")


def _negative_log_likelihood(layers: Layers, skip: Array, batch: Examples) -> Float[Array, ""]:
    mixture = reference.forward(_with_skip(layers, skip), batch.inputs, batch.scores)
    return -reference.log_prob(mixture, batch.low, batch.high).sum(axis=0).mean()
