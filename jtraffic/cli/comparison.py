"""The closing table of a fit: trace against model, as text."""

import textwrap

import numpy as np

from jtraffic.fitting.assessment import LAW_FIGURES, UTILISATIONS, Assessment

_LAGS = (1, 10, 100)


def comparison(found: Assessment) -> str:
    rows: list[tuple[str, ...]] = [("", "trace", "model", "")]
    for name, law in found.laws.items():
        notes = [""] * (len(LAW_FIGURES) - 1) + [f"KS distance {found.distances[name]:.3f}"]
        figures = zip(LAW_FIGURES, *law, notes, strict=True)
        rows += [(f"{name} {figure}", f"{real:.4g}", f"{made:.4g}", note) for figure, real, made, note in figures]
    varying = [found.channels.index(name) for name, law in found.laws.items() if law.trace[1] != 0]
    pairs = [(f"{found.channels[i]} correlation, lag {lag}", (lag, i, i)) for i in varying for lag in _LAGS]
    pairs += [
        (f"{found.channels[i]} with {found.channels[j]}", (0, i, j)) for i in varying[:4] for j in varying[:4] if i < j
    ]
    for title, entry in pairs:
        if entry[0] < len(found.correlations.trace):
            rows.append((title, *(f"{side[entry]:.3f}" for side in found.correlations), ""))
    rows.append(("correlation error, all lags", "", f"{found.correlation_error:.3f}", "root mean square"))
    if found.delays:
        for load, real, made in zip(UTILISATIONS, *found.delays, strict=True):
            for figure, first, second in zip(("mean", "99%"), real, made, strict=True):
                rows.append(
                    (f"delay at {load:.0%} load, {figure}", f"{first:.4g}", f"{second:.4g}", f"x {second / first:.2f}")
                )
    width = int(np.max([len(row[0]) for row in rows]))
    table = [f"{title:<{width}}  {real:>10}  {made:>10}  {note}".rstrip() for title, real, made, note in rows]
    return "\n".join([*table, "", textwrap.fill(found.verdict, 100)])
