"""The options that several commands share."""

import functools
from collections.abc import Callable
from typing import Any

import click
from click import option

from jtraffic.errors import InputError
from jtraffic.naming.spans import seconds_in

Decorator = Callable[[Any], Any]


def together(*options: Decorator) -> Decorator:
    """One decorator that adds all these options, in this order."""
    return lambda command: functools.reduce(lambda inner, option: option(inner), reversed(options), command)


class _Span(click.ParamType):
    name = "span"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        try:
            return seconds_in(value)
        except InputError as error:
            self.fail(str(error), param, ctx)


SPAN = _Span()
json_option = option("--json", "as_json", is_flag=True, help="Print one JSON object.")
seed_option = functools.partial(option, "--seed", type=int, default=0, show_default=True, metavar="K")
target_options = together(
    option("--delay", type=SPAN, help="Target: time in the system, as 0.2 or 200ms. Finds the rate, or the servers."),
    option("--quantile", type=float, default=0.99, show_default=True, help="The share of events within --delay."),
    option("--mean", is_flag=True, help="Aim --delay at the mean, in place of a quantile."),
    option(
        "--loss", type=float, metavar="SHARE", help="Target: share of events dropped. Needs --buffer or --service-rate."
    ),
    option("--buffer", type=float, metavar="SIZE", help="Room in units of size, such as bytes. Finds the rate."),
    option(
        "--service-rate",
        "--rate",
        "rate",
        type=float,
        metavar="SIZE/S",
        help="The work that one server or link does a second. Finds the buffer, or the servers.",
    ),
    option("--servers", type=int, metavar="N", help="Servers behind the one queue. The rate is that of each."),
    option("--service", metavar="FORMULA", help="Seconds at a server, such as '0.05 + 0.0002*input + output/50'."),
    option("--streams", type=int, metavar="N", help="Streams to try: 64, or fewer over a very long horizon."),
)
after_option = option(
    "--after", metavar="TRACE", help="Go on from the end of this trace, which is read as the model's own was."
)
holds_options = together(
    option("--column", metavar="NAME", help="The column of load, where a model or a schedule has several."),
    option("--holds", metavar="WHAT", help="What it holds: count, rate, a unit such as req/min, event or counter."),
)
like_option = option("--like", metavar="MODEL", help="Turn counts into events with this model's bursts and sizes.")


def take(options: dict[str, Any], *names: str) -> dict[str, Any]:
    """Remove these from a command's options, and give them."""
    return {name: options.pop(name) for name in names}


def take_target(options: dict[str, Any]) -> dict[str, Any]:
    """Remove the target from a command's options, and give it as the keywords of `Target.implied_by`."""
    target = take(options, "delay", "quantile", "loss", "buffer", "rate", "servers", "service")
    return target | {"quantile": None} if options.pop("mean") else target
