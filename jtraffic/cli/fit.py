"""`jtraffic fit`: a trace in, a model file out."""

import os
import time
from typing import TYPE_CHECKING, Any

import click

from jtraffic.cli import printable
from jtraffic.cli.options.as_json import echo_json, json_option
from jtraffic.cli.options.device import device_option
from jtraffic.cli.options.family import family_options, model_option, take_family
from jtraffic.cli.options.trace import load_traces, trace_options
from jtraffic.cli.progress import fitting_progress, passing_progress
from jtraffic.errors import InputError

if TYPE_CHECKING:
    from jtraffic.evaluation.assessment import Assessment
    from jtraffic.models.base import Model
    from jtraffic.trace import Trace


@family_options
@click.command()
@click.argument("sources", metavar="TRACE...", nargs=-1, required=True)
@click.option("-o", "--output", required=True, metavar="MODEL.json", help="Model file to write.")
@model_option(
    help="auto models the source, and replica repeats this very recording. The others are classical families."
)
@click.option("--init", metavar="MODEL", help="An earlier model to start from, which is quicker.")
@click.option(
    "--memory",
    type=int,
    metavar="EVENTS",
    help="With --init: how many events the earlier model counts as. By default none, unless the new trace is short.",
)
@click.option("--seed", type=int, default=0, show_default=True, metavar="K", help="The same seed gives the same model.")
@click.option("--by", metavar="COL", help="Fit each client of this column on its own. Captures: flow or direction.")
@click.option("--groups", type=int, metavar="N", help="With --by: how many of the largest get a model; by default 6.")
@device_option
@json_option
@trace_options
def command(
    sources: tuple[str, ...], output: str, family: str, init: str | None, seed: int, as_json: bool, **options: Any
) -> None:
    """Fit a model to a trace, and compare the two.

    Several TRACEs are taken as recordings of one source. With no options, the fit chooses its own structure and aims
    at the delays that the trace meets in a queue.
    """
    own = take_family(options)
    own |= {"by": options["by"], "groups": options.pop("groups"), "memory": options.pop("memory")}
    check_output(output, sources)

    from jtraffic.storage.model_file import load_one

    earlier = load_one(init) if init else None
    traces = load_traces(sources, like=earlier, **options)
    fit_and_show(traces, output, as_json=as_json, model=family, init=earlier, seed=seed, **own)


def check_output(output: str, inputs: tuple[str, ...]) -> None:
    """Refuse before the work what would fail after it."""
    if os.path.exists(output) and any(os.path.exists(path) and os.path.samefile(path, output) for path in inputs):
        raise InputError(f"the output {output} is one of the inputs; name another file")
    if os.path.isdir(output) or not os.path.isdir(os.path.dirname(os.path.realpath(output))):
        raise InputError(f"cannot write {output}: name a file in a folder that exists")


def fit_and_show(traces: list["Trace"], output: str, *, as_json: bool = False, **options: Any) -> "Model":
    import jtraffic as jt
    from jtraffic.engine.xla.cache import enable_compilation_cache
    from jtraffic.evaluation.arrivals import foresee_long_streams
    from jtraffic.report import summary
    from jtraffic.trace import SOURCE

    enable_compilation_cache()
    started, events = time.perf_counter(), sum(map(len, traces))
    with fitting_progress() as progress:  # the comparison's generator is compiled while the fit goes on
        model = jt.fit(traces, progress=progress, on_draft=lambda draft: foresee_long_streams(draft, events), **options)
    jt.save(model, output)
    size, seconds = os.path.getsize(output), time.perf_counter() - started

    def assessed() -> "Assessment":
        with passing_progress():
            return jt.assess(model, traces)

    if as_json:
        written = {"output": output, "bytes": size, "seconds": seconds, "model": model.summary()}
        echo_json(written | summary.as_json(assessed()))
        return model
    click.echo(printable(f"model: {model.summary()}\nwrote {output} ({size:,} bytes) in {seconds:.0f} s\n"))
    if options.get("by") is not None and SOURCE in model.labels:  # a comparison would compile every group's model again
        click.echo("The groups are taken as independent. `jtraffic report` shows what that does to a queue.")
    else:
        click.echo(printable(summary.as_text(assessed())))
    return model
