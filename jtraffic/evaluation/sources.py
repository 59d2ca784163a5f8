"""A trace's sources, grouped as a model groups them."""

from jtraffic.models.base import Model
from jtraffic.recordings import relabelled
from jtraffic.trace import OTHER, SOURCE, Trace


def with_model_sources(trace: Trace, model: Model) -> Trace:
    """The sources that a fit by groups joined as `other` are joined here too."""
    known = model.labels.get(SOURCE, ())
    return relabelled(trace, {SOURCE: known}) if OTHER in known and SOURCE in trace.labels else trace
