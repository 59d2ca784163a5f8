"""A trace's sources, grouped as a model groups them."""

import numpy as np

from jtraffic.models.base import Model
from jtraffic.recordings import relabelled
from jtraffic.trace import OTHER, SOURCE, Trace


def with_model_sources(trace: Trace, model: Model) -> Trace:
    """The sources that a fit by groups joined as `other` are joined here too."""
    known = model.labels.get(SOURCE, ())
    return relabelled(trace, {SOURCE: known}) if OTHER in known and SOURCE in trace.labels else trace


def in_model_terms(trace: Trace, name: str, model: Model) -> np.ndarray:
    """A channel, with the model's codes for its labels."""
    if name not in model.labels:
        return trace[name]
    codes = {label: code for code, label in enumerate(model.labels[name])}
    return np.array([codes.get(label, 0) for label in trace.labels[name]])[trace[name].astype(int)]
