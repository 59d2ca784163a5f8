"""`place`: streams that begin at a date, or where a trace ends."""

from dataclasses import replace

from jtraffic.engine.parameters import parts_of, require
from jtraffic.engine.request import check_model
from jtraffic.inference.forecast import continued
from jtraffic.latent.banked.season import Season
from jtraffic.messages import warn
from jtraffic.models.base import Model, origin_of, with_origin
from jtraffic.models.timing.counts import step_of
from jtraffic.models.timing.dates import Start, When, begun_at, dated_calendar
from jtraffic.models.wrappers.cyclic import Cyclic
from jtraffic.trace import Trace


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
