"""Models that a program builds anew in each run, and whose checkpoints must resume as those of a loaded file do.

Run with a release's code on the path, this writes that release's checkpoints: `python built.py VERSION`.
"""

import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

import jtraffic as jt


def large_mix():
    gaps = -np.log((np.arange(200) + 0.5) / 200)
    sources = [jt.arta(gaps[: 200 - 9 * number], ar=[number / 20], channel="gap") for number in range(17)]
    return jt.stream(jt.mix(sources), jax.random.key(7), streams=1, block=100)


if __name__ == "__main__":
    batches = large_mix()
    next(batches)
    before = batches.state
    file = Path(__file__).parent / sys.argv[1] / "checkpoints" / "built-large-mix.eqx"
    eqx.tree_serialise_leaves(file, (before, next(batches)))
