"""The figures of an assessment: as rows of text for the terminal and the page, and as JSON for programs."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jtraffic.evaluation.assessment import LAW_FIGURES, Assessment
from jtraffic.evaluation.calendar.series import SeriesAssessment
from jtraffic.evaluation.keys import JOURNEYS, SHARES, KeyFigures
from jtraffic.evaluation.stream_measures import UTILISATIONS
from jtraffic.evaluation.verdict import GRADES, Finding

_LAGS = (1, 10, 100)
_DELAY_KEYS = "load", "figure", "trace", "model", "low", "high"


def as_text(found: Assessment) -> str:
    rows = [Row("", "trace", "model"), *law_rows(found), *correlation_rows(found), *delay_rows(found), *key_rows(found)]
    width = max(len(row.title) for row in rows)
    table = [f"{title:<{width}}  {real:>10}  {made:>10}  {note}".rstrip() for title, real, made, note in rows]
    return "\n".join([*table, "", str(found)])


def as_json(found: Assessment) -> dict[str, Any]:
    laws = {
        name: {side: dict(zip(LAW_FIGURES, figures.tolist(), strict=True)) for side, figures in law._asdict().items()}
        | {"distance": found.distances[name]}
        for name, law in found.laws.items()
    }
    return {
        **{name: getattr(found, name) for name in ("grade", "verdict", "replica", "events", "recordings", "channels")},
        "checks": [_check(finding) for finding in found.findings],
        "laws": laws,
        "delays": [dict(zip(_DELAY_KEYS, row, strict=True)) for row in _delays(found)],
        **({} if found.keys is None else {"keys": _keys(found.keys)}),
    }


def _check(finding: Finding) -> dict[str, Any]:
    return {
        "name": finding.title,
        "aspect": finding.aspect,
        "grade": GRADES[finding.level],
        "by_chance": finding.is_excused,
        **{name: finding.readable(getattr(finding, name)) for name in ("error", "fair", "poor", "chance")},
        "text": finding.text,
    }


def _delays(found: Assessment) -> Iterator[tuple[Any, ...]]:
    """Each load and figure, with its value in the trace and in the model, and the range of the streams."""
    if found.delays and found.delay_ranges is not None:
        for load, *sides in zip(UTILISATIONS.tolist(), *found.delays, *found.delay_ranges, strict=True):
            for figure, *values in zip(("mean", "99%"), *sides, strict=True):
                yield load, figure, *map(np.float64, values)


def _keys(keys: KeyFigures) -> dict[str, Any]:
    figures = {name: {"trace": own.trace.tolist(), "model": own.model.tolist()} for name, own in keys.figures.items()}
    return figures | ({"cache_sizes": keys.rooms.tolist()} if "hits" in figures else {})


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
    crossed = [(i, j) for i in varying[:4] for j in varying[:4] if i < j]
    pairs += [(f"{found.channels[i]} with {found.channels[j]}", (0, i, j)) for i, j in crossed]
    real, made = found.correlations
    rows = [Row(title, f"{real[entry]:.3f}", f"{made[entry]:.3f}") for title, entry in pairs if entry[0] < len(real)]
    return [
        *rows,
        Row("correlation error, all lags", "", f"{found.correlation_error:.3f}", "root mean square"),
        Row("rank correlation error", "", f"{found.rank_error:.3f}", "worst to lag 64"),
        Row("classifier's AUC", "", f"{found.detection:.3f}", "0.5 is a coin's"),
    ]


def delay_rows(found: Assessment) -> list[Row]:
    rows = []
    for load, figure, real, made, low, high in _delays(found):
        note = f"x {made / real:.2f}; {_range(low, high)}"
        rows.append(Row(f"delay at {load:.0%} load, {figure}", f"{real:.4g}", f"{made:.4g}", note))
    return rows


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
    rows = []
    for each in found.findings:
        too_far = ": too far to excuse" if each.level and each.error <= each.chance else ""
        outcome = "by chance" if each.is_excused else GRADES[each.level] + too_far
        rows.append((each.title, *map(each.shown, (each.error, each.fair, each.chance)), outcome))
    return rows


def _range(low: float, high: float) -> str:
    return f"90% of streams {low:.4g} to {high:.4g}"
