"""From packets to a table of times and lengths on the wire: their flows are decoded, selected and listed."""

import contextlib
import ipaddress
import re
from typing import IO, Any

import numpy as np
import polars as pl

from jtraffic.errors import InputError, refusing, require
from jtraffic.messages import counted, warn
from jtraffic.reading.capture.pcap import NO_TIME, Packets, gather, read_packets
from jtraffic.reading.options import FLOW_FIELDS, SELECTORS, Options
from jtraffic.reading.table import RawTable, Schema, check_length

PROTOCOLS = {"icmp": 1, "igmp": 2, "tcp": 6, "udp": 17, "gre": 47, "esp": 50, "icmpv6": 58, "sctp": 132}
_FLOW = ["version", "protocol", "src_high", "src_low", "src_port", "dst_high", "dst_low", "dst_port"]
_ABSENT = -1

_PROTOCOL_NAMES = {number: name for name, number in PROTOCOLS.items()}
_WITH_PORTS = [6, 17, 33, 132, 136]
# Link types with an EtherType: where it is, and where the payload starts. Ethernet, Linux cooked v1 and v2, Cisco HDLC.
_TYPED_LINKS = {1: (12, 14), 113: (14, 16), 276: (0, 20), 104: (2, 4)}
# Link types that carry IP after a fixed header: BSD loopback, and the several numbers of raw IP.
_PLAIN_LINKS = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0}
# Link types of PPP, and the bytes before its frame: plain, in HDLC, after a byte of direction, after a PPPoE header.
_PPP_LINKS = {9: 0, 50: 0, 204: 1, 51: 6}
_PPP_IP_TYPES, _HDLC_ADDRESSES = [0x21, 0x57], [0xFF03, 0x0F00, 0x8F00]
_VLAN_TAGS, _IP_TYPES, _PPPOE = [0x8100, 0x88A8, 0x9100], [0x0800, 0x86DD], 0x8864
_IPV6_OPTIONS, _IPV6_FRAGMENT = [0, 43, 60], 44
_NESTED_HEADERS = 4
_FLOWS_LISTED = 8
_FLOWS_TRACKED = 200_000


def decode(packets: Packets) -> pl.DataFrame:
    """The `_FLOW` of each packet. `version` is 0 where it is not IP. An address is two signed halves of 64 bits."""
    data, ends = packets.data, packets.starts + packets.captured
    at = _network_layer(packets)
    version = np.where(at >= 0, gather(data, at, "u1") >> 4, 0)
    four, six = (version == 4) & (at + 20 <= ends), (version == 6) & (at + 40 <= ends)
    protocol = np.where(four, gather(data, at + 9, "u1"), np.where(six, gather(data, at + 6, "u1"), _ABSENT))
    payload = at + np.where(four, 4 * (gather(data, at, "u1") & 15), 40)
    later_fragment = four & (gather(data, at + 6, ">u2") & 0x1FFF > 0)
    for _ in range(_NESTED_HEADERS):
        extended = six & np.isin(protocol, [*_IPV6_OPTIONS, _IPV6_FRAGMENT]) & (payload + 8 <= ends)
        if not extended.any():
            break
        fragment = extended & (protocol == _IPV6_FRAGMENT)
        later_fragment |= fragment & (gather(data, payload + 2, ">u2") >> 3 > 0)
        protocol = np.where(extended, gather(data, payload, "u1"), protocol)
        payload = payload + extended * np.where(fragment, 8, 8 + 8 * gather(data, payload + 1, "u1"))
    ported = np.isin(protocol, _WITH_PORTS) & ~later_fragment & (payload + 4 <= ends)
    columns = {"version": 4 * four + 6 * six, "protocol": protocol}
    for side, at_four, at_six, at_port in (("src", 12, 8, 0), ("dst", 16, 24, 2)):
        columns[f"{side}_high"] = six * gather(data, at + at_six, ">i8")
        columns[f"{side}_low"] = six * gather(data, at + at_six + 8, ">i8") + four * gather(data, at + at_four, ">u4")
        columns[f"{side}_port"] = np.where(ported, gather(data, payload + at_port, ">u2"), _ABSENT)
    return pl.DataFrame(columns)


def _network_layer(packets: Packets) -> np.ndarray:
    """The offset of each packet's IP header, or `_ABSENT`."""
    offsets = np.full(len(packets.starts), _ABSENT)
    for link_type in np.unique(packets.link_types).tolist():
        rows = packets.link_types == link_type
        starts = packets.starts[rows]
        if link_type in _PLAIN_LINKS:
            offsets[rows] = starts + _PLAIN_LINKS[link_type]
        elif link_type in _PPP_LINKS:
            offsets[rows] = _after_ppp(packets.data, starts + _PPP_LINKS[link_type])
        elif link_type in _TYPED_LINKS:
            type_at, payload_at = _TYPED_LINKS[link_type]
            kind, at = gather(packets.data, starts + type_at, ">u2"), starts + payload_at
            for _ in range(_NESTED_HEADERS):
                if not (tagged := np.isin(kind, _VLAN_TAGS)).any():
                    break
                kind, at = np.where(tagged, gather(packets.data, at + 2, ">u2"), kind), at + 4 * tagged
            offsets[rows] = np.where(np.isin(kind, _IP_TYPES), at, np.where(kind == _PPPOE, at + 8, _ABSENT))
    return offsets


def _after_ppp(data: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The ends may agree to drop the address prefix, and the protocol's first byte: only its last is odd (RFC 1661)."""
    prefix = gather(data, at, ">u2")
    at, cisco = at + 2 * np.isin(prefix, _HDLC_ADDRESSES), np.isin(prefix, _HDLC_ADDRESSES[1:])
    short = (gather(data, at, "u1") & 1 > 0) & ~cisco
    kind = np.where(short, gather(data, at, "u1"), gather(data, at, ">u2"))
    return np.where(np.isin(kind, _PPP_IP_TYPES + _IP_TYPES), at + 2 - short, _ABSENT)


def selection(options: Options) -> pl.Expr:
    """True of the packets that meet every condition given."""
    tests = [pl.col("version") >= 0]
    for keyword, test in (("src", _endpoint), ("dst", _endpoint), ("host", _endpoint), ("port", _port)):
        if (wanted := getattr(options, keyword)) is not None:
            sides = [keyword] if keyword in ("src", "dst") else ["src", "dst"]
            tests.append(pl.any_horizontal(test(side, wanted, f"--{keyword}") for side in sides))
    if options.protocol is not None:
        name = str(options.protocol).casefold()
        if name not in PROTOCOLS and not (re.fullmatch("[0-9]{1,3}", name) and int(name) < 256):
            raise InputError(f"--protocol {name!r} is unknown; give {', '.join(PROTOCOLS)} or a number up to 255")
        tests.append(pl.col("protocol") == (PROTOCOLS.get(name) or int(name)))
    return pl.all_horizontal(tests)


def _port(side: str, port: int, flag: str) -> pl.Expr:
    require(0 <= port < 2**16, f"{flag} has the port {port}; ports run from 0 to 65535")
    return pl.col(f"{side}_port") == port


def _endpoint(side: str, text: str, flag: str) -> pl.Expr:
    match = re.fullmatch(r"(\[.*\]|[^:]*):([0-9]{1,9})", text)
    address, tests = (match[1], [_port(side, int(match[2]), flag)]) if match else (text, [])
    if address or not match:
        advice = "write 192.0.2.1, 192.0.2.0/24, 192.0.2.1:80, [2001:db8::1]:80 or :80"
        with refusing(ValueError, f"{flag} {text!r} is no address; {advice}"):
            network = ipaddress.ip_network(address.strip("[]"), strict=False)
        tests.append(pl.col("version") == network.version)
        masks, wanted = _halves(int(network.netmask)), _halves(int(network.network_address))
        for half, mask, value in zip(("high", "low"), masks, wanted, strict=True):
            tests.append(pl.col(f"{side}_{half}") & pl.lit(mask, pl.Int64) == value)
    return pl.all_horizontal(tests)


def _halves(address: int) -> list[int]:
    return np.frombuffer(address.to_bytes(16), ">i8").tolist()


def _flow_name(flow: dict[str, Any]) -> str:
    """Such as `udp 192.0.2.1:53 > 192.0.2.7:4000`; the two ends are as --src and --dst take them."""
    if not flow["version"]:
        return "not IP"
    ends = []
    for side in ("src", "dst"):
        address, port = _address(flow["version"], flow[f"{side}_high"], flow[f"{side}_low"]), flow[f"{side}_port"]
        ends.append(address if port == _ABSENT else f"[{address}]:{port}" if ":" in address else f"{address}:{port}")
    return f"{_PROTOCOL_NAMES.get(flow['protocol'], 'protocol ' + str(flow['protocol']))} {ends[0]} > {ends[1]}"


def _address(version: int, high: int, low: int) -> str:
    packed = np.array([high, low], ">i8").tobytes()
    return str(ipaddress.ip_address(packed if version == 6 else packed[-4:]))


def _field(packets: pl.DataFrame, name: str) -> pl.Series:
    """One of the `FLOW_FIELDS` of packets, from their `_FLOW`."""
    if name.endswith("_port"):
        return packets[name].replace(_ABSENT, None).cast(pl.Int32)
    if name == "protocol":
        names = {str(number): text for number, text in _PROTOCOL_NAMES.items()}
        return packets[name].replace(_ABSENT, None).cast(pl.String).replace(names).cast(pl.Categorical)
    keys = ["version", f"{name}_high", f"{name}_low"]
    distinct = packets.select(keys).unique()
    texts = pl.Series(name, [_address(*key) if key[0] else None for key in distinct.rows()], pl.Categorical)
    return packets.select(keys).join(distinct.with_columns(texts), keys, "left", maintain_order="left")[name]


def from_fields(packets: pl.DataFrame) -> pl.DataFrame:
    """The `_FLOW` of packets, from their `FLOW_FIELDS`. A host name is no address, and matches none."""
    numbers = packets["protocol"].cast(pl.String).replace_strict(PROTOCOLS, default=_ABSENT, return_dtype=pl.Int64)
    columns = [numbers]
    for side in ("src", "dst"):
        texts, known = packets[side].cast(pl.String), {}
        for text in texts.drop_nulls().unique():
            with contextlib.suppress(ValueError):
                known[text] = (address := ipaddress.ip_address(text)).version, *_halves(int(address))
        for place, name in enumerate(("version", f"{side}_high", f"{side}_low")):
            part = {text: parts[place] for text, parts in known.items()}
            columns.append(texts.replace_strict(part, default=0, return_dtype=pl.Int64).fill_null(0).rename(name))
        columns.append(packets[f"{side}_port"].fill_null(_ABSENT))
    return pl.DataFrame({column.name: column for column in columns})


def read_capture(stream: IO[bytes], kind: str, options: Options) -> RawTable:
    wanted, flags = selection(options), " and ".join(options.given(*SELECTORS))
    parts, tallies, total, selected = [], [], 0, 0
    for packets in read_packets(stream, kind):
        frame = decode(packets).with_columns(time=packets.times, size=packets.lengths, packets=pl.lit(1, pl.Int64))
        kept = frame.filter(wanted)
        fields = [_field(kept, name) for name in FLOW_FIELDS if options.mentions(name)]
        parts.append(kept.select("time", pl.col("size").cast(pl.UInt32), *fields))
        total, selected = total + len(frame), selected + len(parts[-1])
        check_length(selected)
        tallies.append(_tally([frame.drop("time")]))
        if sum(map(len, tallies)) > 4 * _FLOWS_TRACKED:
            tallies = [_tally(tallies).top_k(_FLOWS_TRACKED, by="size")]
    require(total, "the capture holds 0 packets")
    largest = _tally(tallies).sort(["size", *_FLOW], descending=True).head(_FLOWS_LISTED).to_dicts()
    listing = ["largest flows (--src, --dst, --host, --port and --protocol select):"]
    listing += [f"  {_flow_name(x)}: {counted(x['packets'], 'packet')}, {x['size']:,} bytes" for x in largest]
    require(selected, "\n  ".join([f"none of the {counted(total, 'packet')} matches {flags}", *listing]))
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
    return pl.concat(frames).group_by(_FLOW).agg(pl.col("size", "packets").sum())
