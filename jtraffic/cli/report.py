"""`jtraffic report`: can this model be trusted? One page."""

import os
from typing import Any

import click

from jtraffic.cli import printable
from jtraffic.cli.fit import check_output
from jtraffic.cli.options.as_json import echo_json, json_option
from jtraffic.cli.options.device import device_option
from jtraffic.cli.options.trace import load_traces, trace_options
from jtraffic.cli.progress import passing_progress


@click.command()
@click.argument("model", metavar="MODEL")
@click.argument("sources", metavar="TRACE...", nargs=-1, required=True)
@click.option("-o", "--output", default="report.html", show_default=True, metavar="REPORT.html", help="Page to write.")
@click.option("--seed", type=int, default=1, show_default=True, metavar="K", help="The same seed gives the same page.")
@device_option
@json_option
@trace_options
def command(model: str, sources: tuple[str, ...], output: str, seed: int, as_json: bool, **options: Any) -> None:
    """Write a page that compares a model with a trace.

    A verdict comes first, and then plots of the trace against generated streams. MODEL is a file that `jtraffic fit`
    wrote, or the name of a ready model. The TRACE is read with the options that the fit had, unless others
    are given. Several are taken as recordings of one source.
    """
    check_output(output, (model, *sources))

    import jtraffic as jt
    from jtraffic.engine.xla.cache import enable_compilation_cache
    from jtraffic.report import summary
    from jtraffic.storage.model_file import load_one

    enable_compilation_cache()
    names = ", ".join("standard input" if source == "-" else os.path.basename(source) for source in sources)
    fitted = load_one(model)
    traces = load_traces(sources, like=fitted, **options)
    with passing_progress():
        found = jt.write_report(fitted, traces, output, title=f"{os.path.basename(model)} against {names}", seed=seed)
    if as_json:
        echo_json({"output": output, "model": fitted.summary()} | summary.as_json(found))
    else:
        click.echo(printable(f"{found}\nwrote {output}"))
