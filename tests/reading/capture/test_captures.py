import gzip
import ipaddress
import shutil
import struct
import subprocess
import warnings
from decimal import Decimal

import numpy as np
import pytest

import jtraffic as jt
from jtraffic.reading.capture import pcap
from jtraffic.reading.capture.pcap import NO_TIME


def ip_packet(src="10.0.0.1", dst="10.0.0.2", ports=(1000, 53), protocol=17):
    addresses = ipaddress.ip_address(src).packed + ipaddress.ip_address(dst).packed
    if ":" in src:  # with a hop-by-hop header before the ports
        return struct.pack(">IHBB", 6 << 28, 16, 0, 64) + addresses + struct.pack(">B7xHH4x", protocol, *ports)
    return struct.pack(">BBHIBBH", 0x45, 0, 28, 0, 64, protocol, 0) + addresses + struct.pack(">HH4x", *ports)


def ethernet(packet, vlan=False):
    return bytes(12) + b"\x81\x00\x00\x05" * vlan + (b"\x08\x00" if packet[0] == 0x45 else b"\x86\xdd") + packet


FRAME = ethernet(ip_packet())


def classic(records, order="<", magic=0xA1B2C3D4, link=1):
    """Records are (seconds, fraction, length on the wire, captured bytes)."""
    body = (struct.pack(order + "IIII", s, fraction, len(data), length) + data for s, fraction, length, data in records)
    return struct.pack(order + "IHHiIII", magic, 2, 4, 0, 0, 65535, link) + b"".join(body)


def block(kind, body):
    body += bytes(-len(body) % 4)
    return struct.pack("<II", kind, len(body) + 12) + body + struct.pack("<I", len(body) + 12)


SECTION = block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1))


def interface(resolution=None, link=1, snap=0, offset=None):
    options = b"" if resolution is None else struct.pack("<HHB3x", 9, 1, resolution)
    options += b"" if offset is None else struct.pack("<HHq", 14, 8, offset)
    return block(1, struct.pack("<HHI", link, 0, snap) + options)


def packet(number, ticks, length=100, data=FRAME):
    return block(6, struct.pack("<IIIII", number, ticks >> 32, ticks % 2**32, len(data), length) + data)


@pytest.mark.parametrize(
    "blocks",
    [
        [interface(6), interface(9), packet(0, 1_000_000), packet(1, 1_500_000_000)],
        [interface(0x80 | 10), packet(0, 1024), packet(0, 1536)],
        [interface(0x80 | 40), packet(0, 2**40), packet(0, 3 * 2**39)],
        [interface(), interface(3, offset=1), packet(0, 1_000_000), packet(1, 500)],
        [interface(), packet(0, 1_000_000), SECTION, interface(3), packet(0, 1_500)],
    ],
)
def test_each_interface_has_its_own_clock(read, blocks):
    assert read(SECTION + b"".join(blocks))["gap"].tolist() == [0.5]


def test_interfaces_may_differ_in_snap_length_and_link_type(read):
    content = SECTION + interface(snap=42) + interface(link=101, snap=28) + interface(link=147) + packet(0, 0)
    content += packet(0, 1, 1514) + packet(1, 2, 900, ip_packet()) + packet(2, 3, 77, b"x")
    assert read(content)["size"].tolist() == [1514, 900, 77]
    assert read(content, port=53)["size"].tolist() == [1514, 900]


@pytest.mark.parametrize("order", "<>")
def test_nanosecond_pcap_is_exact(read, order):
    content = classic([(1700000000, 100, 60, FRAME), (1700000000, 350, 1514, FRAME)], order, 0xA1B23C4D)
    assert read(content).values.tolist() == read(gzip.compress(content)).values.tolist() == [[250e-9, 1514]]


WHOLE = {
    "pcap": classic([(i, 0, 100 + i, FRAME) for i in range(4)]),
    "pcapng": SECTION + interface() + b"".join(packet(0, i * 10**6, 100 + i) for i in range(4)),
}


@pytest.mark.parametrize("kind", WHOLE)
@pytest.mark.parametrize("cut", [1, 30, 55])
def test_a_capture_cut_off_gives_its_whole_packets(read, kind, cut):
    with pytest.warns(UserWarning, match="cut off"):
        assert read(WHOLE[kind][:-cut]).values.tolist() == [[1, 101], [1, 102]]


@pytest.mark.parametrize("kind", ["pcap", "pcapng"])
def test_chunk_borders_change_nothing(read, monkeypatch, kind):
    for size in (1, 7, 64, 100):
        monkeypatch.setattr(pcap, "CHUNK_BYTES", size)
        assert read(WHOLE[kind])["size"].tolist() == [101, 102, 103]


def test_packets_without_a_timestamp_are_reported(read):
    simple = block(3, struct.pack("<I", len(FRAME)) + FRAME)
    with pytest.warns(UserWarning, match="1 of 5 packets carry no timestamp"):
        assert len(read(WHOLE["pcapng"] + simple)) == 3
    with pytest.raises(jt.InputError, match="2 of 2 packets carry no timestamp"):
        read(SECTION + interface() + simple * 2)
    assert read(SECTION + interface() + simple * 2, interval=1)["size"].tolist() == [42, 42]


@pytest.mark.parametrize(
    "content",
    [
        WHOLE["pcap"] + struct.pack("<IIII", 5, 0, 2**31, 2**31),
        WHOLE["pcap"] + bytes(64),
        WHOLE["pcapng"] + bytes(64),
        WHOLE["pcapng"] + packet(3, 0),
        WHOLE["pcapng"] + packet(0, 2**64 - 1),
        WHOLE["pcapng"] + block(6, struct.pack("<5I", 0, 0, 0, 999, 999)),
        WHOLE["pcapng"] + interface(99),
        WHOLE["pcapng"][:-1] + b"\x01",
    ],
)
def test_damage_is_refused(read, content):
    with pytest.raises(jt.InputError, match="damaged"):
        read(content)


FLOWS = [
    (101, FRAME),
    (102, ethernet(ip_packet("10.0.0.2", "10.0.0.1", (53, 1000)), vlan=True)),
    (103, ethernet(ip_packet("10.0.1.9", "10.0.0.2", (2000, 443), 6))),
    (104, ethernet(ip_packet("2001:db8::1", "fe80::2", (3000, 443), 6))),
    (105, bytes(12) + b"\x08\x06" + ip_packet()),
]
MIXED = classic([(10 * turn + i, 0, *flow) for turn in range(3) for i, flow in enumerate(FLOWS)])


@pytest.mark.parametrize(
    ("options", "sizes"),
    [
        ({}, {101, 102, 103, 104, 105}),
        ({"src": "10.0.0.1"}, {101}),
        ({"dst": "10.0.0.2"}, {101, 103}),
        ({"dst": "10.0.0.2:443"}, {103}),
        ({"src": ":53"}, {102}),
        ({"src": "10.0.0.0/24"}, {101, 102}),
        ({"host": "10.0.0.1"}, {101, 102}),
        ({"host": "fe80::2"}, {104}),
        ({"src": "[2001:db8::/32]:3000"}, {104}),
        ({"port": 443}, {103, 104}),
        ({"protocol": "UDP"}, {101, 102}),
        ({"protocol": 6, "host": "10.0.0.2"}, {103}),
    ],
)
def test_selection(read, options, sizes):
    assert set(read(MIXED, **options)["size"]) == sizes


@pytest.mark.parametrize(
    ("link", "prefix"), [(0, b"\2\0\0\0"), (113, bytes(14) + b"\x08\0"), (276, b"\x08" + bytes(19))]
)
def test_other_link_layers(read, link, prefix):
    assert len(read(classic([(i, 0, 99, prefix + ip_packet()) for i in range(3)], link=link), dst="10.0.0.2:53")) == 2


def test_the_largest_flows_are_listed(read):
    assert [note.strip() for note in read(MIXED).notes[2:5]] == [
        "not IP: 3 packets, 315 bytes",
        "tcp [2001:db8::1]:3000 > [fe80::2]:443: 3 packets, 312 bytes",
        "tcp 10.0.1.9:2000 > 10.0.0.2:443: 3 packets, 309 bytes",
    ]
    with pytest.raises(jt.InputError, match=r"(?s)none of the 15 packets matches port=.*udp 10.0.0.1:1000"):
        read(MIXED, port=1)
    with pytest.raises(jt.InputError, match="no address"):
        read(MIXED, host="example.org")


@pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")
@pytest.mark.parametrize("order", ["le", "be"])
def test_the_pcapng_test_suite_agrees_with_tshark(traces, order):
    files = sorted(traces.parent.glob(f"pcapng/{order}-*.pcapng"))
    if not files:
        pytest.skip("the pcapng test files are absent (see docs/evidence/traces.md)")
    for path in files:
        # tshark also lists custom blocks, which are no packets and have no interface.
        command = [
            "tshark",
            "-n",
            "-r",
            path,
            "-Y",
            "frame.interface_id",
            "-Tfields",
            "-eframe.time_epoch",
            "-eframe.len",
        ]
        rows = [line.split("\t") for line in subprocess.check_output(command, text=True).splitlines()]
        expected = [(int(Decimal(time) * 10**9) if time else NO_TIME, int(length)) for time, length in rows]
        with path.open("rb") as file:
            batches = pcap.read_packets(file, "pcapng")
            found = [pair for batch in batches for pair in zip(batch.times, batch.lengths, strict=True)]
        assert found == expected, path.name
        stamped = sorted((pair for pair in expected if pair[0] != NO_TIME), key=lambda pair: pair[0])
        if len(stamped) > 1:
            with warnings.catch_warnings(action="ignore"):
                trace = jt.read_trace(path)
            times, sizes = np.array(stamped).T
            assert np.array_equal(trace.values.T, [np.diff(times) / 1e9, sizes[1:]]), path.name
