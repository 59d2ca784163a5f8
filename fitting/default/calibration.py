"""Settle a trained texture by simulation: how boldly it draws, and the map from its draws to standard Gaussians."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float, Int

from jtraffic.engine.parallel.threads import in_parallel
from jtraffic.engine.xla.compiling import Program, brisk_options, hasty_options, thread_options
from jtraffic.evaluation.arrivals import feeds_a_queue
from jtraffic.evaluation.order import short_correlations
from jtraffic.evaluation.stream_measures import Queue
from jtraffic.fitting.default.envelope import seeded_draw
from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.job import Job
from jtraffic.latent.textured.envelope import block_rates
from jtraffic.latent.textured.kernel.network import FINE, SIGMA, WEIGHT
from jtraffic.latent.textured.kernel.runs import drawn_runs
from jtraffic.latent.textured.process import Textured
from jtraffic.latent.textured.texture import BLOCK, REACH, Tables, Texture
from jtraffic.trace import Trace

# A network that follows its own draws strays further than one that follows the trace, so at a temperature of 1 its
# correlations come out 0.03 to 0.08 low on the sixteen public traces. The first is kept unless another is better.
_TEMPERATURES = (0.85, 1.0, 0.68, 0.55)
_CLOSE = 0.04  # an error of correlation that networks from other random starts seldom beat there
_MARGIN = 0.003  # of the error of correlation
# Half of what the fit's aims imply, since a few rounds of the ring measure a queue roughly. On `umts-up`, trials with
# equal correlations have worst delays from 1.2 to 1.8.
_QUEUE_WEIGHTS = np.array([0.37, 0.095])
_QUEUE_ROUNDS = 32

_CALL = 2**16
_EVENTS = 6 * _CALL  # at least, in a round
_MOST_EVENTS = 2**19  # a longer trace keeps the first temperature

Edges = Float[np.ndarray, "channels cells+1"]
Cells = Int[np.ndarray, "channels events"]

_prepare = Program(Texture.prepare, options=hasty_options)
_drawn_runs = Program(drawn_runs, (1,), options=lambda: thread_options() | brisk_options())


def meanings(data: Quantities, edges: Edges) -> dict[str, np.ndarray]:
    """The fields of a texture that follow from the Gaussian scores at the edges of its cells."""
    values = _values(data, edges)
    amounts = [data.laws[channel].amounts(values[channel]) for channel in data.totals]
    return {
        "scores": np.round([SIGMA * law.scores(row) for law, row in zip(data.laws, values, strict=True)]),
        "values": np.reshape(amounts, (len(data.totals), values.shape[1])),
        "edges": np.round(1000 * edges),
    }


def calibrated(latent: Textured, textures: Iterable[Texture], data: Quantities, job: Job) -> Textured:
    """The process with the first texture whose short correlations are close, or else the best at those and a queue.

    The map makes the tables give the trace's laws. It changes what each cell stands for, and so the steering. A few
    rounds settle both. They go round the ring a whole number of times, since random stretches of it would hand their
    own chance on to the map.
    """
    progress = job.stage("laws")
    ring, best, usual = _Ring(latent, data, job.trace, job.seed), None, np.full(len(data.laws), _TEMPERATURES[0])
    for count, trained in enumerate(textures, 1):
        trials = [ring.trial(trained, usual, ring.meanings(_cooled(trained, usual)))]
        if ring.events <= _MOST_EVENTS and trials[0].errors.max() > _CLOSE:
            trials += [
                ring.trial(trained, np.full_like(usual, other), trials[0].meanings) for other in _TEMPERATURES[1:]
            ]
            choices = np.argmin([trial.errors + _MARGIN * (trial is not trials[0]) for trial in trials], axis=0)
            if np.ptp(choices):
                trials.append(ring.trial(trained, np.array(_TEMPERATURES)[choices], trials[0].meanings))
        best = min(trials if best is None else [best, *trials], key=_Trial.badness)
        progress(count / (count + 1))
        if best.errors.max() <= _CLOSE:
            break
    assert best is not None
    progress(1.0)
    return dataclasses.replace(latent, texture=best.texture, slow_shares=best.slow_shares)


class _Trial(NamedTuple):
    texture: Texture
    meanings: dict[str, np.ndarray]
    errors: Float[np.ndarray, " channels"]  # of short correlations
    queue_errors: tuple[float, float]  # the logarithms of the typical and the worst factor of delay
    slow_shares: Float[np.ndarray, " channels"]

    def badness(self) -> float:
        return float(np.linalg.norm([*self.errors, *_QUEUE_WEIGHTS * self.queue_errors]))


class _Ring:
    """Draws of a texture along the envelope's ring, from its start and with no random turns."""

    def __init__(self, latent: Textured, data: Quantities, trace: Trace, seed: int) -> None:
        self.splits, self.depth = latent.envelope.prepare(np.asarray), latent.envelope.depth
        self.season, self.period = np.asarray(latent.season, np.int32).T, int(np.asarray(latent.period))
        self.events, self.data, self.seed, self.draw = int(self.splits.blocks) * BLOCK, data, seed, seeded_draw(seed)
        self.row = trace.values[:1]  # for the channels that are constant
        self.queue = Queue(trace) if self.events <= _MOST_EVENTS and feeds_a_queue(trace) else None
        head = slice(_MOST_EVENTS)
        self.wanted = _correlations(data.amounts[len(data.totals) :, head], data.values[head, list(data.channels)].T)

    def meanings(self, texture: Texture) -> dict[str, np.ndarray]:
        return meanings(self.data, _edges(self._cells(texture), texture.scores.shape[1]))

    def trial(self, trained: Texture, temperatures: np.ndarray, start: dict[str, np.ndarray]) -> _Trial:
        """One more round from the meanings `start`, and then the map alone, to fit the draws that the model makes."""
        texture = dataclasses.replace(_cooled(trained, temperatures), **start)
        texture = dataclasses.replace(texture, **(settled := self.meanings(texture)))
        edges = _edges(drawn := self._cells(texture), texture.scores.shape[1])
        values = _values(self.data, edges)
        queue_errors = self._queue_errors(values, drawn)
        ranks = np.array([law.ranks(row) for law, row in zip(self.data.laws, values, strict=True)])
        ranks, values, scores = (
            np.take_along_axis(table, drawn[:, :_MOST_EVENTS], axis=1) for table in (ranks, values, _middles(edges))
        )
        of_ranks, of_values = abs(_correlations(ranks, values) - self.wanted).max(axis=(1, 3))
        # A few large values can put ordinary correlations beyond any temperature's reach, and must not outvote ranks.
        errors = np.hypot(of_ranks, np.minimum(of_values, 0.06 + of_values / 10))
        slow_shares = np.mean(scores.reshape(len(scores), -1, BLOCK).mean(axis=2) ** 2, axis=1).round(3).clip(0, 1)
        texture = dataclasses.replace(texture, edges=np.round(1000 * edges))
        return _Trial(texture, settled, errors, queue_errors, slow_shares)

    def _queue_errors(self, values: Float[np.ndarray, "channels cells"], drawn: Cells) -> tuple[float, float]:
        if self.queue is None:
            return 0.0, 0.0
        drawn = drawn[:, : _QUEUE_ROUNDS * self.events]
        rows = self.row.repeat(drawn.shape[1], axis=0)
        rows[:, list(self.data.channels)] = np.take_along_axis(values, drawn, axis=1).T
        delays = [self.queue.of_stream(lap) for lap in rows.reshape(-1, self.events, rows.shape[1])]
        misses = abs(np.log(np.median(delays, axis=0) / self.queue.of_trace))
        return float(misses.mean()), float(misses.max())

    def _cells(self, texture: Texture) -> Cells:
        events, piece = (
            -(-_EVENTS // self.events) * self.events,
            functools.partial(self._piece, texture, _prepare(texture)),
        )
        return np.concatenate(in_parallel(piece, range(0, events, _CALL)), axis=1)[:, :events]

    def _piece(self, texture: Texture, tables: Tables, first: int) -> Cells:
        rng, (channels, cells) = np.random.default_rng([self.seed, first]), texture.scores.shape
        counts = (self.events + first) // BLOCK - 1 + np.arange(_CALL // BLOCK + 2)
        rates = block_rates(self.splits, self.depth, self.draw, counts, turning=False)
        phases = (rng.integers(self.period) + np.arange(_CALL + BLOCK)) % self.period
        season = self.season[:, phases * self.season.shape[1] // self.period] if self.season.shape[1] > 1 else None
        drawn = _drawn_runs(tables, texture.totals, rates, season, rng.random((_CALL + BLOCK, channels), np.float32))
        return ((np.asarray(drawn) + REACH * FINE) * cells // (2 * REACH * FINE)).astype(np.int16)


def _cooled(texture: Texture, temperatures: Float[np.ndarray, " channels"]) -> Texture:
    """With each channel's logits over its temperature, and its scales times it."""
    output, bias, components = np.array(texture.output), np.array(texture.output_bias), texture.output.shape[1] // 3
    output[:, :components] /= temperatures[:, None, None]
    bias[:, :components] /= temperatures[:, None]
    bias[:, 2 * components :] += WEIGHT * np.log(temperatures)[:, None]
    return dataclasses.replace(texture, output=output.round(), output_bias=bias.round())


def _correlations(*series: Float[np.ndarray, "channels events"]) -> np.ndarray:
    return np.array([short_correlations(each.T[None]) for each in series])


def _edges(drawn: Cells, cells: int) -> Edges:
    counts = np.stack([np.bincount(row, minlength=cells) for row in drawn])
    return scipy.special.ndtri(np.pad(np.cumsum(counts, axis=1), ((0, 0), (1, 0))) / drawn.shape[1]).clip(-5.5, 5.5)


def _middles(edges: Edges) -> Float[np.ndarray, "channels cells"]:
    shares = scipy.special.ndtr(edges.astype(np.float64))
    return scipy.special.ndtri((shares[:, 1:] + shares[:, :-1]) / 2)


def _values(data: Quantities, edges: Edges) -> Float[np.ndarray, "channels cells"]:
    return np.array([law.value_at(row) for law, row in zip(data.laws, _middles(edges), strict=True)])
