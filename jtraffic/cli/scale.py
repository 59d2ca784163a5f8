"""`jtraffic scale`: a model at another rate, size, burstiness or spread."""

from typing import Any

import click

from jtraffic.cli import printable


@click.command()
@click.argument("source", metavar="MODEL")
@click.option("-o", "--output", required=True, metavar="MODEL.json", help="Model file to write.")
@click.option(
    "--rate-factor", "--rate", "rate", type=float, default=1.0, metavar="X", help="X times the events a second."
)
@click.option("--size", type=float, default=1.0, metavar="X", help="X times the size of each event.")
@click.option("--burstiness", type=float, default=1.0, metavar="X", help="Busy and quiet spells X times as long.")
@click.option(
    "--spread", type=float, default=1.0, metavar="X", help="X times the variation slower than the trace; 0 removes it."
)
@click.option("--objects", type=float, default=1.0, metavar="X", help="X times the objects or addresses.")
@click.option("--users", type=float, default=1.0, metavar="X", help="X times the sessions, each with its own pauses.")
@click.option("--growth", metavar="5%/month", help="A compound trend in the load, per any span of time.")
def command(source: str, output: str, **factors: Any) -> None:
    """Change a model's rate, size, burstiness, spread, objects or users, or add growth."""
    import jtraffic as jt
    from jtraffic.storage.model_file import load_one

    model = jt.scale(load_one(source), **factors)
    jt.save(model, output)
    click.echo(printable(f"wrote {output}: {model.summary()}"))
