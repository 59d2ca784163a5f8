"""From a capture to a table of times and lengths on the wire, with its largest flows."""

import polars as pl

from jtraffic.errors import InputError
from jtraffic.messages import counted, warn
from jtraffic.reading.capture import flows, pcap, pcapng
from jtraffic.reading.capture.packets import NO_TIME
from jtraffic.reading.options import Options
from jtraffic.reading.source import Source
from jtraffic.reading.table import RawTable, Schema, check_length

_FLOWS_LISTED = 8
_FLOWS_TRACKED = 200_000


def read_capture(source: Source, options: Options) -> RawTable:
    kind, read = ("pcapng", pcapng.read_pcapng) if source.head[:4] == pcapng.MAGIC else ("pcap", pcap.read_pcap)
    wanted, flags = flows.selection(options), " and ".join(options.given(*flows.SELECTORS))
    parts, tallies, total, selected = [], [], 0, 0
    for packets in read(source.stream):
        one = pl.lit(1, pl.Int64)
        frame = flows.decode(packets).with_columns(time=packets.times, size=packets.lengths, packets=one)
        kept = frame.filter(wanted)
        fields = [flows.field(kept, name) for name in flows.FIELDS if options.mentions(name)]
        parts.append(kept.select("time", pl.col("size").cast(pl.UInt32), *fields))
        total, selected = total + len(frame), selected + len(parts[-1])
        check_length(selected)
        tallies.append(_tally([frame.drop("time")]))
        if sum(map(len, tallies)) > 4 * _FLOWS_TRACKED:
            tallies = [_tally(tallies).top_k(_FLOWS_TRACKED, by="size")]
    if not total:
        raise InputError("the capture holds 0 packets")
    listing = _listing(_tally(tallies))
    if not selected:
        raise InputError("\n  ".join([f"none of the {counted(total, 'packet')} matches {flags}", *listing]))
    notes = [f"{kind} capture: {counted(total, 'packet')}; sizes are lengths on the wire", *listing]
    if flags:
        notes.append(f"selected {counted(selected, 'packet')} with {flags}")
    if options.session is None and len(listing) > 3:
        notes.append("--session flow keeps the flows in a fit")
    frame = pl.concat(parts)
    if options.interval is not None:
        return RawTable(frame.drop("time"), notes=notes, schema=Schema(size="size"))
    frame = frame.filter(pl.col("time") != NO_TIME).with_columns(pl.col("time").cast(pl.Duration("ns")))
    unstamped = f"{selected - len(frame):,} of {counted(selected, 'packet')} carry no timestamp"
    if len(frame) < 2:
        problem = unstamped if len(frame) < selected else "there is only 1 packet"
        raise InputError(f"{problem}, and a gap takes two timestamps; --interval SECONDS reads the sizes alone")
    if len(frame) < selected:
        warn(f"{unstamped} and are left out")
        notes.append(f"skipped: {unstamped}")
    return RawTable(frame, notes=notes, schema=Schema(time="time", size="size"))


def _tally(frames: list[pl.DataFrame]) -> pl.DataFrame:
    return pl.concat(frames).group_by(flows.FLOW).agg(pl.col("size", "packets").sum())


def _listing(tally: pl.DataFrame) -> list[str]:
    largest = tally.sort(["size", *flows.FLOW], descending=True).head(_FLOWS_LISTED).to_dicts()
    lines = [f"  {flows.flow_name(x)}: {counted(x['packets'], 'packet')}, {x['size']:,} bytes" for x in largest]
    return ["largest flows (--src, --dst, --host, --port and --protocol select):", *lines]
