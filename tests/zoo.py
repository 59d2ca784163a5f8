"""One small model of every family and with every kind of part, for the checks that all models must pass."""

import numpy as np

import jtraffic as jt


def _bank():
    rng = np.random.default_rng(0)
    bank = jt.PoleBank.from_time_scales([20, 2], rng.normal(size=(2, 2, 4)), cycles=[(5, 10)])
    marginals = jt.Table.from_sample(rng.exponential(size=2000), knots=32), jt.Polynomial([3, 1, 0.3], low=0.0)
    return jt.TransformedGaussian(bank, marginals, ("gap", "size"))


ZOO = {
    "tarma": lambda: jt.tarma(ar=[0.9], ma=[0.3], polynomial=[1.0, 0.5, 0.1]),
    "bank": _bank,
}
