"""Make a process of the fitted weights and the trained texture: assemble the envelope, and calibrate under it.

Many short streams at the median level give the map from the texture's draws to the trace's laws.
"""

from concurrent.futures import Future
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float
from numpy.random import Generator

from jtraffic.engine.parallel.threads import in_parallel, submit
from jtraffic.engine.xla.compiling import Program
from jtraffic.fitting.default import cells
from jtraffic.fitting.default.cells import Cells, Edges
from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.default.settings import SourceSettings
from jtraffic.fitting.default.source.blocks import Blocks
from jtraffic.fitting.default.source.descent import SEEN
from jtraffic.fitting.default.source.summary import pole_paths, pole_rates
from jtraffic.latent.banked.curves import KNOTS, Curves, interpolated, mean_totals, parents, rates_at
from jtraffic.latent.banked.envelope import BankEnvelope
from jtraffic.latent.banked.level import LEVELS, Level
from jtraffic.latent.banked.opening import BANDS, Opening, band_of
from jtraffic.latent.banked.poles import FAST, WARM_UP, mean_variance
from jtraffic.latent.banked.process import BankTextured
from jtraffic.latent.textured.kernel.filling import Demand, fill
from jtraffic.latent.textured.kernel.runs import RUN
from jtraffic.latent.textured.reference import BLOCK, REACH
from jtraffic.latent.textured.texture import USUAL, Texture

_LANES = 128  # runs in one call of the kernel
_SPAN = RUN // BLOCK

_fill = Program(fill, (2,), level="brisk", one_core=True)


class FittedEnvelope(NamedTuple):
    """The fields of a `BankEnvelope` in NumPy. Its scores have a variance of 1."""

    rates: Float[np.ndarray, " poles"]
    weights: Float[np.ndarray, "poles quantities quantities"]
    curves: Curves
    gains: Float[np.ndarray, " totals"]
    totals: tuple[int, ...]

    @classmethod
    def of(cls, blocks: Blocks, seen: Float[np.ndarray, "seen quantities quantities"]) -> "FittedEnvelope":
        """One more pole holds the differences between recordings. The last is the level's, and has no weights."""
        totals, count, rates = blocks.totals, len(blocks.totals), pole_rates(blocks.longest)
        weights = np.concatenate([seen, [_between_recordings(blocks, seen, rates[:SEEN]), 0 * seen[0]]])

        # A model's scores have a variance of 1, so their widths move into the curves.
        deviations = np.sqrt(np.sum(weights**2, axis=(0, 2)) + 1e-12)
        wider = deviations[:, None] * KNOTS
        of_parents = wider[parents(totals, len(deviations) - count)]
        read = wider[:count], np.tile(KNOTS, (count, 1)), of_parents, of_parents, wider[count:]
        moved = (interpolated(curve, at) for curve, at in zip(blocks.curves, read, strict=True))
        curves = Curves._make(np.round(curve).clip(1 - 2**15, 2**15 - 1) for curve in moved)
        # Triangular weights give the same covariances, in half as much of a file.
        weights = np.linalg.qr((weights / deviations[:, None]).swapaxes(1, 2)).R.swapaxes(1, 2).round(3)

        fast, slow = (np.sqrt(np.sum(part**2, axis=(0, 2))) for part in np.split(weights[:, :count], [FAST]))
        gains = (blocks.pooled_rates[:count].mean(axis=1) + 1e-6) / (mean_totals(curves, fast, slow) + 1e-6)
        return cls(rates, weights, curves, gains.clip(0.1, 10).round(4), totals)

    def part(self) -> BankEnvelope:
        return BankEnvelope(self.weights, np.ones(()), self.rates, 1, self.gains, *self.curves)

    def sample(self, streams: int, blocks: int, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        """The rates and the scores of independent streams, each of shape (quantities, streams, blocks).

        The scores are replaced by the normal scores of their ranks, which takes most of the chance out of their law.
        """
        paths = pole_paths(self.rates, self.weights.shape[1], streams, blocks, rng)
        scores, fast = (_evened(np.tensordot(self.weights[:n], paths[:n], ([0, 2], [0, 1]))) for n in (None, FAST))
        rates = rates_at(self.curves, self.totals, scores, fast)
        rates[: len(self.totals)] *= self.gains[:, None, None]
        return rates.astype(np.float32), scores


def _between_recordings(blocks: Blocks, seen: np.ndarray, rates: Float[np.ndarray, " seen"]) -> np.ndarray:
    """Weights for those differences between the recordings' mean scores that the seen poles do not explain."""
    if len(blocks.scores) == 1:
        return np.zeros_like(seen[0])
    shares = mean_variance(rates, [scores.shape[1] for scores in blocks.scores]).mean(axis=0)
    means = np.array([scores.mean(axis=(1, 2)) for scores in blocks.scores])
    values, vectors = np.linalg.eigh(np.cov(means.T) - np.einsum("p,pik,pjk->ij", shares, seen, seen))
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


def _evened(scores: Float[np.ndarray, "rows streams blocks"]) -> np.ndarray:
    flat = scores.reshape(len(scores), -1)
    evened, normal = np.empty(flat.shape), scipy.special.ndtri((np.arange(flat.shape[1]) + 0.5) / flat.shape[1])
    np.put_along_axis(evened, flat.argsort(axis=1), normal[None], axis=1)
    return evened.reshape(scores.shape)


def _demands(rates: Float[np.ndarray, "quantities runs blocks"], data: Quantities, rng: Generator) -> list[Demand]:
    """What the kernel is asked in each of its calls. The last wraps round to the first runs."""
    factors, period, demands = np.round(USUAL * data.season.factors).astype(np.int32), data.season.period, []
    events = np.arange((WARM_UP + _SPAN) * BLOCK).reshape(-1, BLOCK, 1)
    for first in range(0, rates.shape[1], _LANES):
        asked: Any = np.moveaxis(rates[:, np.arange(first, first + _LANES) % rates.shape[1]], 2, 0)
        bits: Any = rng.integers(2**24, size=(len(events), BLOCK, len(data.laws), _LANES), dtype=np.int32)
        phases = (events + rng.integers(0, period, _LANES)) % period if period > 1 else None
        seasons: Any = None if phases is None else np.moveaxis(factors[:, phases], 0, 2)
        demands.append(Demand(asked[:-1], asked[1:], seasons, bits))
    return demands


def _drawn_cells(texture: Texture, demands: list[Demand]) -> Cells:
    """The cell that each channel draws at each event, in one run after the other."""
    (channels, count), tables = texture.scores.shape, cells.kernel_tables(texture)

    def piece(demand: Demand) -> Cells:
        drawn = np.asarray(_fill(tables, demand, texture.totals))[WARM_UP:].transpose(2, 3, 0, 1)
        return cells.of_scores(drawn.reshape(channels, -1), count)

    return np.concatenate(in_parallel(piece, demands), axis=1)


def compile_ahead(texture: Texture, data: Quantities) -> Future[Any]:
    """Start to compile what `calibrated` needs for a texture of these shapes."""
    rates = np.ones((len(data.amounts), 1, WARM_UP + _SPAN + 1), np.float32)
    return submit(lambda: _drawn_cells(texture, _demands(rates, data, np.random.default_rng(0))))


def calibrated(
    latent: BankTextured, envelope: FittedEnvelope, data: Quantities, settings: SourceSettings, rng: Generator
) -> BankTextured:
    """The process with this envelope, and with its trained texture, slopes and opening set to suit it."""
    level: Any = latent.level
    rates, scores = envelope.sample(settings.runs, WARM_UP + _SPAN + 1, rng)
    demands = _demands(rates, data, rng)

    def simulated(texture: Texture) -> tuple[np.ndarray, np.ndarray]:
        """The cells that are drawn, and their edges."""
        drawn = _drawn_cells(texture, demands)[:, : settings.runs * RUN]
        counted = cells.edges_of(drawn, texture.scores.shape[1])
        return drawn, np.array([_with_straight_tail(row, drawn.shape[1], settings.tail_draws) for row in counted])

    # A new value for each cell changes the steering, and so the draws.
    texture = cells.at_temperatures(latent.texture, np.full(len(data.laws), settings.temperature))
    for _ in range(settings.remappings):
        texture = replace(texture, **cells.meanings(data, simulated(texture)[1]))
    texture = cells.with_exact_sums(texture)

    # At the end only the edges move again, which changes no draw, so they fit the very draws that the model makes.
    # The highest cells of a total keep the values that its blocks were matched with, so its far tail is the envelope's.
    drawn, edges = simulated(texture)
    asked = rates[..., WARM_UP:-1].reshape(len(rates), -1)
    for row, channel in enumerate(data.totals):
        tail = np.argmax(drawn.shape[1] * scipy.special.ndtr(-edges[channel]) < settings.tail_draws)
        edges[channel, tail:] = np.maximum(np.asarray(texture.edges)[channel, tail:] / 1000, edges[channel, tail])
        # What the texture misses of the totals on average is made up by a small shift.
        made = data.laws[channel].amounts(cells.values(data, edges)[channel])[drawn[channel]].mean()
        lacking = np.log((asked[row].mean() + 1e-9) / (made + 1e-9)).clip(-settings.most_lacking, settings.most_lacking)
        edges[channel] += np.interp(lacking, np.asarray(level.log_means)[channel] + 1e-3 * KNOTS, KNOTS)
    opening = latent.opening and Opening(_opening_chances(data, level, edges, drawn, asked[0]), 0)
    edges += interpolated(np.asarray(level.to_pooled), edges)
    of_events = np.take_along_axis(cells.middles(edges).clip(-REACH, REACH), drawn, axis=1)
    slopes, residual = _regression(of_events, scores[..., WARM_UP:-1].reshape(len(scores), -1))
    texture = replace(texture, edges=np.round(1000 * edges))
    return replace(latent, envelope=envelope.part(), texture=texture, slopes=slopes, residual=residual, opening=opening)


def _opening_chances(data: Quantities, level: Level, edges: Edges, drawn: Cells, asked: np.ndarray) -> np.ndarray:
    """The time that the blocks take at each level, for each band of the total of the gap that was asked of them."""
    if not np.ptp(asked):
        return np.zeros((BANDS, LEVELS))
    gap = data.totals[0]
    values = data.laws[gap].value_at(cells.middles(edges)[gap] + np.asarray(level.shifts)[gap, :, None]).clip(0)
    times = np.array([row[drawn[gap]].reshape(-1, BLOCK).mean(axis=1) for row in values])
    shares = np.array([np.bincount(band_of(asked), row, BANDS) for row in times])
    # On a coarse clock a high level puts ticks into blocks that have none otherwise. They come in clusters which no
    # band foretells, so a start in such a block would mostly meet a long run of zeros. The other bands take that time.
    kept = shares * (shares[LEVELS // 2] > 0)
    kept *= shares.sum(axis=1, keepdims=True) / (kept.sum(axis=1, keepdims=True) + 1e-300)
    return np.round(2**16 * kept.T / (kept.sum() or 1))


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


def _regression(drawn: Float[np.ndarray, "channels events"], scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slopes of the events' scores on those of their blocks, and the covariance that is left of a variance of 1."""
    means, gram = drawn.reshape(len(drawn), -1, BLOCK).mean(axis=2), scores @ scores.T / scores.shape[1]
    slopes = np.linalg.solve(gram + 1e-3 * np.eye(len(gram)), scores @ means.T / scores.shape[1]).T
    covariance = np.where(np.eye(len(drawn)), 1, drawn @ drawn.T / drawn.shape[1])
    return slopes.round(3), (covariance - slopes @ gram @ slopes.T).round(3)
