"""The panels of objects and sessions."""

from jtraffic.evaluation.keys import AUDIENCES, SHARES
from jtraffic.plots.comparison import Comparison
from jtraffic.plots.panels import Axis, Panel


def keys(found: Comparison) -> list[Panel]:
    """The hit-rate curve, the journeys, and the tails of the sessions' lengths and pauses."""
    if (measured := found.assessment.keys) is None:
        return []
    panels = []
    if hits := measured.figures.get("hits"):
        x, y = Axis("objects that the cache holds", "log"), Axis("share of requests that hit")
        panels.append(Panel("curve", "Hit rate of an LRU cache", x, y, measured.rooms, *hits))
    if (moves := measured.figures.get("moves")) and (shown := moves.trace + moves.model > 0)[1]:
        shown[shown.argmin()] = True  # where the curves reach 0
        x, y = Axis("sessions that make a move, or more", "log"), Axis("share of moves")
        title = "Journeys: shared moves"
        panels.append(Panel("curve", title, x, y, AUDIENCES[shown], moves.trace[shown], moves.streams[:, shown]))
    for name, label in (("lengths", "events in a session"), ("pauses", "pause within a session (s)")):
        if (own := measured.figures.get(name)) and (shown := own.trace > 0).any():
            x, y = Axis(label, "log"), Axis(f"share of {'sessions' if name == 'lengths' else name} above", "log")
            title = f"{name.capitalize()} of sessions"
            panels.append(Panel("survival", title, x, y, 1 - SHARES[shown], own.trace[shown], own.streams[:, shown]))
    return panels
