"""One stream as packets: in pcap, as an MGEN script, or for a simulator of networks (Mahimahi, ns-3 and OMNeT++)."""

import ipaddress
import shlex
import struct
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np
import polars as pl

from jtraffic.engine.sizes import ceil_div
from jtraffic.errors import require
from jtraffic.limits import MAHIMAHI_BYTES
from jtraffic.models.wrappers.base import layers
from jtraffic.models.wrappers.slotted import Slotted
from jtraffic.reading.capture.pcap import NANOSECOND_MAGIC
from jtraffic.trace import SOURCE
from jtraffic.writing.disk import write_behind
from jtraffic.writing.events import Events, Settings, write_lines
from jtraffic.writing.flows import HEADER_WORDS, Conversations, checksum

_IP_UDP_HEADERS, _ETHERNET_MTU = 28, 1500
_BATCH_BYTES, _BATCH_PACKETS = 2**25, 2**18
_RECORD_HEADER, _ETHERNET_HEADER, _ETHERNET_LINK, _SNAP_LENGTH = 16, 14, 1, 262_144
_DOCUMENTATION_ADDRESS = ipaddress.IPv4Address("192.0.2.1")
_LOCAL_RECEIVER, _LOCAL_SENDER_AND_IPV4 = bytes.fromhex("020000000002"), bytes.fromhex("020000000001 0800")
_JUMBO_FRAME = 9_238  # the largest that common switches carry: an MTU of 9,216 with a tag and the check sequence
_LARGEST_IP = 65_535  # a capture on a host has such packets, before its network card cuts them up
_IP_LENGTH, _IP_CHECKSUM = 1, 5  # positions among the header's 16-bit words
_SMALLEST_MESSAGE, _LARGEST_MESSAGE = 28, 8192  # of MGEN
_Rows = tuple[np.ndarray, np.ndarray]  # rows of events, and a number for each
_NS3_HEADER = 12
_LAST_MILLISECOND = 2**32 - 1


def _source_ports(events: Events) -> np.ndarray:
    """Each stream is a flow, or in a mix each of its sources."""
    return 10_000 + (events.stream * events.source_count + events.sources) % 20_000


def sizes_of(events: Events, settings: Settings, default: int = 1000) -> np.ndarray:
    if "size" in events.channels:
        return settings.whole(events.channels["size"], "size")
    if settings.packet_size is None:
        settings.changes[f"with no size in the model: given {default} bytes (--packet-size)"] += len(events.times)
    return np.full(len(events.times), settings.packet_size or default)


def _padded_sizes(events: Events, settings: Settings, smallest: int) -> _Rows:
    """The rows of the events that send anything, and their sizes. An empty slot sends nothing."""
    sizes = sizes_of(events, settings)
    rows = np.flatnonzero(sizes)
    settings.changes[f"below {smallest} bytes, the least in this format: padded"] += int((sizes[rows] < smallest).sum())
    return rows, np.maximum(sizes[rows], smallest)


def _packets(events: Events, settings: Settings, smallest: int, largest: np.ndarray | int) -> Iterator[_Rows]:
    """The row of each packet's event, and its size, in batches. The packets of an event add up to its size.

    `largest` is one size, or one for each source.
    """
    rows, sizes = _padded_sizes(events, settings, smallest)
    most = np.broadcast_to(largest, events.source_count)[events.sources[rows]]
    counts = ceil_div(sizes, most)
    for limit in np.unique(largest).tolist():
        split = int(((counts > 1) & (most == limit)).sum())
        settings.changes[f"over {limit:,} bytes: split into packets (--mtu)"] += split
    last = sizes - (counts - 1) * most
    borrowed = np.maximum(smallest - last, 0)  # a last packet too small for its headers takes from the one before
    for event, after in _expand(counts, min(_BATCH_PACKETS, _BATCH_BYTES // int(np.max(largest)))):
        lengths = np.where(after == 0, last[event] + borrowed[event], most[event] - (after == 1) * borrowed[event])
        settings.largest = max(settings.largest, int(lengths.max()))
        yield rows[event], lengths


def _expand(counts: np.ndarray, batch: int = _BATCH_PACKETS) -> Iterator[_Rows]:
    """`np.repeat(range(n), counts)` in batches of bounded size, with how many of the same index are still to come."""
    ends = np.cumsum(counts)
    total = int(ends[-1]) if len(ends) else 0
    for start in range(0, total, batch):
        numbers = np.arange(start, min(start + batch, total))
        index = np.searchsorted(ends, numbers, side="right")
        yield index, ends[index] - 1 - numbers


def write_pcap(file: IO[bytes], batches: Iterable[Events], settings: Settings) -> None:
    """A size is the length of the Ethernet frame, as when a capture is read. Payloads are zeros.

    A model without flows is one flow of UDP, or one for each source of a mix.
    """
    file.write(struct.pack("<IHHiIII", NANOSECOND_MAGIC, 2, 4, 0, 0, _SNAP_LENGTH, _ETHERNET_LINK))
    write_behind(file.write, (_flow_records if _has_flows(settings) else _udp_records)(batches, settings))


def _udp_records(batches: Iterable[Events], settings: Settings) -> Iterator[memoryview]:
    headers = _ETHERNET_HEADER + _IP_UDP_HEADERS
    for events in batches:
        ports = _source_ports(events)
        for rows, sizes in _packets(events, settings, headers, _largest_frames(settings)):
            records = _records(events.times[rows], sizes, sizes, _udp_headers(sizes, ports[rows], settings))
            spans = sizes - headers + records.shape[1]
            data = np.zeros(spans.sum(), np.uint8)
            windows = np.lib.stride_tricks.sliding_window_view(data, records.shape[1], writeable=True)
            windows[np.cumsum(spans) - spans] = records
            yield data.data


def _has_flows(settings: Settings) -> bool:
    return settings.request.keys is not None and "reply" in settings.request.keys.columns


def _flow_records(batches: Iterable[Events], settings: Settings) -> Iterator[memoryview]:
    """Only headers are stored, as zeros on a service's port would be no valid messages of that service."""
    assert settings.request.keys is not None
    conversations = Conversations(int(settings.request.keys.session_starts[-1]))
    largest = _ETHERNET_HEADER + (settings.mtu or _LARGEST_IP)
    for events in batches:
        for rows, sizes in _packets(events, settings, 2 * HEADER_WORDS, largest):
            words, lengths = conversations.headers(events, rows, sizes)
            records = _records(events.times[rows], lengths, sizes, words)
            yield records[np.arange(records.shape[1]) < _RECORD_HEADER + lengths[:, None]].data


def _records(times: np.ndarray, captured: np.ndarray, sizes: np.ndarray, words: np.ndarray) -> np.ndarray:
    """A row of bytes for each packet: its time, its length as captured and on the wire, and its headers' words."""
    stamps = np.stack([*np.divmod(times, 10**9), captured, sizes], axis=1).astype("<u4")
    return np.hstack([stamps.view(np.uint8), words.view(np.uint8)])


def replay_pcap(path: str, settings: Settings) -> list[str]:
    """`tcpreplay-edit` could pad the frames of flows in one step, but before version 4.5.2 it aborts."""
    mtu, file, padding = settings.largest - _ETHERNET_HEADER, shlex.quote(path), ""
    if _has_flows(settings):
        padded = shlex.quote(f"{path}.padded.pcap")
        padding, file = f"tcprewrite --fixlen=pad -i {file} -o {padded} && ", padded
    return [f"{padding}tcpreplay -i INTERFACE {file}" + (f"  # needs an MTU of {mtu}" if mtu > _ETHERNET_MTU else "")]


def _largest_frames(settings: Settings) -> np.ndarray | int:
    """A source whose sizes could all be frames is one of packets, and stays whole. Others send messages to be split."""
    if settings.mtu is not None:
        return _ETHERNET_HEADER + settings.mtu
    model = settings.model
    video = any({"I", "P"} <= set(labels) for labels in model.labels.values())
    if SOURCE not in model.labels and (video or any(isinstance(layer, Slotted) for layer in layers(model))):
        return _ETHERNET_HEADER + _ETHERNET_MTU
    return np.where(settings.largest_sizes <= _JUMBO_FRAME, _JUMBO_FRAME, _ETHERNET_HEADER + _ETHERNET_MTU)


def _receiver(address: ipaddress.IPv4Address) -> bytes:
    """A group's MAC address holds the low 23 bits of its IP address (RFC 1112)."""
    if address.is_multicast:
        return (0x01005E000000 | int(address) & 0x7FFFFF).to_bytes(6)
    return b"\xff" * 6 if int(address) == 2**32 - 1 else _LOCAL_RECEIVER


def _udp_headers(sizes: np.ndarray, ports: np.ndarray, settings: Settings) -> np.ndarray:
    source = settings.address if settings.address.is_loopback else _DOCUMENTATION_ADDRESS
    addresses = np.frombuffer(source.packed + settings.address.packed, ">u2")
    # Version 4 with no options; do not fragment; 64 hops and UDP.
    ip = np.tile([0x4500, 0, 0, 0x4000, 0x4011, 0, *addresses.tolist()], (len(sizes), 1))
    ip[:, _IP_LENGTH] = sizes - _ETHERNET_HEADER
    ip[:, _IP_CHECKSUM] = checksum(ip.sum(axis=1))
    udp = np.tile([0, settings.port, 0, 0], (len(sizes), 1))
    udp[:, 0], udp[:, 2] = ports, ip[:, _IP_LENGTH] - 20
    pseudo_header = int(addresses.sum()) + 17 + udp[:, 2]
    udp[:, 3] = (checksum(pseudo_header + udp.sum(axis=1)) - 1) % 0xFFFF + 1  # 0 would mean none, and is sent as 0xFFFF
    ethernet = np.frombuffer(_receiver(settings.address) + _LOCAL_SENDER_AND_IPV4, ">u2")
    return np.hstack([np.tile(ethernet, (len(sizes), 1)), ip, udp], dtype=">u2", casting="unsafe")


def write_mgen(file: IO[bytes], batches: Iterable[Events], settings: Settings) -> None:
    """Each line is a flow that sends its few packets a microsecond apart and ends.

    MGEN never restarts a flow that has ended, so numbers are not reused. It holds a socket open until a flow's next
    packet would be due, and a low rate would use them up.
    """
    flows, largest = 0, min((settings.mtu or _ETHERNET_MTU) - _IP_UDP_HEADERS, _LARGEST_MESSAGE)
    layout = "{}.{} ON {} UDP SRC {} DST " + f"{settings.address}/{settings.port}" + " PERIODIC [1000000 {}] COUNT {}"
    for events in batches:
        ports = _source_ports(events)
        for rows, sizes in _packets(events, settings, _SMALLEST_MESSAGE, largest):
            runs = pl.DataFrame({"us": settings.ticks(events.times[rows], 1_000), "port": ports[rows], "size": sizes})
            runs = runs.select(pl.struct("us", "port", "size").rle())
            runs = runs.to_series().struct.unnest().unnest("value").with_row_index("flow", flows + 1)
            flows += len(runs)
            seconds, micros = pl.col("us") // 10**6, (pl.col("us") % 10**6).cast(pl.String).str.zfill(6)
            line = pl.format(layout, seconds, micros, "flow", "port", "size", "len")
            write_lines(file, line=runs.select(line).to_series())


def replay_mgen(path: str, settings: Settings) -> list[str]:
    return [f"mgen input {shlex.quote(path)}"]


def write_mahimahi(file: IO[bytes], batches: Iterable[Events], settings: Settings) -> None:
    """A line is a chance to deliver 1500 bytes, so one is written whenever the stream has brought 1500 more."""
    left_over, last = 0, 0
    for events in batches:
        brought = np.concatenate([[left_over], sizes_of(events, settings, MAHIMAHI_BYTES)]).cumsum()
        left_over = int(brought[-1]) % MAHIMAHI_BYTES
        for rows, _ in _expand(np.diff(brought // MAHIMAHI_BYTES)):
            stamps = settings.ticks(events.times[rows], 1_000_000)
            write_lines(file, stamps=stamps)
            last = int(stamps[-1])
    require(last, "Mahimahi refuses a trace with under 1500 bytes or under 1 ms; ask for a longer stream")


def replay_mahimahi(path: str, settings: Settings) -> list[str]:
    return [f"mm-link {shlex.quote(path)} {shlex.quote(path)}"]


def write_ns3(file: IO[bytes], batches: Iterable[Events], settings: Settings) -> None:
    """`UdpTraceClient` splits frames into packets itself, and three of its habits shape the file.

    It skips a first row numbered 0, sends a first row at 0 ms a second time at the end, and ignores the time of a
    B frame. So rows count from 1, times start at 1 ms, and B frames are written as P.
    """
    written, too_long = 0, "ns-3's trace client counts only 49 days of milliseconds; ask for a shorter stream"
    require(1_000 * (settings.request.duration or 0) <= _LAST_MILLISECOND, too_long)
    for events in batches:
        rows, sizes = _padded_sizes(events, settings, _NS3_HEADER)
        stamps = np.maximum(settings.ticks(events.times[rows], 1_000_000), 1)
        require(stamps.max(initial=0) <= _LAST_MILLISECOND, too_long)
        types = np.full(len(rows), "P")
        for channel, labels in events.labels.items():
            types[np.isin(events.channels[channel][rows], np.flatnonzero(np.isin(labels, ["I", "IDR"])))] = "I"
        write_lines(file, index=written + 1 + np.arange(len(rows)), types=types, stamps=stamps, sizes=sizes)
        written += len(rows)
    require(written, "the stream has no frame, and ns-3 refuses an empty trace; ask for a longer stream")


def write_omnet(file: IO[bytes], batches: Iterable[Events], settings: Settings) -> None:
    for events in batches:
        write_lines(file, gap=events.channels["gap"])
