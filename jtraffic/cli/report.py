"""`jtraffic report`: can this model be trusted? One page."""

import os
import textwrap
from typing import Any

import click

from jtraffic.cli import printable
from jtraffic.cli.fit import check_output
from jtraffic.cli.trace_options import load_trace, trace_options


@click.command()
@click.argument("model", metavar="MODEL")
@click.argument("source", metavar="TRACE")
@click.option("-o", "--output", default="report.html", show_default=True, metavar="REPORT.html", help="Page to write.")
@click.option("--seed", type=int, default=1, show_default=True, metavar="K", help="The same seed gives the same page.")
@trace_options
def command(model: str, source: str, output: str, seed: int, **options: Any) -> None:
    """Write a page that compares a model with a trace.

    A verdict comes first, and then plots of the trace against generated streams. MODEL is a file that `jtraffic fit`
    wrote, or the name of a ready model. The TRACE is read with the options that the fit had, unless others
    are given.
    """
    check_output(output, (model, source))

    import jtraffic as jt
    from jtraffic.engine.xla.cache import enable_compilation_cache

    enable_compilation_cache()
    title = f"{os.path.basename(model)} against {'standard input' if source == '-' else os.path.basename(source)}"
    fitted = jt.load(model)
    found = jt.write_report(fitted, load_trace(source, like=fitted, **options), output, title=title, seed=seed)
    click.echo(printable(f"{textwrap.fill(found.verdict, 100)}\nwrote {output}"))
