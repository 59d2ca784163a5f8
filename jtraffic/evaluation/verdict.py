"""From measured errors to a grade, and to sentences: what the model is for, what to try, and the reasons."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, Self

import numpy as np

from jtraffic.evaluation.modelled import spans
from jtraffic.messages import for_caller, listed
from jtraffic.models.base import Model, origin_of
from jtraffic.models.wrappers.scaled import has_spread
from jtraffic.models.wrappers.slotted import Slotted
from jtraffic.trace import Trace

GRADES = ("good", "fair", "poor")

ASPECTS = {
    "queue": "queue delay",
    "laws": "the distribution of values",
    "order": "the order of events",
    "detection": "how easily short windows are told apart",
    "calendar": "the daily and weekly cycle",
    "together": "how the sources move together",
    "keys": "who asks for what",
    "recordings": "one of the recordings",
    "freshness": "how fresh the streams are",
    "width": "how widely the streams differ",
}

_FAR = 1.5  # an error is poor only past this many times what chance gives, so that bad luck costs one grade at most
# A stream is far if its error is over six times what two streams in three stay within. Of 150 traces from each source
# of experiments/verdict_power.py, leaving those out faults the delays or the means of at most 3% more.
_USUAL_SHARE, _TIMES_USUAL = 2 / 3, 6
_WITH_FIGURES = 3  # of the findings that chance excuses; the rest are only named
_SIZING = "to size links, buffers or servers"
_SAME_LENGTH = 0.06  # an anonymised model has its trace's length to two digits

# What a fault of each aspect rules out. The range is ruled out by several, and is named once.
_RANGE = "the range of what another recording could need"
_RULED_OUT = {
    "laws": "rates or values that must match the trace's",
    "order": "what depends on the order of events, such as batching",
    "detection": "short runs of events that must pass for real ones",
    "calendar": "busy and quiet hours",
    "keys": "hit rates or sessions",
    "recordings": "each of the recordings on its own",
    "freshness": _RANGE,
    "width": _RANGE,
}


class Finding(NamedTuple):
    """One check of a model. To add a check, yield one of these from a function that `assessment.judge` calls."""

    aspect: str  # a key of `ASPECTS`
    text: str  # a clause that states the error
    error: float  # the trace's distance from the streams
    fair: float  # the limit over which the error makes a fit fair
    poor: float  # the limit over which it makes a fit poor
    chance: float = 0.0  # the error that the model's own streams reach, which excuses one as large; see `by_chance`
    name: str = ""  # what is checked, in a few words
    form: Literal["number", "share", "factor", "auc"] = "number"
    """How people read the error. That of a "factor" is its logarithm, and that of an "auc" its excess over 0.5."""
    near: float = np.inf  # the limit over which the error makes a fit fair, whatever chance gives
    far: float = np.inf  # the limit over which it makes a fit poor, whatever chance gives

    @property
    def allowed(self) -> float:
        """The largest error that is no fault."""
        return min(max(self.fair, self.chance), self.near)

    @property
    def level(self) -> int:
        return int(self.error > self.allowed) + int(self.error > min(max(self.poor, _FAR * self.chance), self.far))

    @property
    def is_excused(self) -> bool:
        """Whether the error is past its limit, but no fault, because chance gives as much."""
        return bool(self.fair < self.error <= self.allowed)

    @property
    def weakness(self) -> tuple[int, float]:
        return self.level, self.error / self.allowed

    @property
    def title(self) -> str:
        return self.name or ASPECTS[self.aspect]

    def readable(self, error: float) -> float:
        """The error, or a limit on it, as people read it."""
        return float(np.exp(min(error, 99)) if self.form == "factor" else error + 0.5 * (self.form == "auc"))

    def shown(self, error: float) -> str:
        if self.form == "factor":
            return factor(error)
        return format(self.readable(error), {"share": ".1%", "number": ".3f", "auc": ".2f"}[self.form])


def factor(logarithm: float) -> str:
    value = np.exp(min(logarithm, 99))
    return f"{value:.2f}" if value < 100 else f"{value:,.0f}"


def reach(errors: np.ndarray) -> float:
    """The error that a trace from the model itself passes less than once in a hundred, from those of its streams."""
    spread = errors.std() * (3 + 8 / len(errors))  # few streams underrate it
    return float(max(1.1 * errors.max(), errors.mean() + spread))


def by_chance(errors: np.ndarray) -> float:
    """The error that chance excuses: what the streams reach, but for a few that lie far from the rest."""
    far = _TIMES_USUAL * float(np.quantile(abs(errors), _USUAL_SHARE))
    return min(reach(errors[~(errors > far)]), far)


def grade_of(findings: Sequence[Finding]) -> str:
    return GRADES[max((finding.level for finding in findings), default=0)]


def reasons(
    findings: Sequence[Finding], *, replica: bool = False, recordings: int = 1, needs_queue: bool = True
) -> str:
    """What the grade means, the weakest finding of each faulty aspect, and every limit that chance excuses."""
    ordered = sorted(findings, key=lambda finding: finding.weakness, reverse=True)
    weakest: dict[str, Finding] = {}
    for finding in ordered:
        weakest.setdefault(finding.aspect, finding)
    said = [_meaning(findings, replica)]
    if recordings > 1:
        said.append(f"All {recordings:,} recordings were judged.")
    for place, finding in enumerate(weakest.values()):
        if place == 0:
            said.append(f"Its weakest point is {ASPECTS[finding.aspect]}: {finding.text}.")
        elif finding.level or finding.aspect == "queue":
            said.append(f"{'Also' if finding.level else 'Otherwise'}, {finding.text}.")
    vague = "width" in weakest and weakest["width"].level  # so that its chance tells nothing
    if not vague and (excused := [finding for finding in ordered if finding.is_excused]):
        said.append(_excuses(excused))
    if needs_queue and "queue" not in weakest:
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
    if "width" in faults:
        return "The model is vague: its streams differ far more than the trace gives reason for."
    if any(finding.level and finding.error > finding.chance for finding in findings):
        return "The trace would stand out among the model's streams."
    return f"The trace could be one of the model's streams{', but most of them are far from it' if faults else ''}."


def _excuses(excused: Sequence[Finding]) -> str:
    parts = [
        f"{each.title} ({each.shown(each.error)}; limit {each.shown(each.fair)}, allowed {each.shown(each.allowed)})"
        for each in excused[:_WITH_FIGURES]
    ]
    parts += [each.title for each in excused[_WITH_FIGURES:]]
    subject = "One figure is past its limit" if len(parts) == 1 else "Some figures are past their limits"
    return f"{subject} without fault, because the model's own streams differ that much by chance: {listed(parts)}."


class Setting(NamedTuple):
    """What decides the advice, besides the findings."""

    uneven: bool = False  # whether the trace has calm and busy stretches
    fitted: bool = True  # whether the model was fitted to this trace, as far as the length that it remembers shows
    default: bool = True  # whether it is a default fit with slow variation, so that no other family would do better

    def with_model(self, model: Model, trace: Trace) -> Self:
        origin, rows = origin_of(model), max(spans(trace), key=lambda rows: rows.stop - rows.start)
        lengths: list[tuple[float, float]] = []
        if not isinstance(model, Slotted):  # whose trace has been cut into slots
            lengths.append((origin.events or 0, rows.stop - rows.start))
        if origin.seconds and "gap" in trace.channels:
            lengths.append((origin.seconds, trace["gap"][rows].sum()))
        same = all(math.isclose(known, found, rel_tol=_SAME_LENGTH) for known, found in lengths)
        return self._replace(fitted=same and origin.events is not None, default=has_spread(model))


def advice(findings: Sequence[Finding], setting: Setting, *, replica: bool) -> tuple[str, str]:
    faults = sorted((each for each in findings if each.level), key=lambda each: each.weakness, reverse=True)
    uses = _uses(findings, faults, replica)
    use = f"use the model {listed(uses, ', and')}" if uses else "use the model only where any rough traffic will do"
    if faults:
        cause = next((each for each in faults if each.aspect == "width"), faults[0])  # vagueness brings other faults
        limit = f"Do not rely on it {listed(_misuses(faults), ', or')}; {_remedy(cause, setting, replica)}."
    else:
        limit = _limit_of_a_good_fit(findings, replica)
    return f"The fit is {grade_of(findings)}: {use}.", for_caller(limit)


def _uses(findings: Sequence[Finding], faults: Sequence[Finding], replica: bool) -> list[str]:
    """Each use needs its own checks to have been made and passed. A load test bears small faults in the detail."""
    tried, faulty = {each.aspect for each in findings}, {each.aspect for each in faults}
    # The findings with a limit of nearness are those of the delays and the means, which set the load.
    loads_alike = not any(math.isfinite(each.near) for each in faults)
    poor = {each.aspect for each in faults if each.level > 1}
    uses = []
    if "queue" in tried and loads_alike:
        has_range = not replica and not faulty & {"freshness", "width", "recordings"}
        uses.append("to size links, buffers and servers" if has_range else "to estimate the delays of this recording")
    if loads_alike and "width" not in faulty and not poor & {"laws", "order", "detection"}:
        uses.append("to drive load tests and simulations" if "queue" in tried else "to make realistic test data")
    elif not faulty & {"laws", "width"}:
        runs = "values" if faulty & {"order", "detection"} else "values and short bursts"
        uses.append(f"to make test data with realistic {runs}")
    if "keys" in tried and "keys" not in faulty:
        uses.append("to test caches or sessions")
    return uses


def _misuses(faults: Sequence[Finding]) -> list[str]:
    sizing = [_SIZING] if any(math.isfinite(each.near) for each in faults) else []
    return sizing + list(dict.fromkeys(f"for {_RULED_OUT[each.aspect]}" for each in faults if each.aspect != "queue"))


def _remedy(cause: Finding, setting: Setting, replica: bool) -> str:
    if not setting.fitted:
        return "try a fit of this very trace"
    if cause.aspect == "calendar":
        return "try the default fit of a file with dates, which then follows the calendar"
    if cause.aspect == "keys":
        return "try a fit of a longer trace, or replay the trace's own keys"
    if cause.aspect == "recordings":
        return "try a fit of each recording on its own"
    if not replica and not setting.default:
        return "try another family, such as the default (--model auto), or --model replica to repeat this recording"
    if cause.aspect == "width":
        return f"try scaling it with --spread {math.exp(-cause.error):.1g}, or a fit of more recordings"
    if cause.aspect == "freshness":
        return "try a fit of more recordings, which show how far the source varies"
    tries = [] if replica else ["--model replica to repeat this recording"]
    if setting.uneven:
        tries.append("--start and --end to fit its calm and busy stretches apart")
    else:
        tries.append("a longer trace or another --seed N" if replica else "a fit of more recordings")
    return f"try {', or '.join(tries)}"


def _limit_of_a_good_fit(findings: Sequence[Finding], replica: bool) -> str:
    queue = [each for each in findings if each.aspect == "queue"]
    if replica:
        return "It cannot show what another recording could need; for that, try the default fit (--model auto)."
    if not queue:
        return "It cannot size links or servers, as no queue could be tried; for that, name the work with --size COL."
    unseen = "load that the trace never saw, such as a busier day"
    if any(each.is_excused for each in queue):
        loose = f"It cannot give delays closer than a factor of {math.exp(max(each.error for each in queue)):.1f}"
        return f"{loose}, or foresee {unseen}; plan with the range and not the median, and fit more recordings."
    return f"It cannot foresee {unseen}; for that, fit more recordings, or scale the model."
