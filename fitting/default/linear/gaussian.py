"""The default's first try: the trace's tables over a pole bank, fitted through the closed forms."""

import numpy as np

from jtraffic.engine.parameters import parts_of
from jtraffic.evaluation.assessment import judge
from jtraffic.fitting.arma.bank import fit_bank, starting_model
from jtraffic.fitting.default.linear.patterns import find_resonance
from jtraffic.fitting.default.settings import SETTINGS
from jtraffic.fitting.job import Job
from jtraffic.fitting.losses.correlation import CorrelationLoss
from jtraffic.latent.pole_bank import PoleBank
from jtraffic.marginals.table import Table
from jtraffic.models.transformed import TransformedGaussian
from jtraffic.stats.ranks import normal_scores
from jtraffic.trace import Trace


def fit_gaussian(job: Job, tables: tuple[Table, ...]) -> TransformedGaussian:
    """Fit the bank to the trace's correlations, starting from the bank of `job.init` if that has one."""
    model = starting_model(job, tables, cycle=find_resonance(job.trace.values))
    earlier = [part for part in parts_of(job.init) if isinstance(part, PoleBank) and part.width == len(tables)]
    if earlier:
        model = TransformedGaussian(earlier[-1], tables, model.channels)
    loss = CorrelationLoss.from_trace(job.recordings)
    steps = SETTINGS.linear.steps_from_init if earlier else SETTINGS.linear.steps
    return fit_bank(model, loss, steps=steps, progress=job.stage("correlations"))


def could_be_gaussian(trace: Trace, seed: int) -> bool:
    """False if even the best transformed Gaussian process plainly fails, which takes no fit and no compilation to see.

    That process has the trace's own laws, and the spectra of its normal scores with random phases (Theiler, Eubank,
    Longtin, Galdrikian and Farmer, "Testing for nonlinearity in time series: the method of surrogate data").
    """
    settings, rng = SETTINGS.linear, np.random.default_rng(seed)
    head = Trace(trace.channels, trace.values[: settings.surrogate_events], trace.labels)
    spectra, ordered = np.fft.rfft(normal_scores(head.values), axis=0), np.sort(head.values, axis=0)
    phases = np.exp(2j * np.pi * rng.random((settings.surrogates, len(spectra), 1)))
    surrogates = np.empty((settings.surrogates, *head.values.shape), np.float32)
    np.put_along_axis(surrogates, np.fft.irfft(spectra * phases, len(head), axis=1).argsort(axis=1), ordered, axis=1)
    found = judge(head, [surrogates], head.labels, allow_for_chance=False)
    told_apart = found.detection > settings.surrogate_detection + 2 / len(head) ** 0.5
    return not told_apart and (found.queue_errors[0] < settings.surrogate_delay_factor or not varies_slowly(trace))


def varies_slowly(trace: Trace) -> bool:
    """Whether the trace has variation that lasts longer than a few dozen events.

    At each width, this is an analysis of variance: do the means of groups of ten windows differ more than the
    windows within a group suggest?
    """
    widest = len(trace) // (10 * SETTINGS.linear.slow_windows)
    for width in {min(32 << 2 * scale, widest) for scale in range(10)}:
        means = trace.values[: len(trace) // (10 * width) * 10 * width].reshape(-1, 10, width, len(trace.channels))
        means = means.mean(axis=2)
        within = means.var(axis=1, ddof=1).mean(axis=0) + 1e-12 * means.mean(axis=(0, 1)) ** 2
        if np.any(10 * means.mean(axis=1).var(axis=0, ddof=1) > SETTINGS.linear.slow_ratio * within):
            return True
    return False
