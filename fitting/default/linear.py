"""The simplest models that the default tries: tables over a pole bank, fitted through the closed forms."""

import dataclasses

import numpy as np
import scipy.special
from jaxtyping import Float

from jtraffic.engine.parameters import parts_of
from jtraffic.fitting.arma.bank import fit_bank, starting_bank, starting_model, tables
from jtraffic.fitting.default.repetition import find_resonance
from jtraffic.fitting.default.settings import Settings
from jtraffic.fitting.job import Job
from jtraffic.fitting.losses.correlation import CorrelationLoss
from jtraffic.latent.pole_bank import PoleBank
from jtraffic.marginals.table import Table
from jtraffic.models.transformed import TransformedGaussian
from jtraffic.stats.correlation import lag_bins, pooled_correlation


def fit_gaussian(job: Job, tables: tuple[Table, ...], settings: Settings) -> TransformedGaussian:
    """Fit the bank to the trace's correlations, starting from the bank of `job.init` if that has one."""
    model = starting_model(job, tables, cycle=find_resonance(job.trace.values, settings))
    earlier = [part for part in parts_of(job.init) if isinstance(part, PoleBank) and part.width == len(tables)]
    if earlier:
        model = TransformedGaussian(earlier[-1], tables, model.channels)
    loss = CorrelationLoss.from_trace(job.recordings)
    steps = settings.linear.steps // 3 if earlier else settings.linear.steps
    return fit_bank(model, loss, steps=steps, progress=job.stage("correlations"))


def fit_short(job: Job, laws: tuple[Table, ...], settings: Settings) -> TransformedGaussian:
    import scipy.stats  # slow to import, and most fits never come here

    trace, channels = job.trace, len(job.trace.channels)
    ranks = scipy.stats.rankdata(trace.values, axis=0) / len(trace)
    recordings = np.split(ranks, np.cumsum([len(recording) for recording in job.recordings])[:-1])
    edges = lag_bins(max(map(len, recordings)))
    correlation = _beyond_chance(pooled_correlation(recordings, edges[-1] - 1), len(trace), settings)
    if np.count_nonzero(correlation) == channels:
        return TransformedGaussian(PoleBank([0.0], np.zeros((0, 2)), np.eye(channels)[..., None]), laws, trace.channels)

    target = np.add.reduceat(correlation, edges[:-1]) / np.diff(edges)[:, None, None]
    # With fewer noises than channels, unrelated channels would have to share one, and be related at some lag.
    bank = starting_bank(
        channels, len(trace), job.seed, cycles=[find_resonance(trace.values, settings)], noises=channels
    )
    of_ranks = TransformedGaussian(bank, tables(ranks.T), trace.channels)
    loss, progress = CorrelationLoss.from_bins(edges, target, 1.0), job.stage("correlations")
    fitted = fit_bank(of_ranks, loss, steps=settings.linear.steps, progress=progress)
    return dataclasses.replace(fitted, marginals=laws)


def _beyond_chance(
    correlation: Float[np.ndarray, "lags channels channels"], events: int, settings: Settings
) -> np.ndarray:
    """The correlations of related channels, each shrunk by its noise, and 0 for all others."""
    channels = correlation.shape[1]
    tested, itself = correlation[: settings.linear.tested_lags].copy(), np.eye(channels, dtype=bool)
    tested[0, itself] = 0
    threshold = -scipy.special.ndtri(settings.periods.false_alarms / (2 * tested.size))
    has_memory = abs(tested[:, itself]).max(axis=0) > threshold / events**0.5

    # Two channels with memory are correlated by chance more often (Bartlett's formula).
    own = correlation[1:, itself] * has_memory
    errors = np.sqrt(np.maximum(1 + 2 * own.T @ own, 1) / events)
    related = abs(tested).max(axis=0) > threshold * errors
    related = np.where(itself, has_memory, related | related.T)
    # A channel's own correlation at a lag is as uncertain as its correlations at the shorter lags make it.
    earlier = np.cumsum(np.pad(own**2, ((2, 0), (0, 0))), axis=0)[: len(correlation)]
    errors = np.where(itself, np.sqrt((1 + 2 * earlier) / events)[..., None], errors)
    kept = related * correlation * np.maximum(1 - (errors / (abs(correlation) + 1e-12)) ** 4, 0)
    kept[0, itself] = 1
    return kept
