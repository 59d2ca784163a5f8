"""An assessment for the terminal, and for programs."""

from typing import Any

from jtraffic.evaluation.assessment import LAW_FIGURES, Assessment
from jtraffic.evaluation.keys import KeyFigures
from jtraffic.evaluation.stream_measures import UTILISATIONS
from jtraffic.evaluation.verdict import GRADES, Finding
from jtraffic.report.tables import Row, correlation_rows, delay_rows, key_rows, law_rows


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
        "delays": _delays(found),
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


def _delays(found: Assessment) -> list[dict[str, Any]]:
    if not found.delays or found.delay_ranges is None:
        return []
    sides = dict(zip(("trace", "model", "low", "high"), (*found.delays, *found.delay_ranges), strict=True))
    return [
        {"load": load, "figure": figure} | {side: float(delays[row, column]) for side, delays in sides.items()}
        for row, load in enumerate(UTILISATIONS.tolist())
        for column, figure in enumerate(("mean", "99%"))
    ]


def _keys(keys: KeyFigures) -> dict[str, Any]:
    figures = {name: {"trace": own.trace.tolist(), "model": own.model.tolist()} for name, own in keys.figures.items()}
    return figures | ({"cache_sizes": keys.rooms.tolist()} if "hits" in figures else {})
