"""Fit the largest groups of a trace each on their own, and the rest as one."""

import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from jtraffic import limits
from jtraffic.engine.backend import as_here
from jtraffic.engine.parallel.threads import cores
from jtraffic.engine.parameters import count, require
from jtraffic.errors import InputError
from jtraffic.fitting.job import Progress
from jtraffic.messages import counted, warn
from jtraffic.models.base import Model
from jtraffic.models.calendar.profile import calendar_of
from jtraffic.models.timing.clocked import Clocked, flat_calendar
from jtraffic.models.wrappers.mix.build import mix
from jtraffic.recordings import MIN_EVENTS
from jtraffic.trace import OTHER, SOURCE, Trace

GROUPS = 6
_LEAST_SHARE = 0.01  # of the events, for a group to be worth a model


def fit_groups(
    recordings: Sequence[Trace], by: str, groups: int | None, fit: Callable[..., Model], progress: Progress | None
) -> Model:
    """A mix of what `fit` makes of each group, at the rate that the group has over the whole trace.

    The fits run in threads, and share their compilations.
    """
    grouped = _regrouped(recordings, by, groups)
    names, seconds = grouped[0].labels[SOURCE], sum(trace["gap"].sum() for trace in grouped)
    require(seconds > 0, "the trace takes no time, so its groups have no rates")
    counts = np.bincount(np.concatenate([trace[SOURCE] for trace in grouped]).astype(int))
    strays = len(names) > 1 and counts[-1] < MIN_EVENTS  # too few to fit: they borrow the smallest group's model
    parts = [_recordings_of(grouped, code) for code in range(len(names) - int(strays))]
    report, done, lock = progress or (lambda stage, share: None), [], threading.Lock()

    def fit_one(name: str, part: list[Trace]) -> Model:
        try:
            model = fit(part)
        except InputError as error:
            raise InputError(f"the group {name}: {error}") from None
        with lock:
            done.append(name)
            report(counted(len(names), "group"), len(done) / len(parts))
        return model

    report(counted(len(names), "group"), 0.0)
    pool = ThreadPoolExecutor(cores(), "jtraffic-group")
    try:
        with warnings.catch_warnings():  # a thread may read an entry that another is writing, and then compiles it too
            warnings.filterwarnings("ignore", "Error reading persistent compilation cache")
            models = list(pool.map(as_here(fit_one), names, parts))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    if any(map(calendar_of, models)):  # all must then keep time
        flat = flat_calendar(grouped[0].times[-1], grouped[0].zone)
        models = [model if calendar_of(model) else Clocked(model, flat, 0.0) for model in models]
    return mix(models + models[-1:] if strays else models, counts / seconds, names=names)


def _regrouped(recordings: Sequence[Trace], by: str, groups: int | None) -> list[Trace]:
    """The recordings with the text channel `source` in place of `by`: its largest groups, and then `other`."""
    first, most = recordings[0], count("groups", GROUPS if groups is None else groups, 1, limits.LABELS - 1)
    channel = SOURCE if by == first.reading.get("by") and SOURCE in first.channels else by
    lacking = f"by is {by!r}, but the trace has only {', '.join(first.channels)}"
    require(channel in first.channels, f"{lacking}; read it with jt.read_trace(path, by={by!r})")
    require("gap" in first.channels and channel != "gap", "groups need times, and another channel that names them")
    require(channel == SOURCE or SOURCE not in first.channels, f"the trace has a channel {SOURCE!r} besides {by!r}")
    values, counts = np.unique(np.concatenate([trace[channel] for trace in recordings]), return_counts=True)
    labels = first.labels.get(channel)
    names = [labels[int(value)] if labels else f"{value:.15g}" for value in values]
    least = max(MIN_EVENTS, _LEAST_SHARE * counts.sum() * (groups is None))
    order = [index for index in np.argsort(-counts, kind="stable") if names[index] not in (OTHER, "")]
    kept = [index for index in order[:most] if counts[index] >= least]
    if not kept:
        warn(f"no group by {by} is large enough for a model of its own; fitted as one")
    codes = np.full(len(values), len(kept))
    codes[kept] = range(len(kept))
    sources = (*(names[index] for index in kept), *([OTHER] if len(kept) < len(values) else []))
    others = [name for name in first.channels if name != channel]

    def regrouped(trace: Trace) -> Trace:
        columns = [*(trace[name] for name in others), codes[np.searchsorted(values, trace[channel])]]
        labels = {name: texts for name, texts in trace.labels.items() if name != channel} | {SOURCE: sources}
        return replace(trace, channels=(*others, SOURCE), values=np.column_stack(columns), labels=labels)

    return list(map(regrouped, recordings))


def _recordings_of(grouped: Sequence[Trace], code: int) -> list[Trace]:
    """One group's events. The time after its last is added before its first, so that its rate is over the whole."""
    labels = {name: texts for name, texts in grouped[0].labels.items() if name != SOURCE}
    values = np.concatenate([trace.values for trace in grouped])
    gap, rows = grouped[0].channels.index("gap"), np.flatnonzero(values[:, -1] == code)
    own = values[rows, :-1]
    own[:, gap] = np.add.reduceat(values[: rows[-1] + 1, gap], np.append(0, rows[:-1] + 1))
    own[0, gap] += (after := values[rows[-1] + 1 :, gap].sum())
    start = None if len(grouped) > 1 or grouped[0].start is None else grouped[0].start - after
    return [Trace(grouped[0].channels[:-1], own, labels, start=start, zone=grouped[0].zone)]
