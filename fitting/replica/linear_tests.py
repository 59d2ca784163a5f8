"""Tests of whether a pole bank can repeat a trace, which need no fit."""

import numpy as np

from jtraffic.evaluation.assessment import judge
from jtraffic.fitting.replica.settings import REPLICA, LinearTestSettings, ReplicaSettings
from jtraffic.stats.ranks import normal_scores
from jtraffic.trace import Trace


def could_be_gaussian(trace: Trace, seed: int, settings: ReplicaSettings) -> bool:
    """False if even the best transformed Gaussian process plainly fails, which takes no fit and no compilation to see.

    That process has the trace's own laws, and the spectra of its normal scores with random phases (Theiler, Eubank,
    Longtin, Galdrikian and Farmer, "Testing for nonlinearity in time series: the method of surrogate data").
    """
    own, rng = settings.linear, np.random.default_rng(seed)
    head = Trace(trace.channels, trace.values[: settings.shared.search_events], trace.labels)
    spectra, ordered = np.fft.rfft(normal_scores(head.values), axis=0), np.sort(head.values, axis=0)
    phases = np.exp(2j * np.pi * rng.random((own.surrogates, len(spectra), 1)))
    surrogates = np.empty((own.surrogates, *head.values.shape), np.float32)
    np.put_along_axis(surrogates, np.fft.irfft(spectra * phases, len(head), axis=1).argsort(axis=1), ordered, axis=1)
    found = judge(head, [surrogates], head.labels, allow_for_chance=False)
    told_apart = found.detection > own.detection + 2 / len(head) ** 0.5
    return not told_apart and (found.queue_errors[0] < own.delay_factor or not varies_slowly(trace, own))


def varies_slowly(trace: Trace, settings: LinearTestSettings = REPLICA.linear) -> bool:
    """Whether the trace has variation that lasts longer than a few dozen events.

    At each width, this is an analysis of variance: do the means of groups of ten windows differ more than the
    windows within a group suggest?
    """
    widest = len(trace) // (10 * settings.slow_windows)
    for width in {min(32 << 2 * scale, widest) for scale in range(10)}:
        means = trace.values[: len(trace) // (10 * width) * 10 * width].reshape(-1, 10, width, len(trace.channels))
        means = means.mean(axis=2)
        within = means.var(axis=1, ddof=1).mean(axis=0) + 1e-12 * means.mean(axis=(0, 1)) ** 2
        if np.any(10 * means.mean(axis=1).var(axis=0, ddof=1) > settings.slow_ratio * within):
            return True
    return False
