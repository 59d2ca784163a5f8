"""Train the next-event network by maximum likelihood."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from numpy.random import Generator

from jtraffic.engine.parameters import parts_of
from jtraffic.engine.xla.compiling import Program
from jtraffic.fitting.default.cells import meanings
from jtraffic.fitting.default.examples import chosen_examples, chosen_lags, example_contexts, seen_events
from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.default.settings import Settings, TextureSettings
from jtraffic.fitting.job import Job, Report
from jtraffic.latent.textured import reference
from jtraffic.latent.textured.kernel import conversion
from jtraffic.latent.textured.kernel.network import SIGMA
from jtraffic.latent.textured.reference import LINEAR_UNITS, REACH, Inputs, Layers
from jtraffic.latent.textured.texture import Texture

_BATCHES = 512  # of examples, which training goes through in turn
_REPORTS = 10  # of progress, in the training of one network

_inputs = Program(reference.inputs, level="hasty")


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
    """A training, and a texture that lacks only its weights."""

    training: Training
    blank: Texture

    def texture(self, trained: Layers) -> Texture:
        return replace(self.blank, **conversion.whole_layers(_with_skip(trained, self.training.skip)))


def blank_texture(data: Quantities, shape: Shape) -> Texture:
    """A texture of this shape with no weights, whose cells are even."""
    layers = jax.tree.map(np.zeros_like, random_layers(data, shape, np.random.default_rng(0)))
    scaling, lags = np.zeros((4, layers.hidden.shape[1])), np.ones(shape.near_lags + shape.far_lags)
    meaning = meanings(data, np.tile(np.linspace(-REACH, REACH, shape.cells + 1), (len(data.channels), 1)))
    return Texture(**conversion.whole_layers(layers), scaling=scaling, lags=lags, **meaning, totals=data.totals)


def lesson(job: Job, data: Quantities, shape: Shape, settings: Settings, rng: Generator) -> Lesson:
    """The network starts from the weights of `job.init` if they have the right shape, and else from random ones."""
    own, blank, season = settings.texture, blank_texture(data, shape), data.season
    seen, init = seen_events(len(job.trace), settings.sample_events), next(parts_of(job.init, Texture), None)
    scores, low, high = _scores_and_bounds(data, seen)
    if init is not None and len({(each.hidden.shape, each.output.shape, each.totals) for each in (init, blank)}) > 1:
        init = None
    lags = chosen_lags(scores, shape.near_lags, shape.far_lags) if init is None else np.asarray(init.lags).astype(int)

    at, left = chosen_examples(data.amounts[: len(data.totals), seen], own.batch_size * _BATCHES, own, rng)
    factors, settled = season.factors[:, season.phases[seen]] if season.period > 1 else None, data.settled(settings)
    context = example_contexts(data.amounts[:, seen], factors, settled, scores, at, left, lags, own.total_noise, rng)
    inputs = np.asarray(_inputs(context, np.asarray(blank.values, np.float32)), np.float32)
    units = conversion.input_units(_input_rows(data, shape))
    scaling = conversion.whole_scaling(inputs, units)
    if init is not None:  # its weights assume its own centres and gains
        scaling[2:] = np.asarray(init.scaling)[2:]
    inputs = reference.standardised(inputs, conversion.float_scaling(scaling, units))
    arrays = inputs, scores[:, at], low[:, at], high[:, at]
    batches = [np.ascontiguousarray(x.reshape(len(x), _BATCHES, -1).swapaxes(0, 1), "f4") for x in arrays]

    # A fixed path leads from a linear unit to each channel's means, so that weight decay spares a linear predictor.
    skip = np.zeros(blank.output.shape, np.float32)
    for channel in range(min(len(skip), LINEAR_UNITS)):
        skip[channel, shape.components : 2 * shape.components, channel] = 1
    start = random_layers(data, shape, rng)
    steps = np.int32(np.clip(own.steps_per_root_event * len(job.trace) ** 0.5, *own.step_range))
    if init is not None:
        start, steps = jax.tree.map(np.float32, _with_skip(conversion.float_layers(init), -skip)), steps // 3
    training = Training(start, skip, Examples._make(batches), steps, np.float32(own.weight_decay / len(seen) ** 0.5))
    return Lesson(training, replace(blank, scaling=scaling, lags=lags))


def _input_rows(data: Quantities, shape: Shape) -> Inputs:
    return Inputs.rows(len(data.channels), len(data.totals), shape.near_lags + shape.far_lags, data.season.period > 1)


def _scores_and_bounds(data: Quantities, seen: Int[np.ndarray, " seen"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each event's scores, and the least and the most score that would give its values."""
    columns = [data.values[seen, channel] for channel in data.channels]
    scores = np.stack([law.scores(column) for law, column in zip(data.laws, columns, strict=True)])
    low, high = np.stack([law.bounds(column) for law, column in zip(data.laws, columns, strict=True)], axis=1)
    margin = np.maximum(1 / SIGMA - (high - low), 0) / 2  # the kernel tells no closer scores apart
    return scores, low - margin, high + margin


def random_layers(data: Quantities, shape: Shape, rng: Generator) -> Layers:
    """Random weights, with the components' means spread evenly, and half of the linear units at 0."""
    units, components, inputs, channels = shape.units, shape.components, sum(_input_rows(data, shape)), len(data.laws)
    random = (np.arange(units) >= LINEAR_UNITS / 2)[:, None]
    biases = np.concatenate([np.zeros(components), np.linspace(-1.3, 1.3, components), np.full(components, -1.3)])
    hidden = rng.normal(0, 0.7 / inputs**0.5, (units, inputs)) * random
    hidden_bias = rng.normal(0, 0.3, units) * random[:, 0]
    given = rng.normal(0, 0.3 / max(1, channels - 1) ** 0.5, (channels, units, 2)) * random
    output = rng.normal(0, 0.03, (channels, 3 * components, units))
    return jax.tree.map(np.float32, Layers._make([hidden, hidden_bias, given, output, np.tile(biases, (channels, 1))]))


def _with_skip(layers: Layers, skip: Any) -> Layers:
    return layers._replace(output=layers.output + skip)


def train_with_progress(training: Training, settings: TextureSettings, progress: Report) -> Layers:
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
    import optax  # only tracing needs it, which a kept program skips

    # AdamW with a warm-up and a cosine decay. `steps` is traced, so that traces of any length share one program.
    (_, skip, examples, steps, decay), (layers, mu, nu) = training, state
    steps, peak, memory = jnp.float32(steps), settings.learning_rate, round(1 / (1 - settings.second_moment_decay))
    warmup, cosine = optax.linear_schedule(peak / memory, peak, memory - 1), optax.cosine_decay_schedule(peak, 1)
    adamw = optax.adamw(
        lambda step: jnp.minimum(warmup(step), cosine(jnp.float32(step) / steps)),
        b2=settings.second_moment_decay,
        weight_decay=decay,
        mask=Layers._make([True, True, True, True, False]),
    )
    optimiser = optax.chain(optax.clip_by_global_norm(settings.gradient_norm), adamw)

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
