"""The flags of `jtraffic fit` that belong to one family or a few. Each is passed on as the keyword of the same name."""

import click

# Leave each default as None, and start each help text with the families that take the flag.
FAMILY_OPTIONS: list[click.Option] = []
