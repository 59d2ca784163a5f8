"""The trace's tables over a pole bank, fitted through the closed forms."""

from jtraffic.engine.parameters import parts_of
from jtraffic.fitting.arma.bank import fit_bank, starting_model
from jtraffic.fitting.default.linear.patterns import find_resonance
from jtraffic.fitting.default.settings import Settings
from jtraffic.fitting.job import Job
from jtraffic.fitting.losses.correlation import CorrelationLoss
from jtraffic.latent.pole_bank import PoleBank
from jtraffic.marginals.table import Table
from jtraffic.models.transformed import TransformedGaussian


def fit_gaussian(job: Job, tables: tuple[Table, ...], settings: Settings) -> TransformedGaussian:
    """Fit the bank to the trace's correlations, starting from the bank of `job.init` if that has one."""
    model = starting_model(job, tables, cycle=find_resonance(job.trace.values, settings))
    earlier = [part for part in parts_of(job.init) if isinstance(part, PoleBank) and part.width == len(tables)]
    if earlier:
        model = TransformedGaussian(earlier[-1], tables, model.channels)
    loss = CorrelationLoss.from_trace(job.recordings)
    steps = settings.linear.steps // 3 if earlier else settings.linear.steps
    return fit_bank(model, loss, steps=steps, progress=job.stage("correlations"))
