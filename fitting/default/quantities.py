"""A trace in the terms of an envelope and a texture: scores, the quantities that blocks add up, and their season."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.special
from jaxtyping import Bool, Float, Int

from jtraffic.fitting.default.periods import Series, Spectrum, find_phase, folded, whole_periods
from jtraffic.fitting.default.settings import DEFAULTS, Settings
from jtraffic.fitting.default.tables import quantiles
from jtraffic.fitting.job import Job
from jtraffic.latent.banked.season import NUMBERS
from jtraffic.latent.textured.texture import BLOCK, LARGEST, MEAN, USUAL
from jtraffic.marginals.hermite import CELLS, EDGES, WIDTH
from jtraffic.marginals.table import Table


class Season(NamedTuple):
    """A pattern that repeats with the count of events: a group of pictures, or the hours of a day in a series.

    It has each quantity's factor at each place in the period, and each event's place. With no season the period is 1.
    """

    factors: Float[np.ndarray, "quantities period"]
    phases: Int[np.ndarray, " events"]

    @classmethod
    def flat(cls, amounts: Series) -> "Season":
        return cls(np.ones((len(amounts), 1)), np.zeros(amounts.shape[1], np.int16))

    @property
    def period(self) -> int:
        return self.factors.shape[1]

    def in_rows(self) -> tuple["Season", Float[np.ndarray, "rows quantities"]]:
        """The season as a model holds it in whole numbers, and those. Neighbouring places may share a row."""
        row_of = np.arange(self.period) * min(self.period, NUMBERS // len(self.factors)) // self.period
        means = np.stack([np.bincount(row_of, row) / np.bincount(row_of) for row in self.factors])
        whole = np.round(USUAL * means).clip(1)
        return self._replace(factors=whole[:, row_of] / USUAL), whole.T


def find_season(amounts: Series, lengths: Sequence[int], settings: Settings = DEFAULTS) -> Season:
    """Of the rows that vary. The events are recordings of these lengths, each of which starts at its own phase."""
    varies = np.ptp(amounts, axis=1) > 0
    recordings = np.split(amounts if varies.all() else amounts[varies], np.cumsum(lengths)[:-1], axis=1)
    longest = recordings[int(np.argmax(lengths))][:, : settings.search_events].astype(np.float64)
    if not varies.any() or (period := _period(longest, settings)) == 1:
        return Season.flat(amounts)
    factors = np.ones((len(amounts), period))
    factors[varies] = _factors(longest, period, settings)
    phases = [(np.arange(each.shape[1]) + find_phase(each, factors[varies])) % period for each in recordings]
    return Season(factors, np.concatenate(phases).astype(np.int16))


def _period(series: Series, settings: Settings) -> int:
    """The season's period, or 1.

    A strong short pattern hides a rare frame that makes the period longer. So each pattern that is found is
    subtracted, and the rest is searched for a multiple of its period.
    """
    own, events = settings.periods, series.shape[1]
    # A few spikes would hide any pattern, so they are clipped. One spike in each period is a pattern, and stays.
    spikes = max(events // own.longest_season // 2, own.least_cycles)
    series = np.minimum(series, np.sort(series)[:, [-spikes]])
    period, least_share = 1, own.least_share
    while True:
        rest = series - folded(series, period).mean(axis=1)[:, np.arange(events) % period]
        spectrum = Spectrum(rest, settings, rest.var(axis=1) + 1e-4 * series.var(axis=1))  # rounding is no pattern
        found = spectrum.find_period(whole_periods(events, own.longest_season, own.least_cycles, period), least_share)
        if found is None:
            return period
        period, least_share = int(found.length), own.clear_share


def _factors(series: Series, period: int, settings: Settings) -> Float[np.ndarray, "quantities period"]:
    """The mean at each place in the period over the whole mean, without the harmonics that chance could have made."""
    own = settings.periods
    ceilings = np.quantile(series, 1 - min(0.5 / period, own.most_clipped), axis=1)
    if period > BLOCK:  # slow cycles are smooth, and a burst of several events is no part of them
        recurring = np.quantile(folded(series, period), 1 - 1 / own.least_cycles, axis=1).max(axis=1)
        usual = np.minimum(series, ceilings[:, None]).mean(axis=1)
        ceilings = np.minimum(ceilings, np.maximum(own.burst_factor * usual, recurring))
    clipped = np.minimum(series, ceilings[:, None])
    waves = np.fft.rfft(folded(clipped, period).mean(axis=1))
    prominence = Spectrum(clipped, settings).prominence(period / np.arange(1, period // 2 + 1))
    waves[:, 1:] *= prominence > np.log(period // 2 / own.false_harmonics)
    means = np.maximum(waves[:, :1].real / period, 1e-9)
    return np.maximum(np.fft.irfft(waves, period) / means, own.least_factor)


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
