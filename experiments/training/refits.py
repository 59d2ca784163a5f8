"""Can `jt.minimise(..., keep_laws=True)` reach a target and leave the laws alone?

The default fit of a trace is refitted to each of three targets. The table gives what was reached, on other streams than
the descent saw, and for each channel the Kolmogorov-Smirnov distance between the streams before and after.
"""

import argparse
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import jtraffic as jt

sys.path.append(str(Path(__file__).parents[1]))
from fidelity_traces import load  # noqa: E402

UTILISATION, LENGTH = 0.5, 2048
TARGETS = "lag-100 correlation of gaps", "mean delay over the fit's", "correlation of gap and size"


def figures(streams: jax.Array, service: float) -> jax.Array:
    """The three figures of `TARGETS`, with the delay in seconds. `service` is the seconds that a byte takes."""
    gap, size = ((x - x.mean()) / x.std() for x in (streams[..., 0], streams[..., 1]))
    delay = jt.stats.fifo_delay(streams[..., 0], service * streams[..., 1]).mean()
    return jnp.stack([jnp.mean(gap[:, 100:] * gap[:, :-100]), delay, jnp.mean(gap * size)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("trace", nargs="?", default="disk-search")
    parser.add_argument("--steps", type=int, default=150)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    model = jt.fit(load(options.trace))
    service = UTILISATION * float(model.mean()[0] / model.mean()[1])
    before = jt.generate(model, jax.random.key(1), streams=512, length=LENGTH)
    units = jnp.array([1, figures(before, service)[1], 1])
    wanted = jnp.array([0.15, 3, 0.3])

    def error(which: jax.Array, model: jt.Model, key: jax.Array) -> jax.Array:
        found = figures(jt.generate(model, key, streams=32, length=LENGTH), service) / units
        return jnp.where(which == 1, jnp.log(found[1] / wanted[1]), (found - wanted)[which]) ** 2

    print("| target | fitted | wanted | reached | KS of gap | KS of size |\n|---|---|---|---|---|---|")
    for which, name in enumerate(TARGETS):
        loss = jax.tree_util.Partial(error, jnp.int32(which))
        refit = jt.minimise(model, loss, keep_laws=True, steps=options.steps)
        after = jt.generate(refit, jax.random.key(1), streams=512, length=LENGTH)
        fitted, reached = ((figures(streams, service) / units)[which] for streams in (before, after))
        samples = np.asarray([before, after])[:, :, ::8].reshape(2, -1, 2)
        distances = " | ".join(f"{x:.3f}" for x in scipy.stats.ks_2samp(*samples, method="asymp").statistic)
        print(f"| {name} | {fitted:.2f} | {wanted[which]:.2f} | {reached:.2f} | {distances} |", flush=True)


if __name__ == "__main__":
    main()
