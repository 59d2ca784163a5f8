"""From measured errors to a grade, and to sentences that name the weakest point."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

GRADES = ("good", "fair", "poor")

ASPECTS = {
    "queue": "queue delay",
    "laws": "the distribution of values",
    "order": "the order of events",
    "detection": "how easily short windows are told apart",
    "keys": "who asks for what",
    "recordings": "one of the recordings",
    "freshness": "how fresh the streams are",
}

_FAR = 1.5  # an error is poor only past this many times what chance gives, so that bad luck costs one grade at most
_WITH_FIGURES = 3  # of the findings that chance excuses; the rest are only named


class Finding(NamedTuple):
    """One check of a model. To add a check, yield one of these from a function that `assessment.judge` calls.

    Attributes:
        aspect: A key of `ASPECTS`.
        text: A clause that states the error.
        error: The trace's distance from the streams.
        fair: The limit over which the error makes a fit fair.
        poor: The limit over which it makes a fit poor.
        chance: The error that the model's own streams reach, usually from `by_chance`. Up to this there is no fault.
        name: What is checked, in a few words.
        form: How people read the error. That of a "factor" is its logarithm, and that of an "auc" its excess over 0.5.
    """

    aspect: str
    text: str
    error: float
    fair: float
    poor: float
    chance: float = 0.0
    name: str = ""
    form: Literal["number", "share", "factor", "auc"] = "number"

    @property
    def level(self) -> int:
        return int(self.error > max(self.fair, self.chance)) + int(self.error > max(self.poor, _FAR * self.chance))

    @property
    def is_excused(self) -> bool:
        """Whether the error is past its limit, but no larger than chance gives."""
        return bool(self.fair < self.error <= self.chance)

    @property
    def weakness(self) -> tuple[int, float]:
        return self.level, self.error / max(self.fair, self.chance)

    @property
    def title(self) -> str:
        return self.name or ASPECTS[self.aspect]

    def readable(self, error: float) -> float:
        """The error, or a limit on it, as people read it."""
        return float(np.exp(min(error, 99)) if self.form == "factor" else error + 0.5 * (self.form == "auc"))

    def shown(self, error: float) -> str:
        value = self.readable(error)
        if self.form == "share":
            return f"{value:.1%}"
        return f"{value:.3f}" if self.form == "number" else f"{value:.2f}" if value < 100 else f"{value:,.0f}"


def by_chance(errors: np.ndarray) -> float:
    """The error that a trace from the model itself passes less than once in a hundred, from those of its streams."""
    spread = errors.std() * (3 + 8 / len(errors))  # few streams underrate it
    return float(max(1.1 * errors.max(), errors.mean() + spread))


def grade_of(findings: Sequence[Finding]) -> str:
    return GRADES[max((finding.level for finding in findings), default=0)]


def sentences(findings: Sequence[Finding], *, replica: bool = False, recordings: int = 1) -> str:
    """The grade, what it means, the weakest finding of each faulty aspect, and every limit that chance excuses."""
    ordered = sorted(findings, key=lambda finding: finding.weakness, reverse=True)
    weakest: dict[str, Finding] = {}
    for finding in ordered:
        weakest.setdefault(finding.aspect, finding)
    said = [f"The fit is {grade_of(findings)}.", _meaning(findings, replica)]
    if recordings > 1:
        said.append(f"All {recordings:,} recordings were judged.")
    for place, finding in enumerate(weakest.values()):
        if place == 0:
            said.append(f"Its weakest point is {ASPECTS[finding.aspect]}: {finding.text}.")
        elif finding.level or finding.aspect == "queue":
            said.append(f"{'Also' if finding.level else 'Otherwise'}, {finding.text}.")
    if excused := [finding for finding in ordered if finding.is_excused]:
        said.append(_excuses(excused))
    if "queue" not in weakest:
        said.append("No queue was tried: that needs gaps or sizes that are not all zero.")
    return " ".join(said)


def _meaning(findings: Sequence[Finding], replica: bool) -> str:
    if replica:
        return (
            "The model is a replica: its streams follow the timeline of the trace that it was fitted to, so they are "
            "judged by closeness, and do not show what another recording could do."
        )
    faults = {finding.aspect for finding in findings if finding.level}
    if faults == {"freshness"}:
        return "The streams resemble the trace, but are not fresh recordings of its source."
    return f"The trace {'would stand out among' if faults else 'could be one of'} the model's streams."


def _excuses(excused: Sequence[Finding]) -> str:
    parts = [
        f"{each.title} ({each.shown(each.error)}; limit {each.shown(each.fair)}, chance {each.shown(each.chance)})"
        for each in excused[:_WITH_FIGURES]
    ]
    parts += [each.title for each in excused[_WITH_FIGURES:]]
    listed = parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])} and {parts[-1]}"
    subject = "One figure is past its limit" if len(parts) == 1 else "Some figures are past their limits"
    return f"{subject} without fault, because the model's own streams differ that much by chance: {listed}."
