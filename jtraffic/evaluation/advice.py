"""The two sentences that open a verdict: what the model is for, and what it is not for and what to try."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

from jtraffic.evaluation.several import spans
from jtraffic.evaluation.verdict import Finding, grade_of
from jtraffic.messages import for_caller, listed
from jtraffic.models.base import Model, origin_of
from jtraffic.models.wrappers.slotted import Slotted
from jtraffic.models.wrappers.spread import has_spread
from jtraffic.trace import Trace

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


class Setting(NamedTuple):
    """What decides the advice, besides the findings.

    Attributes:
        uneven: Whether the trace has calm and busy stretches.
        fitted: Whether the model was fitted to this trace, as far as the length that it remembers shows.
        default: Whether the model is a default fit with slow variation, so that no other family would do better.
    """

    uneven: bool = False
    fitted: bool = True
    default: bool = True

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
        return (
            f"It cannot give delays closer than a factor of {math.exp(max(each.error for each in queue)):.1f}, or "
            f"foresee {unseen}; plan with the range and not the median, and fit more recordings."
        )
    return f"It cannot foresee {unseen}; for that, fit more recordings, or scale the model."
