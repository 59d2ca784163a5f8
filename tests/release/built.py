"""Models that a program builds anew in each run, whose streams and checkpoints must last as those of a file do.

They use only public names, so that each release can build them. Most have the shapes of a sample file, whose compiled
programs they then share.
"""

import jax
import numpy as np

import jtraffic as jt


def large_mix():
    """Its checkpoint is that of 0.3.0: the state after one block, and the block that came next."""
    gaps = -np.log((np.arange(200) + 0.5) / 200)
    sources = [jt.arta(gaps[: 200 - 9 * number], ar=[number / 20], channel="gap") for number in range(17)]
    return jt.stream(jt.mix(sources), jax.random.key(7), streams=1, block=100)


def _bank():
    rng = np.random.default_rng(0)
    bank = jt.PoleBank.from_time_scales([20, 2], rng.normal(size=(2, 2, 4)), cycles=[(5, 10)])
    marginals = jt.Table.from_sample(rng.exponential(size=2000), knots=32), jt.Polynomial([3, 1, 0.3], low=0.0)
    return jt.TransformedGaussian(bank, marginals, ("gap", "size"))


def _map():
    return jt.markov_arrivals([[-3, 1], [0.5, -9]], [[1.5, 0.5], [0.5, 8]])


def _scene():
    changes = {"change": 0.02, "change_means": [40, 25], "change_deviations": [5, 4]}
    return jt.scene_video(mean=10, ar=[0.98, 0.4], deviations=[6, 4], **changes)


def _load_test():
    source = jt.arta(-np.log((np.arange(200) + 0.5) / 200), ar=[0.5], channel="gap")
    return jt.schedule(jt.mix([source, jt.scale(source, rate=2, burstiness=3)]), [0, 10.1, 20], [0, 30, 5])


BUILT = {
    "tarma": lambda: jt.tarma(ar=[0.9], ma=[0.3], polynomial=[1.0, 0.5, 0.1]),
    "bank": _bank,
    "capp": lambda: jt.capp(([0.6, 0.3, 0], [[-2, 1, 0], [0, -2, 2], [0, 0, -0.5]]), ar=[0.8], ma=[0.2]),
    "mmpp": lambda: jt.mmpp(rates=[10, 100], switching=[[0, 0.5], [2, 0]]),
    "map": _map,
    "scene": _scene,
    "mginf": lambda: jt.Slotted(jt.mginf(rate=4, hurst=0.7), 0.1),
    "superposition": lambda: jt.superpose(_map().counts(0.5), jt.mginf(rate=2, service=[0.2, 0, 0.8]), copies=2),
    "endless-fgn": lambda: jt.fgn(0.8, endless=True),
    "load-test": _load_test,
    "fgn": lambda: jt.fgn(0.8),
    "cascade": lambda: jt.cascade(hurst=0.8, window_hurst=0.6, window=16, mean=100),
}
