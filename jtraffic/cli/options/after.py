"""The options that say when a model's streams begin, and how its counts become events."""

from typing import TYPE_CHECKING

import click

from jtraffic.cli import printable
from jtraffic.cli.options import together
from jtraffic.cli.options.trace import load_trace
from jtraffic.errors import InputError

if TYPE_CHECKING:
    from jtraffic.models.base import Model

after_option = click.option(
    "--after", metavar="TRACE", help="Go on from the end of this trace, which is read as the model's own was."
)

holds_options = together(
    click.option("--column", metavar="NAME", help="The column of load, where a model or a schedule has several."),
    click.option(
        "--holds", metavar="WHAT", help="What it holds: count, rate, a unit such as req/min, event or counter."
    ),
)
count_options = together(
    click.option("--like", metavar="MODEL", help="Turn counts into events with this model's bursts and sizes."),
    holds_options,
)


def beginning(model: "Model", start: str | None, after: str | None) -> "Model":
    """The model at the date of `--start`, or going on from the trace of `--after`."""
    if start is not None and after is not None:
        raise InputError("--after begins where its trace ends, so it takes no --start; drop one")
    if start is None and after is None:
        return model
    from jtraffic.inference.observe import once
    from jtraffic.inference.placing import place

    if after is None:
        return place(model, start or "")
    history = load_trace(after, like=model)
    with once(history):
        return place(model, history)


def with_events(model: "Model", like: str | None, holds: str | None, column: str | None) -> "Model":
    """The model with its counts as events, if it has any. Standard error says what they were taken for."""
    from jtraffic.models.timing.counts import as_events, note_on
    from jtraffic.storage.model_file import load_one

    events = as_events(model, None if like is None else load_one(like), holds, column)
    for note in note_on(events):
        click.echo(printable(note), err=True)
    return events
