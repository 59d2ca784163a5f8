"""Take a trace's rules out before a fit, and put them back on the model."""

from typing import NamedTuple

import numpy as np

from jtraffic.models.base import Model
from jtraffic.models.wrappers.ruled import Ruled
from jtraffic.stats.rules import Cap, Sum, find_rules
from jtraffic.trace import Trace


class Rules(NamedTuple):
    channels: tuple[str, ...]
    sums: list[Sum]
    caps: list[Cap]
    whole: list[bool]  # for each cap, whether its channel has whole numbers

    @classmethod
    def of(cls, trace: Trace) -> "Rules":
        sums, caps = find_rules(trace)
        return cls(trace.channels, sums, caps, [bool(np.all(trace[cap.capped] % 1 == 0)) for cap in caps])

    def lifted(self, trace: Trace) -> Trace:
        """Without the totals, and with each value that reaches a cap replaced by one that it might have had."""
        if not (self.sums or self.caps):
            return trace
        columns = {name: trace[name] for name in self.channels if all(name != rule.total for rule in self.sums)}
        rng, seen = np.random.default_rng(0), dict(columns)
        for cap in self.caps:
            cut = np.isclose(seen[cap.capped], cap.room(seen), rtol=1e-9, atol=0)
            columns[cap.capped] = np.where(cut, _uncensored(seen[cap.capped], cut, rng), columns[cap.capped])
        return Trace(tuple(columns), np.stack(list(columns.values()), axis=1), trace.labels)

    def imposed(self, model: Model) -> Model:
        if not (self.sums or self.caps):
            return model
        terms = tuple(dict(self.sums).get(name, (name,)) for name in self.channels)
        caps = tuple((*cap[:3], whole) for cap, whole in zip(self.caps, self.whole, strict=True))
        return Ruled(model, [cap.limit for cap in self.caps], caps, self.channels, terms)


def _uncensored(values: np.ndarray, cut: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each value, a draw from the law above it (Kaplan and Meier, "Nonparametric Estimation from Incomplete
    Observations"). What that law leaves beyond the largest value stays at the largest."""
    order = np.lexsort((cut, values))
    survival = np.cumprod(1 - ~cut[order] / np.arange(len(values), 0, -1))
    drawn = np.searchsorted(-survival, -survival * rng.random(len(values)))
    result = np.empty_like(values)
    result[order] = values[order][np.clip(drawn, np.arange(len(values)), len(values) - 1)]
    return result
