"""The headers of packets that belong to flows: two addresses and ports for each, and TCP's numbers."""

import ipaddress
from typing import Any, NamedTuple

import numpy as np

from jtraffic.models.entities.rows import NO_KEY, running_totals, scrambled
from jtraffic.models.entities.source import STREAM_BITS
from jtraffic.models.entities.users.flows import ACK, DATA, FIN, RESET, SYN, SYN_ACK, TCP, UDP
from jtraffic.writing.events import Events

TEST_NETWORK, TEST_NETWORK_ADDRESSES = int(ipaddress.IPv4Address("198.18.0.0")), 2**17  # for benchmarks: RFC 2544
HEADER_WORDS = 27  # of 16 bits: Ethernet, IPv4 and TCP
_ETHERNET, _IP, _TCP_HEADER, _UDP_HEADER = 14, 20, 20, 8
_HOSTS, _FIRST_CLIENT_PORT, _CLIENT_PORTS = 65_521, 49_152, 16_381  # primes, so that the pairs do not soon repeat
_SERVERS, _STREAM_HOSTS, _SERVICE_PORTS, _MANY_PORTS = 251, 4099, 1024, 64_499
_EXPERIMENTAL, _DISCARD = 253, 9  # the protocol of flows that are neither TCP nor UDP, and a port for those with none
_FIN, _SYN, _RST, _ACK = 0x01, 0x02, 0x04, 0x10


class Headers(NamedTuple):
    """For each packet, its first `HEADER_WORDS`, of which `lengths` bytes are headers."""

    words: np.ndarray
    lengths: np.ndarray


class Conversations:
    """The flows of one stream. Their hosts are in 198.18.0.0/15."""

    def __init__(self, slots: int) -> None:
        self._sent = np.zeros((2, slots + 1), np.int64)  # by the clients and the servers of each slot's flows so far
        self._last_row: tuple[Events, int] | None = None

    def headers(self, events: Events, rows: np.ndarray, sizes: np.ndarray) -> Headers:
        """For packets of these sizes on the wire, made from these events. A large event may have made several."""
        flow, protocol, port, reply, stage, slot = (
            events.keys[role][rows].astype(np.int64)
            for role in ("session", "protocol", "port", "reply", "stage", "flow_slot")
        )
        # In a mix, a source without flows is one stream of datagrams.
        plain = protocol == NO_KEY
        flow = np.where(plain, 2**STREAM_BITS - 1 - events.sources[rows], flow)
        protocol = np.where(plain, UDP, protocol)
        tcp, udp, reply = protocol == TCP, protocol == UDP, reply > 0
        stage = np.where(self._continues(events, rows) | plain, DATA, stage)
        lengths = _ETHERNET + _IP + np.where(tcp, _TCP_HEADER, _UDP_HEADER * udp)
        syn = tcp & ((stage == SYN) | ((stage == SYN_ACK) & reply))
        payloads = np.where(syn | (stage >= ACK), 0, sizes - lengths)  # the rest of such a frame is padding

        number = scrambled(np.array([events.stream]))[0] % 2**STREAM_BITS + flow % 2**STREAM_BITS
        client: Any = 1 + number % _HOSTS, _FIRST_CLIENT_PORT + number % _CLIENT_PORTS
        server = 2**16 + 1 + number % _SERVERS, np.where(port > 0, port, _DISCARD)
        window: Any = 0xFFFF
        if "client" in events.keys:  # the flows have their hosts, and so need more ports to tell them apart
            hosts = [events.keys[role][rows] for role in ("client", "server")]
            known, first = hosts[0] != NO_KEY, events.stream * _STREAM_HOSTS
            addresses = [1 + (first + own) % (TEST_NETWORK_ADDRESSES - 3) for own in hosts]
            client = np.where(known, [addresses[0], _SERVICE_PORTS + number % _MANY_PORTS], client)
            # With a constant window, two acknowledgements in a row would look like a report of a loss.
            window = 0xFFFF - known * (scrambled(events.times[rows]) % 4096)
            server = np.where(known, addresses[1], server[0]), server[1]
        client, server = ((TEST_NETWORK + host, own) for host, own in (client, server))
        source, source_port = np.where(reply, server, client)
        target, target_port = np.where(reply, client, server)
        sent = [
            running_totals(slot + 1, (payloads + syn + (stage == FIN)) * (reply == side), self._sent[side])
            + scrambled(2 * flow + side)
            for side in (0, 1)
        ]
        sequence, acknowledged = np.where(reply, sent[::-1], sent) % 2**32
        acknowledged *= stage > 0
        flags = _SYN * syn + _ACK * (stage > 0) + _FIN * (stage == FIN) + _RST * (stage == RESET)

        segment, protocol = lengths - _ETHERNET - _IP + payloads, np.where(tcp | udp, protocol, _EXPERIMENTAL)
        addresses = [*np.divmod(source, 2**16), *np.divmod(target, 2**16)]
        ip: list[Any] = [0x4500, _IP + segment, 0, 0x4000, 0x4000 + protocol, 0, *addresses]  # do not fragment; 64 hops
        ip[5] = checksum(np.asarray(sum(ip)))
        common = sum(addresses) + protocol + segment + source_port + target_port
        of_tcp = [*np.divmod(sequence, 2**16), *np.divmod(acknowledged, 2**16), 0x5000 + flags, window]
        of_tcp += [checksum(common + sum(of_tcp)), 0]
        of_udp = [segment, (checksum(common + segment) - 1) % 0xFFFF + 1, 0, 0, 0, 0, 0, 0]  # 0 would mean no checksum
        transport = [source_port * (tcp | udp), target_port * (tcp | udp)]
        transport += [one * tcp + other * udp for one, other in zip(of_tcp, of_udp, strict=True)]
        ethernet = [0x0200, 0, 2 - reply, 0x0200, 0, 1 + reply, 0x0800]
        words = np.empty((len(rows), HEADER_WORDS), ">u2")
        for place, word in enumerate([*ethernet, *ip, *transport]):
            words[:, place] = word
        return Headers(words, lengths)

    def _continues(self, events: Events, rows: np.ndarray) -> np.ndarray:
        """Whether each packet is a later one of its event."""
        before = self._last_row[1] if self._last_row and self._last_row[0] is events else -1
        self._last_row = events, int(rows[-1])
        return np.diff(rows, prepend=before) == 0


def checksum(total: np.ndarray) -> np.ndarray:
    """The Internet checksum of words that add up to `total`."""
    for _ in range(2):
        total = (total & 0xFFFF) + (total >> 16)
    return total ^ 0xFFFF
