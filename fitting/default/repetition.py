"""Kinds of event that repeat, such as video frames: find their pattern, and outline a model with a table for each."""

import dataclasses
from collections import Counter
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jtraffic.fitting.arma.bank import starting_bank, tables
from jtraffic.fitting.default.periods import Spectrum, find_phase, folded, whole_periods
from jtraffic.fitting.default.settings import DEFAULTS, LinearSettings, Settings
from jtraffic.fitting.job import Job
from jtraffic.fitting.losses.closed_forms import CorrelationLoss
from jtraffic.models.periodic import Periodic
from jtraffic.stats.correlation import lag_bins, lagged_sums
from jtraffic.trace import Trace


class Repetition(NamedTuple):
    """The kind of event at each place in a period, and the kind of each event of the trace."""

    pattern: tuple[int, ...]
    kinds: Int[np.ndarray, " events"]  # -1 for an event of a kind that the pattern lacks


def find_repetition(recordings: tuple[Trace, ...], settings: Settings = DEFAULTS) -> Repetition | None:
    """The kinds are a text channel's labels if those repeat, and else the levels of a numeric channel that does."""
    for channel in recordings[0].labels:
        labels = np.concatenate([recording[channel] for recording in recordings]).astype(np.int64)
        if found := _from_labels(labels, settings):
            return found
    return _from_values(recordings, settings)


def _from_labels(labels: Int[np.ndarray, " events"], settings: Settings) -> Repetition | None:
    own, linear, head = settings.periods, settings.linear, labels[: settings.search_events]
    common = np.flatnonzero(np.bincount(head) >= max(own.least_cycles, len(head) // linear.longest_pattern))
    if not 1 < len(common) <= linear.most_kinds:
        return None
    # Each label is a series of its own, or the many B frames would hide the few I frames.
    spectrum = Spectrum((head == common[:, None]).astype(float), settings)
    periods = whole_periods(len(head), linear.longest_pattern, own.least_cycles)
    found = spectrum.find_period(periods, own.clear_share, in_step=False)
    if found is None or found.shares.mean() < own.clear_share:
        return None
    pattern = _typical_cycle(head, common, int(found.length), linear)
    present = np.unique(pattern)
    if len(present) > linear.most_kinds:
        return None
    kinds = np.full(labels.max() + 1, -1)
    kinds[present] = np.arange(len(present))
    return Repetition(tuple(kinds[pattern].tolist()), kinds[labels])


def _typical_cycle(labels: np.ndarray, common: np.ndarray, period: int, settings: LinearSettings) -> np.ndarray:
    """The commonest period of labels that starts with the rarest of the `common` ones.

    Frequent scene cuts make I frames commoner than that period has them. The result is then a run of several groups
    of pictures, which has each label nearer to its true share.
    """
    shares = np.bincount(labels) / len(labels)
    starts = np.flatnonzero(labels == common[shares[common].argmin()])
    cycle = np.array(Counter(tuple(labels[start : start + period]) for start in starts).most_common(1)[0][0])

    def share_error(run: np.ndarray) -> float:
        return abs(np.bincount(run, minlength=len(shares))[common] / len(run) / shares[common] - 1).max()

    if share_error(cycle) <= settings.share_tolerance:
        return cycle
    ends = starts[np.searchsorted(starts, starts + settings.longest_pattern, "right") - 1]
    runs = [labels[start:end] for start, end in zip(starts, ends, strict=True) if end - start >= period]
    return min([cycle, *runs], key=share_error)


def _from_values(recordings: tuple[Trace, ...], settings: Settings) -> Repetition | None:
    """Places in the period are of one kind if their means are close."""
    own, head = settings.linear, max(recordings, key=len).values[: settings.search_events].T
    periods = whole_periods(head.shape[1], own.longest_pattern, settings.periods.many_cycles)
    found = Spectrum(head, settings).find_period(periods, settings.periods.clear_share)
    if found is None:
        return None
    channel = int(found.shares.argmax())
    means = folded(head[[channel]], int(found.length)).mean(axis=1)
    levels = np.sort(means[0])
    jumps = np.diff(levels)
    widest = np.argsort(-jumps)[: own.most_levels - 1]
    pattern = np.searchsorted(np.sort(levels[widest[jumps[widest] > own.level_jump * np.ptp(levels)]]), means[0])
    kinds = [np.resize(np.roll(pattern, -find_phase(one.values.T[[channel]], means)), len(one)) for one in recordings]
    return Repetition(tuple(pattern.tolist()), np.concatenate(kinds))


class KindLoss(CorrelationLoss):
    """Correlations between each kind and each other, from the pairs of events that the trace has at a lag.

    They are smooth in the lag where the trace's own are a comb, and a scene cut that restarts the pattern does not
    disturb them.
    """

    varying: tuple[int, ...] = eqx.field(static=True, default=())

    def predict(self, model: Any, lags: np.ndarray) -> Float[Array, "lags varying varying"]:
        index = np.array(self.varying)
        return model.correlation_by_kind(lags)[:, index[:, None], index]


def periodic_outline(
    job: Job, repetition: Repetition, settings: Settings = DEFAULTS, *, one_background: bool = False
) -> tuple[Periodic, KindLoss]:
    """A table for each channel and kind, and the loss that fits the latent process.

    Each kind gets its own column of that process if there are few, unless `one_background` asks for one a channel.
    """
    trace = job.trace
    of_kind = [repetition.kinds == kind for kind in range(max(repetition.pattern) + 1)]
    masks = [of_kind if np.ptp(column) else [np.ones(len(trace), bool)] for column in trace.values.T]
    channels = np.repeat(np.arange(len(masks)), [len(row) for row in masks])
    chosen = [mask for row in masks for mask in row]
    samples = [trace.values[mask, channel] for mask, channel in zip(chosen, channels, strict=True)]
    varying = [index for index, sample in enumerate(samples) if np.ptp(sample)] or [0]
    columns = np.zeros(len(samples), int)
    shared = one_background or len(varying) > settings.linear.most_columns
    columns[varying] = np.unique(channels[varying] if shared else varying, return_inverse=True)[1]

    def by_channel(items: Any) -> tuple[tuple[Any, ...], ...]:
        """Group a list that has an entry for each table."""
        return tuple(tuple(items[index] for index in np.flatnonzero(channels == c)) for c in range(len(masks)))

    bank = starting_bank(columns.max() + 1, len(trace), job.seed, noises=2)
    marginals = by_channel(tables(samples))
    model = Periodic(bank, marginals, repetition.pattern, by_channel(columns.tolist()), trace.channels)

    # The mean product of each pair of tables' values, over the pairs of events that the trace has in each bin of lags.
    head = slice(settings.sample_events)
    present = np.stack([chosen[index][head] for index in varying], axis=1).astype(np.float64)
    means, spreads = np.array([(samples[index].mean(), samples[index].std() or 1) for index in varying]).T
    scaled = (trace.values[head, channels[varying]] - means) / spreads * present
    edges = lag_bins(len(scaled))
    sums, pairs = _binned_products(scaled, edges), _binned_products(present, edges)
    target = np.where(pairs > 0.5, sums / np.maximum(pairs, 1), 0)
    np.fill_diagonal(target[0], 1)
    loss = KindLoss.from_bins(edges, target, pairs.round() / (pairs + 0.01 * len(scaled)) + 1e-9)
    return model, dataclasses.replace(loss, varying=tuple(varying))


def _binned_products(series: Float[np.ndarray, "events tables"], edges: np.ndarray) -> np.ndarray:
    by_lag = (lagged_sums(series[:, [table]], series, edges[-1] - 1) for table in range(series.shape[1]))
    return np.concatenate([np.add.reduceat(sums, edges[:-1]) for sums in by_lag], axis=1)
