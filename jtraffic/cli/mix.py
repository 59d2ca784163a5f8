"""`jtraffic mix`: several models as one, each at its own rate."""

from pathlib import Path

import click

from jtraffic import limits
from jtraffic.cli import printable
from jtraffic.cli.fit import check_output
from jtraffic.errors import InputError


@click.command()
@click.argument("sources", metavar="MODEL...", nargs=-1, required=True)
@click.option("-o", "--output", required=True, metavar="MODEL.json", help="Model file to write.")
@click.option(
    "--source-rates",
    "--rates",
    "--rate",
    "rates",
    multiple=True,
    metavar="R1,R2",
    help="Events a second for each model; by default their own.",
)
@click.option("--names", metavar="A,B", help="Labels of the sources; by default the names of the files.")
def command(sources: tuple[str, ...], output: str, rates: tuple[str, ...], names: str | None) -> None:
    """Combine models as independent clients.

    The streams of the result are in order of time, and their column `source` says whose each event is:
    jtraffic mix llm-4 llm-batched-4 --source-rates 15,5 -o both.json
    """
    try:
        given = [float(rate) for listed in rates for rate in listed.split(",")] or None
    except ValueError:
        advice = "give a number for each model, as in --source-rates 15,5"
        raise InputError(f"the rates are {','.join(rates)!r}; {advice}") from None
    if len(sources) > limits.LABELS and (given is None or sum(rate > 0 for rate in given) > limits.LABELS):
        raise InputError(f"a mix takes at most {limits.LABELS} sources, and these are {len(sources):,}; give fewer")
    for noun, flag, listed in ("rates", "--source-rates", given), ("names", "--names", names and names.split(",")):
        if listed and len(listed) != len(sources):
            raise InputError(f"there are {len(sources)} models and {len(listed)} {noun}; give one each in {flag}")
    check_output(output, sources)

    import jtraffic as jt
    from jtraffic.engine import small
    from jtraffic.engine.xla.cache import enable_compilation_cache
    from jtraffic.storage.model_file import load_one

    enable_compilation_cache()
    stems = [Path(source).stem for source in sources]
    numbered = [
        f"{stem} {stems[:index].count(stem) + 1}" if stems.count(stem) > 1 else stem for index, stem in enumerate(stems)
    ]
    labels = numbered if names is None else [name.strip() for name in names.split(",")]
    model = jt.mix([load_one(source) for source in sources], given, names=labels)
    jt.save(model, output)
    small.note_run(model)  # its sources were tried as they were loaded, so the next command need not trace them all
    click.echo(printable(f"wrote {output}: {model.summary()}"))
