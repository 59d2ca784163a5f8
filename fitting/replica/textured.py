"""Fit an envelope and a texture under a trace's tables."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from jtraffic.engine.parameters import parts_of
from jtraffic.fitting.default.cells import meanings
from jtraffic.fitting.default.network import Lesson, Shape, lesson, random_layers, train_with_progress
from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.default.season import Season
from jtraffic.fitting.job import Job
from jtraffic.fitting.replica.calibration import calibrated
from jtraffic.fitting.replica.envelope import fit_envelope
from jtraffic.fitting.replica.settings import ReplicaSettings
from jtraffic.latent.banked.season import NUMBERS
from jtraffic.latent.textured.process import Textured
from jtraffic.latent.textured.reference import REACH
from jtraffic.latent.textured.texture import Texture
from jtraffic.marginals.table import Table
from jtraffic.models.transformed import TransformedGaussian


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
