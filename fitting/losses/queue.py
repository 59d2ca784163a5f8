"""The delays that a trace meets in a queue, as a loss."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Key

from jtraffic.engine import simulated
from jtraffic.engine.generate import generate
from jtraffic.engine.parallel.threads import in_parallel
from jtraffic.engine.parameters import Module, parameter, parts_of, require
from jtraffic.engine.request import key_words
from jtraffic.evaluation.arrivals import batch_size, gap_and_work
from jtraffic.evaluation.queue_figures import smooth_figures, stream_figures, stride_for, trace_figures
from jtraffic.fitting.losses.base import Loss
from jtraffic.latent.arma import Arma
from jtraffic.latent.base import Latent, stretch
from jtraffic.latent.fractional import FractionalNoise
from jtraffic.latent.mixed import Mixed
from jtraffic.models.base import Model
from jtraffic.trace import Trace

FITTED_UTILISATIONS = (0.1, 0.22, 0.35, 0.48, 0.6, 0.72, 0.83, 0.93)
FITTED_LEVELS = (0.5, 0.75, 0.9, 0.96, 0.985, 0.997)

_LONGEST_WINDOW = 2**17  # events in a simulated stream
_EVENTS_A_STEP = 2**18  # events simulated for one gradient
_SAMPLED_DELAYS = 2048  # delays that are looked at in a stream
_LONG_DELAY = 10  # mean gaps: a sped-up stream speaks for delays that are still longer than this in it
_MEANS_WEIGHT = 1.0  # the weight of a whole stream's means being off: a trace shows no scale slower than itself
_IDLE_WEIGHT = 2.0  # an idle link counts this many times a full one, whose figures are noisier and steeper
_HUBER_WIDTH = 0.2  # a stream's error of log delay counts in proportion up to here, and only by its sign beyond
_OWN_SHARE = 0.15  # the share of a stream's pull that is its own error
_PAIRED = 3  # channels whose cross-correlations are held; gap and size come first
_SPAN = 16  # lags of those at each scale; the next scale has the means of this many values


class LaggedProducts(Module):
    """A trace's lagged products, in units of its standard deviations and about its own means.

    Those of simulated streams hold a model in place while its queue is refitted. The correlation of a default fit costs
    as much to compile and to differentiate as the simulation itself, while these come almost free from its streams.
    """

    target: Float[Array, "scales span pairs"] = parameter()
    means: Float[Array, " channels"] = parameter()
    gains: Float[Array, " channels"] = parameter()
    channels: tuple[str, ...] = eqx.field(static=True)  # those that vary

    @classmethod
    def from_recordings(cls, recordings: Sequence[Trace], window: int) -> "LaggedProducts":
        first = recordings[0]
        values = np.concatenate([recording.values for recording in recordings]) if recordings[1:] else first.values
        kept = [i for i, name in enumerate(first.channels) if np.ptp(values[:, i]) and name not in first.labels] or [0]
        kept.sort(key=lambda i: first.channels[i] not in ("gap", "size"))
        means, gains = values.mean(axis=0)[kept], 1 / np.array([values[:, i].std() or 1 for i in kept])
        scales = int(np.log(window / 2) / np.log(_SPAN))
        long = [recording for recording in recordings if len(recording) >= window]
        each = [_products(((part.values[:, kept] - means) * gains).T[:, None], scales) for part in long]
        target = np.average(each, axis=0, weights=[len(part) for part in long])
        return cls(target, means, gains, tuple(first.channels[i] for i in kept))

    def error(self, channels: Sequence[str], columns: Sequence[Float[Array, "streams events"]]) -> Float[Array, ""]:
        """The mean square error, with each octave of lags counting alike."""
        require(set(self.channels) <= set(channels), f"the model has {channels}, but the trace {self.channels}")
        own = [columns[channels.index(name)] for name in self.channels]
        scaled = [(column - self.means[i]) * self.gains[i] for i, column in enumerate(own)]
        with jax.default_matmul_precision("highest"):
            errors = _products(scaled, len(self.target)) - self.target
        # A channel's variance is its marginal's affair, and in a heavy tail it is mostly chance.
        errors = errors.at[0, 0].multiply(np.array([i != j for i, j in _pairs(len(scaled))], errors.dtype))
        weights = 1 / np.maximum(np.arange(_SPAN, dtype=errors.dtype), 2)
        return jnp.sum(jnp.mean(errors**2, axis=(0, 2)) * weights) / weights.sum()


def _pairs(channels: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(channels) for j in range(channels) if i == j or max(i, j) < _PAIRED]


def _products(
    series: Sequence[Float[np.ndarray | Array, "streams events"]] | np.ndarray, scales: int
) -> np.ndarray | Array:
    """Means of products at lags under `_SPAN`, within blocks of that many values: a few matrix products."""
    xp, steps = series[0].__array_namespace__(), np.arange(_SPAN)
    diagonals = ((steps[:, None] - steps).ravel() == steps[:, None]) / (_SPAN - steps[:, None])
    grams = []
    for _ in range(scales):
        blocks = [values[:, : values.shape[1] // _SPAN * _SPAN].reshape(-1, _SPAN) for values in series]
        grams += [blocks[i].T @ blocks[j] / len(blocks[i]) for i, j in _pairs(len(series))]
        series = [block.mean(axis=1).reshape(len(series[0]), -1) for block in blocks]
    products = xp.stack(grams).reshape(-1, _SPAN**2) @ diagonals.T.astype(series[0].dtype)
    return xp.swapaxes(products.reshape(scales, -1, _SPAN), 1, 2)


class QueueLoss(Loss):
    """How far the typical stream's delays are from the trace's, in a FIFO queue at many utilisations.

    The link rate is set from the trace. The figures are the logarithms of the mean and of quantiles of the time in
    the system. The gradient draws their median over streams to the trace's, without asking each stream to copy the
    trace: a stream's own gradient is weighted by the errors of the *other* streams.

    `hold` weighs a second term, the mean square error of the same streams' correlations, which keeps those in place.

    A trace of over 131,072 events is too long to differentiate through. The errors then come from full-length streams,
    and the gradient from stand-ins: windows of the model for short delays, and for long ones the model sped up until a
    window spans the whole trace. Each call makes those streams, unless `renewed` has measured them for several calls.
    """

    target: Float[Array, "utilisations 1+levels"] = parameter()
    units: Float[Array, " 2"] = parameter()  # the trace's mean gap and mean work
    anchor: LaggedProducts
    hold: Float[Array, ""] = parameter()
    utilisations: tuple[float, ...] = eqx.field(static=True)
    levels: tuple[float, ...] = eqx.field(static=True)
    events: int = eqx.field(static=True)  # in the trace
    recent: Float[Array, "streams utilisations 1+levels"] | None = None  # errors of full-length streams

    @classmethod
    def from_trace(
        cls,
        trace: Trace | Sequence[Trace],
        *,
        utilisations: Sequence[float] = FITTED_UTILISATIONS,
        levels: Sequence[float] = FITTED_LEVELS,
        hold: float = 2.0,
    ) -> "QueueLoss":
        """The loss that aims at a trace's delays.

        Args:
            trace: A trace, or several recordings, which are cut into pieces as long as the one that holds the median
                event.
            utilisations: The loads of the link, as shares of its rate.
            levels: The quantiles of delay, between 0 and 1. The mean always counts.
            hold: The weight of the term that keeps correlations in place.

        Raises:
            InputError: If a load or a level is out of range, or the trace feeds no queue.
        """
        recordings = [trace] if isinstance(trace, Trace) else trace
        loads, shares = np.asarray(utilisations, float), np.asarray(levels, float)
        require(np.all(loads > 0) and loads.size, f"utilisations must be positive, not {utilisations}")
        require(np.all((shares > 0) & (shares < 1)) and shares.size, f"levels must be between 0 and 1, not {levels}")
        pairs = [gap_and_work(recording.channels, recording.values.T) for recording in recordings]
        lengths = np.sort([len(recording) for recording in recordings])
        units = np.sum([[gap.sum(), work.sum()] for gap, work in pairs], axis=0) / lengths.sum()
        require(np.all(units > 0), "a queue needs time to pass and work to arrive, but all gaps or all sizes are zero")
        events = int(lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)])
        figures = [
            trace_figures(gap[low:][:events] / units[0], work[low:][:events] / units[1], loads, shares, _stride(events))
            for gap, work in pairs
            for low in range(0, len(gap) - events + 1, events)
        ]
        anchor = LaggedProducts.from_recordings(recordings, min(events, _LONGEST_WINDOW))
        target = np.median(figures, axis=0)
        return cls(target, units, anchor, hold, tuple(loads.tolist()), tuple(shares.tolist()), events)

    @property
    def window(self) -> int:
        """The length of the simulated streams."""
        return min(self.events, _LONGEST_WINDOW)

    @property
    def renewal_interval(self) -> int | None:
        return None if self.events <= _LONGEST_WINDOW else 4 if self.events < 2**22 else 8

    def renewed(self, model: Model, key: Key[Array, ""]) -> "QueueLoss":
        streams = np.asarray(generate(model, key, streams=batch_size(self.events), length=self.events))
        loads, levels, units = np.array(self.utilisations), np.array(self.levels), np.asarray(self.units)

        def figures(stream: int) -> np.ndarray:
            gap, work = gap_and_work(model.channels, streams[stream].T)
            return stream_figures(gap / units[0], work / units[1], loads, levels, _stride(self.events))

        recent = np.array(in_parallel(figures, range(len(streams)))) - np.asarray(self.target)
        return dataclasses.replace(self, recent=jnp.asarray(recent, float))

    def __call__(self, model: Model, key: Key[Array, ""]) -> Float[Array, ""]:
        # Low quantiles leap when a long busy period starts to cover them, and would drag the tail after them.
        counts = np.outer(_IDLE_WEIGHT ** -np.array(self.utilisations), np.append(2.0, np.array(self.levels) ** 3))
        weights = jnp.asarray(counts / counts.sum() * len(counts), self.target.dtype)
        hold, whole, recent = self.hold, jnp.ones(()), self.recent
        if self.events > _LONGEST_WINDOW:
            recent = self._traced_errors(lax.stop_gradient(model), key) if recent is None else recent
        if self.events > _LONGEST_WINDOW and _can_speed_up(model):
            sped_up, speed = key_words(key)[0] % 2, self.events / self.window
            model = stretch(model, jnp.where(sped_up, 1 / speed, 1))
            slow = jax.nn.sigmoid(self.target - math.log(_LONG_DELAY * speed))
            weights *= 2 * jnp.where(sped_up, slow, 1 - slow)
            whole = 2.0 * sped_up
            hold *= 2 - whole
        streams = int(np.clip(_EVENTS_A_STEP >> (self.window - 1).bit_length(), 3, 64))
        columns = simulated.columns(model, key=key_words(key), count=streams, length=self.window)
        gap, work, figures = self._measured(model, columns)
        errors = lax.stop_gradient(figures) - self.target if recent is None else recent
        pulls = _HUBER_WIDTH * jnp.tanh(errors / _HUBER_WIDTH)
        if recent is None:
            pull = (1 - _OWN_SHARE) * (pulls.sum(axis=0) - pulls) / (streams - 1) + _OWN_SHARE * pulls
        else:
            apart = lax.stop_gradient(figures - figures.mean(axis=0))
            pull = pulls.mean(axis=0) + _OWN_SHARE * whole * _HUBER_WIDTH * jnp.tanh(apart / _HUBER_WIDTH)
        each = 2 * pull * (figures - lax.stop_gradient(figures)) + jnp.median(errors, axis=0) ** 2
        of_means = jnp.mean((gap.mean(axis=1) - 1) ** 2 + (work.mean(axis=1) - 1) ** 2)
        held = hold * self.anchor.error(model.channels, columns) + _MEANS_WEIGHT * whole * of_means
        return jnp.sum((each * weights).mean(axis=(0, 1))) + held

    def _measured(self, model: Model, columns: Sequence[Array]) -> tuple[Array, Array, Array]:
        """The streams' gaps and work in the trace's units, and their figures."""
        gap, work = gap_and_work(model.channels, columns)
        gap, work = gap / self.units[0], work / self.units[1]
        loads, levels = (jnp.asarray(values, gap.dtype) for values in (self.utilisations, self.levels))
        return gap, work, smooth_figures(gap, work, loads, levels, _stride(gap.shape[1]))

    def _traced_errors(self, model: Model, key: Key[Array, ""]) -> Float[Array, "streams utilisations 1+levels"]:
        """The errors of whole streams, computed within one traced step. `renewed` keeps the same for several steps."""

        def measure(stream: Any) -> Array:
            values = generate(model, key, length=self.events, first=stream, dtype=self.target.dtype)
            return self._measured(model, jnp.unstack(values, axis=2))[2][0]

        return lax.map(measure, jnp.arange(min(batch_size(self.events), 8), dtype=jnp.uint32)) - self.target[None]


def _can_speed_up(model: Model) -> bool:
    """Whether the model's time scales can be shortened with a gradient. Any other is simulated in windows alone."""
    return any(parts_of(model, Latent)) and not any(parts_of(model, Arma | Mixed | FractionalNoise))


def _stride(events: int) -> int:
    return stride_for(events, _SAMPLED_DELAYS if events <= _LONGEST_WINDOW else 8 * _SAMPLED_DELAYS)
