"""Calibrate a trained texture by simulation: choose its sampling temperature, and map its draws to standard Gaussians.

A network that follows its own draws does not give exactly the law that it was trained on. So the edges of its cells are
moved until the tables give the trace's laws again. This *remapping* changes the value that each cell stands for, and
with it the steering, so it is repeated.
"""

import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jtraffic.engine.parallel.threads import in_parallel
from jtraffic.engine.sizes import ceil_div
from jtraffic.engine.xla.compiling import Program
from jtraffic.evaluation.arrivals import feeds_a_queue
from jtraffic.evaluation.order import short_correlations
from jtraffic.evaluation.stream_measures import Queue
from jtraffic.fitting.default import cells
from jtraffic.fitting.default.cells import Cells
from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.job import Job
from jtraffic.fitting.replica.envelope import seeded_draw
from jtraffic.fitting.replica.settings import CalibrationSettings
from jtraffic.latent.textured.envelope import block_rates
from jtraffic.latent.textured.kernel.runs import drawn_runs
from jtraffic.latent.textured.process import Textured
from jtraffic.latent.textured.reference import BLOCK
from jtraffic.latent.textured.texture import Tables, Texture

_PIECE = 2**16  # events in one call of the kernel

_drawn_runs = Program(drawn_runs, (1, 5), level="brisk", one_core=True)


def calibrated(
    latent: Textured, textures: Iterable[Texture], data: Quantities, job: Job, settings: CalibrationSettings
) -> Textured:
    """The process with the best of the textures, judged by short correlations and by a queue.

    No more textures are asked for once the correlations are close enough, since each one has to be trained.
    """
    progress, trials = job.stage("laws"), list[Trial]()
    simulator = Simulator(latent, data, job, settings)
    for count, trained in enumerate(textures, 1):
        trials += _temperature_trials(simulator, trained)
        best = min(trials, key=lambda trial: trial.badness(settings.queue_weights))
        progress(count / (count + 1))
        if best.errors.max() <= settings.close_enough:
            break
    progress(1.0)
    return replace(latent, texture=cells.with_exact_sums(best.texture), slow_shares=best.slow_shares)


def _temperature_trials(simulator: "Simulator", trained: Texture) -> list["Trial"]:
    """Try the usual temperature. If that is not close enough, try the others, and then each channel at its own best."""
    settings = simulator.settings
    usual = np.full(trained.scores.shape[0], settings.temperatures[0])
    first = simulator.trial(trained, usual, simulator.meanings(cells.at_temperatures(trained, usual)))
    if simulator.events > settings.search_events or first.errors.max() <= settings.close_enough:
        return [first]
    others = [simulator.trial(trained, np.full_like(usual, each), first.meanings) for each in settings.temperatures[1:]]
    choices = np.argmin([first.errors, *(trial.errors + settings.margin for trial in others)], axis=0)
    if np.ptp(choices):
        others.append(simulator.trial(trained, np.array(settings.temperatures)[choices], first.meanings))
    return [first, *others]


class Trial(NamedTuple):
    """A remapped texture, and how far its draws are from the trace."""

    texture: Texture
    meanings: dict[str, np.ndarray]
    errors: Float[np.ndarray, " channels"]  # of short correlations
    queue_errors: tuple[float, float]  # the logarithms of the typical and the worst factor of delay
    slow_shares: Float[np.ndarray, " channels"]

    def badness(self, queue_weights: tuple[float, float]) -> float:
        return float(np.linalg.norm([*self.errors, *np.multiply(queue_weights, self.queue_errors)]))


class Simulator:
    """Draws a texture's cells over whole laps of the envelope, each from the envelope's start.

    Random stretches of the envelope would hand their own chance on to the remapping.
    """

    def __init__(self, latent: Textured, data: Quantities, job: Job, settings: CalibrationSettings) -> None:
        self.splits, self.depth = latent.envelope.prepare(np.asarray), latent.envelope.depth
        self.season, self.period = np.asarray(latent.season, np.int32).T, int(np.asarray(latent.period))
        self.events, self.draw = int(self.splits.blocks) * BLOCK, seeded_draw(job.seed)
        self.data, self.seed, self.settings, most = data, job.seed, settings, settings.search_events
        self.queue = Queue(job.trace) if self.events <= most and feeds_a_queue(job.trace) else None
        self.wanted = _correlations(data.amounts[len(data.totals) :, :most], data.values[:most, list(data.channels)].T)

    def meanings(self, texture: Texture) -> dict[str, np.ndarray]:
        """Remap once: the `meanings` under which this texture's draws have the trace's laws."""
        return cells.meanings(self.data, cells.edges_of(self._cells(texture), texture.scores.shape[1]))

    def trial(self, trained: Texture, temperatures: np.ndarray, start: dict[str, np.ndarray]) -> Trial:
        """Remap from the meanings `start`, and measure the result.

        At the end only the edges move again, which changes no draw, so they fit the very draws that the model makes.
        """
        texture = replace(cells.at_temperatures(trained, temperatures), **start)
        texture = replace(texture, **(settled := self.meanings(texture)))
        edges = cells.edges_of(drawn := self._cells(texture), texture.scores.shape[1])
        values = cells.values(self.data, edges)
        queue_errors = self._queue_errors(values, drawn)
        ranks = np.array([law.ranks(row) for law, row in zip(self.data.laws, values, strict=True)])
        head = drawn[:, : self.settings.search_events]
        ranks, values, scores = (np.take_along_axis(each, head, 1) for each in (ranks, values, cells.middles(edges)))
        of_ranks, of_values = abs(_correlations(ranks, values) - self.wanted).max(axis=(1, 3))
        # A few large values can put ordinary correlations beyond any temperature's reach, and must not outvote ranks.
        errors = np.hypot(of_ranks, np.minimum(of_values, 0.06 + of_values / 10))
        slow_shares = np.mean(scores.reshape(len(scores), -1, BLOCK).mean(axis=2) ** 2, axis=1).round(3).clip(0, 1)
        return Trial(replace(texture, edges=np.round(1000 * edges)), settled, errors, queue_errors, slow_shares)

    def _queue_errors(self, values: Float[np.ndarray, "channels cells"], drawn: Cells) -> tuple[float, float]:
        if self.queue is None:
            return 0.0, 0.0
        drawn = drawn[:, : self.settings.queue_laps * self.events]
        rows = self.data.values[:1].repeat(drawn.shape[1], axis=0)  # for the channels that are constant
        rows[:, list(self.data.channels)] = np.take_along_axis(values, drawn, axis=1).T
        delays = [self.queue.of_stream(lap) for lap in rows.reshape(-1, self.events, rows.shape[1])]
        misses = abs(np.log(np.median(delays, axis=0) / self.queue.of_trace))
        return float(misses.mean()), float(misses.max())

    def _cells(self, texture: Texture) -> Cells:
        """The cell that each channel draws at each event."""
        events = ceil_div(self.settings.simulated_events, self.events) * self.events
        piece = functools.partial(self._piece, texture, cells.kernel_tables(texture))
        return np.concatenate(in_parallel(piece, range(0, events, _PIECE)), axis=1)[:, :events]

    def _piece(self, texture: Texture, tables: Tables, first: int) -> Cells:
        rng, (channels, count) = np.random.default_rng([self.seed, first]), texture.scores.shape
        counts = (self.events + first) // BLOCK - 1 + np.arange(_PIECE // BLOCK + 2)
        rates = block_rates(self.splits, self.depth, self.draw, counts, turning=False)
        phases = (rng.integers(self.period) + np.arange(_PIECE + BLOCK)) % self.period
        season = self.season[:, phases * self.season.shape[1] // self.period] if self.season.shape[1] > 1 else None
        uniform = rng.random((_PIECE + BLOCK, channels), np.float32)
        drawn = _drawn_runs(tables, texture.totals, rates, season, uniform, True)
        return cells.of_scores(np.asarray(drawn)[:, BLOCK:], count)


def _correlations(*series: Float[np.ndarray, "channels events"]) -> np.ndarray:
    return np.array([short_correlations(each.T[None]) for each in series])
