"""The options that set a target for delay or loss."""

from typing import Any

import click

from jtraffic.cli.options import together
from jtraffic.cli.options.spans import SPAN

target_options = together(
    click.option(
        "--delay", type=SPAN, help="Target: time in the system, as 0.2 or 200ms. Finds the rate, or the servers."
    ),
    click.option("--quantile", type=float, default=0.99, show_default=True, help="The share of events within --delay."),
    click.option("--mean", is_flag=True, help="Aim --delay at the mean, in place of a quantile."),
    click.option(
        "--loss", type=float, metavar="SHARE", help="Target: share of events dropped. Needs --buffer or --service-rate."
    ),
    click.option("--buffer", type=float, metavar="SIZE", help="Room in units of size, such as bytes. Finds the rate."),
    click.option(
        "--service-rate",
        "--rate",
        "rate",
        type=float,
        metavar="SIZE/S",
        help="The work that one server or link does a second. Finds the buffer, or the servers.",
    ),
    click.option("--servers", type=int, metavar="N", help="Servers behind the one queue. The rate is that of each."),
    click.option(
        "--service", metavar="FORMULA", help="Seconds at a server, such as '0.05 + 0.0002*input + output/50'."
    ),
    click.option("--streams", type=int, metavar="N", help="Streams to try: 64, or fewer over a very long horizon."),
)


def take_target(options: dict[str, Any]) -> dict[str, Any]:
    """Remove the target from a command's options, and give it as the keywords of `Target.implied_by`."""
    target = {name: options.pop(name) for name in ("delay", "quantile", "loss", "buffer", "rate", "servers", "service")}
    return target | {"quantile": None} if options.pop("mean") else target
