"""How events become packets: their sizes, and their splitting at the MTU."""

from collections.abc import Iterator

import numpy as np

from jtraffic.engine.sizes import ceil_div
from jtraffic.writing.events import Events
from jtraffic.writing.settings import Settings

IP_UDP_HEADERS = 28
ETHERNET_MTU = 1500
DEFAULT_PACKET_SIZE = 1000
_BATCH_BYTES = 2**25
_BATCH_PACKETS = 2**18


def source_ports(events: Events) -> np.ndarray:
    """Each stream is a flow, or in a mix each of its sources."""
    return 10_000 + (events.stream * events.source_count + events.sources) % 20_000


def sizes_of(events: Events, settings: Settings, default: int = DEFAULT_PACKET_SIZE) -> np.ndarray:
    if "size" in events.channels:
        return settings.whole(events.channels["size"], "size")
    if settings.packet_size is None:
        settings.changes[f"with no size in the model: given {default} bytes (--packet-size)"] += len(events.times)
    return np.full(len(events.times), settings.packet_size or default)


def padded_sizes(events: Events, settings: Settings, smallest: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the events that send anything, and their sizes. An empty slot sends nothing."""
    sizes = sizes_of(events, settings)
    rows = np.flatnonzero(sizes)
    settings.changes[f"below {smallest} bytes, the least in this format: padded"] += int((sizes[rows] < smallest).sum())
    return rows, np.maximum(sizes[rows], smallest)


def packets(
    events: Events, settings: Settings, smallest: int, largest: np.ndarray | int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The row of each packet's event, and its size, in batches. The packets of an event add up to its size.

    `largest` is one size, or one for each source.
    """
    rows, sizes = padded_sizes(events, settings, smallest)
    most = np.broadcast_to(largest, events.source_count)[events.sources[rows]]
    counts = ceil_div(sizes, most)
    for limit in np.unique(largest).tolist():
        split = int(((counts > 1) & (most == limit)).sum())
        settings.changes[f"over {limit:,} bytes: split into packets (--mtu)"] += split
    last = sizes - (counts - 1) * most
    borrowed = np.maximum(smallest - last, 0)  # a last packet too small for its headers takes from the one before
    for event, after in expand(counts, min(_BATCH_PACKETS, _BATCH_BYTES // int(np.max(largest)))):
        lengths = np.where(after == 0, last[event] + borrowed[event], most[event] - (after == 1) * borrowed[event])
        yield rows[event], lengths


def expand(counts: np.ndarray, batch: int = _BATCH_PACKETS) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """`np.repeat(range(n), counts)` in batches of bounded size, with how many of the same index are still to come."""
    ends = np.cumsum(counts)
    total = int(ends[-1]) if len(ends) else 0
    for start in range(0, total, batch):
        numbers = np.arange(start, min(start + batch, total))
        index = np.searchsorted(ends, numbers, side="right")
        yield index, ends[index] - 1 - numbers
