"""What `jtraffic fit` takes for six weeks of five-minute steps as the sources grow, and whether their total is right.

The invented sources have their own days and swells, and share one more swell. The time includes reading and the
verdict, and is processor time. The last two columns are the median day's peak of the total: in ten further weeks of the
source, and in streams of the model.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import polars as pl
from scipy.signal import lfilter

import jtraffic as jt

DAY, WEEK = 288, 2016


def loads(sources: int, weeks: int, seed: int) -> np.ndarray:
    traits, rng, steps = np.random.default_rng(0), np.random.default_rng(seed), np.arange(weeks * WEEK)[:, None]
    days = 1 + 0.7 * np.sin(2 * np.pi * steps / DAY + traits.normal(0, 0.7, sources))
    swells = lfilter([0.28], [1, -0.96], rng.normal(size=(len(steps), sources + 1)), axis=0)
    levels = traits.lognormal(4, 1, sources) * np.where(steps // DAY % 7 > 4, 0.6, 1)
    return rng.poisson(levels * days * np.exp(0.2 * swells[:, 1:] + 0.15 * swells[:, :1]))


def usual_peak(values: np.ndarray) -> float:
    return float(np.median(values.sum(axis=-1).reshape(-1, DAY).max(axis=1)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sources", nargs="*", type=int, default=[125, 500])
    print("sources  seconds  memory (GB)  file (MB)  real peak  model's peak")
    for sources in parser.parse_args().sources:
        with tempfile.TemporaryDirectory() as folder:
            table, saved = Path(folder, "loads.csv"), Path(folder, "model.json")
            times = np.datetime64("2027-01-04", "ms") + np.arange(6 * WEEK) * np.timedelta64(5, "m")
            pl.DataFrame({"time": times} | {f"load_{at}": x for at, x in enumerate(loads(sources, 6, 1).T)}).write_csv(
                table
            )
            command = [Path(sys.executable).with_name("jtraffic"), "fit", table, "-o", saved]
            _, status, used = os.wait4(
                subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL).pid, 0
            )
            if status:
                sys.exit(f"the fit of {sources} sources failed")
            made = np.asarray(jt.generate(jt.load(saved), jax.random.key(0), streams=10, length=WEEK))[..., 1:]
            costs = used.ru_utime + used.ru_stime, used.ru_maxrss / 1e6, saved.stat().st_size / 1e6
            print(
                "{:7} {:8.0f} {:12.1f} {:10.1f} {:10.0f} {:13.0f}".format(
                    sources, *costs, usual_peak(loads(sources, 10, 2)), usual_peak(made)
                ),
                flush=True,
            )
