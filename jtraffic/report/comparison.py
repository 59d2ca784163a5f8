"""A trace and many generated streams, measured once for all the plots."""

from dataclasses import dataclass

import jax
import numpy as np

from jtraffic.engine.threads import in_parallel
from jtraffic.fitting.assessment import Assessment, as_modelled, assess
from jtraffic.fitting.queue_loss import long_streams
from jtraffic.models.base import Model
from jtraffic.models.slotted import Slotted
from jtraffic.parameters import count
from jtraffic.report.measures import Curves, Measures
from jtraffic.trace import Trace

_VALUES = 2**25  # generated values to measure, unless that makes fewer streams than a band needs
_FEWEST_STREAMS = 6


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns. `assessment` and the number of `streams` are public."""

    assessment: Assessment
    streams: int
    step: str  # what a row of the trace is: an event, or a slot
    measures: Measures
    real: Curves
    made: Curves  # with a leading axis of streams

    def __repr__(self) -> str:
        return f"<a trace beside {self.streams} streams: {self.assessment.verdict}>"


def compare(model: Model, trace: Trace, *, seed: int = 1) -> Comparison:
    """Measure a trace and fresh streams of its length, the same ones that `assess` judges. Every plot takes this."""
    seed = count("seed", seed, 0, 2**32 - 1)
    assessment = assess(model, trace, seed=seed)
    trace = as_modelled(model, trace)
    measures, made = Measures(trace, assessment), list[Curves]()
    wanted = max(_VALUES // trace.values.size, _FEWEST_STREAMS)
    for batch in long_streams(model, jax.random.key(seed), len(trace)):
        made += in_parallel(lambda row: measures.of(batch[row]), range(len(batch))[: wanted - len(made)])  # noqa: B023
        if len(made) == wanted:
            break
    stacked = {key: np.stack([curves[key] for curves in made]) for key in made[0]}
    step = "slot" if isinstance(model, Slotted) else "event"
    return Comparison(assessment, len(made), step, measures, measures.of(trace.values), stacked)
