"""Many traces, a model for each, in one batched descent."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jtraffic.engine.parallel import devices
from jtraffic.engine.parameters import count, require
from jtraffic.engine.process import to_correlation
from jtraffic.engine.promotion import standard_promotion
from jtraffic.fitting.arma.bank import DEFAULT_CYCLE, MAX_KNOTS, fit_bank, starting_bank, tables
from jtraffic.fitting.losses.correlation import CorrelationLoss
from jtraffic.latent.pole_bank import PoleBank
from jtraffic.marginals.hermite import Link, expand
from jtraffic.marginals.table import Table
from jtraffic.models.base import Model, with_origin
from jtraffic.models.origin import Origin
from jtraffic.models.transformed import TransformedGaussian
from jtraffic.models.wrappers.labelled import with_labels
from jtraffic.recordings import one_recording
from jtraffic.stats.pooled import lag_bins
from jtraffic.trace import Trace


class _Linked(eqx.Module):
    """All of a model that its correlations need. It has one shape whatever the marginals, so it can be stacked."""

    bank: PoleBank
    link: Link
    variance: Float[Array, " channels"]

    def correlation(self, lags: Any) -> Float[Array, "lags channels channels"]:
        return to_correlation(self.link.covariance(jnp.clip(self.bank.correlation(lags), -1, 1)), self.variance, lags)


@standard_promotion
def fit_many(traces: Sequence[Trace], *, seed: int = 0, mesh: Mesh | None = None) -> list[Model]:
    """Fit a model to each of many traces, in one batched descent.

    Each is tables over a pole bank, fitted to correlations out to a tenth of the shortest trace. That keeps laws and
    correlations, but not the queue's delays nor the order of events, as `fit` does. In return the models share one
    structure, for `stack`.

    Args:
        traces: Traces with one number of channels.
        seed: For the start of the descent.
        mesh: Devices that share the traces.

    Returns:
        A model for each trace, in order.

    Raises:
        InputError: If the traces differ in their number of channels, or one cannot be fitted.
    """
    require(isinstance(traces, list | tuple) and traces, "fit_many takes a list of traces")
    multiple = devices.device_count(mesh)
    checked = [one_recording(trace) for trace in traces]
    widths = {len(trace.channels) for trace in checked}
    require(len(widths) == 1, f"the traces must have one number of channels, but have {sorted(widths)}")
    shortest = min(map(len, checked))
    bank = starting_bank(widths.pop(), shortest, count("seed", seed, 0, 2**31 - 1), cycles=[DEFAULT_CYCLE])
    marginals, edges = [tables(trace.values.T) for trace in checked], lag_bins(shortest)
    means = [[_cell_means(table.padded(MAX_KNOTS)) for table in row] for row in marginals]
    jobs = [
        (_Linked(bank, *_link(row)), CorrelationLoss.from_series([trace.values], edges))
        for trace, row in zip(checked, means, strict=True)
    ]
    jobs += jobs[:1] * (-len(jobs) % multiple)
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *jobs)
    # Not under `jit`, which would compile each of the descent's calls anew. The work follows its sharded arguments.
    fit_all = jax.vmap(lambda linked, loss: fit_bank(linked, loss).bank)
    banks = devices.collect(fit_all(*(batch if mesh is None else devices.spread(batch, mesh))))
    return [
        with_origin(
            with_labels(
                TransformedGaussian(PoleBank(banks.real[i], banks.pairs[i], banks.weights[i]), row, trace.channels),
                trace.labels,
            ),
            Origin.of([trace]),
        )
        for i, (trace, row) in enumerate(zip(checked, marginals, strict=True))
    ]


_cell_means = jax.jit(Table.cell_means)


@jax.jit
def _link(means: list[Float[Array, " cells"]]) -> tuple[Link, Float[Array, " channels"]]:
    expanded = expand(jnp.stack(means))
    return Link.among(expanded), jnp.sum(expanded.profile**2, axis=-1)
