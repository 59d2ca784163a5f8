"""The law of a number, such as a pause, in each of some groups of steps."""

import equinox as eqx
import numpy as np

from jtraffic.engine.parameters import Part, require

LEVELS = np.concatenate([np.arange(32) / 32, 1 - 0.5 ** np.array([6, 7, 8, 9, 10, 12]), [1]])
_GRID = 2048  # equally likely values in a table


class Laws(Part):
    """Quantiles at `LEVELS`.

    Attributes:
        groups: The groups that have a law of their own, in rising order.
        rows: The quantiles of each, and last those of all other groups.
        tick: Every value is a multiple of this, unless it is 0.
        stepped: Whether there are no values between the quantiles.
    """

    groups: tuple[int, ...] = eqx.field(static=True)
    rows: tuple[tuple[float, ...], ...] = eqx.field(static=True)
    tick: float = eqx.field(static=True, default=0.0)
    stepped: bool = eqx.field(static=True, default=False)

    def check(self) -> None:
        rows, groups = np.array(self.rows, float), np.array(self.groups, np.int64)
        fits = rows.shape == (len(groups) + 1, len(LEVELS)) and len(groups) < 1024 and (np.diff(groups) > 0).all()
        require(fits and (np.diff(rows) >= 0).all() and self.tick >= 0, "a law needs rising quantiles for each group")


class Tables:
    """`Laws` as equally likely values. Between two quantiles they grow by equal factors, which suits heavy tails."""

    def __init__(self, laws: Laws) -> None:
        rows, self._groups = np.array(laws.rows, float), np.array([*laws.groups, -1])
        places = np.interp((np.arange(_GRID) + 0.5) / _GRID, LEVELS, np.arange(len(LEVELS)))
        if laws.stepped:
            self._values = rows[:, np.rint(places).astype(int)]
        else:
            unit, below = abs(rows[rows != 0]).min(initial=1), places.astype(int)
            low, high = (np.arcsinh(rows[:, at] / unit) for at in (below, below + 1))
            self._values = np.where(low == high, rows[:, below], unit * np.sinh(low + (high - low) * (places - below)))
        if laws.tick:
            self._values = np.rint(self._values / laws.tick) * laws.tick

    def at(self, groups: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """The quantile of each group at a share from 0 to 1."""
        rows = np.searchsorted(self._groups[:-1], groups)
        rows[self._groups[rows] != groups] = len(self._groups) - 1
        return self._values.ravel()[rows * _GRID + np.minimum((chances * _GRID).astype(np.int64), _GRID - 1)]

    def chances(self, values: np.ndarray, ties: np.ndarray) -> np.ndarray:
        """The inverse of `at`, for the last row. `ties` are uniform, and spread a common value over its share."""
        known, firsts, times = np.unique(self._values[-1], return_index=True, return_counts=True)
        nearest = np.searchsorted((known[1:] + known[:-1]) / 2, values)
        return (firsts[nearest] + ties * times[nearest]) / _GRID
