"""The type of every option that takes a span of time."""

from typing import Any

import click

from jtraffic.errors import InputError
from jtraffic.naming.spans import seconds_in


class _Span(click.ParamType):
    name = "span"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        try:
            return seconds_in(value)
        except InputError as error:
            self.fail(str(error), param, ctx)


SPAN = _Span()
