"""Fit a model of the source: tables, an envelope that a bank of poles drives, and a texture."""

from typing import Any

import numpy as np

from jtraffic.engine.parallel.threads import begin
from jtraffic.engine.parameters import parts_of
from jtraffic.fitting.default import season as seasons
from jtraffic.fitting.default.calibration import meanings
from jtraffic.fitting.default.network import Shape, blank_network, trained_networks
from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.default.source.blocks import Blocks
from jtraffic.fitting.default.source.calibration import calibrated, compile_ahead
from jtraffic.fitting.default.source.envelope import FittedEnvelope, fit_envelope, white_envelope
from jtraffic.fitting.default.source.laws import widened
from jtraffic.fitting.default.source.settings import SOURCE
from jtraffic.fitting.default.tables import quantiles
from jtraffic.fitting.job import Job
from jtraffic.latent.banked.process import BankTextured
from jtraffic.latent.banked.season import NUMBERS, Season
from jtraffic.latent.textured.reference import REACH
from jtraffic.latent.textured.texture import Texture
from jtraffic.marginals.padded import PaddedTable
from jtraffic.models.transformed import TransformedGaussian


def fit_source(
    job: Job, own_tables: tuple[PaddedTable, ...], data: Quantities, season: seasons.Season
) -> TransformedGaussian:
    """`data` holds every channel, constant ones too, so that the model's shapes depend only on its channels."""
    trace, rng, channels = job.trace, np.random.default_rng(job.seed), len(data.channels)
    season, factors = season.in_rows(NUMBERS)
    stored_season = Season(factors, len(factors), season.period) if season.period > 1 else None
    blocks = Blocks.of(data, season, [len(recording) for recording in job.recordings], rng)

    def envelope_and_tables(_: int) -> tuple[FittedEnvelope, tuple[PaddedTable, ...]]:
        envelope = fit_envelope(blocks, data, rng)
        return envelope, _pooled_tables(job, own_tables, data, blocks, envelope, rng)

    shape = Shape.for_trace(len(trace), channels)
    shape = shape._replace(cells=Shape.for_trace(2**20, channels).cells, starts=1)
    meaning = meanings(data, np.tile(np.linspace(-REACH, REACH, shape.cells + 1), (channels, 1)))

    def model(envelope: FittedEnvelope, tables: tuple[PaddedTable, ...], *found: Any) -> TransformedGaussian:
        texture, slopes, residual = found
        columns = [data.channels.index(column) for column in range(len(tables))]
        untrained = np.zeros_like(residual), np.zeros_like(slopes)
        latent = BankTextured(envelope.part(), texture, stored_season, slopes, residual, *untrained, columns)
        return TransformedGaussian(latent, tables, trace.channels)

    # While the network trains, other threads fit the envelope and compile the programs that run the texture.
    blank = Texture(**blank_network(data, season, shape), **meaning, totals=data.totals)
    fitted, compiled = begin(envelope_and_tables, [0]), compile_ahead(blank, season)
    no_slopes = np.zeros((channels, len(data.amounts)))
    job.show_draft(model(white_envelope(blocks, data), own_tables, blank, no_slopes, np.eye(channels)))
    init = next((part for part in parts_of(job.init) if isinstance(part, Texture)), None)
    networks = trained_networks(data, season, meaning["values"], shape, job.seed, init, job.stage("order"))
    trained = Texture(**next(networks), **meaning, totals=data.totals)

    progress = job.stage("laws")
    [(envelope, tables)], _ = fitted(), compiled()
    laws = [law._replace(quantiles=quantiles(tables[at])) for law, at in zip(data.laws, data.channels, strict=True)]
    longest = max(len(recording) for recording in job.recordings)
    found = calibrated(trained, envelope, data._replace(laws=tuple(laws)), season, longest, job.seed)
    progress(1.0)
    return model(envelope, tables, *found)


def _pooled_tables(
    job: Job,
    tables: tuple[PaddedTable, ...],
    data: Quantities,
    blocks: Blocks,
    envelope: FittedEnvelope,
    rng: np.random.Generator,
) -> tuple[PaddedTable, ...]:
    """Widen each numeric channel's law by as much variance of ranks as the envelope adds between streams."""
    count, trace = len(data.totals), job.trace
    added = envelope.pooled_sample(2**13, 1, rng)[0][count:].var(axis=(1, 2)) - blocks.pooled_rates[count:].var(axis=1)
    factors = np.sqrt(1 + np.maximum(added, 0) / (data.amounts[count:].var(axis=1, dtype=np.float64) + 1e-9))
    return tuple(
        table
        if name in trace.labels or not np.ptp(quantiles(table))
        else widened(table, min(factors[data.channels.index(column)], SOURCE.tails.most_widening), trace[name].mean())
        for column, (name, table) in enumerate(zip(trace.channels, tables, strict=True))
    )
