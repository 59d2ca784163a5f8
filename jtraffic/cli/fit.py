"""The commands that set a model against a trace: `fit`, `report`, `backtest` and `demo`."""

import os
import time
from importlib import resources
from pathlib import Path
from typing import Any

import click

import jtraffic as jt
from jtraffic.cli import options as shared
from jtraffic.cli import say
from jtraffic.cli.files import check_output, load_model, load_trace, load_traces
from jtraffic.cli.options import option, take, take_target
from jtraffic.cli.options.device import device_option, use_the_cache
from jtraffic.cli.options.family import family_options, model_option, take_family
from jtraffic.cli.output import fitting_progress, json_text, passing_progress


@family_options
@click.command()
@click.argument("sources", metavar="TRACE...", nargs=-1, required=True)
@option("-o --output MODEL.json", "Model file to write.", required=True)
@model_option(
    help="auto models the source, and replica repeats this very recording. The others are classical families."
)
@option("--init MODEL", "An earlier model to start from, which is quicker.")
@option(
    "--memory EVENTS",
    "With --init: how many events the earlier model counts as. By default none, unless the new trace is short.",
    type=int,
)
@shared.seed_option(help="The same seed gives the same model.")
@option("--by COL", "Fit each client of this column on its own. Captures: flow or direction.")
@option("--groups N", "With --by: how many of the largest get a model; by default 6.", type=int)
@device_option
@shared.json_option
@shared.trace_options
def fit(sources: tuple[str, ...], output: str, family: str, init: str | None, as_json: bool, **options: Any) -> None:
    """Fit a model to a trace, and compare the two.

    Several TRACEs are taken as recordings of one source. With no options, the fit chooses its own structure and aims
    at the delays that the trace meets in a queue.
    """
    own = take_family(options) | take(options, "seed", "groups", "memory") | {"by": options["by"]}
    check_output(output, sources)
    earlier = load_model(init) if init else None
    traces = load_traces(sources, like=earlier, **options)
    fit_and_show(traces, output, as_json=as_json, model=family, init=earlier, **own)


def fit_and_show(traces: list["jt.Trace"], output: str, *, as_json: bool = False, **options: Any) -> "jt.Model":
    from jtraffic.evaluation.arrivals import foresee_long_streams
    from jtraffic.report import summary
    from jtraffic.trace import SOURCE

    use_the_cache()
    started, events = time.perf_counter(), sum(map(len, traces))
    with fitting_progress() as progress:  # the comparison's generator is compiled while the fit goes on
        model = jt.fit(traces, progress=progress, on_draft=lambda draft: foresee_long_streams(draft, events), **options)
    jt.save(model, output)
    size, seconds = os.path.getsize(output), time.perf_counter() - started
    if not as_json:
        say(f"model: {model.summary()}\nwrote {output} ({size:,} bytes) in {seconds:.0f} s\n")
        if options.get("by") is not None and SOURCE in model.labels:  # a comparison would compile every group again
            say("The groups are taken as independent. `jtraffic report` shows what that does to a queue.")
            return model
    with passing_progress():
        found = jt.assess(model, traces)
    written = {"output": output, "bytes": size, "seconds": seconds, "model": model.summary()}
    say(json_text(written | summary.as_json(found)) if as_json else summary.as_text(found))
    return model


@click.command()
@click.argument("model", metavar="MODEL")
@click.argument("sources", metavar="TRACE...", nargs=-1, required=True)
@option("-o --output REPORT.html", "Page to write.", default="report.html", show_default=True)
@shared.seed_option(default=1, help="The same seed gives the same page.")
@device_option
@shared.json_option
@shared.trace_options
def report(model: str, sources: tuple[str, ...], output: str, seed: int, as_json: bool, **options: Any) -> None:
    """Write a page that compares a model with a trace.

    A verdict comes first, and then plots of the trace against generated streams. MODEL is a file that `jtraffic fit`
    wrote, or the name of a ready model. The TRACE is read with the options that the fit had, unless others
    are given. Several are taken as recordings of one source.
    """
    check_output(output, (model, *sources))
    from jtraffic.report import summary

    use_the_cache()
    fitted, names = load_model(model), ", ".join(map(_name, sources))
    traces = load_traces(sources, like=fitted, **options)
    with passing_progress():
        found = jt.write_report(fitted, traces, output, title=f"{os.path.basename(model)} against {names}", seed=seed)
    written = {"output": output, "model": fitted.summary()}
    say(json_text(written | summary.as_json(found)) if as_json else f"{found}\nwrote {output}")


@family_options
@click.command()
@click.argument("source", metavar="TRACE")
@model_option(help="The family to fit to each part, as in `jtraffic fit`.")
@option("--folds N", "How many parts to predict: 4, or fewer in a short trace.", type=int)
@option("--report [PAGE.html]", "Draw the result on a page.", is_flag=False, flag_value="backtest.html")
@option("--by COL", "The column that names the sources of a long table of metrics.")
@shared.target_options
@shared.holds_options
@shared.seed_option(help="Seed of the fits and the streams.")
@device_option
@shared.json_option
@shared.trace_options
def backtest(source: str, family: str, report: str | None, as_json: bool, **options: Any) -> None:
    """Fit earlier parts of a trace, and score their ranges on later ones.

    Each part's model predicts what the next part needs. The table has the predicted range, the real need, and the need
    of a replay beside them. The target is that of `jtraffic dimension`; with none, it finds the link rates for three
    delays that the first part has.
    """
    own = take_family(options) | take_target(options) | take(options, "folds", "streams", "seed")
    if report is not None:
        check_output(report, (source,))
    told = take(options, "holds", "column")
    trace = load_trace(source, **options)
    from jtraffic.reading.schedule.counts import as_told

    use_the_cache()
    with fitting_progress() as progress:
        found = jt.backtest(as_told(trace, **told), family, progress=progress, **own)
    say(json_text(found.as_json()) if as_json else found)
    if report is not None:
        from jtraffic.backtesting.page import write_page

        write_page(found, report, f"Backtest of {_name(source)}")
        say(f"wrote {report}", err=as_json)


def _name(source: str) -> str:
    return "standard input" if source == "-" else os.path.basename(source)


@click.command()
@option("-o --output FOLDER", "Where files go.", default="jtraffic-demo", show_default=True)
@device_option
def demo(output: str) -> None:
    """Fit, generate and compare, on a bundled capture.

    The capture is what a server of the game OpenArena sent to one player.
    """
    folder = Path(output)
    folder.mkdir(parents=True, exist_ok=True)
    with resources.as_file(resources.files("jtraffic.data") / "openarena.csv.gz") as capture:
        trace = load_trace(str(capture))
    import jax

    model = fit_and_show([trace], str(folder / "model.json"))
    jt.export(model, jax.random.key(0), folder / "streams.npz", streams=1000, length=1500)
    say(f"\nwrote 1,000 streams of 1,500 packets to {folder / 'streams.npz'}")
    jt.write_report(model, trace, folder / "report.html", title="The demo's model against the OpenArena capture")
    say(f"wrote {folder / 'report.html'}: open it in a browser")
