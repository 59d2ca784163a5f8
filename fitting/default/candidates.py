"""What an inner model is fitted to, and how the whole model that it makes is measured against the trace."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from jtraffic.evaluation.assessment import Assessment, judge, trace_and_streams
from jtraffic.fitting.default.settings import Settings
from jtraffic.fitting.default.transforms.base import Chain, Transform
from jtraffic.fitting.default.transforms.pairs import Pairs
from jtraffic.fitting.job import Job
from jtraffic.models.base import Model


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
