"""Many traces, a model for each, in one batched descent."""

import functools
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from jax.sharding import Mesh

from jtraffic.engine import backend
from jtraffic.engine.parallel import devices
from jtraffic.engine.parameters import count, require
from jtraffic.errors import InputError
from jtraffic.fitting.default.source.together import fit_together
from jtraffic.fitting.fit import fit
from jtraffic.models.base import Model
from jtraffic.recordings import checked_recordings
from jtraffic.trace import Trace

# The fits that are under way at once, for each device. Each holds its training examples, which take about 30 MB.
_ON_A_CPU, _ON_AN_ACCELERATOR = 32, 256


def fit_many(traces: Sequence[Trace], *, seed: int = 0, mesh: Mesh | None = None) -> list[Model]:
    """The default fit of each of many traces, by one `jax.vmap` of its descent.

    Each model is what `fit` gives, but for rounding in the descent, whatever the other traces are. Those of traces with
    the same channels go into one `stack`.

    Args:
        traces: The traces. They may differ in length and in channels.
        seed: For the fits' random choices.
        mesh: Devices that share the descent.

    Returns:
        A model for each trace, in order.

    Raises:
        InputError: If a trace cannot be fitted. The error gives its place in the list.
    """
    require(isinstance(traces, list | tuple) and traces, "fit_many takes a list of traces")
    seed, room = count("seed", seed, 0, 2**31 - 1), _ON_A_CPU if backend.is_cpu() else _ON_AN_ACCELERATOR
    room *= devices.device_count(mesh)
    for index, trace in enumerate(traces):
        require(isinstance(trace, Trace), f"trace {index} is a {type(trace).__name__}; jt.read_trace makes a trace")
        with _named(index), warnings.catch_warnings(action="ignore"):  # the fit itself warns
            checked_recordings(trace)

    def fit_one(index: int) -> Model:
        with _named(index):
            return fit(traces[index], seed=seed)

    # Traces of like length train for like numbers of steps, and a batch lasts as long as its longest.
    order, models = sorted(range(len(traces)), key=lambda index: len(traces[index])), dict[int, Model]()
    for batch in (order[first : first + room] for first in range(0, len(order), room)):
        models.update(zip(batch, fit_together([functools.partial(fit_one, i) for i in batch], mesh), strict=True))
    return [models[index] for index in range(len(traces))]


@contextmanager
def _named(index: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"trace {index}: {error}") from None
