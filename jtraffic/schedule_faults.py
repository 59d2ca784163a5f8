"""What can be wrong with the rows of a schedule, whether they come from a file or from Python."""

from typing import Any

import numpy as np

from jtraffic import limits
from jtraffic.messages import counted


def first_fault(times: Any, rates: Any) -> tuple[int | None, str] | None:
    """The row that is wrong, if it is one row, and the rest of a sentence that says how. Only NumPy arrays are read."""
    if len(times) < 2:
        return None, f"has {counted(len(times), 'row')}; it needs two at least, for its start and its end"
    checks = []
    if isinstance(rates, np.ndarray):
        checks.append((rates < 0, rates, "has the rate {:g}; a rate is 0 or more"))
    if isinstance(times, np.ndarray):
        falls, latest = np.diff(times, prepend=-np.inf) < 0, limits.OUTPUT_SECONDS
        checks.append((times < 0, times, "has the time {:g}; times are seconds since the start"))
        checks.append((falls, times, "has the time {:g}, before that of the row above; sort them"))
        checks.append((times > latest, times, f"has the time {{:g}}, past the limit of {latest:,} s"))
    for wrong, values, complaint in checks:
        if wrong.any():
            return int(wrong.argmax()), complaint.format(values[wrong.argmax()])
    if not (isinstance(times, np.ndarray) and isinstance(rates, np.ndarray)):
        return None
    counts = np.diff(times) * (rates[1:] + rates[:-1]) / 2
    if counts.max() > limits.SCHEDULE_ROW_EVENTS:
        limit = f"over the limit of {limits.SCHEDULE_ROW_EVENTS:,}; add rows between"
        return int(counts.argmax()) + 1, f"comes {counts.max():.3g} events after the row above, {limit}"
    return (None, f"holds {counts.sum():.3g} events; raise a rate, or make it longer") if counts.sum() < 0.5 else None
