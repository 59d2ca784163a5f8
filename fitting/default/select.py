"""What the default and the replica share: remove the transforms, fit an inner model, restore them, and compare."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from jtraffic.evaluation.assessment import Assessment, judge, trace_and_streams
from jtraffic.fitting.default.linear import fit_linear
from jtraffic.fitting.default.quantities import Quantities, Season
from jtraffic.fitting.default.settings import Settings
from jtraffic.fitting.default.transforms.clock_cycle import find_clock_cycle
from jtraffic.fitting.default.transforms.pairs import paired
from jtraffic.fitting.default.transforms.rules import Rules
from jtraffic.fitting.job import Job
from jtraffic.latent.textured.texture import BLOCK
from jtraffic.marginals.table import Table
from jtraffic.models.base import Model
from jtraffic.models.wrappers.cyclic import Cyclic
from jtraffic.stats.pairing import Pairing, find_pairings
from jtraffic.trace import Trace

FitInner = Callable[["Remainder"], "Candidate"]
TablesOf = Callable[[Trace, Settings], tuple[Table, ...]]


class Transform(Protocol):
    """Structure that an inner model need not learn, because it is put back afterwards.

    If a model is true to `remove(trace)`, then `restore(model)` is true to the trace.
    """

    def remove(self, trace: Trace) -> Trace:
        """One recording without the structure."""

    def restore(self, model: Model) -> Model:
        """A model whose streams have the structure again."""


@dataclass(frozen=True)
class Candidate:
    """A whole model for a job. It is measured only when a choice depends on it, since that compiles its generator."""

    model: Model
    job: Job
    settings: Settings

    @functools.cached_property
    def assessment(self) -> Assessment:
        """The model beside the longest recording."""
        progress = self.job.stage("check")
        trace, streams = trace_and_streams(self.model, max(self.job.recordings, key=len), self.job.seed)
        assessment = judge(trace, streams, trace.labels, allow_for_chance=False)
        progress(1.0)
        return assessment

    @property
    def misses(self) -> np.ndarray:
        """Each of the errors that `SelectionSettings` lists over its aim, or in a short trace over its noise."""
        found, own = self.assessment, self.settings.selection
        errors = *np.log(found.queue_errors), found.rank_error, found.detection - 0.5, found.law_error
        return np.maximum(errors, 0) / np.maximum(own.aims, own.noise / found.events**0.5)

    @property
    def badness(self) -> float:
        """All the misses in one number, for comparing candidates."""
        return float(np.linalg.norm(self.misses))


@dataclass(frozen=True)
class Remainder:
    """What is left of a job once some transforms are removed. Fit an inner model to `job`, and pass it to `restore`."""

    original: Job
    job: Job
    settings: Settings
    removed: tuple[Transform, ...] = ()

    def without(self, transform: Transform) -> "Remainder":
        """The transform is removed from the recordings, and restored on the drafts that the job shows."""
        recordings, show = tuple(map(transform.remove, self.job.recordings)), self.job.show_draft
        job = replace(self.job, recordings=recordings, on_draft=lambda draft: show(transform.restore(draft)))
        return replace(self, job=job, removed=(*self.removed, transform))

    def restore(self, inner: Model) -> Candidate:
        """The whole model. Pairs of labels and values come first, since they are those of the remaining trace."""
        model = paired(inner, self.job.trace, self._pairings, self.job.seed, self.settings)
        for transform in reversed(self.removed):
            model = transform.restore(model)
        return Candidate(model, self.original, self.settings)

    @functools.cached_property
    def _pairings(self) -> list[Pairing]:
        return find_pairings(self.job.trace)


def unless_much_worse(cyclic: Candidate, fit_without: Callable[[], Candidate]) -> Candidate:
    """Prefer a model with a cycle, since no measure here sees whether a cycle keeps time."""
    own = cyclic.settings.selection
    if np.all(cyclic.misses <= own.cycle_misses):
        return cyclic
    without = fit_without()
    return cyclic if cyclic.badness <= own.cycle_worth * without.badness else without


def fit_under_transforms(
    job: Job, fit_inner: FitInner, tables_of: TablesOf, settings: Settings, clock: Transform | None = None
) -> Model:
    """Let `fit_inner` model what the transforms leave. A short or constant trace gets a linear model instead.

    `tables_of` gives that model's laws. A `clock` is removed first, in place of any cycle that could be found.
    """
    job.check_channels_of_init()
    rest = Remainder(job, job, settings)
    rest = rest if clock is None else rest.without(clock)
    rest = rest.without(Rules.of(rest.job.trace, settings))
    if len(job.trace) < settings.selection.least_events or not np.ptp(job.trace.values, axis=0).any():
        return rest.restore(fit_linear(rest.job, tables_of(rest.job.trace, settings), settings)).model
    cycle = None if clock or not job.allows(Cyclic) else find_clock_cycle(max(job.recordings, key=len), settings)
    if cycle is None:
        return fit_inner(rest).model
    return unless_much_worse(fit_inner(rest.without(cycle)), lambda: fit_inner(rest)).model


def linear_if_settled(rest: Remainder, data: Quantities) -> Candidate | None:
    """A linear model, if the season all but determines a total. A network would slip there, and a table never."""
    is_settled = data.settled(rest.settings)[list(data.totals)].any()
    return rest.restore(fit_linear(rest.job, data.tables, rest.settings)) if is_settled else None


def unless_slow_season_is_worse(data: Quantities, fit_to: Callable[[Quantities], Candidate]) -> Candidate:
    """An envelope can carry a season that is longer than a block too, though not in step."""
    seasonal, flat = fit_to(data), data._replace(season=Season.flat(data.amounts))
    return seasonal if data.season.period <= BLOCK else unless_much_worse(seasonal, lambda: fit_to(flat))
