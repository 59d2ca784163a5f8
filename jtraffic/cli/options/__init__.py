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
# The keywords of `read_trace`. A command takes them as `**options` for `load_trace`.
trace_options = together(
    option("--time", metavar="COL", help="Column of time stamps. COL is a name, or a position counted from 1."),
    option("--gap", metavar="COL", help="Column of times since the previous event."),
    option("--gap-to-next", metavar="COL", help="Column of times until the next event."),
    option("--interval", type=SPAN, help="Constant time between rows that have no time."),
    option("--time-taken", metavar="COL[:UNIT]", help="Durations to subtract, where the stamps are ends."),
    option("--repeats", metavar="COL", help="Column of how many like events each row stands for."),
    option("--size", metavar="COL", help="Column that loads a queue; it becomes the channel `size`."),
    option("--columns", metavar="A,B", help="Keep only these, besides the time and columns named by options."),
    option("--group", multiple=True, metavar="COL", help="Column of labels, such as a request's path. Repeatable."),
    option("--object", metavar="COL", help="Column of what is asked for, such as a path: any number of values."),
    option("--address", metavar="COL", help="Column of offsets on a disk, in place of --object."),
    option("--session", metavar="COL", help="Column of who asks, such as a client. Captures: flow."),
    option("--where", multiple=True, metavar="'COL=VALUE'", help="Keep rows that meet this; also != < >. Repeatable."),
    option("--start", metavar="WHEN", help="Keep rows from here: a span after the first, a date-time or 10:30:00."),
    option("--end", metavar="WHEN", help="Keep rows before this time."),
    option("--split-at", type=SPAN, help="Take longer gaps as breaks between recordings."),
    option("--spread-ties", is_flag=True, help="Spread events within the tick of a coarse clock, as in a log."),
    option("--time-unit", metavar="UNIT", help="Unit of numeric times: s, ms, us, ns, min, h, d, or 1/90000."),
    option("--time-format", metavar="FORMAT", help="Layout of date-times, such as '%d/%m/%Y %H:%M:%S'."),
    option("--time-zone", metavar="ZONE", help="Zone of date-times that name none, such as Europe/Vienna."),
    option("--log-format", metavar="FORMAT", help="nginx's or Apache's format, or a regex with named groups."),
    option("--separator", metavar="MARK", help="Mark between cells, such as ',' or ';', or tab or space."),
    option("--decimal", type=click.Choice([".", ","]), help="Decimal mark, where the file leaves it open."),
    option("--encoding", metavar="NAME", help="Text encoding, such as cp1252."),
    option("--skip-bad-rows", is_flag=True, help="Skip rows with a missing or unreadable value."),
    option("--member", metavar="NAME", help="File in an archive, sheet in a workbook, or list in JSON."),
    option("--stream", type=int, metavar="N", help="Stream to read from generated output that holds several."),
    option("--src", metavar="ADDR[:PORT]", help="Captures: keep packets from this address, network or :PORT."),
    option("--dst", metavar="ADDR[:PORT]", help="Captures: keep packets to this address, network or :PORT."),
    option("--host", metavar="ADDR[:PORT]", help="Captures: keep packets from or to this address or network."),
    option("--port", type=int, metavar="N", help="Captures: keep packets from or to this port."),
    option("--protocol", metavar="NAME", help="Captures: keep tcp, udp, icmp, ... or an IP protocol number."),
)


def take(options: dict[str, Any], *names: str) -> dict[str, Any]:
    """Remove these from a command's options, and give them."""
    return {name: options.pop(name) for name in names}


def take_target(options: dict[str, Any]) -> dict[str, Any]:
    """Remove the target from a command's options, and give it as the keywords of `Target.implied_by`."""
    target = take(options, "delay", "quantile", "loss", "buffer", "rate", "servers", "service")
    return target | {"quantile": None} if options.pop("mean") else target
