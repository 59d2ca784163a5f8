"""The one way in to every fitter."""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from pkgutil import resolve_name
from typing import Any

from jtraffic.engine.parameters import count, parts_of, require
from jtraffic.engine.promotion import standard_promotion
from jtraffic.evaluation.dimension.fitted_trace import with_record
from jtraffic.fitting import refit
from jtraffic.fitting.entities.keyed import with_entities
from jtraffic.fitting.families.table import FAMILIES
from jtraffic.fitting.groups import fit_groups
from jtraffic.fitting.inputs import fit_with_inputs
from jtraffic.fitting.job import Job, Progress
from jtraffic.models.base import Model
from jtraffic.models.calendar.grid import series_in
from jtraffic.models.calendar.series import CalendarSeries
from jtraffic.models.wrappers.base import Annotation, unwrap
from jtraffic.models.wrappers.driven import Driven
from jtraffic.models.wrappers.labelled import with_labels
from jtraffic.models.wrappers.mix.model import Mix
from jtraffic.models.wrappers.scheduled import Scheduled
from jtraffic.recordings import check_width, checked_recordings
from jtraffic.trace import Trace


@standard_promotion
def fit(
    trace: Trace | Sequence[Trace],
    model: str = "auto",
    *,
    init: Model | None = None,
    memory: int | None = None,
    by: str | None = None,
    groups: int | None = None,
    inputs: Sequence[str] | None = None,
    seed: int = 0,
    progress: Progress | None = None,
    on_draft: Callable[[Model], None] | None = None,
    **options: Any,
) -> Model:
    """Fit one model to a trace. The same input gives the same model on the same machine.

    Args:
        trace: A trace, or a list of recordings of one source.
        model: The family: "auto" models the source, and "replica" keeps this trace's timeline. The others are "tarma",
            "arta", "capp", "mmpp", "scene", "mginf", "fgn" and "cascade".
        init: An earlier model to start from. With "auto" it also sets the family.
        memory: How many events `init` counts as beside the new ones. By default it is the length of its own trace,
            fading to 0 as the new trace reaches 2,000 events.
        by: A channel that splits the events into groups. The result is then a `mix` of a model for each of the largest,
            and one for the rest.
        groups: How many get their own: by default up to six that hold 1% of the events or more.
        inputs: Channels that drive the others, such as a price. `generate` and `forecast` then take their values.
        seed: For the fit's random choices.
        progress: Called with the name of a stage and the share of it that is done.
        on_draft: Called with an unfinished model that has the shapes of the result, so that you can compile for it
            while a slow fit goes on. A quick fit, or one by groups, shows none.
        **options: The family's own, named as the flags of `jtraffic fit`, such as `degree` or `states`.

    Returns:
        The model, which remembers how the trace was read and how long it was. `assess` grades it.

    Raises:
        InputError: If the trace has under 32 events or over 16 channels that are no dated series, the family cannot
            describe it, or an option is unknown or out of range.

    Example:
        >>> import numpy as np, jtraffic as jt
        >>> trace = jt.read_trace({"gap": np.random.default_rng(0).exponential(0.01, 500)})
        >>> round(float(jt.fit(trace, "tarma").mean()[0]), 2)
        0.01
    """
    require(isinstance(model, str) and model in FAMILIES, f"model is {model!r}; choose from {', '.join(FAMILIES)}")
    require(init is None or isinstance(init, Model), f"init must be a model, not {type(init).__name__}")
    require(by is not None or groups is None, "groups needs by, the channel that names them")
    require(by is None or init is None, "a fit by groups takes no init")
    require(init is not None or memory is None, "memory is the weight of an earlier model, so it needs init")
    start = None if init is None else unwrap(unwrap(init, Annotation), Driven)
    require(not isinstance(start, Mix | Scheduled), "init is a mix or has a schedule: start from one fitted model")
    if model == "auto" and start is not None:
        from jtraffic.fitting.families.recognise import family_of  # which imports every family

        model = family_of(start)
    fitter = _fitter(model, options)
    recordings, seed = checked_recordings(trace, is_wide=True), count("seed", seed, 0, 2**31 - 1)
    bare = tuple(replace(recording, entities=None) for recording in recordings)
    memory = 0 if init is None else refit.memory_for(init, sum(map(len, bare)), memory)
    if inputs is not None and len(inputs):
        require(by is None, "a fit by groups takes no inputs")
        weight = None if start is None else memory
        inner = functools.partial(fit, model=model, init=start, memory=weight, seed=seed, progress=progress, **options)
        fitted = fit_with_inputs(bare, inputs, inner)
    else:
        require(not any(parts_of(init, Driven)), "init was fitted with inputs; name them again with inputs=")
        if init is not None and memory:
            bare = refit.with_remembered(bare, init, model, memory, seed)
        # A table that was read with `by` has a channel for each source already.
        is_whole = by in (None, recordings[0].reading.get("by")) and recordings[0].entities is None
        job = Job(bare, start, seed, progress, on_draft, bool(memory))
        may_be_series = model == "auto" and is_whole and (start is None or isinstance(start, CalendarSeries))
        if may_be_series and (grid := series_in(bare)):  # a refit keeps its family
            from jtraffic.fitting.calendar.series import fit_series  # which imports SciPy's filters

            fitted = fit_series(job, grid)
        elif by is None:
            fitted = _fit_events(job, fitter)
        else:
            fitted = fit_groups(bare, by, groups, lambda part: fit(part, model, seed=seed, **options), progress)
    fitted = with_record(with_entities(fitted, recordings, seed, progress), recordings)
    return refit.with_memory_recorded(fitted, memory) if memory else fitted


def _fitter(family: str, options: dict[str, Any]) -> Callable[[Job], Model]:
    fitter = resolve_name(f"jtraffic.fitting.{FAMILIES[family]}")
    known = inspect.getfullargspec(fitter).kwonlyargs
    for name in options:
        require(name in known, f"the {family} family has no option {name!r}; it has {', '.join(known) or 'none'}")
    return functools.partial(fitter, **options)


def _fit_events(job: Job, fitter: Callable[[Job], Model]) -> Model:
    require(not isinstance(job.init, CalendarSeries), "init follows the calendar, so it needs days of a dated series")
    check_width(job.recordings[0])
    fitted = fitter(job)
    return with_labels(fitted if job.init is None else refit.in_shapes_of(fitted, job.init), job.recordings[0].labels)
