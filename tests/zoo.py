"""One small model of every family and with every kind of part, for the checks that all models must pass."""

from pathlib import Path

import numpy as np
import scipy.stats

import jtraffic as jt
from jtraffic.legacy.batched import Batched, Fill
from jtraffic.legacy.modulated import Modulated
from jtraffic.models.calendar.bank import SharedBank
from jtraffic.models.calendar.laws import LevelLaws
from jtraffic.models.calendar.profile import Calendar
from jtraffic.models.calendar.series import CalendarSeries
from jtraffic.models.paired import Paired, Redraw
from jtraffic.models.periodic import Periodic
from jtraffic.models.timing.clocked import Beat, Clocked
from jtraffic.models.timing.requests import Requests
from jtraffic.models.wrappers.cyclic import Cyclic
from jtraffic.models.wrappers.driven import Driven
from jtraffic.models.wrappers.labelled import with_labels
from jtraffic.models.wrappers.prefixed import Prefixed
from jtraffic.models.wrappers.ruled import Portion, Ruled


def _bank():
    rng = np.random.default_rng(0)
    bank = jt.PoleBank.from_time_scales([20, 2], rng.normal(size=(2, 2, 4)), cycles=[(5, 10)])
    marginals = jt.Table.from_sample(rng.exponential(size=2000), knots=32), jt.Polynomial([3, 1, 0.3], low=0.0)
    return jt.TransformedGaussian(bank, marginals, ("gap", "size"))


def _scene():
    changes = {"change": 0.02, "change_means": [40, 25], "change_deviations": [5, 4]}
    return jt.scene_video(mean=10, ar=[0.98, 0.4], deviations=[6, 4], **changes)


def _counts_and_servers():
    counts = jt.markov_arrivals([[-3, 1], [0.5, -9]], [[1.5, 0.5], [0.5, 8]]).counts(0.5)
    return jt.superpose(counts, jt.mginf(rate=2, service=[0.2, 0, 0.8]), copies=2)


def _mixed():
    filters = [jt.Arma.from_coefficients([0.9], [0.3]), jt.Arma.from_coefficients([-0.5])]
    latent = jt.Mixed.from_filters(filters, np.random.default_rng(0).normal(size=(3, 2, 2)))
    marginals = jt.Johnson("SB", 0.5, 1.0, 0.0, 2.0), jt.marginal(scipy.stats.poisson(3))
    return jt.TransformedGaussian(latent, marginals, ("gap", "size"))


def _modulated():
    plain, rng = _bank(), np.random.default_rng(1)
    factor = jt.PoleBank.from_time_scales([30], np.ones((1, 1, 1)))
    shifts = np.cumsum(rng.uniform(0, 1, (2, 9)), axis=1) * [[1], [-0.5]]
    latent = Modulated(
        factor, plain.latent, shifts, rng.normal(0, 0.5, (2, 9)), 0.7, np.clip(np.linspace(-3, 3, 9), -2, 0.5), 200
    )
    return jt.TransformedGaussian(latent, plain.marginals, plain.channels)


def _batched():
    plain = _bank()
    inner = jt.TransformedGaussian(plain.latent, (Fill(0.3, 0.2), plain.marginals[1]), plain.channels)
    return jt.scale(Batched(inner, jt.Polynomial([0.01]), jt.Polynomial([3, 0.1])), rate=2)


def _periodic():
    kinds = tuple(jt.Polynomial([kind]) for kind in range(2))
    sizes = jt.Polynomial([10, 2, 0.5]), jt.Polynomial([3, 1])
    model = Periodic(_bank().latent, (kinds, sizes), (0, 1, 1), ((0, 0), (0, 1)), ("type", "size"))
    return with_labels(model, {"type": ("I", "P")})


def _paired():
    """Half of the events have each label. A size under its median always has the first, and one over it the second."""
    marginals = jt.Table.from_sample([0, 1] * 6), jt.Polynomial([3, 1])
    redraw = Redraw([0.0], [1, 1], [[0, 1000], [1, 1000]], text=0, given=1, labels=2)
    return with_labels(Paired(_bank().latent, marginals, ("path", "size"), [redraw]), {"path": ("/a", "/b")})


def _portion():
    marginals = jt.Polynomial([1000, 200], low=0.0), jt.Polynomial([0.5, 0.3])
    return Portion(jt.TransformedGaussian(_bank().latent, marginals, ("input", "cached")), 16.0, "cached", "input")


def _ruled():
    cyclic = Cyclic(_bank(), 200.0, 1 + np.sin(np.arange(256) * np.pi / 128).round(2) / 2, 0.0)
    return Ruled(
        cyclic, [6.0], (("size", "gap", -1, False),), ("gap", "size", "sum"), (("gap",), ("size",), ("gap", "size"))
    )


def _load_test():
    bank = jt.PoleBank.from_time_scales([3.0], np.eye(3)[..., None])
    marginals = [jt.Polynomial([1, 0.3], low=0.0), jt.Polynomial([900, 100]), jt.Polynomial([50, 5])]
    requests = jt.TransformedGaussian(bank, marginals, ("gap", "input_length", "output_length"))
    chat = Prefixed(requests, 512, (), (((2, 1, 5, 0, 0, 0, 1),),), (0.0,) * 3 + (1.0,) * 14)
    return jt.schedule(jt.mix({"chat": chat}, [2]), [0, 10.1, 20], [0, 30, 5])


def _clocked():
    calendar = Calendar.of(np.sin(np.arange(168) * np.pi / 12).round(2)[:, None], 1.8e9, "Europe/Vienna")
    return Clocked(_bank(), calendar, 0.0, Beat(60.0, [1, 9, 50]))


def _requests():
    """Another model's events, by the counts of two sources."""
    bank = jt.PoleBank.from_time_scales([3.0], np.eye(3)[..., None])
    marginals = [jt.Polynomial([60]), jt.Polynomial([30, 10], low=0.0), jt.Polynomial([2, 1], low=0.0)]
    like = jt.tarma(polynomial=[1, 0.5], channel="gap")
    return Requests(like, jt.TransformedGaussian(bank, marginals, ("gap", "a", "b")), 60.0, [1, 1], "ab", False)


def calendar_series(whole=(False, True), step=1800.0):
    """Two sources that start a day before Vienna's clocks go forward."""
    rng, hours = np.random.default_rng(0), np.arange(168)[:, None]
    profile = np.log([100, 6]) + np.sin(hours * np.pi / 12 + [0, 1]) - 0.5 * (hours >= 120)
    calendar = Calendar.of(profile.round(2), 1_806_105_600.0, "Europe/Vienna", [0.01, 0], 60.0)
    laws = LevelLaws(np.zeros((2, 2)), np.log(rng.uniform(0.05, 0.15, (2, 2, 8))).round(2))
    loadings = np.array([[[1.0], [0.5]], [[2.0], [2.0]]])
    bank = SharedBank(np.log([20, 2.0]), np.log([[0.6, 0.3], [0.4, 0.7]]), loadings)
    return CalendarSeries(calendar, np.zeros((1, 2)), laws, bank, step, [0, 0], ("gap", "web", "jobs"), whole)


def _driven_series():
    return Driven(calendar_series(), [[0, 0.3, -0.1]], [5], [2], [0, 0, 0], ("price",), (False, False, True))


ZOO = {
    "driven_series": _driven_series,
    "banked": lambda: jt.load(Path(__file__).parent / "storage/model_files/v1/levelled.json"),
    "textured": lambda: jt.load(Path(__file__).parent / "storage/model_files/v1/textured.json"),
    "paired": _paired,
    "portion": _portion,
    "ruled": _ruled,
    "load_test": _load_test,
    "clocked": _clocked,
    "requests": _requests,
    "modulated": _modulated,
    "batched": _batched,
    "periodic": _periodic,
    "mixed": _mixed,
    "capp": lambda: jt.capp(([0.6, 0.3, 0], [[-2, 1, 0], [0, -2, 2], [0, 0, -0.5]]), ar=[0.8], ma=[0.2]),
    "mmpp": lambda: jt.mmpp(rates=[10, 100], switching=[[0, 0.5], [2, 0]]),
    "map": lambda: jt.markov_arrivals([[-3, 1], [0.5, -9]], [[1.5, 0.5], [0.5, 8]]),
    "scene": _scene,
    "mginf": lambda: jt.Slotted(jt.mginf(rate=4, hurst=0.7), 0.1),
    "fgn": lambda: jt.fgn(0.8),
    "cascade": lambda: jt.cascade(hurst=0.8, window_hurst=0.6, window=16, mean=100),
    "superposition": _counts_and_servers,
    "tarma": lambda: jt.tarma(ar=[0.9], ma=[0.3], polynomial=[1.0, 0.5, 0.1]),
    "bank": _bank,
}
