"""The parts of a fit that belong to events of repeating kinds, such as video frames."""

import dataclasses
import warnings
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jtraffic.engine.parameters import require
from jtraffic.fitting.arma.bank import DEFAULT_CYCLE, starting_bank, tables
from jtraffic.fitting.default.linear.patterns import Repetition
from jtraffic.fitting.default.settings import DEFAULTS, Settings
from jtraffic.fitting.job import Job
from jtraffic.fitting.losses.correlation import CorrelationLoss
from jtraffic.models.periodic import Periodic
from jtraffic.stats.correlation import lagged_sums
from jtraffic.stats.pooled import lag_bins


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

    bank = starting_bank(columns.max() + 1, len(trace), job.seed, cycles=[DEFAULT_CYCLE], noises=2)
    model = Periodic(
        bank, by_channel(tables(samples)), repetition.pattern, by_channel(columns.tolist()), trace.channels
    )

    # The mean product of each pair of tables' values, over the pairs of events that the trace has in each bin of lags.
    head = slice(settings.sample_events)
    present = np.stack([chosen[index][head] for index in varying], axis=1).astype(np.float64)
    means, spreads = np.array([(samples[index].mean(), samples[index].std() or 1) for index in varying]).T
    scaled = (trace.values[head, channels[varying]] - means) / spreads * present
    edges = lag_bins(len(scaled))
    sums, pairs = (
        np.concatenate(
            [np.add.reduceat(lagged_sums(x[:, [i]], x, edges[-1] - 1), edges[:-1]) for i in range(x.shape[1])], axis=1
        )
        for x in (scaled, present)
    )
    target = np.where(pairs > 0.5, sums / np.maximum(pairs, 1), 0)
    np.fill_diagonal(target[0], 1)
    loss = KindLoss.from_bins(edges, target, pairs.round() / (pairs + 0.01 * len(scaled)) + 1e-9)
    return model, dataclasses.replace(loss, varying=tuple(varying))


def inherit(model: Periodic, init: Any) -> Periodic:
    """The new trace's marginals, with the earlier model's latent process."""
    require(init.channels == model.channels, f"init has the channels {init.channels}, and the trace {model.channels}")
    if init.latent.width != model.latent.width:
        warnings.warn("the trace has another structure than init, so the fit starts afresh", stacklevel=4)
        return model
    return dataclasses.replace(model, latent=init.latent)
