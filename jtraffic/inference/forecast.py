"""Streams that go on from the end of a history, or begin at a date."""

import functools
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, Key

from jtraffic.engine.generate import generate
from jtraffic.engine.parameters import parts_of, require
from jtraffic.engine.promotion import standard_promotion
from jtraffic.engine.request import check_model
from jtraffic.engine.xla.compiling import Program
from jtraffic.inference.observe import Belief, check_served, observe, working
from jtraffic.latent.banked.season import Season
from jtraffic.messages import warn
from jtraffic.models.base import Model, origin_of, with_origin
from jtraffic.models.timing.counts import step_of
from jtraffic.models.timing.dates import Start, When, begun_at, dated_calendar
from jtraffic.models.wrappers.cyclic import Cyclic
from jtraffic.trace import Trace

History = Trace | Float[ArrayLike, "events channels"] | Belief

_MOST = 2**20  # events of a trace


@standard_promotion
def continued(model: Model, history: History, mask: ArrayLike | None = None) -> Model:
    """The model, with streams that go on from the history's last recording."""
    check_served(model, "forecast")
    if isinstance(history, Trace) and mask is None and len(history) > _MOST:
        history = history.pieces[-1][-_MOST:]
    require(mask is None or not isinstance(history, Belief), "a belief takes no mask; give that to jt.observe")
    belief = history if isinstance(history, Belief) else observe(model, history, mask=mask)
    return with_origin(_given(model, belief), origin_of(model))


@functools.partial(Program, level="brisk")
def _given(model: Model, belief: Belief) -> Model:
    return working(model).given(belief.state_for(model))


def forecast(
    model: Model,
    history: History,
    key: Key[Array, ""],
    *,
    streams: int = 1,
    length: int,
    mask: ArrayLike | None = None,
    time_major: bool = False,
    first: int = 0,
    dtype: Any = jnp.float32,
    mesh: Mesh | None = None,
    inputs: Any = None,
) -> Float[Array, "streams length channels"]:
    """Streams that go on from the end of a history, in step with any season or cycle.

    A filter finds the law of the model's state after the history, and each stream starts from a draw of its own. The
    model is not fitted again. A default fit takes up the history's level, its burst or lull, and its last events. The
    model, the history and the key may be traced.

    Args:
        model: A default fit, an ARMA filter or a pole bank under any laws, or Markov arrivals.
        history: A belief from `observe`, or the events so far as that takes them. Of a trace, the last 2^20 events of
            the last recording count.
        key: One JAX key.
        streams: How many streams to make.
        length: Events in each.
        mask: For each event of the history, whether it counts. The others are padding.
        time_major: Whether time is the first axis and the streams the second.
        first: The number of the first stream.
        dtype: A floating type. float64 needs `jax.enable_x64()`.
        mesh: Devices that share the streams, which must divide evenly among them.
        inputs: Those of the events to come, as for `generate`. A trace brings its own past ones.

    Returns:
        An array of shape (streams, length, channels), as `generate` gives.

    Raises:
        InputError: If the model is of another family, or the history lacks one of its channels.

    Example:
        >>> import jax, numpy as np, jtraffic as jt
        >>> history = jt.Trace(("value",), np.array([[0.0], [2.0]]))
        >>> ahead = jt.forecast(jt.tarma(ar=[0.9]), history, jax.random.key(0), streams=4096, length=1)
        >>> round(float(ahead.mean()), 1)
        1.8
    """
    options = {"time_major": time_major, "first": first, "dtype": dtype, "mesh": mesh, "inputs": inputs}
    return generate(continued(model, history, mask), key, streams=streams, length=length, **options)


def place(model: Model, start: When | Trace) -> Model:
    """The model with streams that begin at a date. `export` then writes a column of dates.

    Without this, a model on the calendar begins where its history ended. A row of a series is dated at the beginning
    of its step.

    Args:
        model: The source. If it follows no calendar, only the dates of its output change.
        start: A date such as "2027-03-01T08:30", which is on the clocks of the model's zone unless it has an offset.
            Or a trace, from whose end the streams go on, as in `forecast`.

    Returns:
        The model at that date.

    Raises:
        InputError: If `start` is no date, or the model cannot go on from a trace.

    Example:
        >>> import tempfile, pathlib, jax, jtraffic as jt
        >>> model = jt.place(jt.Slotted(jt.tarma(polynomial=[5.0]), "1h"), "2027-03-01")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     print(jt.export(model, jax.random.key(0), f"{folder}/a.csv", streams=1, duration="2h")[0].read_text())
        stream,time,date,gap,size
        0,3600,2027-03-01T00:00:00,3600,5
        0,7200,2027-03-01T01:00:00,3600,5
        <BLANKLINE>
    """
    check_model(model)
    if isinstance(start, Trace):
        model, last = continued(model, start), start.pieces[-1]
        is_dated = last.start is not None and "gap" in model.channels
        begin = Start(last.times[-1] + (step_of(model) or 0), last.zone) if is_dated else None
    else:
        require("gap" in model.channels, "dates need times, and the model has no channel gap; fit it with --interval")
        begin = Start.of(start, model)
        model = begun_at(model, begin.seconds)
        if not dated_calendar(model) and any(parts_of(model, Cyclic | Season)):
            warn("the model's cycle knows no dates, so each stream begins at a random point of it")
    return with_origin(model, replace(origin_of(model), start=begin))
