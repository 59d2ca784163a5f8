"""A trace in the terms of an envelope and a texture: each event's scores, and the quantities that blocks add up."""

from typing import NamedTuple, Self

import numpy as np
import scipy.special
from jaxtyping import Bool, Float

from jtraffic.fitting.default.season import Season, find_season
from jtraffic.fitting.default.settings import Settings
from jtraffic.fitting.default.tables import quantiles
from jtraffic.fitting.job import Job
from jtraffic.latent.textured.texture import LARGEST, MEAN
from jtraffic.marginals.hermite import CELLS, EDGES, WIDTH
from jtraffic.marginals.table import Table


class Law(NamedTuple):
    """A channel's table on the Gaussian's grid, and how its values become whole numbers of about `MEAN`."""

    quantiles: Float[np.ndarray, " cells"]
    origin: float
    unit: float

    @classmethod
    def of(cls, table: Table, values: np.ndarray) -> "Law":
        origin, known = float(values.min()), quantiles(table)
        span = max(values.max(), known[-1]) - origin
        return cls(known, origin, max((values.mean() - origin) / MEAN, span / LARGEST) or 1.0)

    def value_at(self, scores: np.ndarray) -> np.ndarray:
        """The table's value at each Gaussian score."""
        return self.quantiles[np.clip(((scores - EDGES[0]) / WIDTH).astype(int), 0, CELLS - 1)]

    def bounds(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Gaussian scores between which the table gives each value. They differ only for repeated values."""
        slack = 1e-6 * abs(values)
        low = np.searchsorted(self.quantiles, values - slack)
        high = np.searchsorted(self.quantiles, values + slack, "right")
        return EDGES[np.minimum(low, CELLS - 1)], EDGES[np.maximum(high, 1)]

    def ranks(self, values: np.ndarray) -> np.ndarray:
        """Each value's rank from 0 to 1. Tied values share the middle of their ranks."""
        low, high = self.bounds(values)
        return (scipy.special.ndtr(low) + scipy.special.ndtr(high)) / 2

    def scores(self, values: np.ndarray) -> np.ndarray:
        """The Gaussian score of each value's rank."""
        return scipy.special.ndtri(self.ranks(values)).clip(-5.5, 5.5)

    def amounts(self, values: np.ndarray) -> np.ndarray:
        """The values as whole numbers, which a block adds up exactly."""
        return np.round((values - self.origin) / self.unit).clip(0, LARGEST)


class Quantities(NamedTuple):
    """The channels in the order in which they are drawn: labels, the queue's two, and the rest.

    Constant channels are left out unless `constant_too` asks for them. The season is flat unless `seasonal` is set.

    A quantity is a row of `amounts`. The first rows are the values of the channels that `totals` lists, and the others
    are the ranks of every channel. `queued` has the rows of the gap and of the work, or None for one that is left out.
    """

    channels: tuple[int, ...]
    totals: tuple[int, ...]
    laws: tuple[Law, ...]
    values: Float[np.ndarray, "events all_channels"]
    amounts: Float[np.ndarray, "quantities events"]
    queued: tuple[int | None, int | None]
    tables: tuple[Table, ...]  # of all channels, in the trace's order
    season: Season

    @classmethod
    def of(cls, job: Job, tables: tuple[Table, ...], settings: Settings, *, constant_too: bool, seasonal: bool) -> Self:
        trace = job.trace
        pairs = zip(trace.channels, tables, strict=True)
        kept = [name for name, table in pairs if constant_too or np.ptp(quantiles(table)) > 0]
        names = sorted(kept, key=lambda name: (name not in trace.labels, name != "gap", name != trace.work))
        channels = tuple(trace.channels.index(name) for name in names)
        numeric = tuple(index for index, name in enumerate(names) if name not in trace.labels)
        totals = numeric[: settings.channels.most_totals]
        laws = tuple(Law.of(tables[channel], trace.values[:, channel]) for channel in channels)
        amounts = np.empty((len(totals) + len(names), len(trace)), np.float32)
        for row, index in enumerate(totals):
            amounts[row] = laws[index].amounts(trace[names[index]])
        for row, (name, law) in enumerate(zip(names, laws, strict=True), len(totals)):
            amounts[row] = 2 * MEAN * law.ranks(trace[name])
        rows = {names[index]: row for row, index in enumerate(totals)}
        season = find_season(amounts, job.lengths, settings) if seasonal else Season.flat(amounts)
        queued = rows.get("gap"), rows.get(trace.work or "")
        return cls(channels, totals, laws, trace.values, amounts, queued, tables, season)

    def queue_map(self) -> tuple[Float[np.ndarray, "2 totals"], Float[np.ndarray, " 2"]]:
        """The slopes and origins that turn the totals' rates into gap and work. One that is left out is just 1."""
        slopes, origins = np.zeros((2, len(self.totals))), np.ones(2)
        for place, row in enumerate(self.queued):
            if row is not None:
                law = self.laws[self.totals[row]]
                slopes[place, row], origins[place] = law.unit, law.origin
        return slopes, origins

    def queue_inputs(self, rates: Float[np.ndarray, "quantities ..."]) -> list[np.ndarray]:
        """The mean gap and work that the quantities' rates stand for."""
        slopes, origins = self.queue_map()
        above = np.einsum("qt,t...->q...", slopes, rates[: len(self.totals)])
        return [np.maximum(origin + own, 0) for origin, own in zip(origins, above, strict=True)]

    def settled(self, settings: Settings) -> Bool[np.ndarray, " channels"]:
        """Which channels the place in the season all but determines."""
        ranks, factors = self.amounts[len(self.totals) :], self.season.factors[len(self.totals) :]
        left = [
            (row - own[self.season.phases] * row.mean()).var() / row.var() if np.ptp(row) else 1
            for row, own in zip(ranks, factors, strict=True)
        ]
        return np.array(left) < settings.channels.settled
