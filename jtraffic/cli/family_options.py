"""The flags of `jtraffic fit` that belong to one family or a few. Each is passed on as the keyword of the same name."""

import click

# Leave each default as None, and start each help text with the families that take the flag.
FAMILY_OPTIONS: list[click.Option] = [
    click.Option(["--states"], type=int, help="mmpp: the number of states; by default 8, or 16 for a long trace."),
    click.Option(["--slot"], type=float, help="scene, mginf, fgn, cascade: seconds in a slot; chosen if left out."),
    click.Option(["--hurst"], type=float, help="fgn, mginf: fix the Hurst parameter instead of fitting it."),
    click.Option(["--endless"], is_flag=True, default=None, help="fgn: a pole bank, which needs no length in advance."),
    click.Option(["--window"], type=int, help="cascade: the number of slots in a window."),
]
