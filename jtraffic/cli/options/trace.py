"""The options of every command that reads a trace."""

import click
from click import option

from jtraffic.cli.options import SPAN, together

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
