"""`jtraffic demo`: the whole job, on the bundled capture."""

from importlib import resources
from pathlib import Path

import click

from jtraffic.cli import printable
from jtraffic.cli.fit import fit_and_show
from jtraffic.cli.options.device import device_option
from jtraffic.cli.options.trace import load_trace


@click.command()
@click.option("-o", "--output", default="jtraffic-demo", show_default=True, metavar="FOLDER", help="Where files go.")
@device_option
def command(output: str) -> None:
    """Fit, generate and compare, on a bundled capture.

    The capture is what a server of the game OpenArena sent to one player.
    """
    folder = Path(output)
    folder.mkdir(parents=True, exist_ok=True)
    with resources.as_file(resources.files("jtraffic.data") / "openarena.csv.gz") as capture:
        trace = load_trace(str(capture))

    import jax

    import jtraffic as jt

    model = fit_and_show([trace], str(folder / "model.json"))
    jt.export(model, jax.random.key(0), folder / "streams.npz", streams=1000, length=1500)
    click.echo(printable(f"\nwrote 1,000 streams of 1,500 packets to {folder / 'streams.npz'}"))
    jt.write_report(model, trace, folder / "report.html", title="The demo's model against the OpenArena capture")
    click.echo(printable(f"wrote {folder / 'report.html'}: open it in a browser"))
