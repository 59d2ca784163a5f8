"""The figures of an assessment as rows of text, for the terminal and for the page."""

from typing import NamedTuple

from jtraffic.evaluation.assessment import LAW_FIGURES, Assessment
from jtraffic.evaluation.calendar.series import SeriesAssessment
from jtraffic.evaluation.keys import JOURNEYS, SHARES
from jtraffic.evaluation.stream_measures import UTILISATIONS
from jtraffic.evaluation.verdict import GRADES, Finding

_LAGS = (1, 10, 100)


class Row(NamedTuple):
    title: str
    trace: str
    model: str
    note: str = ""


def law_rows(found: Assessment) -> list[Row]:
    if isinstance(found, SeriesAssessment):
        return [Row(name, f"{real:.4g}", f"{made:.4g}", _range(*ends)) for name, real, made, *ends in found.figures]
    rows = []
    for name, law in found.laws.items():
        notes = [_range(*found.mean_ranges[name]), "", "", "", ""]
        figures = zip(LAW_FIGURES, *law, notes, strict=True)
        rows += [Row(f"{name} {figure}", f"{real:.4g}", f"{made:.4g}", note) for figure, real, made, note in figures]
        rows.append(Row(f"{name} KS distance", "", f"{found.distances[name]:.3f}"))
    return rows


def correlation_rows(found: Assessment) -> list[Row]:
    if isinstance(found, SeriesAssessment):
        return []
    varying = [found.channels.index(name) for name, law in found.laws.items() if law.trace[1] != 0]
    pairs = [(f"{found.channels[i]} correlation, lag {lag}", (lag, i, i)) for i in varying for lag in _LAGS]
    pairs += [
        (f"{found.channels[i]} with {found.channels[j]}", (0, i, j)) for i in varying[:4] for j in varying[:4] if i < j
    ]
    real, made = found.correlations
    rows = [Row(title, f"{real[entry]:.3f}", f"{made[entry]:.3f}") for title, entry in pairs if entry[0] < len(real)]
    return [
        *rows,
        Row("correlation error, all lags", "", f"{found.correlation_error:.3f}", "root mean square"),
        Row("rank correlation error", "", f"{found.rank_error:.3f}", "worst to lag 64"),
        Row("classifier's AUC", "", f"{found.detection:.3f}", "0.5 is a coin's"),
    ]


def delay_rows(found: Assessment) -> list[Row]:
    if not found.delays or found.delay_ranges is None:
        return []
    return [
        Row(
            f"delay at {load:.0%} load, {figure}", f"{real:.4g}", f"{made:.4g}", f"x {made / real:.2f}; {_range(*ends)}"
        )
        for load, *sides in zip(UTILISATIONS, *found.delays, *found.delay_ranges, strict=True)
        for figure, real, made, *ends in zip(("mean", "99%"), *sides, strict=True)
    ]


def key_rows(found: Assessment) -> list[Row]:
    if found.keys is None:
        return []
    figures, rows = found.keys.figures, []
    if objects := figures.get("objects"):
        rows.append(Row("different objects", f"{objects.trace:,.0f}", f"{objects.model:,.0f}"))
        hits, rooms = figures["hits"], found.keys.rooms
        for at in sorted({len(rooms) // 4, len(rooms) // 2, 3 * len(rooms) // 4, len(rooms) - 1}):
            rows.append(Row(f"hit rate, LRU of {rooms[at]:,}", f"{hits.trace[at]:.1%}", f"{hits.model[at]:.1%}"))
    if sequential := figures.get("sequential"):
        rows.append(Row("sequential requests", f"{sequential.trace:.1%}", f"{sequential.model:.1%}"))
    if sessions := figures.get("sessions"):
        rows.append(Row("sessions", f"{sessions.trace:,.0f}", f"{sessions.model:,.0f}"))
    for name in (name for name in JOURNEYS if name in figures):
        rows.append(Row(JOURNEYS[name], f"{figures[name].trace:.1%}", f"{figures[name].model:.1%}"))
    for name, title in (("lengths", "events in a session"), ("pauses", "pause in a session")):
        for figure, at in (("median", len(SHARES) // 2), ("90%", 9 * len(SHARES) // 10)) if name in figures else ():
            rows.append(Row(f"{title}, {figure}", f"{figures[name].trace[at]:.4g}", f"{figures[name].model[at]:.4g}"))
    return rows


def check_rows(found: Assessment) -> list[tuple[str, ...]]:
    """Each finding's error, its limit, what chance gives, and the outcome."""
    return [
        (
            each.title,
            *map(each.shown, (each.error, each.fair, each.chance)),
            _outcome(each),
        )
        for each in found.findings
    ]


def _outcome(finding: Finding) -> str:
    if finding.is_excused:
        return "by chance"
    too_far = finding.level and finding.error <= finding.chance
    return f"{GRADES[finding.level]}: too far to excuse" if too_far else GRADES[finding.level]


def _range(low: float, high: float) -> str:
    return f"90% of streams {low:.4g} to {high:.4g}"
