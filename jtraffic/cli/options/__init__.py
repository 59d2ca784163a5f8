"""The options that several commands share."""

import functools
from collections.abc import Callable
from typing import Any

import click

from jtraffic.errors import InputError
from jtraffic.naming.spans import seconds_in

Decorator = Callable[[Any], Any]


def together(*options: Decorator) -> Decorator:
    """One decorator that adds all these options, in this order."""
    return lambda command: functools.reduce(lambda inner, option: option(inner), reversed(options), command)


def option(usage: str, help: str, name: str | None = None, **settings: Any) -> Decorator:
    """An option as the help shows it, such as `-o --output FILE`. `name` is for an argument of another name."""
    flags = [word for word in usage.split() if word.startswith("-")]
    metavar = " ".join(usage.split()[len(flags) :]) or None
    return click.option(*flags, *filter(None, [name]), metavar=metavar, help=help, **settings)


class _Span(click.ParamType):
    name = "span"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        try:
            return seconds_in(value)
        except InputError as error:
            self.fail(str(error), param, ctx)


SPAN = _Span()
json_option = option("--json", "Print one JSON object.", name="as_json", is_flag=True)
seed_option = functools.partial(option, "--seed K", type=int, default=0, show_default=True)
target_options = together(
    option("--delay", "Target: time in the system, as 0.2 or 200ms. Finds the rate, or the servers.", type=SPAN),
    option("--quantile", "The share of events within --delay.", type=float, default=0.99, show_default=True),
    option("--mean", "Aim --delay at the mean, in place of a quantile.", is_flag=True),
    option("--loss SHARE", "Target: share of events dropped. Needs --buffer or --service-rate.", type=float),
    option("--buffer SIZE", "Room in units of size, such as bytes. Finds the rate.", type=float),
    option(
        "--service-rate --rate SIZE/S",
        "The work that one server or link does a second. Finds the buffer, or the servers.",
        name="rate",
        type=float,
    ),
    option("--servers N", "Servers behind the one queue. The rate is that of each.", type=int),
    option("--service FORMULA", "Seconds at a server, such as '0.05 + 0.0002*input + output/50'."),
    option("--streams N", "Streams to try: 64, or fewer over a very long horizon.", type=int),
)
after_option = option("--after TRACE", "Go on from the end of this trace, which is read as the model's own was.")
holds_options = together(
    option("--column NAME", "The column of load, where a model or a schedule has several."),
    option("--holds WHAT", "What it holds: count, rate, a unit such as req/min, event or counter."),
)
like_option = option("--like MODEL", "Turn counts into events with this model's bursts and sizes.")
# The keywords of `read_trace`. A command takes them as `**options` for `load_trace`.
trace_options = together(
    option("--time COL", "Column of time stamps. COL is a name, or a position counted from 1."),
    option("--gap COL", "Column of times since the previous event."),
    option("--gap-to-next COL", "Column of times until the next event."),
    option("--interval", "Constant time between rows that have no time.", type=SPAN),
    option("--time-taken COL[:UNIT]", "Durations to subtract, where the stamps are ends."),
    option("--repeats COL", "Column of how many like events each row stands for."),
    option("--size COL", "Column that loads a queue; it becomes the channel `size`."),
    option("--columns A,B", "Keep only these, besides the time and columns named by options."),
    option("--group COL", "Column of labels, such as a request's path. Repeatable.", multiple=True),
    option("--object COL", "Column of what is asked for, such as a path: any number of values."),
    option("--address COL", "Column of offsets on a disk, in place of --object."),
    option("--session COL", "Column of who asks, such as a client. Captures: flow."),
    option("--where 'COL=VALUE'", "Keep rows that meet this; also != < >. Repeatable.", multiple=True),
    option("--start WHEN", "Keep rows from here: a span after the first, a date-time or 10:30:00."),
    option("--end WHEN", "Keep rows before this time."),
    option("--split-at", "Take longer gaps as breaks between recordings.", type=SPAN),
    option("--spread-ties", "Spread events within the tick of a coarse clock, as in a log.", is_flag=True),
    option("--time-unit UNIT", "Unit of numeric times: s, ms, us, ns, min, h, d, or 1/90000."),
    option("--time-format FORMAT", "Layout of date-times, such as '%d/%m/%Y %H:%M:%S'."),
    option("--time-zone ZONE", "Zone of date-times that name none, such as Europe/Vienna."),
    option("--log-format FORMAT", "nginx's or Apache's format, or a regex with named groups."),
    option("--separator MARK", "Mark between cells, such as ',' or ';', or tab or space."),
    option("--decimal", "Decimal mark, where the file leaves it open.", type=click.Choice([".", ","])),
    option("--encoding NAME", "Text encoding, such as cp1252."),
    option("--skip-bad-rows", "Skip rows with a missing or unreadable value.", is_flag=True),
    option("--member NAME", "File in an archive, sheet in a workbook, or list in JSON."),
    option("--stream N", "Stream to read from generated output that holds several.", type=int),
    option("--src ADDR[:PORT]", "Captures: keep packets from this address, network or :PORT."),
    option("--dst ADDR[:PORT]", "Captures: keep packets to this address, network or :PORT."),
    option("--host ADDR[:PORT]", "Captures: keep packets from or to this address or network."),
    option("--port N", "Captures: keep packets from or to this port.", type=int),
    option("--protocol NAME", "Captures: keep tcp, udp, icmp, ... or an IP protocol number."),
)


def take(options: dict[str, Any], *names: str) -> dict[str, Any]:
    """Remove these from a command's options, and give them."""
    return {name: options.pop(name) for name in names}


def take_target(options: dict[str, Any]) -> dict[str, Any]:
    """Remove the target from a command's options, and give it as the keywords of `Target.implied_by`."""
    target = take(options, "delay", "quantile", "loss", "buffer", "rate", "servers", "service")
    return target | {"quantile": None} if options.pop("mean") else target
