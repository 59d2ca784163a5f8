"""What is special to sessions that are flows: their traits, and how TCP opens and closes."""

from typing import NamedTuple

import numpy as np

TCP, UDP = 6, 17
SMALL_PACKET = 100  # bytes on the wire; acknowledgements are smaller, and often go the other way from the data
_CONTROL_PACKET = 66  # Ethernet, IP, and TCP with time stamps
# The stages of a packet. `EARLY_DATA` is the third packet of a flow of a retired model, and `ACK` carries no data.
SYN, SYN_ACK, EARLY_DATA, DATA, ACK, FIN, RESET = range(7)


class Flow(NamedTuple):
    """A flow's traits.

    Attributes:
        protocol: Its number in IP.
        two_way: 1 if the server answers.
        port: The service's.
        small_replies: The percentage of its small packets that the server sends.
        large_replies: The same of its other packets.
        client: The number of a host.
        server: The number of a host.
        sent: In a fit by groups, the source of the client's packets.
        answered: The source of the server's packets.
    """

    protocol: np.ndarray
    two_way: np.ndarray
    port: np.ndarray
    small_replies: np.ndarray
    large_replies: np.ndarray
    client: np.ndarray
    server: np.ndarray
    sent: np.ndarray
    answered: np.ndarray


def etiquette(flow: Flow, steps: np.ndarray, left: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The stage of a packet with so many before it and after it, and 1 if the server must send it, 0 if the client.

    Where either may, the second is -1. A flow that is too short for a handshake and a close ends with a reset.
    """
    tcp, both, whole = flow.protocol == TCP, flow.two_way > 0, steps + left >= 5
    cases = [
        (~tcp & (steps < 2), DATA, steps),
        (~tcp, DATA, -1),
        (steps == 0, SYN, 0),
        (~both, np.where(left == 0, RESET, DATA), 0),
        ((left == 0) & ~whole, RESET, steps == 1),
        (steps == 1, SYN_ACK, 1),
        ((steps == 2) | (left == 0), ACK, 0),
        (whole & (left < 3), FIN, left == 1),
    ]
    conditions, stages, senders = zip(*cases, strict=True)
    return np.select(conditions, stages, DATA), np.select(conditions, senders, -1) * both


def is_prompt(stages: np.ndarray, left: np.ndarray) -> np.ndarray:
    """Whether a packet answers the one before at once, whatever else the link is doing."""
    return np.isin(stages, (SYN_ACK, ACK, RESET)) | ((stages == FIN) & (left == 1))


def small_controls(sizes: np.ndarray, stages: np.ndarray, displaced: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sizes with a small one for each packet that opens or closes a flow, and those that are still `displaced`.

    A large size passes to the next small packet of data, so the link gets the same bytes at about the same time.
    """
    is_small, is_data = sizes < SMALL_PACKET, stages == DATA
    givers, takers = np.flatnonzero(~is_small & ~is_data), np.flatnonzero(is_small & is_data)
    earliest = np.append(np.zeros(len(displaced), np.int64), np.searchsorted(takers, givers))
    displaced, turns = np.append(displaced, sizes[givers]), np.arange(len(earliest))
    places = np.maximum.accumulate(earliest - turns) + turns
    sizes, placed = np.where(is_small | is_data, sizes, _CONTROL_PACKET), np.count_nonzero(places < len(takers))
    sizes[takers[places[:placed]]] = displaced[:placed]
    return sizes, displaced[placed:]
