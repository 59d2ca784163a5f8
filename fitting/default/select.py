"""What the default and the replica share: remove the transforms, fit an inner model, restore them, and compare."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from jtraffic.engine.parameters import require
from jtraffic.evaluation.assessment import Assessment, judge, trace_and_streams
from jtraffic.fitting.arma.bank import fit_bank
from jtraffic.fitting.default.linear import fit_gaussian, fit_short
from jtraffic.fitting.default.repetition import find_repetition, periodic_outline
from jtraffic.fitting.default.season import Season
from jtraffic.fitting.default.settings import Settings
from jtraffic.fitting.default.transforms.clock_cycle import find_clock_cycle
from jtraffic.fitting.default.transforms.pairs import Pairs
from jtraffic.fitting.default.transforms.rules import Rules
from jtraffic.fitting.job import Job
from jtraffic.latent.textured.texture import BLOCK
from jtraffic.marginals.table import Table
from jtraffic.models.base import Model
from jtraffic.models.wrappers.cyclic import Cyclic
from jtraffic.trace import Trace


class Transform(Protocol):
    """Structure that an inner model need not learn, because it is put back afterwards.

    If a model is true to `remove(trace)`, then `restore(model)` is true to the trace.
    """

    def remove(self, trace: Trace) -> Trace:
        """One recording without the structure."""

    def restore(self, model: Model) -> Model:
        """A model whose streams have the structure again."""


@dataclass(frozen=True)
class Chain:
    """Transforms as one. They are removed from first to last, and restored from last to first."""

    transforms: tuple[Transform, ...] = ()

    def then(self, transform: Transform) -> "Chain":
        return Chain((*self.transforms, transform))

    def remove(self, trace: Trace) -> Trace:
        for transform in self.transforms:
            trace = transform.remove(trace)
        return trace

    def restore(self, model: Model) -> Model:
        for transform in reversed(self.transforms):
            model = transform.restore(model)
        return model


@dataclasses.dataclass(frozen=True)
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


@dataclasses.dataclass(frozen=True)
class Remainder:
    """What is left of a job once some transforms are removed. Fit an inner model to `job`, and pass it to `restore`."""

    original: Job
    settings: Settings
    removed: Chain = dataclasses.field(default_factory=Chain)

    def without(self, transform: Transform) -> "Remainder":
        return Remainder(self.original, self.settings, self.removed.then(transform))

    @functools.cached_property
    def job(self) -> Job:
        """The job with the transforms removed from its recordings, and restored on the drafts that it shows."""
        return dataclasses.replace(
            self.original,
            recordings=tuple(map(self.removed.remove, self.original.recordings)),
            on_draft=lambda draft: self.original.show_draft(self.removed.restore(draft)),
        )

    def restore(self, inner: Model) -> Candidate:
        """The whole model. Pairs of labels and values come first, since they are those of the remaining trace."""
        return Candidate(self.removed.then(self._pairs).restore(inner), self.original, self.settings)

    @functools.cached_property
    def _pairs(self) -> Pairs:
        return Pairs.of(self.job.trace, self.job.seed, self.settings)


def unless_much_worse(cyclic: Candidate, fit_without: Callable[[], Candidate]) -> Candidate:
    """Prefer a model with a cycle, since no measure here sees whether a cycle keeps time."""
    own = cyclic.settings.selection
    if np.all(cyclic.misses <= own.cycle_misses):
        return cyclic
    without = fit_without()
    return cyclic if cyclic.badness <= own.cycle_worth * without.badness else without


def fit_under_transforms(
    job: Job,
    fit_inner: Callable[[Remainder], Candidate],
    tables_of: Callable[[Trace, Settings], tuple[Table, ...]],
    settings: Settings,
    clock: Transform | None = None,
) -> Model:
    """Let `fit_inner` model what the transforms leave. A short or constant trace gets a linear model instead.

    `tables_of` gives that model's laws. A `clock` is removed first, in place of any cycle that could be found.
    """
    if job.init is not None:
        given, needed = job.init.channels, job.trace.channels
        require(given == needed, f"init has the channels {given}, and the trace {needed}")
    rest = Remainder(job, settings) if clock is None else Remainder(job, settings).without(clock)
    rest = rest.without(Rules.of(rest.job.trace, settings))
    if len(job.trace) < settings.selection.least_events or not np.ptp(job.trace.values, axis=0).any():
        return rest.restore(fit_linear(rest.job, tables_of(rest.job.trace, settings), settings)).model
    cycle = None if clock or not job.allows(Cyclic) else find_clock_cycle(max(job.recordings, key=len), settings)
    if cycle is None:
        return fit_inner(rest).model
    return unless_much_worse(fit_inner(rest.without(cycle)), lambda: fit_inner(rest)).model


def fit_linear(job: Job, tables: tuple[Table, ...], settings: Settings) -> Model:
    """Transformed ARMA, with a table for each kind of event in place of `tables` if kinds repeat."""
    if repetition := find_repetition(job.recordings, settings):
        return fit_bank(*periodic_outline(job, repetition, settings), progress=job.stage("correlations"))
    return (fit_short if len(job.trace) < settings.selection.least_events else fit_gaussian)(job, tables, settings)


def unless_slow_season_is_worse(season: Season, fit_with: Callable[[Season], Candidate]) -> Candidate:
    """An envelope can carry a season that is longer than a block too, though not in step."""
    seasonal = fit_with(season)
    return seasonal if season.period <= BLOCK else unless_much_worse(seasonal, lambda: fit_with(season.flat()))
