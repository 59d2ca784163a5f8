"""Fit an envelope and a texture under a trace's tables."""

import itertools
from collections.abc import Callable

import numpy as np

from jtraffic.engine.parameters import parts_of
from jtraffic.fitting.default.calibration import calibrated, meanings
from jtraffic.fitting.default.envelope import fit_envelope
from jtraffic.fitting.default.network import Shape, trained_networks
from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.default.season import Season
from jtraffic.fitting.default.settings import SETTINGS
from jtraffic.fitting.job import Job
from jtraffic.latent.textured.process import Textured
from jtraffic.latent.textured.reference import REACH
from jtraffic.latent.textured.texture import Texture
from jtraffic.marginals.table import Table
from jtraffic.models.base import Model
from jtraffic.models.transformed import TransformedGaussian


def fit_textured(
    job: Job, tables: tuple[Table, ...], data: Quantities, season: Season, on_draft: Callable[[Model], None]
) -> TransformedGaussian:
    """Fit the envelope, train the texture and calibrate it. `on_draft` is shown the model before its calibration."""
    trace, progress = job.trace, job.stage("order")
    channels, shape = len(data.channels), Shape.for_trace(len(trace), len(data.channels))
    init = next((part for part in parts_of(job.init) if isinstance(part, Texture)), None)
    season, factors = season.in_rows(SETTINGS.envelope.season_numbers)

    wide = channels > SETTINGS.training.wide_channels
    numbers = (SETTINGS.envelope.numbers_if_wide if wide else SETTINGS.envelope.numbers) - factors.size
    edges = np.tile(np.linspace(-REACH, REACH, shape.cells + 1), (channels, 1))
    meaning = meanings(data, edges)
    envelope = fit_envelope(data, season, numbers)
    networks = trained_networks(data, season, meaning["values"], shape, job.seed, init, progress)
    textures = (Texture(**network, **meaning, totals=data.totals) for network in networks)
    columns = [data.channels.index(column) if column in data.channels else 0 for column in range(len(tables))]
    flat = np.zeros(channels)
    latent = Textured(envelope, next(textures), factors, season.period, 1, flat, flat, columns)
    on_draft(TransformedGaussian(latent, tables, trace.channels))
    latent = calibrated(latent, itertools.chain([latent.texture], textures), data, job)
    return TransformedGaussian(latent, tables, trace.channels)
