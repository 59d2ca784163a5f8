"""What tcpdump prints, with or without -v, -e, -q and -n, and with any of its time stamps."""

import re
from collections.abc import Iterator

import polars as pl

from jtraffic.errors import require
from jtraffic.messages import counted, warn
from jtraffic.reading.capture import flows
from jtraffic.reading.options import FLOW_FIELDS, SELECTORS, Options
from jtraffic.reading.table import RawTable, Schema
from jtraffic.reading.text.lines import LINE, filled_lines, joined, records, with_next_line

_TIME = r"(?:[0-9]{4}-[0-9]{2}-[0-9]{2} )?[0-9]{2,}:[0-9]{2}:[0-9]{2}\.[0-9]+|[0-9]{1,10}\.[0-9]{6,9}"
_START = rf"^ *(?:[0-9]+ {{2,3}})?(-?(?:{_TIME})) "
_PACKET = r"(?:\S+ +(?:In|Out|[BMP]) +)?(?:IP6? |ARP,|arp |ifindex |\S+ (?:\(oui [^)]*\) )?> \S+[:, ])"
_OTHER = r"^(\s|$|#|tcpdump:|listening on|reading from|dropped privs|\^C|\d+ packets? )"
_ENDS = r"(?:^|\s)(?:IP6? )?([^\s>]+) > ([^\s>]+): "
# Where a line gives a size, the most complete first: with -e, with -v, and else what the protocol carries.
_SIZES = {
    "lengths on the wire": LINE.str.extract(r"(?:ethertype [^,]*|802\.3), length ([0-9]{1,9}):").cast(pl.Int64),
    "lengths of IP packets, without the link's header": pl.coalesce(
        LINE.str.extract(r"\(tos .*?, length:? ([0-9]{1,9})[),]").cast(pl.Int64),
        LINE.str.extract(r"payload length:? ([0-9]{1,9})\)").cast(pl.Int64) + 40,
    ),
    "payloads, without any header; tcpdump -e prints lengths on the wire": pl.coalesce(
        LINE.str.extract(r"\blength:? ([0-9]{1,9})"),
        LINE.str.extract(r": (?:tcp|udp) ([0-9]{1,9})"),
        LINE.str.extract(r"[0-9]:[0-9]+\(([0-9]{1,9})\)"),
        LINE.str.extract(r"\(([0-9]{1,9})\)$"),
    ).cast(pl.Int64),
}


def matches(head: str) -> bool:
    lines = [line for line in head.split("\n")[:400] if re.match(_START, line[:80]) or not re.match(_OTHER, line)]
    packets = sum(bool(re.match(f"(?:{_START})?{_PACKET}", line[:400])) for line in lines)
    return packets > 0 and 3 * packets > len(filled_lines("\n".join(lines), 400)) and " > " in head and ": " in head


def read(chunks: Iterator[str], options: Options) -> RawTable:
    selectors = options.given(*SELECTORS)
    fields = [name for name in FLOW_FIELDS if selectors or options.mentions(name)]
    measure = ""

    def parse(lines: pl.DataFrame) -> pl.DataFrame:
        nonlocal measure
        times = lines.select(time=LINE.str.extract(_START) + "")
        if not measure:
            sample = lines.filter(times["time"].is_not_null()).head(1_000)
            require(len(sample), "tcpdump's lines have no time stamps; run it without -t")
            found = (name for name, size in _SIZES.items() if 2 * sample.select(size).to_series().count() > len(sample))
            measure = next(found, list(_SIZES)[-1])
        sizes = list(_SIZES.values())[list(_SIZES).index(measure) :]
        size = lines.select(sizes[0]).to_series()
        if (size.is_null() & times["time"].is_not_null()).any():  # such as ARP among the IP packets of -v
            size = lines.select(pl.coalesce(sizes)).to_series()
        return times.with_columns(size.rename("length"), *(_fields(lines).select(fields) if fields else ()))

    chunks = with_next_line(chunks, r"\)$")  # with -v a packet's addresses are on its second line
    table = joined(records(chunks, parse, record="packet", ignored=_OTHER))
    table.notes.append(f"sizes are {measure}; options may also name {', '.join(FLOW_FIELDS)}")
    if unsized := table.frame["length"].null_count():
        say = warn if 10 * unsized > table.frame.height else table.notes.append
        say(f"{counted(unsized, 'packet')} with no length taken as 0 bytes")
    table.frame = table.frame.with_columns(pl.col("length").fill_null(0), _clock(table))
    if selectors:
        table.keep(flows.from_fields(table.frame).select(flows.selection(options)).to_series())
        require(len(table.frame), f"no packet matches {' and '.join(selectors)}; tcpdump prints numbers only with -n")
    table.schema = Schema(time="time", size="length", skips_bad_rows=True)
    return table


def _clock(table: RawTable) -> pl.Series:
    """-tt prints seconds since 1970; -ttt and -ttttt both start at zero, and print gaps and times elapsed."""
    stamps = table.frame["time"]
    if ":" not in stamps[0]:
        seconds = stamps.cast(pl.Decimal(38, 9), strict=False)
        return (seconds * 10**9).cast(pl.Int64, strict=False).cast(pl.Duration("ns"))
    if not stamps[0].lstrip("-").startswith("00:0"):
        return stamps
    fields = stamps.str.strip_prefix("-").str.splitn(":", 3).struct.unnest()
    hours, minutes, seconds = fields.cast(pl.Float64, strict=False)
    back = stamps.str.starts_with("-")  # a packet that is out of order
    signed = (hours * 3_600 + minutes * 60 + seconds) * (1 - 2 * back.cast(float))
    times, first = (signed * 1e9).round().cast(pl.Int64, strict=False).rename("time"), signed.head(1_000)
    falls, stays = int((first < first.shift()).sum()), int((first == first.shift()).sum())
    steady = first[0] == 0 and falls + stays > len(first) / 2  # a constant rate has the same gap each time
    if falls <= 0.15 * len(first) and not steady:
        return times.cast(pl.Duration("ns")) if back.any() else stamps
    table.notes.append("the stamps are times since the packet before (-ttt)")
    return times.cum_sum().cast(pl.Duration("ns"))


def _fields(lines: pl.DataFrame) -> pl.DataFrame:
    following = LINE.shift(-1).fill_null("")
    both = lines.select(LINE + pl.when(following.str.starts_with("    ")).then(following).otherwise(pl.lit("")))
    ends = both["line"].str.extract_groups(_ENDS).struct.unnest()
    protocol = pl.coalesce(
        LINE.str.extract(r"(?:proto:?|next-header) (\w+)").str.to_lowercase(),
        pl.when(LINE.str.contains(r": (?:Flags \[|tcp [0-9]|[SFPR.]+ (?:[0-9]+:|ack))")).then(pl.lit("tcp")),
        pl.when(LINE.str.contains(": ICMP6")).then(pl.lit("icmpv6")),
        pl.when(LINE.str.contains("(?i): icmp")).then(pl.lit("icmp")),
        pl.when(LINE.str.contains(r"(?i)\barp\b")).then(pl.lit("arp")),
        pl.when(LINE.str.contains(r"(?:(?:\.[0-9]+){4}|:[0-9a-f]*\.[0-9]+): |: UDP")).then(pl.lit("udp")),
    )
    fields = both.select(protocol=protocol.cast(pl.Categorical))
    for side, end in zip(("src", "dst"), ends, strict=True):
        host, port = end.str.extract_groups(r"^(.*)\.([^.]*)$").struct.unnest()
        ported = fields["protocol"].cast(pl.String).is_in(["tcp", "udp"]).fill_null(False) & host.is_not_null()
        fields = fields.with_columns(
            host.zip_with(ported, end).cast(pl.Categorical).alias(side),
            pl.when(ported).then(port.cast(pl.Int32, strict=False)).alias(f"{side}_port"),
        )
    return fields
