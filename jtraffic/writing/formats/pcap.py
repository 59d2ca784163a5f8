"""One stream as packets over Ethernet, in pcap with nanosecond stamps."""

import ipaddress
import shlex
import struct
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from jtraffic.models.wrappers.base import layers
from jtraffic.models.wrappers.slotted import Slotted
from jtraffic.reading.capture.pcap import NANOSECOND_MAGIC
from jtraffic.trace import SOURCE
from jtraffic.writing.background import write_behind
from jtraffic.writing.events import Events
from jtraffic.writing.flows import HEADER_WORDS, Conversations, checksum
from jtraffic.writing.packets import ETHERNET_MTU, IP_UDP_HEADERS, packets, source_ports
from jtraffic.writing.settings import Settings

_ETHERNET_HEADER, _ETHERNET_LINK, _SNAP_LENGTH = 14, 1, 262_144
_DOCUMENTATION_ADDRESS = ipaddress.IPv4Address("192.0.2.1")
_RECORD = np.dtype(
    [
        ("seconds", "<u4"),
        ("nanoseconds", "<u4"),
        ("captured", "<u4"),
        ("length", "<u4"),
        ("ethernet", "S14"),
        ("ip", ">u2", 10),
        ("udp", ">u2", 4),
    ]
)
_LOCAL_RECEIVER, _LOCAL_SENDER_AND_IPV4 = bytes.fromhex("020000000002"), bytes.fromhex("020000000001 0800")
_JUMBO_FRAME = 9_238  # the largest that common switches carry: an MTU of 9,216 with a tag and the check sequence
_LARGEST_IP = 65_535  # a capture on a host has such packets, before its network card cuts them up
_IP_LENGTH, _IP_CHECKSUM = 1, 5  # positions among the header's 16-bit words


def write(file: IO[bytes], batches: Iterable[Events], settings: Settings) -> None:
    """A size is the length of the Ethernet frame, as when a capture is read. Payloads are zeros.

    A model without flows is one flow of UDP, or one for each source of a mix.
    """
    file.write(struct.pack("<IHHiIII", NANOSECOND_MAGIC, 2, 4, 0, 0, _SNAP_LENGTH, _ETHERNET_LINK))
    write_behind(file.write, (_flow_records if _has_flows(settings) else _udp_records)(batches, settings))


def _udp_records(batches: Iterable[Events], settings: Settings) -> Iterator[memoryview]:
    headers = _ETHERNET_HEADER + IP_UDP_HEADERS
    for events in batches:
        ports = source_ports(events)
        for rows, sizes in packets(events, settings, headers, _largest_frames(settings)):
            settings.largest = max(settings.largest, int(sizes.max()))
            records = _records(events.times[rows], sizes, ports[rows], settings).view(np.uint8).reshape(len(sizes), -1)
            spans = sizes - headers + _RECORD.itemsize
            data = np.zeros(spans.sum(), np.uint8)
            windows = np.lib.stride_tricks.sliding_window_view(data, _RECORD.itemsize, writeable=True)
            windows[np.cumsum(spans) - spans] = records
            yield data.data


def _has_flows(settings: Settings) -> bool:
    return settings.request.keys is not None and "reply" in settings.request.keys.columns


def _flow_records(batches: Iterable[Events], settings: Settings) -> Iterator[memoryview]:
    """Only headers are stored, as zeros on a service's port would be no valid messages of that service."""
    assert settings.request.keys is not None
    conversations = Conversations(int(settings.request.keys.session_starts[-1]))
    for events in batches:
        for rows, sizes in packets(
            events, settings, 2 * HEADER_WORDS, _ETHERNET_HEADER + (settings.mtu or _LARGEST_IP)
        ):
            settings.largest = max(settings.largest, int(sizes.max()))
            words, lengths = conversations.headers(events, rows, sizes)
            stamps = np.stack([*np.divmod(events.times[rows], 10**9), lengths, sizes], axis=1).astype("<u4")
            records = np.hstack([stamps.view(np.uint8), words.view(np.uint8)])
            yield records[np.arange(records.shape[1]) < stamps[0].nbytes + lengths[:, None]].data


def replay(path: str, settings: Settings) -> list[str]:
    """`tcpreplay-edit` could pad the frames of flows in one step, but before version 4.5.2 it aborts."""
    mtu, file, padding = settings.largest - _ETHERNET_HEADER, shlex.quote(path), ""
    if _has_flows(settings):
        padded = shlex.quote(f"{path}.padded.pcap")
        padding, file = f"tcprewrite --fixlen=pad -i {file} -o {padded} && ", padded
    return [f"{padding}tcpreplay -i INTERFACE {file}" + (f"  # needs an MTU of {mtu}" if mtu > ETHERNET_MTU else "")]


def _largest_frames(settings: Settings) -> np.ndarray | int:
    """A source whose sizes could all be frames is one of packets, and stays whole. Others send messages to be split."""
    if settings.mtu is not None:
        return _ETHERNET_HEADER + settings.mtu
    model = settings.model
    video = any({"I", "P"} <= set(labels) for labels in model.labels.values())
    if SOURCE not in model.labels and (video or any(isinstance(layer, Slotted) for layer in layers(model))):
        return _ETHERNET_HEADER + ETHERNET_MTU
    return np.where(settings.largest_sizes <= _JUMBO_FRAME, _JUMBO_FRAME, _ETHERNET_HEADER + ETHERNET_MTU)


def _receiver(address: ipaddress.IPv4Address) -> bytes:
    """A group's MAC address holds the low 23 bits of its IP address (RFC 1112)."""
    if address.is_multicast:
        return (0x01005E000000 | int(address) & 0x7FFFFF).to_bytes(6)
    return b"\xff" * 6 if int(address) == 2**32 - 1 else _LOCAL_RECEIVER


def _records(times: np.ndarray, sizes: np.ndarray, ports: np.ndarray, settings: Settings) -> np.ndarray:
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
    records = np.zeros(len(sizes), _RECORD)
    records["seconds"], records["nanoseconds"] = np.divmod(times, 10**9)
    records["captured"] = records["length"] = sizes
    records["ethernet"], records["ip"], records["udp"] = _receiver(settings.address) + _LOCAL_SENDER_AND_IPV4, ip, udp
    return records
