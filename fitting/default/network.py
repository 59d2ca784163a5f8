"""Train the next-event network by maximum likelihood."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jtraffic.engine.xla.compiling import Program, brisk_options
from jtraffic.fitting.default.examples import (
    chosen_examples,
    chosen_lags,
    example_contexts,
    example_inputs,
    seen_events,
)
from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.default.season import Season
from jtraffic.fitting.default.settings import SETTINGS, TrainingSettings
from jtraffic.latent.textured import reference
from jtraffic.latent.textured.kernel import conversion
from jtraffic.latent.textured.reference import LINEAR_UNITS, Inputs, Layers
from jtraffic.latent.textured.texture import Texture

if TYPE_CHECKING:
    import optax

_REPORTS = 10  # of progress, in the training of one network


class Shape(NamedTuple):
    """The size of a texture, the steps that its training takes, and the most random starts that it gets."""

    units: int
    components: int
    near_lags: int
    far_lags: int
    cells: int
    steps: int
    starts: int

    @classmethod
    def for_trace(cls, events: int, channels: int) -> "Shape":
        settings = SETTINGS.training
        steps = int(np.clip(settings.steps_per_root_event * events**0.5, *settings.step_range))
        if channels > settings.wide_channels:
            network = settings.very_wide_shape if channels > 2 * settings.wide_channels else settings.wide_shape
            return cls(**dataclasses.asdict(network), cells=160, steps=steps, starts=1)
        cells = 160 if events < settings.fine_cells_events else 320
        starts = settings.starts if events < settings.single_start_events else 1
        return cls(**dataclasses.asdict(settings.shape), cells=cells, steps=steps, starts=starts)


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
    steps: int
    decay: float


def trained_networks(
    data: Quantities,
    season: Season,
    values: Int[np.ndarray, "totals cells"],
    shape: Shape,
    seed: int,
    init: Texture | None,
    progress: Callable[[float], None],
) -> Iterator[dict[str, np.ndarray]]:
    """Train networks one by one, as they are asked for, and yield the fields of a `Texture` that hold each.

    Each starts from random weights. If `init` has the right shape there is one network, which starts from its weights.
    """
    settings, rng, channels = SETTINGS.training, np.random.default_rng(seed), len(data.channels)
    seen, seasonal = seen_events(data.amounts.shape[1]), season.period > 1
    scores, low, high = _scores_and_bounds(data, seen)

    rows = Inputs.rows(channels, len(data.totals), shape.near_lags + shape.far_lags, seasonal)
    sizes = (shape.units, sum(rows)), (channels, 3 * shape.components, shape.units), data.totals
    if init is not None and (init.hidden.shape, init.output.shape, init.totals) != sizes:
        init = None
    lags = chosen_lags(scores, shape.near_lags, shape.far_lags) if init is None else np.asarray(init.lags).astype(int)

    at, left = chosen_examples(data.amounts[: len(data.totals), seen], settings.batch_size * settings.batches, rng)
    factors = season.factors[:, season.phases[seen]] if seasonal else None
    context = example_contexts(data.amounts[:, seen], factors, data.settled_by(season), scores, at, left, lags, rng)
    inputs, units = example_inputs(context, values), conversion.input_units(rows)
    scaling = conversion.whole_scaling(inputs, units)
    if init is not None:  # its weights assume its own centres and gains
        scaling[2:] = np.asarray(init.scaling)[2:]
    inputs = reference.standardised(inputs, conversion.float_scaling(scaling, units))
    arrays = inputs, scores[:, at], low[:, at], high[:, at]
    examples = Examples._make(
        jnp.asarray(x.reshape(len(x), settings.batches, -1).swapaxes(0, 1), jnp.float32) for x in arrays
    )

    # A fixed path leads from a linear unit to each channel's means, so that weight decay spares a linear predictor.
    skip = np.zeros(sizes[1], np.float32)
    for channel in range(min(channels, LINEAR_UNITS)):
        skip[channel, shape.components : 2 * shape.components, channel] = 1
    starts, steps = [_random_layers(shape, len(inputs), channels, rng) for _ in range(shape.starts)], shape.steps
    if init is not None:
        earlier = conversion.float_layers(init)
        starts, steps = [earlier._replace(output=earlier.output - skip)], steps // 3
    decay = settings.weight_decay * max(1, settings.weight_decay_events / len(seen)) ** 0.5
    for start in starts:
        layers = trainer.get()(Training(jax.tree.map(np.float32, start), skip, examples, steps, decay), progress)
        yield conversion.whole_layers(_with_skip(layers, skip)) | {"scaling": scaling, "lags": lags}
        progress = _unreported


def blank_network(data: Quantities, season: Season, shape: Shape) -> dict[str, np.ndarray]:
    """Fields of the shapes that `trained_networks` yields, with no weights."""
    channels, lags = len(data.channels), shape.near_lags + shape.far_lags
    inputs = sum(Inputs.rows(channels, len(data.totals), lags, season.period > 1))
    layers = jax.tree.map(np.zeros_like, _random_layers(shape, inputs, channels, np.random.default_rng(0)))
    return conversion.whole_layers(layers) | {"scaling": np.zeros((4, inputs)), "lags": np.ones(lags)}


def _unreported(done: float) -> None:
    """Report nothing: a later network is trained during calibration, which reports its own progress."""


def _scores_and_bounds(data: Quantities, seen: Int[np.ndarray, " seen"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each event's scores, and the least and the most score that would give its values."""
    columns = [data.values[seen, channel] for channel in data.channels]
    scores = np.stack([law.scores(column) for law, column in zip(data.laws, columns, strict=True)])
    low, high = np.stack([law.bounds(column) for law, column in zip(data.laws, columns, strict=True)], axis=1)
    margin = np.maximum(SETTINGS.examples.narrowest_bounds - (high - low), 0) / 2
    return scores, low - margin, high + margin


def _random_layers(shape: Shape, inputs: int, channels: int, rng: np.random.Generator) -> Layers:
    """Random weights, with the components' means spread evenly, and half of the linear units at 0."""
    units, components = shape.units, shape.components
    random = (np.arange(units) >= LINEAR_UNITS / 2)[:, None]
    biases = np.concatenate([np.zeros(components), np.linspace(-1.3, 1.3, components), np.full(components, -1.3)])
    return Layers._make(
        [
            rng.normal(0, 0.7 / inputs**0.5, (units, inputs)) * random,
            rng.normal(0, 0.3, units) * random[:, 0],
            rng.normal(0, 0.3 / max(1, channels - 1) ** 0.5, (channels, units, 2)) * random,
            rng.normal(0, 0.03, (channels, 3 * components, units)),
            np.tile(biases, (channels, 1)),
        ]
    )


def _with_skip(layers: Layers, skip: Any) -> Layers:
    return layers._replace(output=layers.output + skip)


def _optimiser(
    settings: TrainingSettings, steps: Array | float, decay: Array | float
) -> "optax.GradientTransformation":
    """AdamW with a warm-up and a cosine decay. `steps` is traced, so that traces of any length share one program."""
    import optax  # only tracing needs it, which a kept program skips

    peak, warmup_steps = settings.learning_rate, settings.warmup_steps
    warmup = optax.linear_schedule(peak / warmup_steps, peak, warmup_steps - 1)
    cosine = optax.cosine_decay_schedule(peak, decay_steps=1)
    adamw = optax.adamw(
        lambda step: jnp.minimum(warmup(step), cosine(jnp.float32(step) / steps)),
        b2=settings.second_moment_decay,
        weight_decay=decay,
        mask=Layers._make([True, True, True, True, False]),
    )
    return optax.chain(optax.clip_by_global_norm(settings.gradient_norm), adamw)


def _train(training: Training, progress: Callable[[float], None]) -> Layers:
    settings, (layers, skip, examples, steps, decay) = SETTINGS.training, training
    state = layers, *[jax.tree.map(np.zeros_like, layers)] * 2
    for report in range(_REPORTS):
        first, last = steps * report // _REPORTS, steps * (report + 1) // _REPORTS
        state = _descend_alone(settings, state, skip, examples, first, last, np.float32(steps), np.float32(decay))
        jax.block_until_ready(state)
        progress((report + 1) / _REPORTS)
    return jax.device_get(state[0])


trainer: ContextVar[Callable[[Training, Callable[[float], None]], Layers]] = ContextVar("trainer", default=_train)
"""What trains a network. `together` sets its own, which waits for the networks of other fits."""


@functools.partial(Program, options=brisk_options)
@jax.vmap
def train_many(training: Training) -> Layers:
    """Train networks of one shape side by side. Every array has them along its first axis."""
    settings, (layers, skip, examples, steps, decay) = SETTINGS.training, training
    state = layers, *[jax.tree.map(jnp.zeros_like, layers)] * 2
    return _descend(settings, state, skip, examples, 0, steps, jnp.float32(steps), jnp.float32(decay))[0]


def _descend(
    settings: TrainingSettings,
    state: tuple,
    skip: Array,
    examples: Examples,
    first: int,
    last: int,
    steps: Array,
    decay: Array,
) -> tuple:
    """Take the optimiser's steps from `first` to `last`. `state` holds the layers and Adam's two moments."""
    import optax

    optimiser, (layers, mu, nu) = _optimiser(settings, steps, decay), state

    def step(index: Array, state: tuple) -> tuple:
        layers, moments = state
        batch = jax.tree.map(lambda array: array[index % settings.batches], examples)
        updates, moments = optimiser.update(jax.grad(_negative_log_likelihood)(layers, skip, batch), moments, layers)
        return optax.apply_updates(layers, updates), moments

    moments = optax.tree_utils.tree_set(optimiser.init(layers), count=jnp.int32(first), mu=mu, nu=nu)
    layers, moments = lax.fori_loop(first, last, step, (layers, moments))
    return layers, *(optax.tree_utils.tree_get(moments, name) for name in ("mu", "nu"))


_descend_alone = Program(_descend, (0,), options=brisk_options)


def _negative_log_likelihood(layers: Layers, skip: Array, batch: Examples) -> Float[Array, ""]:
    mixture = reference.forward(_with_skip(layers, skip), batch.inputs, batch.scores)
    return -reference.log_prob(mixture, batch.low, batch.high).sum(axis=0).mean()
