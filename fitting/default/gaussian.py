"""The default's first try: the trace's tables over a pole bank, fitted through the closed forms."""

import numpy as np

from jtraffic.engine.parameters import parts_of
from jtraffic.evaluation.assessment import judge
from jtraffic.fitting.arma.bank import fit_bank, starting_model
from jtraffic.fitting.default.patterns import find_cycle
from jtraffic.fitting.job import Job
from jtraffic.fitting.losses.correlation import CorrelationLoss
from jtraffic.latent.pole_bank import PoleBank
from jtraffic.marginals.table import Table
from jtraffic.models.transformed import TransformedGaussian
from jtraffic.stats.ranks import normal_scores
from jtraffic.trace import Trace

_EVENTS, _SURROGATES = 2**16, 12
_SLOW_WINDOWS, _SLOW_RATIO = 24, 2.5  # by chance the ratio passes this once in ten thousand


def fit_gaussian(job: Job, tables: tuple[Table, ...]) -> TransformedGaussian:
    model = starting_model(job, tables, cycle=find_cycle(job.trace.values))
    earlier = [part for part in parts_of(job.init) if isinstance(part, PoleBank) and part.width == len(tables)]
    if earlier:
        model = TransformedGaussian(earlier[-1], tables, model.channels)
    loss = CorrelationLoss.from_trace(job.recordings)
    return fit_bank(model, loss, steps=150 if earlier else 500, progress=job.stage("correlations"))


def could_be_gaussian(trace: Trace, seed: int) -> bool:
    """False if even the best transformed Gaussian process plainly fails, which takes no fit and no compilation to see.

    That process has the trace's own laws, and the spectra of its normal scores with random phases (Theiler, Eubank,
    Longtin, Galdrikian and Farmer, "Testing for nonlinearity in time series: the method of surrogate data").
    """
    head, rng = Trace(trace.channels, trace.values[:_EVENTS], trace.labels), np.random.default_rng(seed)
    spectra, ordered = np.fft.rfft(normal_scores(head.values), axis=0), np.sort(head.values, axis=0)
    phases = np.exp(2j * np.pi * rng.random((_SURROGATES, len(spectra), 1)))
    surrogates = np.empty((_SURROGATES, *head.values.shape), np.float32)
    np.put_along_axis(surrogates, np.fft.irfft(spectra * phases, len(head), axis=1).argsort(axis=1), ordered, axis=1)
    found = judge(head, [surrogates], head.labels, allow_for_chance=False)
    told_apart = found.detection > 0.57 + 2 / len(head) ** 0.5
    return not told_apart and (found.queue_errors[0] < 1.2 or not varies_slowly(trace))


def varies_slowly(trace: Trace) -> bool:
    """Whether, at any scale over a few dozen events, means over ten windows differ more than those over one suggest."""
    widest = len(trace) // (10 * _SLOW_WINDOWS)
    for width in {min(32 << 2 * scale, widest) for scale in range(10)}:
        means = trace.values[: len(trace) // (10 * width) * 10 * width].reshape(-1, 10, width, len(trace.channels))
        means = means.mean(axis=2)
        within = means.var(axis=1, ddof=1).mean(axis=0) + 1e-12 * means.mean(axis=(0, 1)) ** 2
        if np.any(10 * means.mean(axis=1).var(axis=0, ddof=1) > _SLOW_RATIO * within):
            return True
    return False
