"""The ways to make streams from a trace that fidelity.py and unseen.py compare. Each gives a `Source`."""

import contextlib
import io
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

import jtraffic as jt

Events = Float[np.ndarray, "events channels"]

# The size of the MAP that KPC-Toolbox is asked for. Left to itself, it gives the Bellcore packets two states.
KPC_STATES = 16


class Source(NamedTuple):
    """`draw(count)` gives streams with the trace's length and channels. `model` is set where jtraffic made the fit."""

    draw: Callable[[int], Iterator[Events]]
    model: jt.Model | None = None


class Refusal(Exception):
    """A peer has no model for this trace."""


def fitted(trace: jt.Trace, family: str, **options: Any) -> Source:
    model = jt.fit(trace, family, **options)
    return Source(lambda count: _generate(model, count, len(trace)), model)


def kpc(trace: jt.Trace, **options: Any) -> Source:
    """A MAP for the gaps from line-solver's port of KPC-Toolbox; sizes shuffled."""
    from line_solver.lib.kpctoolbox import kpcfit

    if not np.ptp(trace["gap"]):
        raise Refusal("the gaps are constant, so they have no autocorrelation to fit")
    np.random.seed(0)  # its restarts draw from the global generator
    unit = trace["gap"].mean()  # its tolerances are absolute
    try:
        with contextlib.redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
            matrices = kpcfit.kpcfit_auto(kpcfit.kpcfit_init(trace["gap"] / unit), NumStates=KPC_STATES, **options)[0]
    except UnboundLocalError:  # how it ends when no restart has a finite objective
        matrices = None
    if matrices is None:
        raise Refusal("KPC-Toolbox found no valid MAP")
    model = jt.markov_arrivals(*(matrix / unit for matrix in matrices))
    return Source(lambda count: _with_gaps(trace, (gaps[:, 0] for gaps in _generate(model, count, len(trace)))))


def poisson(trace: jt.Trace) -> Source:
    """Exponential gaps; sizes shuffled."""
    rng, mean = np.random.default_rng(1), trace["gap"].mean()
    return Source(lambda count: _with_gaps(trace, (rng.exponential(mean, len(trace)) for _ in range(count))))


def bootstrap(trace: jt.Trace, block: Callable[[int], float]) -> Source:
    """The circular block bootstrap, with blocks of `block(events)` whole rows."""
    rng, events = np.random.default_rng(0), len(trace)
    length = round(block(events))

    def resample() -> Events:
        starts = rng.integers(events, size=-(-events // length))
        return trace.values.take(np.add.outer(starts, np.arange(length)).ravel()[:events], axis=0, mode="wrap")

    return Source(lambda count: (resample() for _ in range(count)))


def shuffle(trace: jt.Trace) -> Source:
    """Whole rows in a random order."""
    rng = np.random.default_rng(0)
    return Source(lambda count: (trace.values.take(rng.permutation(len(trace)), axis=0) for _ in range(count)))


def _generate(model: jt.Model, count: int, length: int) -> Iterator[Events]:
    return iter(np.asarray(jt.generate(model, jax.random.key(1), streams=count, length=length)))


def _with_gaps(trace: jt.Trace, streams_of_gaps: Iterator[Float[np.ndarray, " events"]]) -> Iterator[Events]:
    rng = np.random.default_rng(0)
    for gaps in streams_of_gaps:
        values = trace.values.take(rng.permutation(len(trace)), axis=0)
        values[:, trace.channels.index("gap")] = gaps
        yield values


class Method(NamedTuple):
    title: str
    make: Callable[[jt.Trace], Source]


METHODS = {
    "default": Method("the default", partial(fitted, family="auto")),
    "replica": Method("`--model replica`", partial(fitted, family="replica")),
    "closed-form": Method("`--model tarma`", partial(fitted, family="tarma")),
    "tarma": Method("TARMA as published", partial(fitted, family="tarma", degree=5, order=(5, 5), mixing="lag0")),
    "capp": Method("CAPP", partial(fitted, family="capp")),
    "mmpp": Method("MMPP", partial(fitted, family="mmpp")),
    "kpc": Method("line-solver MAP, ACF", partial(kpc, OnlyAC=True)),
    "kpc-bicovariance": Method("line-solver MAP, ACF and bicovariance", partial(kpc, MaxResAC=2, MaxRunsBC=2)),
    "poisson": Method("Poisson", poisson),
    "shuffle": Method("shuffled rows", shuffle),
    "bootstrap": Method("bootstrap, blocks of √n", partial(bootstrap, block=np.sqrt)),
    "long-bootstrap": Method("bootstrap, blocks of n / 10", partial(bootstrap, block=lambda events: events / 10)),
}
