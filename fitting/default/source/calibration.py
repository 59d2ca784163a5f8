"""Calibrate a trained texture under the default's envelope, by simulation.

Many short streams give the law of all streams together, and so the map from the texture's draws to standard Gaussians.
A few streams as long as the trace give the order within a stream, and so the sampling temperature.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Float, Int

from jtraffic.engine.parallel.threads import begin, in_parallel
from jtraffic.engine.xla.compiling import Program, brisk_options, thread_options
from jtraffic.evaluation.order import short_correlations
from jtraffic.fitting.default.calibration import (
    at_temperatures,
    cell_edges,
    cell_middles,
    kernel_tables,
    meanings,
    with_exact_sums,
)
from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.default.season import Season
from jtraffic.fitting.default.source.envelope import FittedEnvelope
from jtraffic.fitting.default.source.settings import SOURCE
from jtraffic.latent.banked.kernel.filling import fill
from jtraffic.latent.banked.process import WARM_UP
from jtraffic.latent.textured.kernel.filling import Demand
from jtraffic.latent.textured.kernel.network import FINE
from jtraffic.latent.textured.kernel.runs import RUN
from jtraffic.latent.textured.reference import BLOCK, REACH
from jtraffic.latent.textured.texture import USUAL, Tables, Texture

_LANES = 128  # runs in one call of the kernel
_SPAN = RUN // BLOCK

_fill = Program(fill, (2,), options=lambda: thread_options() | brisk_options())


class Runs:
    """Runs of the texture under given rates, always with the same noise, so that two textures differ by no chance."""

    def __init__(
        self,
        rates: Float[np.ndarray, "quantities streams blocks"],
        season: Season,
        channels: int,
        rng: np.random.Generator,
    ) -> None:
        _, self.streams, blocks = rates.shape
        self.runs = (blocks - WARM_UP - 1) // _SPAN
        lanes = np.arange(-(-self.streams * self.runs // _LANES) * _LANES) % (self.streams * self.runs)
        streams, firsts = lanes // self.runs, lanes % self.runs * _SPAN
        places = firsts + np.arange(WARM_UP + _SPAN + 1)[:, None]
        self.rates, self.factors = rates[:, streams, places].swapaxes(0, 1), np.round(USUAL * season.factors)
        self.phases = np.take(rng.integers(season.period, size=self.streams), streams) + firsts * BLOCK
        bits = rng.integers(2**24, size=(blocks, BLOCK, channels, self.streams), dtype=np.int32)
        self.bits = bits[places[:-1], :, :, streams].transpose(0, 2, 3, 1)

    def cells(self, texture: Texture) -> Int[np.ndarray, "channels streams events"]:
        """The cell that each channel draws at each event."""
        piece = functools.partial(self._piece, texture, kernel_tables(texture))
        cells = np.concatenate(in_parallel(piece, range(0, len(self.phases), _LANES)), axis=1)
        return cells[:, : self.streams * self.runs].reshape(len(cells), self.streams, -1)

    def _piece(self, texture: Texture, tables: Tables, first: int) -> Int[np.ndarray, "channels lanes events"]:
        lanes, season, (channels, cells) = slice(first, first + _LANES), None, texture.scores.shape
        if (period := self.factors.shape[1]) > 1:
            phases = np.arange((WARM_UP + _SPAN) * BLOCK).reshape(-1, BLOCK, 1) + self.phases[lanes]
            season = np.moveaxis(self.factors.astype(np.int32)[:, phases % period], 0, 2)
        rates: Any = self.rates[..., lanes]
        bits: Any = self.bits[..., lanes]
        drawn = np.asarray(_fill(tables, Demand(rates[:-1], rates[1:], season, bits), texture.totals))
        drawn = drawn[WARM_UP:].transpose(2, 3, 0, 1).reshape(channels, _LANES, RUN)
        return ((drawn + REACH * FINE) * cells // (2 * REACH * FINE)).astype(np.int16)


def compile_ahead(texture: Texture, season: Season) -> Callable[[], Any]:
    """Start to compile what `calibrated` needs for a texture of these shapes, and give a function that waits for it."""
    channels = texture.scores.shape[0]
    rates = np.ones((len(texture.totals) + channels, 1, WARM_UP + _SPAN + 1), np.float32)
    return begin(lambda _: Runs(rates, season, channels, np.random.default_rng(0)).cells(texture), [0])


def calibrated(
    trained: Texture, envelope: FittedEnvelope, data: Quantities, season: Season, longest: int, seed: int
) -> tuple[Texture, np.ndarray, np.ndarray]:
    """The texture at its best temperatures and remapped to `data`'s laws, and its `slopes` and `residual`."""
    rng, channels = np.random.default_rng(seed), len(data.laws)
    rates, scores = envelope.pooled_sample(SOURCE.pooled_runs, WARM_UP + _SPAN + 1, rng)
    pooled = Runs(rates, season, channels, rng)

    def drawn_and_edges(texture: Texture) -> tuple[np.ndarray, np.ndarray]:
        cells = pooled.cells(texture).reshape(channels, -1)
        edges = cell_edges(cells, texture.scores.shape[1])
        return cells, np.array([_with_straight_tail(row, cells.shape[1]) for row in edges])

    first = at_temperatures(trained, np.full(channels, SOURCE.temperatures[0]))
    trained = dataclasses.replace(trained, **meanings(data, drawn_and_edges(first)[1]))
    texture = at_temperatures(trained, _best_temperatures(trained, envelope, data, season, longest, rng))
    texture = with_exact_sums(dataclasses.replace(texture, **meanings(data, drawn_and_edges(texture)[1])))

    # At the end only the edges move again, which changes no draw, so they fit the very draws that the model makes.
    # The highest cells of a total keep the values that its blocks were matched with, so its far tail is the envelope's.
    cells, edges = drawn_and_edges(texture)
    for channel in data.totals:
        tail = np.argmax(cells.shape[1] * scipy.special.ndtr(-edges[channel]) < SOURCE.tail_draws)
        edges[channel, tail:] = np.maximum(np.asarray(texture.edges)[channel, tail:] / 1000, edges[channel, tail])
    drawn = np.take_along_axis(cell_middles(edges).clip(-REACH, REACH), cells, axis=1)
    return dataclasses.replace(texture, edges=np.round(1000 * edges)), *_regression(drawn, scores[..., WARM_UP:-1])


def _with_straight_tail(edges: Float[np.ndarray, " cells+1"], draws: int) -> Float[np.ndarray, " cells+1"]:
    """The edges with a fitted line through the highest draws, which are too few to place each cell by.

    Counted, their chance would move the largest values, which decide a queue. A cell that no draw reached would stand
    for the very end of the table.
    """
    above = draws * scipy.special.ndtr(-edges)
    first, counted = np.argmax(above < SOURCE.tail_draws), (above < SOURCE.tail_draws) & (above > 0.9)
    steps = np.arange(len(edges)) - first
    if counted.sum() < 3:
        return edges
    weights = np.sqrt(above[counted])
    slope = (weights * steps[counted]) @ (edges[counted] - edges[first]) / (weights @ steps[counted] ** 2)
    return np.where(steps > 0, np.minimum(edges[first] + slope * steps, edges[-1]), edges)


def _best_temperatures(
    trained: Texture, envelope: FittedEnvelope, data: Quantities, season: Season, longest: int, rng: np.random.Generator
) -> Float[np.ndarray, " channels"]:
    """For each channel, the temperature at which its rank correlations in the median stream are nearest the trace's."""
    channels, ranks = len(data.laws), data.amounts[len(data.totals) :]
    runs = max(1, round(min(longest, SOURCE.typical_events // 4) / RUN))
    rates = envelope.typical_sample(SOURCE.typical_events // (runs * RUN), WARM_UP + runs * _SPAN + 1, rng)
    typical, length = Runs(rates, season, channels, rng), min(longest, SOURCE.typical_events // 4)
    wanted = _median_correlations(ranks[:, : ranks.shape[1] // length * length].reshape(channels, -1, length))

    def errors(temperature: float) -> Float[np.ndarray, " channels"]:
        cells = typical.cells(at_temperatures(trained, np.full(channels, temperature))).reshape(channels, -1)
        middles = cell_middles(cell_edges(cells, trained.scores.shape[1]))
        table = np.array([law.ranks(law.value_at(row)) for law, row in zip(data.laws, middles, strict=True)])
        made = np.take_along_axis(table.astype(np.float32), cells, axis=1).reshape(channels, typical.streams, -1)
        return abs(_median_correlations(made) - wanted).max(axis=(0, 2))

    found = [errors(SOURCE.temperatures[0])]
    if found[0].max() > SOURCE.close_enough:
        found += [errors(temperature) + SOURCE.margin for temperature in SOURCE.temperatures[1:]]
    return np.array(SOURCE.temperatures)[np.argmin(found, axis=0)]


def _median_correlations(ranks: Float[np.ndarray, "channels streams events"]) -> np.ndarray:
    return np.median([short_correlations(stream.T[None]) for stream in ranks.swapaxes(0, 1)[:32]], axis=0)


def _regression(
    drawn: Float[np.ndarray, "channels events"], scores: Float[np.ndarray, "quantities streams blocks"]
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes of the events' scores on those of their blocks, and the covariance that is left of a variance of 1."""
    scores = scores.reshape(len(scores), -1).astype(np.float64)
    means, gram = drawn.reshape(len(drawn), -1, BLOCK).mean(axis=2), scores @ scores.T / scores.shape[1]
    slopes = np.linalg.solve(gram + 1e-3 * np.eye(len(gram)), scores @ means.T / scores.shape[1]).T
    covariance = np.where(np.eye(len(drawn)), 1, drawn @ drawn.T / drawn.shape[1])
    return slopes.round(3), (covariance - slopes @ gram @ slopes.T).round(3)
