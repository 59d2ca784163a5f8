"""The replica: the simplest model that a queue, a correlation and a classifier cannot tell from this very trace."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from jtraffic.engine.parameters import parts_of
from jtraffic.evaluation.assessment import judge
from jtraffic.fitting.default.cells import meanings
from jtraffic.fitting.default.linear import fit_gaussian
from jtraffic.fitting.default.network import Lesson, Shape, lesson, random_layers, train_with_progress
from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.default.season import Season
from jtraffic.fitting.default.select import (
    Candidate,
    Remainder,
    fit_linear,
    fit_under_transforms,
    unless_slow_season_is_worse,
)
from jtraffic.fitting.default.tables import trace_tables
from jtraffic.fitting.job import Job
from jtraffic.fitting.replica.calibration import calibrated
from jtraffic.fitting.replica.envelope import fit_envelope
from jtraffic.fitting.replica.settings import REPLICA, LinearTestSettings, ReplicaSettings
from jtraffic.latent.banked.season import NUMBERS
from jtraffic.latent.textured.process import Textured
from jtraffic.latent.textured.reference import REACH
from jtraffic.latent.textured.texture import Texture
from jtraffic.marginals.table import Table
from jtraffic.models.base import Model
from jtraffic.models.transformed import TransformedGaussian
from jtraffic.stats.correlation import normal_scores
from jtraffic.trace import Trace


def fit(job: Job) -> Model:
    return fit_with(job, REPLICA)


def fit_with(job: Job, settings: ReplicaSettings) -> Model:
    return fit_under_transforms(job, lambda rest: _linear_or_textured(rest, settings), trace_tables, settings.shared)


def _linear_or_textured(rest: Remainder, settings: ReplicaSettings) -> Candidate:
    """A linear model if it meets the aims, and else the better of that and an envelope with a texture."""
    job, shared = rest.job, settings.shared
    tables = trace_tables(job.trace, shared)
    data, linear = Quantities.of(job.trace, tables, shared), None
    if not data.channels:
        return rest.restore(fit_gaussian(job, tables, shared))
    season = data.find_season([len(recording) for recording in job.recordings], shared)
    if season.period == 1 and could_be_gaussian(job.trace, job.seed, settings):
        linear = rest.restore(fit_gaussian(job, tables, shared))
    elif data.settled_by(season, shared)[list(data.totals)].any():  # a network would slip, and a table never
        linear = rest.restore(fit_linear(job, tables, shared))
    if linear is not None and _meets_aims(linear, job.trace, settings.linear):
        return linear

    def with_season(season: Season) -> Candidate:
        return rest.restore(fit_textured(job, tables, data, season, settings))

    textured = unless_slow_season_is_worse(season, with_season)
    return textured if linear is None or textured.badness < linear.badness else linear


def _meets_aims(linear: Candidate, trace: Trace, settings: LinearTestSettings) -> bool:
    """Without slow variation, a small miss in a queue is the trace's own chance, which an envelope would only store."""
    found = linear.assessment
    small = found.queue_is_chance and found.queue_errors[0] < settings.delay_factor
    queue, others = np.split(linear.misses, [2])
    return bool(others.max() <= 1 and (queue.max() <= 1 or (small and not varies_slowly(trace, settings))))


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


def fit_textured(
    job: Job, tables: tuple[Table, ...], data: Quantities, season: Season, settings: ReplicaSettings
) -> TransformedGaussian:
    """Fit the envelope, train the texture and calibrate it. The draft is the model before its calibration."""
    trace, progress = job.trace, job.stage("order")
    channels, shape = len(data.channels), Shape.of(len(data.channels), settings.shared.texture)
    if len(trace) < settings.calibration.fine_cells_events:
        shape = shape._replace(cells=160)
    init = next(parts_of(job.init, Texture), None)
    season, factors = season.in_rows(NUMBERS)

    wide, rng = channels > settings.shared.texture.wide_channels, np.random.default_rng(job.seed)
    numbers = (settings.envelope.numbers_if_wide if wide else settings.envelope.numbers) - factors.size
    edges = np.tile(np.linspace(-REACH, REACH, shape.cells + 1), (channels, 1))
    meaning = meanings(data, edges)
    envelope = fit_envelope(data, season, numbers, settings.envelope)
    taught = lesson(data, season, meaning["values"], shape, init, settings.shared, rng)
    single = wide or init is not None or len(trace) > settings.calibration.search_events
    networks = itertools.islice(
        _networks(taught, shape, settings, progress, rng), 1 if single else settings.calibration.starts
    )
    textures = (Texture(**network, **meaning, totals=data.totals) for network in networks)
    columns = [data.channels.index(column) if column in data.channels else 0 for column in range(len(tables))]
    flat = np.zeros(channels)
    latent = Textured(envelope, next(textures), factors, season.period, 1, flat, flat, columns)
    job.show_draft(TransformedGaussian(latent, tables, trace.channels))
    latent = calibrated(latent, itertools.chain([latent.texture], textures), data, job, settings.calibration)
    return TransformedGaussian(latent, tables, trace.channels)


def _networks(
    taught: Lesson, shape: Shape, settings: ReplicaSettings, progress: Callable[[float], None], rng: np.random.Generator
) -> Iterator[dict[str, np.ndarray]]:
    """Train networks as they are asked for. Later ones train during calibration, which reports its own progress."""
    training = taught.training
    while True:
        yield taught.fields(train_with_progress(training, settings.shared.texture, progress))
        start = random_layers(shape, taught.scaling.shape[1], len(training.skip), rng)
        training, progress = training._replace(start=start), lambda done: None
