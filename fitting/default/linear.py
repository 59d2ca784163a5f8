"""The simplest models that the default tries: tables over a pole bank, fitted through the closed forms."""

from dataclasses import replace

import numpy as np
import scipy.special
from jaxtyping import Float

from jtraffic.engine.parameters import parts_of
from jtraffic.fitting.arma.bank import DEFAULT_CYCLE, fit_bank, starting_bank, starting_model, tables
from jtraffic.fitting.default.periods import Spectrum, whole_periods
from jtraffic.fitting.default.repetition import find_repetition, periodic_outline
from jtraffic.fitting.default.settings import DEFAULTS, Settings
from jtraffic.fitting.job import Job
from jtraffic.fitting.losses.closed_forms import CorrelationLoss
from jtraffic.latent.pole_bank import PoleBank
from jtraffic.marginals.table import Table
from jtraffic.models.base import Model
from jtraffic.models.transformed import TransformedGaussian
from jtraffic.stats.correlation import in_bins, lag_bins, middle_ranks, normal_scores, pooled_correlation


def fit_linear(job: Job, tables: tuple[Table, ...], settings: Settings) -> Model:
    """Transformed ARMA, with a table for each kind of event in place of `tables` if kinds repeat."""
    if repetition := find_repetition(job.recordings, settings):
        return fit_bank(*periodic_outline(job, repetition, settings), progress=job.stage("correlations"))
    return (_fit_short if len(job.trace) < settings.selection.least_events else fit_gaussian)(job, tables, settings)


def find_resonance(values: Float[np.ndarray, "events channels"], settings: Settings = DEFAULTS) -> tuple[float, float]:
    """The period and the life, in events, with which a pole bank's complex pair starts its fit."""
    own, scores = settings.periods, normal_scores(values[: settings.search_events]).T
    spectrum = Spectrum(scores, settings)
    periods = whole_periods(scores.shape[1], settings.linear.longest_pattern, own.many_cycles)
    found = spectrum.find_period(periods, own.least_share, in_step=False)
    if found is None:
        return DEFAULT_CYCLE
    period = max(spectrum.strongest_harmonic(found), 2.02)  # at exactly 2 the pair would be real
    return period, own.many_cycles * period


def fit_gaussian(job: Job, tables: tuple[Table, ...], settings: Settings) -> TransformedGaussian:
    """Fit the bank to the trace's correlations, starting from the bank of `job.init` if that has one."""
    model = starting_model(job, tables, cycle=find_resonance(job.trace.values, settings))
    earlier = [bank for bank in parts_of(job.init, PoleBank) if bank.width == len(tables)]
    if earlier:
        model = TransformedGaussian(earlier[-1], tables, model.channels)
    loss = CorrelationLoss.from_trace(job.recordings)
    steps = settings.linear.steps // 3 if earlier else settings.linear.steps
    return fit_bank(model, loss, steps=steps, progress=job.stage("correlations"))


def _fit_short(job: Job, laws: tuple[Table, ...], settings: Settings) -> TransformedGaussian:
    """A model of a short trace, with only the dependence that chance cannot explain.

    A few hundred events show correlations of 0.1 by chance, and one outlier can make any ordinary correlation at all.
    So the fit works on ranks, and takes two channels as unrelated unless a test says otherwise.
    """
    trace, channels = job.trace, len(job.trace.channels)
    ranks = (middle_ranks(trace.values) + 0.5) / len(trace)
    recordings = np.split(ranks, np.cumsum(job.lengths)[:-1])
    edges = lag_bins(max(job.lengths))
    correlation = _beyond_chance(pooled_correlation(recordings, edges[-1] - 1), len(trace), settings)
    if np.count_nonzero(correlation) == channels:
        return TransformedGaussian(PoleBank([0.0], np.zeros((0, 2)), np.eye(channels)[..., None]), laws, trace.channels)

    # With fewer noises than channels, unrelated channels would have to share one, and be related at some lag.
    cycle = find_resonance(trace.values, settings)
    bank = starting_bank(channels, len(trace), job.seed, cycle, noises=channels)
    of_ranks = TransformedGaussian(bank, tables(ranks.T), trace.channels)
    loss, progress = CorrelationLoss.from_bins(edges, in_bins(correlation, edges)), job.stage("correlations")
    return replace(fit_bank(of_ranks, loss, steps=settings.linear.steps, progress=progress), marginals=laws)


def _beyond_chance(correlation: np.ndarray, events: int, settings: Settings) -> np.ndarray:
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
