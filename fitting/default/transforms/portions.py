"""Fit a channel that never passes another as a fraction of it, where that makes the two simpler.

Take the cached tokens of a prompt: none for a new conversation, and else some share of the prompt. As counts, they are
either 0 or grow with the prompt, which no single correlation describes. As a fraction, they hardly depend on it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jtraffic.engine.sizes import ceil_div
from jtraffic.fitting.default.settings import Settings
from jtraffic.fitting.default.tables import find_lattice
from jtraffic.models.base import Model
from jtraffic.models.wrappers.portion import Portion
from jtraffic.trace import Trace


class Fraction(NamedTuple):
    """A transform. `tick` is the step between the values of `part`, or 0 if it has none."""

    part: str
    whole: str
    tick: float

    def remove(self, trace: Trace) -> Trace:
        """Divide the part by the whole."""
        values = trace.values.copy()
        values[:, trace.channels.index(self.part)] = _fractions(trace[self.part], trace[self.whole])
        return Trace(trace.channels, values, trace.labels)

    def restore(self, model: Model) -> Model:
        return Portion(model, self.tick, self.part, self.whole)


def find_fractions(
    trace: Trace, uncapped: Trace, pairs: list[tuple[str, str]], settings: Settings
) -> Iterator[Fraction]:
    """Those of the `pairs` (part, whole) in which the fraction depends less on the whole than the part would.

    `uncapped` is the trace with the other remedy, which lifts the cap. That keeps the part's law exactly, so it wins a
    draw, and the channel that loads the queue always gets it. Smaller parts come first, so that each is divided while
    its whole is still in its own unit.
    """
    for part in sorted({part for part, _ in pairs} - {trace.work}, key=lambda name: (trace[name].mean(), name)):
        gains = {
            whole: _dependence(uncapped[part], trace[whole], settings)
            - _dependence(_fractions(trace[part], trace[whole]), trace[whole], settings)
            for name, whole in pairs
            if name == part
        }
        whole = max(gains, key=gains.__getitem__)
        if trace[part].min() >= 0 and gains[whole] > settings.channels.least_gain:
            lattice = find_lattice(trace[part])
            tick = lattice[1] if lattice and lattice[0] == 0 else float(np.all(trace[part] % 1 == 0))
            yield Fraction(part, whole, tick)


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
