"""The replica: the simplest model that a queue, a correlation and a classifier cannot tell from this very trace."""

import functools
import itertools

import numpy as np

from jtraffic.engine.parameters import parts_of
from jtraffic.evaluation.assessment import judge
from jtraffic.fitting.default import select
from jtraffic.fitting.default.linear import fit_gaussian
from jtraffic.fitting.default.network import Shape, lesson, random_layers, train_with_progress
from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.default.tables import trace_tables
from jtraffic.fitting.job import Job
from jtraffic.fitting.replica.calibration import calibrated
from jtraffic.fitting.replica.envelope import fit_envelope
from jtraffic.fitting.replica.settings import REPLICA, LinearTestSettings, ReplicaSettings
from jtraffic.latent.textured.process import Textured
from jtraffic.latent.textured.texture import Texture
from jtraffic.models.base import Model
from jtraffic.models.transformed import TransformedGaussian
from jtraffic.stats.correlation import normal_scores
from jtraffic.trace import Trace


def fit(job: Job, settings: ReplicaSettings = REPLICA) -> Model:
    fit_inner = functools.partial(_linear_or_textured, settings=settings)
    return select.fit_under_transforms(job, fit_inner, trace_tables, settings.shared)


def _linear_or_textured(rest: select.Remainder, settings: ReplicaSettings) -> select.Candidate:
    """A linear model if it meets the aims, and else the better of that and an envelope with a texture."""
    job, shared = rest.job, settings.shared
    data = Quantities.of(job, trace_tables(job.trace, shared), shared, constant_too=False, seasonal=True)
    if not data.channels:
        return rest.restore(fit_gaussian(job, data.tables, shared))
    is_plain = data.season.period == 1 and _could_be_gaussian(job.trace, job.seed, settings)
    linear = rest.restore(fit_gaussian(job, data.tables, shared)) if is_plain else select.linear_if_settled(rest, data)
    if linear is not None and _meets_aims(linear, job.trace, settings.linear):
        return linear
    textured = select.unless_slow_season_is_worse(data, lambda data: rest.restore(_fit_textured(job, data, settings)))
    return textured if linear is None or textured.badness < linear.badness else linear


def _meets_aims(linear: select.Candidate, trace: Trace, settings: LinearTestSettings) -> bool:
    """Without slow variation, a small miss in a queue is the trace's own chance, which an envelope would only store."""
    found = linear.assessment
    small = found.queue_is_chance and found.queue_errors[0] < settings.delay_factor
    queue, others = np.split(linear.misses, [2])
    return bool(others.max() <= 1 and (queue.max() <= 1 or (small and not varies_slowly(trace, settings))))


def _could_be_gaussian(trace: Trace, seed: int, settings: ReplicaSettings) -> bool:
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


def _fit_textured(job: Job, data: Quantities, settings: ReplicaSettings) -> TransformedGaussian:
    """Fit the envelope, train the texture and calibrate it. The draft is the model before its calibration."""
    trace, own, network, progress = job.trace, settings.calibration, settings.shared.texture, job.stage("order")
    shape, rng = Shape.of(len(data.laws), network), np.random.default_rng(job.seed)
    shape = shape._replace(cells=160) if len(trace) < own.fine_cells_events else shape
    season, factors = data.season.in_rows()
    data, wide = data._replace(season=season), len(data.laws) > network.wide_channels
    numbers = settings.envelope.numbers_if_wide if wide else settings.envelope.numbers
    envelope = fit_envelope(data, numbers - factors.size, settings.envelope)
    taught = lesson(job, data, shape, settings.shared, rng)
    first = taught.texture(train_with_progress(taught.training, network, progress))
    columns = [data.channels.index(column) if column in data.channels else 0 for column in range(len(data.tables))]
    latent = Textured(envelope, first, factors, season.period, 1, *np.zeros((2, len(data.laws))), columns)
    job.show_draft(TransformedGaussian(latent, data.tables, trace.channels))

    # Further networks are trained only if calibration asks for them, and that reports its own progress.
    more = 0 if wide or any(parts_of(job.init, Texture)) or len(trace) > own.search_events else own.starts - 1
    trainings = (taught.training._replace(start=random_layers(data, shape, rng)) for _ in range(more))
    others = (taught.texture(train_with_progress(training, network, lambda done: None)) for training in trainings)
    latent = calibrated(latent, itertools.chain([first], others), data, job, own)
    return TransformedGaussian(latent, data.tables, trace.channels)
