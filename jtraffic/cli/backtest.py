"""`jtraffic backtest`: would a plan from this trace have held?"""

import os
from typing import Any

import click

from jtraffic.cli import printable
from jtraffic.cli.fit import check_output
from jtraffic.cli.options.after import holds_options
from jtraffic.cli.options.as_json import echo_json, json_option
from jtraffic.cli.options.device import device_option
from jtraffic.cli.options.family import family_options, model_option, take_family
from jtraffic.cli.options.target import take_target, target_options
from jtraffic.cli.options.trace import load_trace, trace_options
from jtraffic.cli.progress import fitting_progress


@family_options
@click.command()
@click.argument("source", metavar="TRACE")
@model_option(help="The family to fit to each part, as in `jtraffic fit`.")
@click.option("--folds", type=int, metavar="N", help="How many parts to predict: 4, or fewer in a short trace.")
@click.option(
    "--report", is_flag=False, flag_value="backtest.html", metavar="[PAGE.html]", help="Draw the result on a page."
)
@click.option("--by", metavar="COL", help="The column that names the sources of a long table of metrics.")
@target_options
@holds_options
@click.option("--seed", type=int, default=0, show_default=True, metavar="K", help="Seed of the fits and the streams.")
@device_option
@json_option
@trace_options
def command(source: str, family: str, report: str | None, as_json: bool, **options: Any) -> None:
    """Fit earlier parts of a trace, and score their ranges on later ones.

    Each part's model predicts what the next part needs. The table has the predicted range, the real need, and the need
    of a replay beside them. The target is that of `jtraffic dimension`; with none, it finds the link rates for three
    delays that the first part has.
    """
    own = take_family(options)
    own |= take_target(options) | {name: options.pop(name) for name in ("folds", "streams", "seed")}
    if report is not None:
        check_output(report, (source,))
    told = options.pop("holds"), options.pop("column")
    trace = load_trace(source, **options)

    import jtraffic as jt
    from jtraffic.engine.xla.cache import enable_compilation_cache
    from jtraffic.reading.schedule.counts import as_told

    enable_compilation_cache()
    with fitting_progress() as progress:
        found = jt.backtest(as_told(trace, *told), family, progress=progress, **own)
    if as_json:
        echo_json(found.as_json())
    else:
        click.echo(printable(found))
    if report is not None:
        from jtraffic.backtesting.page import write_page

        write_page(found, report, f"Backtest of {'standard input' if source == '-' else os.path.basename(source)}")
        click.echo(printable(f"wrote {report}"), err=as_json)
