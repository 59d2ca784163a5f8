"""The commands that give a model without a trace: `models` lists the ready ones, and the others change a given one."""

import functools
from pathlib import Path
from typing import Any

import click

import jtraffic as jt
from jtraffic import limits
from jtraffic.cli import say
from jtraffic.cli.files import check_output, load_model, with_disclosures
from jtraffic.cli.options import option
from jtraffic.cli.options.device import use_the_cache
from jtraffic.data import SUFFIX
from jtraffic.errors import InputError, refusing

# What each holds, and whose data it was fitted to.
READY = {
    "ethernet": ("packets on a 10 Mb/s office LAN: gap, size", "BC-pAug89, by Will Leland and Dan Wilson, Bellcore"),
    "game": ("packets from an OpenArena server to one player: gap, size", "recorded for jtraffic"),
    "video": (
        "frames of an H.264 film at 30 a second: gap, type, size",
        "a frame trace in the layout of Arizona State University's video trace library",
    ),
    "vr": (
        "frames of a VR stream of 20 Mb/s at 60 a second: gap, size",
        "ns-3-vr-app, by SIGNET, University of Padova",
    ),
    "llm": (
        "requests to a chat service: gap, size (input tokens), GeneratedTokens",
        "AzurePublicDataset, by Microsoft, CC BY 4.0",
    ),
    "llm-batched": (
        "requests that come in batches: gap, size (input tokens), output_length",
        "the Mooncake FAST'25 release, by Moonshot AI, Apache 2.0",
    ),
}
_MEANINGFUL = {"get", "post", "read", "write", "r", "w", "i", "p"}  # labels that change what a writer does
_factor = functools.partial(option, type=float, default=1.0)


@click.command()
def models() -> None:
    """List the ready models.

    Use a name wherever a model file goes: jtraffic generate ethernet-4 --length 10000 -o out.csv
    """
    for name, (content, credit) in READY.items():
        click.echo(f"{name + SUFFIX:<14} {content}\n{'':<14} data: {credit}")
    click.echo(f"{'poisson':<14} independent arrivals, one a second or as --rate says: gap\n{'':<14} data: none")


@click.command()
@click.argument("sources", metavar="MODEL...", nargs=-1, required=True)
@option("-o --output MODEL.json", "Model file to write.", required=True)
@option(
    "--source-rates --rates --rate R1,R2",
    "Events a second for each model; by default their own.",
    name="rates",
    multiple=True,
)
@option("--names A,B", "Labels of the sources; by default the names of the files.")
def mix(sources: tuple[str, ...], output: str, rates: tuple[str, ...], names: str | None) -> None:
    """Combine models as independent clients.

    The streams of the result are in order of time, and their column `source` says whose each event is:
    jtraffic mix llm-4 llm-batched-4 --source-rates 15,5 -o both.json
    """
    advice = "give a number for each model, as in --source-rates 15,5"
    with refusing(ValueError, f"the rates are {','.join(rates)!r}; {advice}"):
        given = [float(rate) for listed in rates for rate in listed.split(",")] or None
    if len(sources) > limits.LABELS and (given is None or sum(rate > 0 for rate in given) > limits.LABELS):
        raise InputError(f"a mix takes at most {limits.LABELS} sources, and these are {len(sources):,}; give fewer")
    for noun, flag, listed in ("rates", "--source-rates", given), ("names", "--names", names and names.split(",")):
        if listed and len(listed) != len(sources):
            raise InputError(f"there are {len(sources)} models and {len(listed)} {noun}; give one each in {flag}")
    check_output(output, sources)
    from jtraffic.engine import small

    use_the_cache()
    stems = [Path(source).stem for source in sources]
    numbered = [f"{x} {stems[: at + 1].count(x)}" if stems.count(x) > 1 else x for at, x in enumerate(stems)]
    labels = numbered if names is None else [name.strip() for name in names.split(",")]
    model = jt.mix(list(map(load_model, sources)), given, names=labels)
    jt.save(model, output)
    small.note_run(model)  # its sources were tried as they were loaded, so the next command need not trace them all
    say(f"wrote {output}: {model.summary()}")


@click.command()
@click.argument("source", metavar="MODEL")
@option("-o --output MODEL.json", "Model file to write.", required=True)
@_factor("--rate-factor --rate X", "X times the events a second.", name="rate")
@_factor("--size X", "X times the size of each event.")
@_factor("--burstiness X", "Busy and quiet spells X times as long.")
@_factor("--spread X", "X times the variation slower than the trace; 0 removes it.")
@_factor("--objects X", "X times the objects or addresses.")
@_factor("--users X", "X times the sessions, each with its own pauses.")
@option("--growth 5%/month", "A compound trend in the load, per any span of time.")
def scale(source: str, output: str, **factors: Any) -> None:
    """Change a model's rate, size, burstiness, spread, objects or users, or add growth."""
    model = jt.scale(load_model(source), **factors)
    jt.save(model, output)
    say(f"wrote {output}: {model.summary()}")


@click.command()
@click.argument("source", metavar="MODEL")
@option("-o --output OUT.json", "Model file to write.", required=True)
@option("--keep CHANNEL", "Keep these labels, such as HTTP methods. Repeatable.", multiple=True)
def anonymise(source: str, output: str, keep: tuple[str, ...]) -> None:
    """Take the names out of a model, to hand it over.

    Labels and the names of sources are replaced, the reading options are dropped, and single extremes are blurred.
    What the new file still reveals is listed. This is no formal guarantee of privacy.
    """
    check_output(output, (source,))
    original = load_model(source)
    model = jt.anonymise(original, keep=keep)
    jt.save(model, output)
    say(with_disclosures(f"wrote {output}, which still reveals:", model))
    for channel, labels in original.labels.items():
        if channel not in keep and {label.casefold() for label in labels} & _MEANINGFUL:
            note = f"the labels of {channel} are gone, so writers cannot act on them; --keep {channel} keeps them"
            say(f"note: {note}", err=True)
