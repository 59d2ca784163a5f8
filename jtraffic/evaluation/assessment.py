"""A trace beside streams from a model: queue delay, laws, the order of events, and a verdict."""

import html
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

import jax
import numpy as np

from jtraffic.engine.parallel.threads import in_parallel
from jtraffic.engine.parameters import count, require
from jtraffic.engine.sizes import ceil_div
from jtraffic.evaluation import findings, freshness
from jtraffic.evaluation.arrivals import Batch, is_replica, long_streams
from jtraffic.evaluation.calendar import cycles
from jtraffic.evaluation.keys import KeyCheck, KeyFigures
from jtraffic.evaluation.modelled import as_modelled, cut_like, joined
from jtraffic.evaluation.stream_measures import Labels, Measured, Yardstick
from jtraffic.evaluation.verdict import Finding, Setting, advice, by_chance, grade_of, reasons
from jtraffic.messages import escaped
from jtraffic.models.base import Model
from jtraffic.models.wrappers.base import layers
from jtraffic.models.wrappers.driven import Driven
from jtraffic.recordings import MIN_EVENTS
from jtraffic.stats.correlation import in_bins, lag_bins, pooled_correlation
from jtraffic.trace import Trace

LAW_FIGURES = ("mean", "CV", "median", "99%", "99.9%")

_SAMPLE = 2**21  # values kept for the laws, and the most events for correlations
_SEARCHED = 5  # streams in which copies are looked for
_RANGE = 0.05, 0.95


class Pair(NamedTuple):
    trace: np.ndarray
    model: np.ndarray


@dataclass(frozen=True, repr=False)
class Assessment:
    """Whether a trace could be one of a model's streams, and how it differs from them. Printing it gives the verdict.

    Attributes:
        grade: "good", "fair" or "poor".
        verdict: Plain sentences: the grade and the model's uses, what it cannot do and what to try, and the reasons.
        queue_errors: The typical and the worst factor by which the median stream's delays are off.
        mean_errors: The relative error of each numeric channel's mean.
        distances: The Kolmogorov-Smirnov distance of each numeric channel.
        rank_error: The worst error of a rank correlation, within or between channels, at lags up to 64.
        order_error: The same for rank and ordinary correlations together.
        correlation_error: The root mean square error of ordinary correlations, out to a tenth of the trace.
        detection: The AUC of a classifier that tells 8 generated events from 8 real ones; 0.5 is a coin's.
        replica: Whether the model stores a trace's timeline, and so was judged by closeness alone.
        recordings: How many recordings were judged.
    """

    channels: tuple[str, ...]
    laws: dict[str, Pair]  # `LAW_FIGURES` for each numeric channel
    distances: dict[str, float]
    correlations: Pair  # by lag
    correlation_error: float
    delays: Pair | None  # the mean and the 99th percentile of the time in the system, at each utilisation
    mean_errors: dict[str, float]
    events: int
    rank_error: float
    order_error: float
    detection: float
    law_error: float  # the largest distance of a channel, text ones included
    findings: tuple[Finding, ...]
    queue_is_chance: bool = True
    setting: Setting = Setting()
    replica: bool = False
    recordings: int = 1
    mean_ranges: dict[str, np.ndarray] = field(default_factory=dict)  # the 5th and 95th percentile over the streams
    delay_ranges: np.ndarray | None = None  # the same, on a leading axis
    keys: KeyFigures | None = None

    @property
    def queue_errors(self) -> tuple[float, float]:
        misses = abs(np.log(self.delays.model / self.delays.trace)) if self.delays else np.zeros(1)
        return float(np.exp(misses.mean())), float(np.exp(misses.max()))

    @property
    def grade(self) -> str:
        return grade_of(self.findings)

    @property
    def verdict(self) -> str:
        return " ".join(self.paragraphs)

    @property
    def paragraphs(self) -> tuple[str, str, str]:
        """The verdict in three parts: what the model is for, what it is not for, and why."""
        why = reasons(self.findings, replica=self.replica, recordings=self.recordings)
        return *advice(self.findings, self.setting, replica=self.replica), why

    def __repr__(self) -> str:
        return "\n".join(textwrap.fill(escaped(part), 100, break_on_hyphens=False) for part in self.paragraphs)

    def _repr_html_(self) -> str:
        uses, limits, why = map(html.escape, self.paragraphs)
        return f"<p><b>{uses}</b> {limits}</p><p>{why}</p>"


def assess(model: Model, trace: Trace | Sequence[Trace], *, seed: int = 1) -> Assessment:
    """Ask whether a trace could be one of a model's streams: by a queue, laws, the order of events, and a classifier.

    The median stream must also be near the trace. Streams that copy the trace, are too alike or differ too widely are a
    fault too, unless the model is a replica. Where both have objects or sessions, a cache's hit rate and the sessions'
    lengths and pauses are judged as well. A model on the calendar is judged by its cycles, peaks and changes.

    Args:
        model: Any model with the trace's channels, or some of them.
        trace: The trace that was fitted, or another to try the model on, or a list of recordings.
        seed: Chooses the streams.

    Returns:
        An `Assessment`, with a `grade`, a `verdict` and the figures behind them.

    Raises:
        InputError: If the trace has under 32 events, or lacks a channel of the model.

    Example:
        >>> import jax, jtraffic as jt
        >>> source = jt.mmpp(rates=[10, 100], switching=[[0, 0.5], [2, 0]])
        >>> trace = jt.Trace(source.channels, jt.generate(source, jax.random.key(7), length=2000)[0])
        >>> jt.assess(source, trace).grade
        'good'
    """
    from jtraffic.evaluation.calendar.series import assess_series, grid_for  # which extends this module

    if (grid := grid_for(model, trace)) is not None:
        return assess_series(model, grid, seed)
    modelled, batches = trace_and_streams(model, trace, seed)
    keys = KeyCheck(model, trace, seed)
    found = judge(modelled, keys.laid_over(batches), model.labels, replica=is_replica(model))
    return completed(found, model, modelled, keys)


def completed(found: Assessment, model: Model, trace: Trace, check: KeyCheck) -> Assessment:
    """With what the streams alone do not show: their keys, and where the model comes from."""
    found, keys = replace(found, setting=found.setting.with_model(model, trace)), check.figures()
    return found if keys is None else replace(found, keys=keys, findings=(*found.findings, *keys.findings()))


def trace_and_streams(model: Model, trace: Trace | Sequence[Trace], seed: int) -> tuple[Trace, Iterator[Batch]]:
    require(isinstance(model, Model), f"expected a model and then a trace, but the first is {type(model).__name__}")
    whole = joined(trace)
    trace, driven = as_modelled(model, whole), next((x for x in layers(model) if isinstance(x, Driven)), None)
    if driven and set(driven.names) <= set(whole.channels):
        model = cast(Model, model.fed({name: whole[name] for name in driven.names}, len(whole)))
    require(len(trace) >= MIN_EVENTS, f"the trace is too short: it needs {MIN_EVENTS} slots, and has {len(trace)}")
    batches = long_streams(model, jax.random.key(count("seed", seed, 0, 2**32 - 1)), len(trace))
    # A replica's timeline already runs through all of its recordings.
    return trace, batches if is_replica(model) else (cut_like(trace, batch) for batch in batches)


def judge(
    trace: Trace, batches: Iterable[Batch], labels: Labels, *, allow_for_chance: bool = True, replica: bool = False
) -> Assessment:
    """Assess any streams as long as the trace, whose text channels index `labels`.

    A `replica` is judged only by how close its streams come. So are streams without `allow_for_chance`, as when a fit
    chooses among candidates; the classifier's result then stands as it is, which saves training it several times.
    """
    yardstick, made, kept, heads = Yardstick(trace), list[Measured](), list[np.ndarray](), list[np.ndarray]()
    for batch in batches:
        batch, first = yardstick.recoded(batch, labels), len(made)
        made += in_parallel(lambda row: yardstick.of_stream(batch[row], first + row), range(len(batch)))  # noqa: B023
        room = ceil_div(_SAMPLE - sum(map(len, kept)), len(trace))
        heads += [stream[:_SAMPLE, yardstick.load_columns] for stream in batch[: _SEARCHED - len(heads)]]
        kept += [stream[:_SAMPLE].copy() for stream in batch[: max(room, 0)]]
    real, means = yardstick.of_trace(), np.mean([each.means for each in made], axis=0)

    laws, distances, mean_errors = {}, {}, {}
    for column, name in enumerate(trace.channels):
        if name not in trace.labels:
            known = np.sort(trace[name].astype(np.float32))
            drawn = np.sort(np.concatenate([stream[:, column] for stream in kept]))
            laws[name], distances[name] = Pair(_law(known), _law(drawn)), _distance(known, drawn)
            laws[name].model[0] = means[column]
            mean_errors[name] = float((means[column] - real.means[column]) / (abs(trace[name]).mean() or 1))
    correlations, memory = _long_correlations(trace, kept[:16])
    order = list(findings.order_findings(yardstick.varying, real, made))
    detection = findings.detection_finding(real, made, allow_for_chance)
    found = [*findings.queue_findings(real, made), *findings.law_findings(yardstick, real, made)]
    found += [*order, memory, detection]
    if allow_for_chance and not replica:
        found += [
            *cycles.findings_of_streams(trace, kept[:16]),
            *findings.slow_findings(yardstick, real, made),
            *findings.recording_findings(yardstick, real, made),
            *freshness.copy_findings(trace.values[:_SAMPLE, yardstick.load_columns], heads),
            *freshness.spread_findings(yardstick, real, made),
            *freshness.width_findings(yardstick, real, made),
        ]
    mean_ranges = np.quantile([each.means for each in made], _RANGE, axis=0).T
    delays = [each.delays for each in made if each.delays is not None]
    return Assessment(
        trace.channels,
        laws,
        distances,
        correlations,
        memory.error,
        None if real.delays is None else Pair(real.delays, np.median(delays, axis=0)),
        mean_errors,
        len(trace),
        rank_error=float(order[0].error) if order else 0.0,
        order_error=float(max((finding.error for finding in order), default=0)),
        detection=detection.error + 0.5,
        law_error=float(max((each[0] for each in findings.law_distances(real, made, np.mean)), default=0)),
        findings=tuple(found),
        queue_is_chance=findings.queue_is_chance(real, made),
        setting=Setting(uneven=freshness.is_uneven(yardstick, real)),
        replica=replica,
        recordings=len(trace.breaks) + 1,
        mean_ranges=dict(zip(trace.channels, mean_ranges, strict=True)),
        delay_ranges=np.quantile(delays, _RANGE, axis=0) if delays else None,
    )


def _long_correlations(trace: Trace, streams: list[np.ndarray]) -> tuple[Pair, Finding]:
    edges, series = lag_bins(len(streams[0])), [trace.values[:_SAMPLE], *streams]
    each = in_parallel(lambda one: pooled_correlation([one], edges[-1] - 1).astype(np.float32), series)
    usual = sum(each[1:], np.zeros(each[0].shape)) / len(streams)
    varying = np.flatnonzero([name not in trace.labels and np.ptp(trace[name]) > 0 for name in trace.channels])
    binned = np.array([in_bins(usual - one, edges) for one in each])
    squares = np.square(binned[:, :, varying[:, None], varying])
    errors = np.sqrt(squares.mean(axis=(1, 2, 3))) if len(varying) else np.zeros(2)
    text = f"correlations out to a tenth of the trace are off by {errors[0]:.2f}"
    finding = Finding("order", text, float(errors[0]), 0.2, 0.2, by_chance(errors[1:]), "long correlations")
    return Pair(each[0], usual), finding


def _law(ordered: np.ndarray) -> np.ndarray:
    mean, spread = ordered.mean(dtype=np.float64), ordered.std(dtype=np.float64)
    return np.array([mean, spread / abs(mean) if mean else np.nan, *np.quantile(ordered, [0.5, 0.99, 0.999])])


def _distance(first: np.ndarray, second: np.ndarray) -> float:
    """Between sorted samples, at the quantiles of both, and blind to the last digit of a float32."""
    points = np.concatenate([values[:: max(1, len(values) // 5000)] for values in (first, second)])
    points = np.concatenate([points + abs(points) * 1e-6, points - abs(points) * 1e-6])
    first, second = (np.searchsorted(values, points, "right") / len(values) for values in (first, second))
    return float(abs(first - second).max())
