"""How given channels move the others: a regression, after which any family fits what is left."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from jtraffic.engine.parameters import require
from jtraffic.messages import warn
from jtraffic.models.base import Model
from jtraffic.models.calendar import zones
from jtraffic.models.calendar.grid import series_in
from jtraffic.models.wrappers.driven import Driven
from jtraffic.trace import Trace

_ROUNDS = 12
_ORDER = 8  # of the autoregression that whitens the errors
_DAMPING = 1e-3  # of a step, beside what an input that varied freely would tell


def fit_with_inputs(recordings: Sequence[Trace], inputs: Sequence[str] | str, fit: Callable[..., Model]) -> Model:
    first, names = recordings[0], tuple(dict.fromkeys([inputs] if isinstance(inputs, str) else inputs))
    for name in names:
        found = f"the trace has {', '.join(first.channels)}; read it with columns="
        require(name in first.channels and name != "gap", f"the input {name!r} is no channel but gap: {found}")
        require(name not in first.labels, f"the input {name} is text; give a column of 0 and 1 for each label")
    channels = tuple(name for name in first.channels if name not in names)
    require(channels, "every channel is an input, so none is left to model")
    given = np.concatenate([np.column_stack([part[name] for name in names]) for part in recordings])
    centres, spreads = given.mean(axis=0), given.std(axis=0)
    require(spreads.all(), f"the input {names[spreads.argmin()]} never changes, so its effect is unknown; leave it out")

    given, values = (given - centres) / spreads, np.concatenate([part.known(channels) for part in recordings])
    groups = _times_of_week(recordings)
    for name in np.array(names)[_centred(given, groups).std(axis=0) < 0.05]:
        warn(f"the input {name} is the same every day or week, so its effect cannot be told from the calendar's")
    units = np.where(np.nanmin(values, axis=0) < 0, np.nanstd(values, axis=0), 0)
    effects = np.zeros((len(names), len(channels)))
    for at, (name, own) in enumerate(zip(channels, values.T, strict=True)):
        if name not in first.labels and np.nanstd(own) > 0 and not (name == "gap" and groups.any()):
            seen = np.isfinite(own)
            effects[:, at] = _effects(own[seen] / (units[at] or 1), given[seen], groups[seen], units[at] > 0)

    def without(part: Trace) -> Trace:
        sums = (np.column_stack([part[name] for name in names]) - centres) / spreads @ effects
        columns = [part.channels.index(name) for name in channels]
        rest = np.where(units > 0, part.values[:, columns] - sums * units, part.values[:, columns] * np.exp(-sums))
        missing = None if part.missing is None else part.missing[:, columns]
        is_warped = "gap" in channels and effects[:, channels.index("gap")].any()  # and its dates are then lost
        return replace(part, channels=channels, values=rest, missing=missing, start=None if is_warped else part.start)

    inner = fit([without(part) for part in recordings])
    order = [channels.index(name) for name in inner.channels]
    whole = ~(values % 1 > 0).any(axis=0) & effects.any(axis=0)
    return Driven(inner, effects[:, order], centres, spreads, units[order], names, whole[order].tolist())


def _times_of_week(recordings: Sequence[Trace]) -> np.ndarray:
    """Of a series on the calendar, each row's hour in the week, or in the day if there are under three weeks."""
    if (grid := series_in(recordings)) is None:
        return np.zeros(sum(map(len, recordings)), int)
    period = zones.WEEK if grid.seconds >= 3 * zones.WEEK else zones.DAY
    clock = zones.in_week(np.concatenate([part.times for part in recordings]), grid.zone)
    return np.unique((clock + grid.step / 4) % period // max(grid.step, zones.QUARTER), return_inverse=True)[1]


def _centred(columns: np.ndarray, groups: np.ndarray) -> np.ndarray:
    means = [np.bincount(groups, column) / np.maximum(np.bincount(groups), 1) for column in columns.T]
    return columns - np.column_stack(means)[groups]


def _effects(values: np.ndarray, given: np.ndarray, groups: np.ndarray, is_added: bool) -> Float[np.ndarray, " inputs"]:
    """Gauss-Newton steps on relative errors, round each group's own level.

    The errors are whitened, as by Cochrane and Orcutt, so that a slow swell in the load is not put down to an input.
    """
    effects, centred = np.zeros(given.shape[1]), _centred(given, groups)
    for _ in range(_ROUNDS):
        rest = values - given @ effects if is_added else values * np.exp(-given @ effects)
        errors = _centred(rest[:, None], groups)[:, 0]
        weights = np.ones(len(rest)) if is_added else np.sqrt(np.maximum(rest - errors, 0) / rest.mean())
        errors = errors if is_added else errors / np.maximum(weights, 1e-9) / rest.mean()
        lagged = sliding_window_view(np.column_stack([errors, centred * weights[:, None]]), _ORDER + 1, 0)
        memory = np.linalg.lstsq(lagged[:, 0, :-1], lagged[:, 0, -1])[0]
        white = lagged[..., -1] - lagged[..., :-1] @ memory
        products = white[:, 1:].T @ white / len(white)
        damped = products[:, 1:] + _DAMPING * np.diag(np.diag(products[:, 1:]) + 1e-3)
        effects += np.clip(np.linalg.solve(damped, products[:, 0]), -0.5, 0.5)
    return effects
