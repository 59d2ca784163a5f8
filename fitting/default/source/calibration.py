"""Calibrate a trained texture under the default's envelope, by simulation.

Many short streams at the median level give the map from the texture's draws to the trace's laws.
"""

import dataclasses
from concurrent.futures import Future
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.special
from jaxtyping import Float, Int

from jtraffic.engine.parallel.threads import in_parallel, submit
from jtraffic.engine.xla.compiling import Program
from jtraffic.fitting.default.cells import (
    at_temperatures,
    cell_edges,
    cell_middles,
    cell_values,
    kernel_tables,
    meanings,
    with_exact_sums,
)
from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.default.season import Season
from jtraffic.fitting.default.source.envelope import FittedEnvelope
from jtraffic.fitting.default.source.settings import SourceSettings
from jtraffic.latent.banked.curves import KNOTS, interpolated
from jtraffic.latent.banked.kernel.filling import fill
from jtraffic.latent.banked.level import LEVELS, Level
from jtraffic.latent.banked.opening import TERMS, terms
from jtraffic.latent.banked.poles import WARM_UP
from jtraffic.latent.textured.kernel.filling import Demand
from jtraffic.latent.textured.kernel.network import FINE
from jtraffic.latent.textured.kernel.runs import RUN
from jtraffic.latent.textured.reference import BLOCK, MEAN, REACH
from jtraffic.latent.textured.texture import USUAL, Texture

_LANES = 128  # runs in one call of the kernel
_SPAN = RUN // BLOCK

_fill = Program(fill, (2,), level="brisk", one_core=True)


def _drawn_cells(
    texture: Texture, rates: Float[np.ndarray, "quantities runs blocks"], season: Season, rng: np.random.Generator
) -> Int[np.ndarray, "channels events"]:
    """The cell that each channel draws at each event, in one run after the other."""
    (channels, cells), runs, tables = texture.scores.shape, rates.shape[1], kernel_tables(texture)
    factors = np.round(USUAL * season.factors).astype(np.int32)
    phases: np.ndarray = np.asarray(rng.integers(0, season.period, runs))
    bits = rng.integers(2**24, size=(WARM_UP + _SPAN, BLOCK, channels, runs), dtype=np.int32)

    def piece(first: int) -> Int[np.ndarray, "channels events"]:
        lanes = np.arange(first, first + _LANES) % runs
        places = (np.arange(len(bits) * BLOCK).reshape(-1, BLOCK, 1) + phases[lanes]) % season.period
        asked: Any = np.moveaxis(rates[:, lanes], 2, 0), np.moveaxis(factors[:, places], 0, 2), bits[..., lanes]
        demand = Demand(asked[0][:-1], asked[0][1:], asked[1] if season.period > 1 else None, asked[2])
        drawn = np.asarray(_fill(tables, demand, texture.totals))[WARM_UP:].transpose(2, 3, 0, 1)
        return ((drawn.reshape(channels, -1) + REACH * FINE) * cells // (2 * REACH * FINE)).astype(np.int16)

    return np.concatenate(in_parallel(piece, range(0, runs, _LANES)), axis=1)[:, : runs * RUN]


def compile_ahead(texture: Texture, season: Season) -> Future[Any]:
    """Start to compile what `calibrated` needs for a texture of these shapes."""
    channels = texture.scores.shape[0]
    rates = np.ones((len(texture.totals) + channels, 1, WARM_UP + _SPAN + 1), np.float32)
    return submit(_drawn_cells, texture, rates, season, np.random.default_rng(0))


class Calibrated(NamedTuple):
    """The fields of these names in `BankTextured` and `Opening`."""

    envelope: FittedEnvelope
    texture: Texture
    slopes: Float[np.ndarray, "channels quantities"]
    residual: Float[np.ndarray, "channels channels"]
    chances: Float[np.ndarray, "terms levels"]


def calibrated(
    trained: Texture,
    envelope: FittedEnvelope,
    level: Level,
    data: Quantities,
    season: Season,
    settings: SourceSettings,
    rng: np.random.Generator,
) -> Calibrated:
    channels, count, seed = len(data.laws), len(data.totals), rng.integers(2**32)

    def simulated(texture: Texture, envelope: FittedEnvelope) -> tuple[np.ndarray, ...]:
        """The blocks' rates and scores, the cells that are drawn, and their edges. The noise is always the same."""
        noise = np.random.default_rng(seed)
        rates, scores = envelope.sample(settings.runs, WARM_UP + _SPAN + 1, noise)
        cells = _drawn_cells(texture, rates, season, noise)
        edges = [
            _with_straight_tail(row, cells.shape[1], settings.tail_draws)
            for row in cell_edges(cells, texture.scores.shape[1])
        ]
        return rates, scores, cells, np.array(edges)

    # A new value for each cell changes the steering, and so the draws. A block that comes close to its total is left
    # as it is, so blocks vary less than they are asked to, and the envelope must ask for more.
    texture, steepness = at_temperatures(trained, np.full(channels, settings.temperature)), np.ones(count)
    for _ in range(settings.remappings):
        *_, cells, edges = simulated(texture, envelope.steeper(steepness))
        texture = dataclasses.replace(texture, **meanings(data, edges))
        made = np.take_along_axis(np.asarray(texture.values), cells[list(data.totals)], axis=1)
        steepness = np.clip(steepness * _swings(data.amounts[:count]) / _swings(made), 1, settings.steepest)
    envelope = envelope.steeper(steepness)
    texture = with_exact_sums(texture)

    # At the end only the edges move again, which changes no draw, so they fit the very draws that the model makes.
    # The highest cells of a total keep the values that its blocks were matched with, so its far tail is the envelope's.
    rates, scores, cells, edges = simulated(texture, envelope)
    asked = rates[..., WARM_UP:-1].reshape(len(rates), -1)
    for row, channel in enumerate(data.totals):
        tail = np.argmax(cells.shape[1] * scipy.special.ndtr(-edges[channel]) < settings.tail_draws)
        edges[channel, tail:] = np.maximum(np.asarray(texture.edges)[channel, tail:] / 1000, edges[channel, tail])
        # What the texture misses of the totals on average is made up by a small shift.
        made = data.laws[channel].amounts(cell_values(data, edges)[channel])[cells[channel]].mean()
        lacking = np.clip(
            np.log((asked[row].mean() + 1e-9) / (made + 1e-9)), -settings.most_lacking, settings.most_lacking
        )
        edges[channel] += np.interp(lacking, np.asarray(level.log_means)[channel] + 1e-3 * KNOTS, KNOTS)
    chances = _opening_chances(data, level, cell_middles(edges), cells, asked[0])
    edges += interpolated(np.asarray(level.to_pooled), edges)
    drawn = np.take_along_axis(cell_middles(edges).clip(-REACH, REACH), cells, axis=1)
    texture = dataclasses.replace(texture, edges=np.round(1000 * edges))
    return Calibrated(envelope, texture, *_regression(drawn, scores[..., WARM_UP:-1]), chances)


def _swings(amounts: Float[np.ndarray, "totals events"]) -> Float[np.ndarray, " totals"]:
    """The standard deviation of the blocks' totals, on a scale that a few large ones do not sway."""
    blocks = amounts.shape[1] // BLOCK
    return (
        np.log(amounts[:, : blocks * BLOCK].reshape(len(amounts), blocks, BLOCK).mean(axis=2) + MEAN).std(axis=1) + 1e-6
    )


def _opening_chances(
    data: Quantities, level: Level, middles: np.ndarray, cells: np.ndarray, asked: Float[np.ndarray, " blocks"]
) -> Float[np.ndarray, "terms levels"]:
    """At each level, regress the time that the blocks take on the total of the gap that was asked of them."""
    if data.queued[0] is None or not np.ptp(asked):
        return np.zeros((TERMS, LEVELS))
    gap = data.totals[0]
    values = data.laws[gap].value_at(middles[gap] + np.asarray(level.shifts)[gap, :, None]).clip(0)
    times = np.array([row[cells[gap]].reshape(-1, BLOCK).mean(axis=1) for row in values])
    basis = np.stack(terms(np.float64(asked / asked.mean())), axis=1)
    weights = (basis[:, -1] + 1 / BLOCK) ** -0.5  # a block's time varies more where it is longer
    shares = np.array(
        [scipy.optimize.nnls(basis * weights[:, None], row * weights)[0] for row in times / (times.mean() or 1)]
    )
    shares *= basis.mean(axis=0)
    return np.round(2**14 / LEVELS * shares.T)


def _with_straight_tail(edges: Float[np.ndarray, " cells+1"], draws: int, few: int) -> Float[np.ndarray, " cells+1"]:
    """The edges with a fitted line through the highest draws, which are too few to place each cell by.

    Counted, their chance would move the largest values, which decide a queue. A cell that no draw reached would stand
    for the very end of the table.
    """
    above = draws * scipy.special.ndtr(-edges)
    first, counted = np.argmax(above < few), (above < few) & (above > 0.9)
    steps = np.arange(len(edges)) - first
    if counted.sum() < 3:
        return edges
    weights = np.sqrt(above[counted])
    slope = (weights * steps[counted]) @ (edges[counted] - edges[first]) / (weights @ steps[counted] ** 2)
    return np.where(steps > 0, np.minimum(edges[first] + slope * steps, edges[-1]), edges)


def _regression(
    drawn: Float[np.ndarray, "channels events"], scores: Float[np.ndarray, "quantities streams blocks"]
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes of the events' scores on those of their blocks, and the covariance that is left of a variance of 1."""
    scores = scores.reshape(len(scores), -1).astype(np.float64)
    means, gram = drawn.reshape(len(drawn), -1, BLOCK).mean(axis=2), scores @ scores.T / scores.shape[1]
    slopes = np.linalg.solve(gram + 1e-3 * np.eye(len(gram)), scores @ means.T / scores.shape[1]).T
    covariance = np.where(np.eye(len(drawn)), 1, drawn @ drawn.T / drawn.shape[1])
    return slopes.round(3), (covariance - slopes @ gram @ slopes.T).round(3)
