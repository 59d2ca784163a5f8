"""`jtraffic models`: the ready models, and whose data they were fitted to."""

import click

from jtraffic.data import SUFFIX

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


@click.command()
def command() -> None:
    """List the ready models.

    Use a name wherever a model file goes: jtraffic generate ethernet-4 --length 10000 -o out.csv
    """
    for name, (content, credit) in READY.items():
        click.echo(f"{name + SUFFIX:<14} {content}\n{'':<14} data: {credit}")
    click.echo(f"{'poisson':<14} independent arrivals, one a second or as --rate says: gap\n{'':<14} data: none")
