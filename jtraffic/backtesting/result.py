"""What a backtest found, and whether the source drifts more than its model allows."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from jtraffic.evaluation.dimension.estimate import Estimate, as_bits, rounded
from jtraffic.messages import aligned, listed, plural

_OUTSIDE = 0.1  # the share of parts that a true model's range misses
_UNLIKELY = 0.06  # so many misses are drift if a true model has them less often than this; two in four just qualify
_SLIGHT = 1.05  # a need within this factor of the range changes no plan
_FAR = 1.25  # one part is drift if its need lies beyond that of every stream by this factor


class Case(NamedTuple):
    """One prediction: for a `part`, counted from 1, and a `target`.

    `predicted` is the `Estimate` of the model of the part before, `real` is what the part needed, and `replay` is what
    the part before needed.
    """

    part: int
    target: str
    predicted: Estimate
    real: float
    replay: float

    @property
    def held(self) -> bool:
        return bool(self.predicted.low <= self.real <= self.predicted.high)

    @property
    def excess(self) -> float:
        """The logarithm of the factor by which the real need lies above the range, or below it if negative."""
        return _beyond(self.real, self.predicted.low, self.predicted.high)

    @property
    def outcome(self) -> str:
        if self.held:
            return "within"
        factor, side = math.exp(abs(self.excess)), "above" if self.excess > 0 else "below"
        return f"just {side}" if factor < 1.01 else f"far {side}" if factor > 999 else f"{factor:.3g} times {side}"


@dataclass(frozen=True, repr=False)
class Backtest:
    """Predicted needs beside real ones. Printing it gives the table and the verdict.

    Attributes:
        cases: For each predicted part and each target, the `part`, the `target`, the `predicted` `Estimate`, the `real`
            need, the need of a `replay` of the part before, and whether the range `held`.
        events: The number of events in each part, which is the horizon.
        model: The family that was fitted.
        span: What a part is: "week" or "day" in a dated series, and else "part".
        cover: The share of the cases in which the range held. A true model has about 0.9.
        error: The continuous ranked probability score of the streams' needs, in logarithms. Lower is better, and
            neither a narrow range nor a padded one improves it.
        replay_error: The same score for a replay, which is the mean logarithm of the factor by which it misses.
        drifts: Whether the source changes between parts by more than the model allows.
        verdict: All of this in plain sentences.
    """

    cases: tuple[Case, ...]
    events: int
    model: str
    span: str = "part"

    @property
    def cover(self) -> float:
        return float(np.mean([case.held for case in self.cases]))

    @property
    def error(self) -> float:
        return float(np.mean([_score(case.predicted.needs, case.real) for case in self.cases]))

    @property
    def replay_error(self) -> float:
        return float(np.mean([_score(np.array([case.replay]), case.real) for case in self.cases]))

    @property
    def drifts(self) -> bool:
        return self.fails and not self._misses_its_own_parts

    @property
    def verdict(self) -> str:
        held = sum(case.held for case in self.cases)
        missed, above = self._missed_parts, max(self.cases, key=lambda case: case.excess)
        if self.drifts:
            said = ["The source drifts more than the model allows."]
        elif self.fails:
            said = ["The model misses even the parts that it was fitted to, so its ranges say little of later ones."]
        else:
            said = ["The source shows no more drift than the model allows."]
        said.append(f"The range held the real need in {held} of {len(self.cases)} cases, where nine in ten is the aim.")
        if missed:
            parts = f"{plural(self.span, len(missed))} {listed(list(map(str, missed)))}"
            said.append(f"It clearly missed {parts}{'' if self.fails else ', which chance can give'}.")
        elif held < len(self.cases):
            said.append(f"No {self.span} was missed by over {_SLIGHT - 1:.0%} at most of its targets.")
        if above.excess > math.log(_SLIGHT):
            factor = math.exp(above.excess)
            said.append(f"At worst, {self.span} {above.part} needed {factor:.3g} times the top of its range.")
        if self.drifts:
            more = "recordings from several days" if self.span == "part" else "a longer history"
            said.append(f"Plan with a margin beyond the range, or fit {more}.")
        said.append(f"The model's score is {self.error:.3f} and a replay's {self.replay_error:.3f}; lower is better.")
        return " ".join(said)

    @property
    def heading(self) -> str:
        unit = self.cases[0].predicted.unit
        counted_in = " in bit/s, if sizes are bytes" if unit.in_bytes else (f" in {unit.name}" if unit.name else "")
        need = "number of servers" if unit.title == "servers" else unit.title
        before = "the one before" if self.span == "part" else "all that came before"
        part = f"part of {self.events:,} events" if self.span == "part" else self.span
        return f"Each {part} is predicted from {before}. The need is the {need}{counted_in}."

    def rows(self) -> list[tuple[str, ...]]:
        """The table as text, with its heads first."""
        show = as_bits if self.cases[0].predicted.unit.in_bytes else rounded
        rows = []
        for case in chain(*by_target(self.cases)):
            median, low, high = case.predicted
            figures = map(show, (low, median, high, case.real, case.replay))
            rows.append((case.target, str(case.part), *figures, case.outcome))
        return [("target", self.span, "low", "median", "high", "real", "replay", "real against the range"), *rows]

    def as_json(self) -> dict[str, Any]:
        unit = self.cases[0].predicted.unit
        names = "verdict", "drifts", "cover", "error", "replay_error", "events", "model"
        cases = [
            {"part": case.part, "target": case.target, **case.predicted._asdict()}
            | {"real": case.real, "replay": case.replay, "held": case.held}
            for case in self.cases
        ]
        return {name: getattr(self, name) for name in names} | {"finds": unit.title, "unit": unit.name, "cases": cases}

    def __repr__(self) -> str:
        lines = aligned(self.rows(), left=[0, 7])
        return "\n\n".join([textwrap.fill(self.heading, 100), "\n".join(lines), textwrap.fill(self.verdict, 100)])

    def _by_part(self, figures: list[float]) -> dict[int, float]:
        """The median over a part's targets, which rise and fall together and so count as one trial."""
        parts = np.array([case.part for case in self.cases])
        return {int(part): float(np.median(np.abs(figures)[parts == part])) for part in np.unique(parts)}

    @property
    def _missed_parts(self) -> list[int]:
        excess = self._by_part([case.excess for case in self.cases])
        return [part for part, found in excess.items() if found > math.log(_SLIGHT)]

    @property
    def fails(self) -> bool:
        """Whether more parts are missed than chance explains, or one by far."""
        spans = [_beyond(case.real, case.predicted.needs.min(), case.predicted.needs.max()) for case in self.cases]
        beyond_all = self._by_part(spans)
        trials, missed = len(beyond_all), len(self._missed_parts)
        fewer = sum(math.comb(trials, k) * _OUTSIDE**k * (1 - _OUTSIDE) ** (trials - k) for k in range(missed))
        return 1 - fewer < _UNLIKELY or max(beyond_all.values()) > math.log(_FAR)

    @property
    def _misses_its_own_parts(self) -> bool:
        """Whether the misses are mostly the model's fault: the fitted part lies as far out, on the same side."""
        own = np.array([_beyond(case.replay, case.predicted.low, case.predicted.high) for case in self.cases])
        later = np.array([case.excess for case in self.cases])
        return bool(np.minimum(abs(own), abs(later))[own * later > 0].sum() > 0.5 * abs(later).sum())


def by_target(cases: Sequence[Case]) -> list[list[Case]]:
    return [[case for case in cases if case.target == target] for target in dict.fromkeys(x.target for x in cases)]


def _log(need: Any) -> Any:
    """Needs of 0 and of infinity stay finite, and far from any other."""
    return np.log(np.clip(need, 1e-30, 1e30))


def _beyond(need: float, low: float, high: float) -> float:
    return float(_log(need) - _log(np.clip(need, low, high)))


def _score(needs: np.ndarray, real: float) -> float:
    """The unbiased estimate of the score from a sample (Gneiting and Raftery, "Strictly proper scoring rules")."""
    logs = np.sort(_log(needs) - _log(real))
    pairs = (logs * (2 * np.arange(len(logs)) - len(logs) + 1)).sum() / max(len(logs) * (len(logs) - 1), 1)
    return float(abs(logs).mean() - pairs)
