"""The default fit: try the simplest structure first, and keep a richer one only where it measures better."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from jtraffic.engine.parameters import require
from jtraffic.evaluation.arrivals import foresee_long_streams
from jtraffic.evaluation.assessment import Assessment, judge, trace_and_streams
from jtraffic.fitting.arma.bank import fit_bank
from jtraffic.fitting.default.gaussian import could_be_gaussian, fit_gaussian, varies_slowly
from jtraffic.fitting.default.patterns import find_repetition
from jtraffic.fitting.default.periodic import periodic_outline
from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.default.season import Season, find_season
from jtraffic.fitting.default.tables import trace_tables
from jtraffic.fitting.default.textured import fit_textured
from jtraffic.fitting.default.transforms.clock_cycle import find_clock_cycle
from jtraffic.fitting.default.transforms.pairs import with_pairs
from jtraffic.fitting.default.transforms.rules import Rules
from jtraffic.fitting.job import Job
from jtraffic.latent.textured.texture import BLOCK
from jtraffic.messages import ON_COMMAND_LINE
from jtraffic.models.base import Model
from jtraffic.trace import Trace

_FEW = 600  # events: a network would learn fewer by heart

# What the fit aims at, for the logarithms of the typical and the worst factor of delay, the error of rank correlations,
# the classifier's AUC over chance, and the distance of the laws. The richer default's medians lie just within them.
_AIMS = np.array([np.log(1.07), np.log(1.3), 0.05, 0.07, 0.015])

# No measure here sees whether a cycle keeps time. So a model with one stays if it misses each aim by no more than the
# first, or is at most the second times as bad as a model without.
_CYCLE_MISSES, _CYCLE_WORTH = np.array([2, 2, 1.6, 1.8, 1.2]), 1.2


@dataclasses.dataclass
class Candidate:
    """A model is measured only when a choice depends on it, since that compiles its generator."""

    model: Model
    trace: Trace
    job: Job

    @functools.cached_property
    def found(self) -> Assessment:
        checked = self.job.stage("check")
        trace, streams = trace_and_streams(self.model, self.trace, self.job.seed)
        found = judge(trace, streams, trace.labels, allow_for_chance=False)
        checked(1.0)
        return found

    def foresee(self) -> None:
        """The command line assesses whatever is fitted."""
        if ON_COMMAND_LINE.get():
            foresee_long_streams(self.model, len(self.trace))

    @property
    def misses(self) -> np.ndarray:
        """The measures over their aims, or over their noise in a short trace."""
        found, noise = self.found, np.array([0, 0, 3, 2, 1]) / len(self.trace) ** 0.5 + [0, 0, 0, 0.02, 0]
        errors = *np.log(found.queue_errors), found.rank_error, found.detection - 0.5, found.law_error
        return np.maximum(errors, 0) / np.maximum(_AIMS, noise)

    @property
    def badness(self) -> float:
        return float(np.linalg.norm(self.misses))


def fit(job: Job) -> Model:
    if job.init is not None:
        given, needed = job.init.channels, job.trace.channels
        require(given == needed, f"init has the channels {given}, and the trace {needed}")
    rules, longest = Rules.of(job.trace), max(job.recordings, key=len)
    job = _transformed(job, rules.lifted)
    if len(job.trace) < _FEW or not np.ptp(job.trace.values, axis=0).any():
        return rules.imposed(_fit_linear(job))

    def candidate(model: Model) -> Candidate:
        return Candidate(rules.imposed(model), longest, job)

    cycle = find_clock_cycle(longest)
    if cycle is None:
        return _best(job, candidate).model
    cyclic = _best(_transformed(job, cycle.evened), lambda model: candidate(cycle.imposed(model)))
    return _unless_much_worse(cyclic, lambda: _best(job, candidate)).model


def _transformed(job: Job, change: Callable[[Trace], Trace]) -> Job:
    return dataclasses.replace(job, recordings=tuple(map(change, job.recordings)))


def _fit_linear(job: Job) -> Model:
    """Transformed ARMA, with a table for each kind of event if kinds repeat."""
    if repetition := find_repetition(job.recordings):
        return fit_bank(*periodic_outline(job, repetition), progress=job.stage("correlations"))
    return with_pairs(fit_gaussian(job, trace_tables(job.trace)), job)


def _best(job: Job, candidate: Callable[[Model], Candidate]) -> Candidate:
    tables = trace_tables(job.trace)
    data, plain = Quantities.of(job.trace, tables), None
    if not data.channels:
        return candidate(fit_gaussian(job, tables))
    season = find_season(data.amounts, [len(recording) for recording in job.recordings])
    if season.period == 1 and could_be_gaussian(job.trace, job.seed):
        plain = candidate(with_pairs(fit_gaussian(job, tables), job))
    elif data.settled_by(season)[list(data.totals)].any():  # a network would slip now and then, and a table never
        plain = candidate(_fit_linear(job))
    if plain is not None:
        # Without slow variation a queue's miss is the trace's own chance, and an envelope would only store that.
        lucky = plain.found.queue_is_chance and plain.found.queue_errors[0] < 1.25 and not varies_slowly(job.trace)
        if (plain.misses[2:] if lucky else plain.misses).max() <= 1:
            return plain

    def textured(season: Season) -> Candidate:
        model = fit_textured(job, tables, data, season, lambda draft: candidate(draft).foresee())
        return candidate(with_pairs(model, job))

    rich = textured(season)
    if season.period > BLOCK:  # the envelope can carry so slow a pattern too, though not in step
        rich = _unless_much_worse(rich, lambda: textured(season.flat()))
    return rich if plain is None or rich.badness < plain.badness else plain


def _unless_much_worse(cyclic: Candidate, without: Callable[[], Candidate]) -> Candidate:
    if np.all(cyclic.misses <= _CYCLE_MISSES):
        return cyclic
    plain = without()
    return cyclic if cyclic.badness <= _CYCLE_WORTH * plain.badness else plain
