"""Take a trace's rules out before a fit, and put them back on the model."""

from typing import NamedTuple

import numpy as np

from jtraffic.engine.sizes import ceil_div
from jtraffic.fitting.default.settings import DEFAULTS, Settings
from jtraffic.fitting.default.tables import tick_of
from jtraffic.models.base import Model
from jtraffic.models.wrappers.ruled import Portion, Ruled
from jtraffic.stats.rules import Cap, Sum, find_rules
from jtraffic.trace import Trace

Fractions = dict[str, tuple[str, float]]
"""For each channel that is drawn as a fraction: its whole, and the step between its values, or 0 if it has none."""


class Rules(NamedTuple):
    """A transform: the sums and caps that every event of a trace keeps.

    A channel under another is either cut down to it, or drawn as one of the `fractions` of it. Take the cached tokens
    of a prompt: none for a new conversation, and else some share of the prompt. As counts, they are either 0 or grow
    with the prompt, which no single correlation describes. As a fraction, they hardly depend on it.
    """

    channels: tuple[str, ...]
    sums: list[Sum]
    caps: list[Cap]
    whole: list[bool]  # for each cap, whether its channel has whole numbers
    fractions: Fractions

    @classmethod
    def of(cls, trace: Trace, settings: Settings = DEFAULTS) -> "Rules":
        sums, caps = find_rules(trace)
        rules = cls(trace.channels, sums, caps, [bool(np.all(trace[cap.capped] % 1 == 0)) for cap in caps], {})
        pairs = [(cap.capped, cap.other) for cap in caps if cap.sign > 0]
        fractions = _find_fractions(trace, rules.remove(trace), pairs, settings) if pairs else {}
        return rules._replace(fractions=fractions)

    def remove(self, trace: Trace) -> Trace:
        """Drop the totals, and replace each value that reaches a cap by one that it might have had without the cap."""
        if not (self.sums or self.caps):
            return trace
        columns = {name: trace[name] for name in self.channels if all(name != rule.total for rule in self.sums)}
        rng, seen = np.random.default_rng(0), dict(columns)
        for cap in (cap for cap in self.caps if cap.capped not in self.fractions):
            censored = np.isclose(seen[cap.capped], cap.room(seen), rtol=1e-9, atol=0)
            columns[cap.capped] = np.where(censored, _draws_above(seen[cap.capped], censored, rng), columns[cap.capped])
        for part, (whole, _) in self.fractions.items():
            columns[part] = _fractions(columns[part], columns[whole])
        return Trace(tuple(columns), np.stack(list(columns.values()), axis=1), trace.labels)

    def restore(self, model: Model) -> Model:
        """Multiply out the fractions, cut the values down to the caps, and add up the totals."""
        if not (self.sums or self.caps):
            return model
        terms = tuple(dict(self.sums).get(name, (name,)) for name in self.channels)
        caps = tuple((*cap[:3], whole) for cap, whole in zip(self.caps, self.whole, strict=True))
        for part, (whole, tick) in reversed(self.fractions.items()):
            model = Portion(model, tick, part, whole)
        return Ruled(model, [cap.limit for cap in self.caps], caps, self.channels, terms)


def _draws_above(values: np.ndarray, censored: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each value, a draw from the part above it of the Kaplan-Meier estimate of the uncensored law.

    The mass that the estimate leaves beyond the largest value stays at the largest.
    """
    import scipy.stats  # slow to import, and most fits never come here

    survival = scipy.stats.ecdf(scipy.stats.CensoredData.right_censored(values, censored)).sf
    drawn = np.searchsorted(-survival.probabilities, -survival.evaluate(values) * rng.random(len(values)))
    return np.maximum(survival.quantiles[np.minimum(drawn, len(survival.quantiles) - 1)], values)


def _find_fractions(trace: Trace, uncapped: Trace, pairs: list[tuple[str, str]], settings: Settings) -> Fractions:
    """Those of the `pairs` (part, whole) in which the fraction depends less on the whole than the part would.

    `uncapped` is the trace with the other remedy, which lifts the cap. That keeps the part's law exactly, so it wins a
    draw, and the channel that loads the queue always gets it. Smaller parts come first, so that each is divided while
    its whole is still in its own unit.
    """
    found = {}
    for part in sorted({part for part, _ in pairs} - {trace.work}, key=lambda name: (trace[name].mean(), name)):
        gains = {
            whole: _dependence(uncapped[part], trace[whole], settings)
            - _dependence(_fractions(trace[part], trace[whole]), trace[whole], settings)
            for name, whole in pairs
            if name == part
        }
        whole = max(gains, key=gains.__getitem__)
        if trace[part].min() >= 0 and gains[whole] > settings.channels.least_gain:
            found[part] = whole, tick_of(trace[part]) or float(np.all(trace[part] % 1 == 0))
    return found


def _fractions(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.divide(part, whole, out=np.zeros(len(part)), where=whole > 0).clip(0, 1)


def _dependence(first: np.ndarray, second: np.ndarray, settings: Settings) -> float:
    """The mutual information in nats on a coarse grid of ranks, less what chance gives. Ties share a cell."""
    import scipy.special
    import scipy.stats  # slow to import, and most fits never come here

    stride = ceil_div(len(first), settings.search_events)
    ranks = scipy.stats.rankdata([first[::stride], second[::stride]], axis=1)
    events, most = ranks.shape[1], settings.channels.most_cells
    cells = np.clip(int((events / most) ** 0.5), 2, most)
    joint = scipy.stats.contingency.crosstab(*((ranks - 0.5) * cells // events)).count / events
    information = scipy.special.rel_entr(joint, np.outer(joint.sum(axis=1), joint.sum(axis=0))).sum()
    return float(information - (joint.shape[0] - 1) * (joint.shape[1] - 1) / (2 * events))
