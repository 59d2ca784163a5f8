"""A trace and many generated streams, measured once for all the plots."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from jtraffic.engine.parallel.threads import in_parallel
from jtraffic.evaluation.arrivals import is_replica
from jtraffic.evaluation.assessment import Assessment, completed, judge, trace_and_streams
from jtraffic.evaluation.keys import KeyCheck
from jtraffic.models.base import Model
from jtraffic.models.wrappers.slotted import Slotted
from jtraffic.plots.measures import Curves, Measures
from jtraffic.trace import Trace

_VALUES = 2**24  # generated values to measure, as far as the bounds on the number of streams allow
_STREAMS = 6, 40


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


def compare(model: Model, trace: Trace | Sequence[Trace], *, seed: int = 1) -> Comparison:
    """Measure a trace and fresh streams of its length once, for any number of plots.

    Args:
        model: Any model with the trace's channels, or some of them.
        trace: The trace to set beside it, or a list of recordings, which are set end to end.
        seed: Chooses the streams, which are the first of those that `assess` judges.

    Returns:
        What every function of `jt.plots` takes. It has the `assessment`, and the number of `streams`.

    Raises:
        InputError: If the trace has under 32 events, or lacks a channel of the model.
    """
    recorded, (trace, batches) = trace, trace_and_streams(model, trace, seed)
    keys = KeyCheck(model, recorded, seed)
    step = "slot" if isinstance(model, Slotted) else "event"
    wanted, streams = int(np.clip(_VALUES // trace.values.size, *_STREAMS)), list[np.ndarray]()

    def keeping() -> Iterator[np.ndarray]:
        for batch in keys.laid_over(batches):
            streams.extend(batch[: wanted - len(streams)])
            yield batch

    assessment = completed(judge(trace, keeping(), model.labels, replica=is_replica(model)), model, trace, keys)
    measures = Measures(trace, assessment)
    made = in_parallel(lambda stream: measures.of(stream, model.labels), streams)
    stacked = {key: np.stack([curves[key] for curves in made]) for key in made[0]}
    return Comparison(assessment, len(made), step, measures, measures.of(trace.values, trace.labels), stacked)
