"""Labels that follow a key's life, as when it is written, then read, and at last deleted."""

import dataclasses

import numpy as np

from jtraffic.fitting.entities.steps import Channels, Steps, fit_laws, fit_machine, labelled_states
from jtraffic.models.entities.objects import LivingObjects
from jtraffic.models.entities.population import octaves
from jtraffic.models.entities.users.machine import ANY_SIZE, OWN_SIZE
from jtraffic.stats.reuse import History

_LEAST_EXPLAINED = 0.15  # of a label's impurity, by whether a request is its key's first or last and by the one before


def with_lives(objects: LivingObjects, keys: History, channels: Channels, texts: tuple[str, ...]) -> LivingObjects:
    """The objects with a machine for such labels. Those that stay with an object or go by chance get none."""
    steps = Steps.of(np.arange(len(keys)), keys.keys).sampled()
    free = (name for name in texts if name not in objects.routing.labelled)
    labelled = tuple(
        name for name in free if _explained(channels[name][steps.rows].astype(int), steps) > _LEAST_EXPLAINED
    )
    if not labelled:
        return objects
    sizes = channels.get("size", np.zeros(len(keys)))
    is_own = sizes[steps.rows] == keys.usual(sizes)[steps.owners]
    rows, states = labelled_states(channels, labelled, steps.rows, np.where(is_own, OWN_SIZE, ANY_SIZE))
    kinds = octaves(keys.counts)[steps.owners]
    machine, _ = fit_machine(steps, kinds, states, rows, labelled, np.zeros(len(states)))
    # Where sizes vary from one request for a key to the next, the inner model's are better than any law's.
    is_sized = "size" in channels and np.mean(is_own[steps.numbers > 0]) > 0.5
    laws = fit_laws(sizes[steps.rows][~is_own], states[~is_own]) if is_sized else None
    return dataclasses.replace(objects, lives=machine, sizes=laws)


def _explained(labels: np.ndarray, steps: Steps) -> float:
    """The share of Gini's impurity that the place in a life removes."""
    contexts = 2 * (steps.before(labels, -1) + 1) + (steps.left == 0)
    table = np.zeros((contexts.max() + 1, labels.max() + 1))
    np.add.at(table, (contexts, labels), 1)
    within = np.sum(table.sum(axis=1) - (table**2).sum(axis=1) / np.maximum(table.sum(axis=1), 1))
    whole = len(labels) - np.sum(table.sum(axis=0) ** 2) / len(labels)
    return float(1 - within / whole) if whole > 0 else 0.0
