"""`--after`, which makes a model's streams go on from the end of a trace."""

from typing import TYPE_CHECKING

import click

from jtraffic.cli.options.trace import load_trace

if TYPE_CHECKING:
    from jtraffic.models.base import Model

after_option = click.option(
    "--after", metavar="TRACE", help="Go on from the end of this trace, which is read as the model's own was."
)


def going_on_after(model: "Model", source: str | None) -> "Model":
    if source is None:
        return model
    from jtraffic.inference.families import once
    from jtraffic.inference.forecast import continued

    history = load_trace(source, like=model)
    with once(history):
        return continued(model, history)
