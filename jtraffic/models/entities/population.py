"""A population of keys, such as objects or sessions, as a model file holds it."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jtraffic.engine.parameters import Part, count, require

LEVELS = np.concatenate([np.arange(16) / 16, 1 - 0.5 ** np.array([5, 6, 7, 8, 10]), [1]])
"""The shares at which a cohort's distances are stored. They crowd at the top, where a few distances make a lifetime."""

MOST_LANES = 255
MOST_REQUESTS = 2**28  # in an epoch
_STEPS_IN_OCTAVE, _SHORTEST, _LARGEST_CODE = 16, 1 / 16, 640


class Cohort(NamedTuple):
    """Keys that are alike in how often they are asked for, and for how long.

    Attributes:
        lane: The part of the stream that asks for them, such as the requests of one band of sizes.
        counts: Pairs of a number of requests in an epoch, and how many keys get that many.
        distances: Quantiles at `LEVELS` of the lane's other requests between two for one key, by `to_codes`.
        turnover: The share of the keys that new ones replace after each epoch.
        traits: An even sample of what the keys have for life, such as their sizes.
        runs: An even sample of the lengths of the sequential runs that the keys are in. Empty if there are none.
    """

    lane: int
    counts: tuple[tuple[int, int], ...]
    distances: tuple[int, ...]
    turnover: float
    traits: tuple[tuple[float, ...], ...]
    runs: tuple[int, ...]

    @property
    def keys(self) -> int:
        return sum(keys for _, keys in self.counts)

    @property
    def requests(self) -> int:
        return sum(each * keys for each, keys in self.counts)


class Population(Part):
    """Keys that are born, return and die. An epoch is as many requests as the fitted trace had, times `factor`.

    Attributes:
        rows: The fields of each `Cohort`, in order of lane.
        spacing: The mean number of other requests between two steps of a sequential run.
        factor: How many populations like the trace's share the requests.
    """

    rows: tuple[tuple[Any, ...], ...] = eqx.field(static=True)
    spacing: float = eqx.field(static=True, default=0.0)
    factor: float = eqx.field(static=True, default=1.0)

    @property
    def cohorts(self) -> list[Cohort]:
        return [Cohort(*row) for row in self.rows]

    @property
    def lanes(self) -> int:
        return self.cohorts[-1].lane + 1

    @property
    def keys(self) -> int:
        """How many are asked for in an epoch."""
        return math.ceil(self.factor * sum(cohort.keys for cohort in self.cohorts))

    @property
    def requests(self) -> int:
        """How many an epoch has."""
        return math.ceil(self.factor * sum(cohort.requests for cohort in self.cohorts))

    def check(self) -> None:
        lanes = [count("a cohort's lane", cohort.lane, 0, MOST_LANES - 1) for cohort in self.cohorts]
        require(lanes and lanes == sorted(lanes) and len(set(lanes)) == lanes[-1] + 1, "each lane needs a cohort")
        for cohort in self.cohorts:
            require(cohort.counts and cohort.traits, "a cohort needs keys, and their traits")
            for number in (*(number for pair in cohort.counts for number in pair), *cohort.runs):
                count("a cohort's count", number, 1, MOST_REQUESTS)
            coded = all(0 <= code <= _LARGEST_CODE for code in cohort.distances)
            require(coded and len(cohort.distances) in (0, len(LEVELS)), f"a cohort needs {len(LEVELS)} distances")
            require(0 <= cohort.turnover <= 1, "a cohort's turnover must be a share")
        traits = np.array([trait for cohort in self.cohorts for trait in cohort.traits], float)
        require(traits.ndim == 2 and (traits >= 0).all(), "the traits of keys must be rows of numbers, 0 or more")
        require(0 <= self.spacing <= MOST_REQUESTS and self.factor > 0, "a population's spacing or factor is not valid")
        needs = f"{self.keys:,} keys would take an epoch of {self.requests:,} requests"
        require(self.requests <= MOST_REQUESTS, f"{needs}, over the limit of {MOST_REQUESTS:,}; ask for fewer objects")


def to_codes(distances: np.ndarray) -> tuple[int, ...]:
    """Distances as small whole numbers on a logarithmic scale, which keeps a model file short."""
    codes = np.rint(_STEPS_IN_OCTAVE * np.log2(1 + distances / _SHORTEST))
    return tuple(np.minimum(codes, _LARGEST_CODE).astype(int).tolist())


def from_codes(codes: Any) -> np.ndarray:
    return _SHORTEST * (np.exp2(np.asarray(codes) / _STEPS_IN_OCTAVE) - 1)


def octaves(counts: np.ndarray) -> np.ndarray:
    return np.ceil(np.log2(np.maximum(counts, 1))).astype(np.int64)
