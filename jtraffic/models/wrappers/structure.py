"""What a model's wrappers say about its streams as a whole: who sends them, and when they end."""

import numpy as np

from jtraffic.models.base import Model
from jtraffic.models.wrappers.base import layers, unwrap
from jtraffic.models.wrappers.mix.model import Mix, labels_of
from jtraffic.models.wrappers.prefixed import Prefixed
from jtraffic.models.wrappers.scaled import Scaled
from jtraffic.models.wrappers.scheduled import Scheduled
from jtraffic.trace import SOURCE


def scheduled_duration(model: Model) -> float | None:
    """Seconds until the outermost schedule ends, or in a mix the last of them. None if there is no schedule."""
    factor = 1.0
    for layer in layers(model):
        if isinstance(layer, Scaled) and "gap" in layer.channels:
            factor *= abs(float(np.asarray(layer.factors)[layer.channels.index("gap")]))
        elif isinstance(layer, Scheduled):
            return factor * layer.duration
        elif isinstance(layer, Mix):
            return factor * max(scheduled_duration(source) or 0 for source in layer.sources) or None
    return None


def prefix_models(model: Model) -> list[Prefixed | None]:
    """How prompts are shared: one entry for all events, or one for each label of a mix's sources."""
    if own := next((layer for layer in layers(model) if isinstance(layer, Prefixed)), None):
        return [own]
    if not isinstance(mixed := unwrap(model), Mix):
        return [None]
    found: dict[str, Prefixed | None] = {}
    for index, source in enumerate(mixed.sources):
        labels, inner = labels_of(mixed, index, SOURCE), prefix_models(source)
        found |= dict(zip(labels, inner * len(labels) if len(inner) == 1 else inner, strict=True))
    return list(found.values())
