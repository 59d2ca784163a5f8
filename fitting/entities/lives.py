"""What stays with a key or a session, and the labels that follow a key's life, as from a write to a delete."""

import dataclasses
from collections.abc import Container, Iterable

import numpy as np

from jtraffic import limits
from jtraffic.fitting.entities.steps import Channels, Steps, fit_laws, fit_machine, labelled_states
from jtraffic.models.entities.population import octaves
from jtraffic.models.entities.users.machine import ANY_SIZE, OWN_SIZE, Machine
from jtraffic.stats.reuse import History

_LEAST_EXPLAINED = 0.15  # of a label's impurity, by whether a request is its key's first or last and by the one before


def stays(values: np.ndarray, history: History, share: float = 0.5) -> bool:
    """Whether a return changes the value under this share as often as chance would."""
    by_chance = 1 - np.sum((np.unique(values, return_counts=True)[1] / len(values)) ** 2)
    changes = np.count_nonzero(values[history.returns] != values[history.previous[history.returns]])
    return bool(by_chance > 0 and changes <= by_chance * share * len(history.returns))


def kept_numbers(keys: History, channels: Channels, texts: Container[str]) -> dict[str, np.ndarray]:
    """Each key's usual value of the numeric channels that stay with it, such as a TTL."""
    numbers = {name: x for name, x in channels.items() if name not in ("gap", "size") and name not in texts}
    return {name: keys.usual(x) for name, x in numbers.items() if len(keys.returns) and x.min() >= 0 and stays(x, keys)}


def fit_lives(keys: History, channels: Channels, texts: Iterable[str]) -> Machine | None:
    """A machine for those of these labels that follow a key's life, and do not merely go with the key or by chance."""
    steps = Steps.of(np.arange(len(keys)), keys.keys).sampled()
    shuffled = steps.rows[np.lexsort((np.random.default_rng(0).random(len(steps.rows)), steps.owners))]
    shares = {name: [_explained(channels[name][rows], steps) for rows in (steps.rows, shuffled)] for name in texts}
    if not (labelled := tuple(name for name, (real, chance) in shares.items() if real - chance > _LEAST_EXPLAINED)):
        return None
    sizes = channels.get("size", np.zeros(len(keys)))
    is_own = sizes[steps.rows] == keys.usual(sizes)[steps.owners]
    rows, states = labelled_states(channels, labelled, steps.rows, np.where(is_own, OWN_SIZE, ANY_SIZE))
    kinds = np.stack([octaves(keys.counts), 0 * keys.counts])[:, steps.owners]
    machine, _ = fit_machine(steps, kinds, states, rows, labelled, np.zeros(len(states)))
    # Where sizes vary from one request for a key to the next, the inner model's are better than any law's.
    is_sized = "size" in channels and np.mean(is_own[steps.numbers > 0]) > 0.5
    laws = fit_laws(sizes[steps.rows][~is_own], states[~is_own]) if is_sized else None
    return dataclasses.replace(machine, sizes=laws)


def _explained(labels: np.ndarray, steps: Steps) -> float:
    """The share of Gini's impurity that the place in a life removes."""

    def impurity(groups: np.ndarray) -> float:
        pairs = (groups * limits.LABELS + labels).astype(int)
        return float(np.sum(1 - np.bincount(pairs)[pairs] / np.bincount(groups)[groups]))

    places = 2 * (steps.before(labels, -1).astype(int) + 1) + (steps.left == 0)
    return 1 - impurity(places) / (impurity(0 * places) or 1)
