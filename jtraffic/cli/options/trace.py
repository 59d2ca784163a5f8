"""The options of every command that reads a trace."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jtraffic.cli import printable
from jtraffic.cli.options import together
from jtraffic.cli.options.spans import SPAN
from jtraffic.messages import counted

if TYPE_CHECKING:
    from jtraffic.trace import Trace


# The keywords of `read_trace`. A command takes them as `**options` for `load_trace`.
trace_options = together(
    click.option("--time", metavar="COL", help="Column of time stamps. COL is a name, or a position counted from 1."),
    click.option("--gap", metavar="COL", help="Column of times since the previous event."),
    click.option("--gap-to-next", metavar="COL", help="Column of times until the next event."),
    click.option("--interval", type=SPAN, help="Constant time between rows that have no time."),
    click.option("--time-taken", metavar="COL[:UNIT]", help="Durations to subtract, where the stamps are ends."),
    click.option("--repeats", metavar="COL", help="Column of how many like events each row stands for."),
    click.option("--size", metavar="COL", help="Column that loads a queue; it becomes the channel `size`."),
    click.option("--columns", metavar="A,B", help="Keep only these, besides the time and columns named by options."),
    click.option(
        "--group", multiple=True, metavar="COL", help="Column of labels, such as a request's path. Repeatable."
    ),
    click.option("--object", metavar="COL", help="Column of what is asked for, such as a path: any number of values."),
    click.option("--address", metavar="COL", help="Column of offsets on a disk, in place of --object."),
    click.option("--session", metavar="COL", help="Column of who asks, such as a client. Captures: flow."),
    click.option(
        "--where", multiple=True, metavar="'COL=VALUE'", help="Keep rows that meet this; also != < >. Repeatable."
    ),
    click.option(
        "--start", metavar="WHEN", help="Keep rows from here: a span after the first, a date-time or 10:30:00."
    ),
    click.option("--end", metavar="WHEN", help="Keep rows before this time."),
    click.option("--split-at", type=SPAN, help="Take longer gaps as breaks between recordings."),
    click.option("--spread-ties", is_flag=True, help="Spread events within the tick of a coarse clock, as in a log."),
    click.option("--time-unit", metavar="UNIT", help="Unit of numeric times: s, ms, us, ns, min, h, d, or 1/90000."),
    click.option("--time-format", metavar="FORMAT", help="Layout of date-times, such as '%d/%m/%Y %H:%M:%S'."),
    click.option("--time-zone", metavar="ZONE", help="Zone of date-times that name none, such as Europe/Vienna."),
    click.option("--log-format", metavar="FORMAT", help="nginx's or Apache's format, or a regex with named groups."),
    click.option("--separator", metavar="MARK", help="Mark between cells, such as ',' or ';', or tab or space."),
    click.option("--decimal", type=click.Choice([".", ","]), help="Decimal mark, where the file leaves it open."),
    click.option("--encoding", metavar="NAME", help="Text encoding, such as cp1252."),
    click.option("--skip-bad-rows", is_flag=True, help="Skip rows with a missing or unreadable value."),
    click.option("--member", metavar="NAME", help="File in an archive, sheet in a workbook, or list in JSON."),
    click.option("--stream", type=int, metavar="N", help="Stream to read from generated output that holds several."),
    click.option("--src", metavar="ADDR[:PORT]", help="Captures: keep packets from this address, network or :PORT."),
    click.option("--dst", metavar="ADDR[:PORT]", help="Captures: keep packets to this address, network or :PORT."),
    click.option("--host", metavar="ADDR[:PORT]", help="Captures: keep packets from or to this address or network."),
    click.option("--port", type=int, metavar="N", help="Captures: keep packets from or to this port."),
    click.option("--protocol", metavar="NAME", help="Captures: keep tcp, udp, icmp, ... or an IP protocol number."),
)


def load_traces(sources: Sequence[str], **options: Any) -> list["Trace"]:
    """Read each source as a recording. The rotated files of one log are one."""
    from jtraffic.reading.rotation import recordings

    return [load_trace(source, **options) for source in recordings(sources)]


def load_trace(source: str | list[str], **options: Any) -> "Trace":
    """Read a trace and say on standard error how it was understood."""
    from jtraffic.reading.read import read_trace

    trace = read_trace(source if isinstance(source, str) else list(map(Path, source)), **options)
    click.echo(
        understood(source if isinstance(source, str) else f"{source[0]} and {len(source) - 1:,} more", trace), err=True
    )
    return trace


def understood(source: str, trace: "Trace") -> str:
    name = "standard input" if source == "-" else source
    lines = [
        f"{name}: {counted(len(trace), 'event')}; channels {', '.join(trace.channels)}",
        *trace.notes,
    ]
    return printable("\n  ".join(lines))
