"""Fit a small model to one traffic trace, then generate thousands of streams that load a queue as it does."""

from typing import TYPE_CHECKING

from jtraffic.lazy import load_on_use

if TYPE_CHECKING:
    from jtraffic import plots as plots
    from jtraffic import stats as stats
    from jtraffic.engine.generate import generate as generate
    from jtraffic.engine.stream import stream as stream
    from jtraffic.errors import InputError as InputError
    from jtraffic.fitting.assessment import assess as assess
    from jtraffic.fitting.correlation_loss import CorrelationLoss as CorrelationLoss
    from jtraffic.fitting.descent import minimise as minimise
    from jtraffic.fitting.design import design as design
    from jtraffic.fitting.dimension import buffer_size as buffer_size
    from jtraffic.fitting.dimension import link_rate as link_rate
    from jtraffic.fitting.fit import fit as fit
    from jtraffic.fitting.loss import Loss as Loss
    from jtraffic.fitting.many import fit_many as fit_many
    from jtraffic.fitting.moment_loss import JointMomentLoss as JointMomentLoss
    from jtraffic.fitting.queue_loss import QueueLoss as QueueLoss
    from jtraffic.io.export import export as export
    from jtraffic.io.model_file import load as load
    from jtraffic.io.model_file import save as save
    from jtraffic.io.read import read_trace as read_trace
    from jtraffic.latent.arma import Arma as Arma
    from jtraffic.latent.fractional import FractionalNoise as FractionalNoise
    from jtraffic.latent.mixed import Mixed as Mixed
    from jtraffic.latent.pole_bank import PoleBank as PoleBank
    from jtraffic.marginals.johnson import Johnson as Johnson
    from jtraffic.marginals.law import marginal as marginal
    from jtraffic.marginals.phase_type import PhaseType as PhaseType
    from jtraffic.marginals.polynomial import Polynomial as Polynomial
    from jtraffic.marginals.table import Table as Table
    from jtraffic.models.base import Model as Model
    from jtraffic.models.cascade import cascade as cascade
    from jtraffic.models.fgn import fgn as fgn
    from jtraffic.models.mginf import mginf as mginf
    from jtraffic.models.mmpp import markov_arrivals as markov_arrivals
    from jtraffic.models.mmpp import mmpp as mmpp
    from jtraffic.models.scaled import scale as scale
    from jtraffic.models.scene import scene_video as scene_video
    from jtraffic.models.slotted import Slotted as Slotted
    from jtraffic.models.superposition import superpose as superpose
    from jtraffic.models.transformed import TransformedGaussian as TransformedGaussian
    from jtraffic.models.transformed import arta as arta
    from jtraffic.models.transformed import capp as capp
    from jtraffic.models.transformed import tarma as tarma
    from jtraffic.report.page import write_report as write_report
    from jtraffic.trace import Trace as Trace

_HOMES = {
    "Arma": "latent.arma",
    "CorrelationLoss": "fitting.correlation_loss",
    "FractionalNoise": "latent.fractional",
    "InputError": "errors",
    "Johnson": "marginals.johnson",
    "JointMomentLoss": "fitting.moment_loss",
    "Loss": "fitting.loss",
    "Mixed": "latent.mixed",
    "Model": "models.base",
    "PhaseType": "marginals.phase_type",
    "PoleBank": "latent.pole_bank",
    "Polynomial": "marginals.polynomial",
    "QueueLoss": "fitting.queue_loss",
    "Slotted": "models.slotted",
    "Table": "marginals.table",
    "Trace": "trace",
    "TransformedGaussian": "models.transformed",
    "arta": "models.transformed",
    "assess": "fitting.assessment",
    "buffer_size": "fitting.dimension",
    "capp": "models.transformed",
    "cascade": "models.cascade",
    "design": "fitting.design",
    "export": "io.export",
    "fgn": "models.fgn",
    "fit": "fitting.fit",
    "fit_many": "fitting.many",
    "generate": "engine.generate",
    "link_rate": "fitting.dimension",
    "load": "io.model_file",
    "marginal": "marginals.law",
    "markov_arrivals": "models.mmpp",
    "mginf": "models.mginf",
    "minimise": "fitting.descent",
    "mmpp": "models.mmpp",
    "plots": None,
    "read_trace": "io.read",
    "save": "io.model_file",
    "scale": "models.scaled",
    "scene_video": "models.scene",
    "stats": None,
    "stream": "engine.stream",
    "superpose": "models.superposition",
    "tarma": "models.transformed",
    "write_report": "report.page",
}

__all__ = sorted(_HOMES)

load_on_use(__name__, _HOMES)
