"""Which family refits an earlier model."""

from jtraffic.engine.parameters import Constant, Part, parts_of, require
from jtraffic.latent.arma import Arma
from jtraffic.latent.fractional import FractionalNoise
from jtraffic.latent.mixed import Mixed
from jtraffic.latent.pole_bank import PoleBank
from jtraffic.latent.textured.process import Textured
from jtraffic.marginals.johnson import Johnson
from jtraffic.marginals.phase_type import PhaseType
from jtraffic.marginals.polynomial import Polynomial
from jtraffic.marginals.table import Table
from jtraffic.marginals.ticked import TickedTable
from jtraffic.models.base import Model
from jtraffic.models.cascade import Cascade
from jtraffic.models.markov.arrivals import MarkovArrivals
from jtraffic.models.mginf import MGInfinity, ParetoMGInfinity
from jtraffic.models.periodic import Periodic
from jtraffic.models.scene import SceneVideo
from jtraffic.models.transformed import TransformedGaussian
from jtraffic.models.wrappers.scaled import Respread, Scaled
from jtraffic.models.wrappers.slotted import Slotted

# The first of these that is among a model's parts decides.
_FAMILY_BY_PART: dict[type[Part], str] = {
    Textured: "replica",
    MarkovArrivals: "mmpp",
    SceneVideo: "scene",
    MGInfinity: "mginf",
    ParetoMGInfinity: "mginf",
    Cascade: "cascade",
    FractionalNoise: "fgn",
    Slotted: "fgn",
    PhaseType: "capp",
    Polynomial: "tarma",
    Johnson: "arta",
    Arma: "arta",
    Mixed: "arta",
}
_PLAIN_TARMA = {TransformedGaussian, Periodic, PoleBank, Table, TickedTable, Constant}  # the default pads its tables


def family_of(model: Model) -> str:
    kinds = {type(part) for part in parts_of(model)}
    require(not kinds & {Respread, Scaled}, "init is a scaled model: start from the one that it was scaled from")
    # The default gives each kind of event a column of its own, and TARMA gives one to each channel.
    has_one_background = not isinstance(model, Periodic) or model.latent.width <= len(model.channels)
    otherwise = "tarma" if kinds <= _PLAIN_TARMA and has_one_background else "auto"
    return next((family for kind, family in _FAMILY_BY_PART.items() if kind in kinds), otherwise)
