"""Read pcap, and pcapng, whose sections have either byte order, and interfaces with their own clock and link type."""

import struct
from collections.abc import Generator, Iterator
from typing import IO, NamedTuple

import numpy as np

from jtraffic import limits
from jtraffic.errors import InputError, require
from jtraffic.messages import warn

NANOSECOND_MAGIC = 0xA1B23C4D
# For each magic number: the byte order, nanoseconds in a tick, and bytes in a record's header.
_PCAP_MAGICS = {
    struct.pack(order + "I", magic): (order, tick, header)
    for order in "<>"
    for magic, tick, header in [(0xA1B2C3D4, 1_000, 16), (NANOSECOND_MAGIC, 1, 16), (0xA1B2CD34, 1_000, 24)]
}
CHUNK_BYTES = 2**23
NO_TIME = -1
_PCAPNG_MAGIC = b"\x0a\x0d\x0d\x0a"
_SECTION, _INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 0x0A0D0D0A, 1, 2, 3, 6
_BYTE_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_END_OF_OPTIONS, _RESOLUTION, _OFFSET = 0, 9, 14
_LAST_SECOND = 2**63 // 10**9 - 1


class Packets(NamedTuple):
    """Packet `i` is `data[starts[i]:][:captured[i]]`. Times are nanoseconds since 1970, or `NO_TIME`."""

    data: np.ndarray
    starts: np.ndarray
    captured: np.ndarray
    lengths: np.ndarray
    link_types: np.ndarray
    times: np.ndarray


class _Interface(NamedTuple):
    link_type: int
    snap_length: int
    ticks_per_second: int
    offset_seconds: int


def kind_of_capture(head: bytes) -> str | None:
    return "pcap" if head[:4] in _PCAP_MAGICS else "pcapng" if head[:4] == _PCAPNG_MAGIC else None


def read_packets(stream: IO[bytes], kind: str) -> Iterator[Packets]:
    """In batches. Each reader returns the bytes that are left over."""
    if left := (yield from (_read_pcap if kind == "pcap" else _read_pcapng)(stream)):
        warn(f"the capture is cut off: its last {len(left):,} bytes are no whole packet and are left out")


def gather(data: np.ndarray, offsets: np.ndarray, dtype: str) -> np.ndarray:
    """The integer of type `dtype` at each byte offset. An offset past the end gives some value; callers mask it."""
    size = np.dtype(dtype).itemsize
    at_every_byte = np.ndarray((len(data) - size + 1,), dtype, data, strides=(1,))
    return at_every_byte[np.minimum(offsets, len(at_every_byte) - 1)].astype(np.int64)


def _read_pcap(stream: IO[bytes]) -> Generator[Packets, None, bytes]:
    opening = stream.read(24)
    require(len(opening) == 24, "the capture is cut off inside its file header; copy or record it again")
    order, tick, header = _PCAP_MAGICS[opening[:4]]
    link_type = struct.unpack_from(order + "I", opening, 20)[0] & 0xFFFF
    captured_at = struct.Struct(order + "8xI").unpack_from
    rest, seen = b"", 0
    while more := stream.read(CHUNK_BYTES):
        chunk, offsets, at = rest + more, [], 0
        size = len(chunk)
        while at + header <= size and (end := at + header + captured_at(chunk, at)[0]) <= size:
            offsets.append(at)
            at = end
        rest = chunk[at:]
        if offsets:
            data, starts = np.frombuffer(chunk, np.uint8), np.array(offsets)
            seconds, ticks, captured, lengths = (gather(data, starts + i, order + "u4") for i in (0, 4, 8, 12))
            # Some writers round a fraction up to one whole second.
            if (wrong := (ticks * tick > 10**9) | (lengths == 0)).any():
                raise _bad_packet(seen + int(wrong.argmax()))
            seen += len(starts)
            times = seconds * 10**9 + ticks * tick
            yield Packets(data, starts + header, captured, lengths, np.full(len(starts), link_type), times)
        if len(rest) >= header and captured_at(rest)[0] > limits.CAPTURE_RECORD_BYTES:
            raise _bad_packet(seen)
    return rest


def _bad_packet(whole: int) -> InputError:
    advice = f"`editcap -r IN OUT 1-{whole}` keeps the packets before it"
    return InputError(f"the capture is damaged: packet {whole + 1:,} has an impossible length or time; {advice}")


def _read_pcapng(stream: IO[bytes]) -> Generator[Packets, None, bytes]:
    order, interfaces = "<", list[_Interface]()
    rest, position = b"", 0
    while more := stream.read(CHUNK_BYTES):
        chunk, offsets, at = rest + more, list[int](), 0
        size, header_at = len(chunk), struct.Struct(order + "II").unpack_from
        while at + 12 <= size:
            kind, length = header_at(chunk, at)
            if kind == _SECTION:
                if offsets:
                    yield _packets(chunk, offsets, order, interfaces, position)
                if (mark := chunk[at + 8 : at + 12]) not in _BYTE_ORDERS:
                    raise _bad_block(position + at, "a section without a byte-order mark")
                order, interfaces, offsets = _BYTE_ORDERS[mark], [], []
                header_at = struct.Struct(order + "II").unpack_from
                length = header_at(chunk, at)[1]
            if length < 12 or length & 3 or length > limits.CAPTURE_RECORD_BYTES:
                raise _bad_block(position + at, f"a block of {length:,} bytes")
            if at + length > size:
                break
            if kind in (_PACKET, _SIMPLE_PACKET, _OLD_PACKET):
                offsets.append(at)
            else:
                _read_other(kind, chunk[at : at + length], order, interfaces, position + at)
            at += length
        if offsets:
            yield _packets(chunk, offsets, order, interfaces, position)
        rest, position = chunk[at:], position + at
    return rest


def _bad_block(position: int, what: str) -> InputError:
    advice = f"`head -c {position}` keeps what comes before"
    return InputError(f"the capture is damaged: at byte {position:,} it has {what}; {advice}")


def _read_other(kind: int, block: bytes, order: str, interfaces: list[_Interface], position: int) -> None:
    if block[4:8] != block[-4:] or len(block) < {_SECTION: 28, _INTERFACE: 20}.get(kind, 12):
        raise _bad_block(position, "a block of the wrong length")
    if kind == _SECTION and (version := struct.unpack_from(order + "H", block, 12)[0]) != 1:
        advice = "convert it with editcap"
        raise InputError(f"the capture is pcapng version {version}, and only version 1 is known; {advice}")
    if kind != _INTERFACE:
        return
    if len(interfaces) == limits.CAPTURE_INTERFACES:
        raise _bad_block(position, f"more than {limits.CAPTURE_INTERFACES:,} interfaces")
    link_type, snap_length = struct.unpack_from(order + "H2xI", block, 8)
    ticks_per_second, offset, at = 10**6, 0, 16
    while at + 8 <= len(block):
        code, length = struct.unpack_from(order + "HH", block, at)
        if code == _END_OF_OPTIONS:
            break
        if at + 8 + length > len(block):
            raise _bad_block(position, "an option that runs past its block")
        if code == _RESOLUTION and length == 1:
            power = block[at + 4]
            ticks_per_second = 2 ** (power & 0x7F) if power & 0x80 else 10**power
        elif code == _OFFSET and length == 8:
            offset = struct.unpack_from(order + "q", block, at + 4)[0]
        at += 4 + length + -length % 4
    if ticks_per_second >= 2**64 or abs(offset) > _LAST_SECOND:
        raise _bad_block(position, "an interface with an impossible clock")
    interfaces.append(_Interface(link_type, snap_length, ticks_per_second, offset))


def _packets(chunk: bytes, offsets: list[int], order: str, interfaces: list[_Interface], position: int) -> Packets:
    data, blocks = np.frombuffer(chunk, np.uint8), np.array(offsets)

    def word(at: int | np.ndarray) -> np.ndarray:
        return gather(data, blocks + at, order + "u4")

    def refuse(wrong: np.ndarray, what: str) -> None:
        if wrong.any():
            raise _bad_block(position + int(blocks[wrong.argmax()]), what)

    kinds, block_lengths = word(0), word(4)
    simple = kinds == _SIMPLE_PACKET
    header = np.where(simple, 12, 28)
    room = block_lengths - header - 4
    refuse((room < 0) | (word(block_lengths - 4) != block_lengths), "a block of the wrong length")
    numbers = np.select([simple, kinds == _OLD_PACKET], [0, gather(data, blocks + 8, order + "u2")], word(8))
    refuse(numbers >= len(interfaces), "a packet of an interface that is not described")
    lengths = np.where(simple, word(8), word(24))
    captured = np.where(simple, np.minimum(lengths, interfaces[0].snap_length or lengths), word(20))
    refuse(captured > room, "a packet longer than its block")

    ticks = word(12).astype(np.uint64) << np.uint64(32) | word(16).astype(np.uint64)
    used, which = np.unique(numbers, return_inverse=True)
    rates = np.array([interfaces[number].ticks_per_second for number in used], np.uint64)[which]
    whole, part = np.divmod(ticks, rates)
    seconds = np.minimum(whole, 2**62).astype(np.int64) + np.array([interfaces[n].offset_seconds for n in used])[which]
    refuse(~simple & ((seconds < 0) | (seconds > _LAST_SECOND)), "a time outside the years 1970 to 2262")
    # The product in whole numbers is exact, but fits in 64 bits only for clocks up to about 10^10 ticks a second.
    fraction = np.where(rates <= 10**10, part * np.uint64(10**9) // rates, part / rates * 1e9).astype(np.int64)
    times = np.where(simple, NO_TIME, seconds * 10**9 + fraction)
    link_types = np.array([interfaces[number].link_type for number in used])[which]
    return Packets(data, blocks + header, captured, lengths, link_types, times)
