"""`jtraffic anonymise`: a model without its trace's names, to hand to others."""

import click

from jtraffic.cli import printable
from jtraffic.cli.describe import disclosure_lines
from jtraffic.cli.fit import check_output

_MEANINGFUL = {"get", "post", "read", "write", "r", "w", "i", "p"}  # labels that change what a writer does


@click.command()
@click.argument("source", metavar="MODEL")
@click.option("-o", "--output", required=True, metavar="OUT.json", help="Model file to write.")
@click.option("--keep", multiple=True, metavar="CHANNEL", help="Keep these labels, such as HTTP methods. Repeatable.")
def command(source: str, output: str, keep: tuple[str, ...]) -> None:
    """Take the names out of a model, to hand it over.

    Labels and the names of sources are replaced, the reading options are dropped, and single extremes are blurred.
    What the new file still reveals is listed. This is no formal guarantee of privacy.
    """
    check_output(output, (source,))

    import jtraffic as jt
    from jtraffic.storage.model_file import load_one

    original = load_one(source)
    model = jt.anonymise(original, keep=keep)
    jt.save(model, output)
    click.echo(printable("\n".join([f"wrote {output}, which still reveals:", *disclosure_lines(model)])))
    for channel, labels in original.labels.items():
        if channel not in keep and {label.casefold() for label in labels} & _MEANINGFUL:
            note = f"the labels of {channel} are gone, so writers cannot act on them; --keep {channel} keeps them"
            click.echo(printable(f"note: {note}"), err=True)
