"""One stream as an I/O log of version 3, which fio replays with its times."""

import re
import shlex
from collections.abc import Iterable
from typing import IO

import numpy as np
import polars as pl

from jtraffic.engine.sizes import ceil_div
from jtraffic.models.entities.rows import NO_KEY
from jtraffic.writing.events import Events, Settings, write_lines
from jtraffic.writing.formats.packets import sizes_of

_FILE = "jtraffic.scratch"  # fio's --replay_redirect names another
_FILE_BYTES, _PAGE = 2**30, 4096
_SECTOR = 512  # direct I/O takes only multiples of it
_DEPTH, _JOBS = 128, 16
# The single letters, with their flags, are those of blkparse.
_ACTIONS = {"read": "reads?|r[asm]*", "write": "writes?|f?w[fsm]*", "trim": "trims?|discard|unmap|t|d[es]*"}


def write(file: IO[bytes], batches: Iterable[Events], settings: Settings) -> None:
    """Times are in microseconds. Offsets are the model's addresses, or else random whole pages of the first GiB."""
    file.write(f"fio version 3 iolog\n0 {_FILE} add\n0 {_FILE} open\n".encode())
    last, random, written = 0, None, 0
    for events in batches:
        random = random or settings.random(events.stream, 0)
        sizes = sizes_of(events, settings, _PAGE)
        pages = random.random(len(sizes)) * (np.maximum(_FILE_BYTES - sizes, 0) // _PAGE)
        if not len(rows := np.flatnonzero(sizes)):
            continue
        stamps, offsets = settings.ticks(events.times[rows], 1_000), pages[rows].astype(np.int64) * _PAGE
        if "offset" in events.keys:
            offsets = np.where(events.keys["offset"][rows] == NO_KEY, offsets, events.keys["offset"][rows])
            settings.totals.update(misplaced=int(np.count_nonzero(offsets % _SECTOR)))
            settings.largest = max(settings.largest, int((offsets + sizes[rows]).max()) + _SECTOR)
        names, actions = pl.repeat(_FILE, len(rows), eager=True), _actions(events)[rows]
        write_lines(file, stamps=stamps, names=names, actions=actions, offsets=offsets, sizes=sizes[rows])
        trims = int((actions == "trim").sum())
        written += len(rows) - trims
        settings.totals.update(trims=trims, unaligned=int(np.count_nonzero(sizes % _SECTOR)))
        last, settings.largest = int(stamps[-1]), max(settings.largest, int(sizes.max()))
    file.write(f"{last} {_FILE} close\n".encode())
    settings.totals.setdefault("first stream's reads and writes", written)


def replay(path: str, settings: Settings) -> list[str]:
    """Two commands, because no single run of fio both keeps the times of a burst and reports true latencies.

    A job with a deep queue collects completions only when its queue is full, and counts that wait as latency. Jobs
    that each wait for their own I/O measure it truly, but their clocks drift apart. Both commands write the scratch
    file first, since a read of an unwritten extent never reaches the device.
    """
    mebibytes = ceil_div(max(_FILE_BYTES, settings.largest), 2**20)
    fill = f"fio --name=fill --filename={_FILE} --size={mebibytes}m --rw=write --bs=1m --direct=1 --refill_buffers"
    fill += " --end_fsync=1 --output=/dev/null"
    edits, remarks = "", ""
    if settings.totals["trims"]:  # fio's own --replay_skip would drop the time before each trim too
        edits += '$3 == "trim" {next} '
        remarks += "; without the trims, which need a block device"
    if settings.totals["unaligned"]:
        edits += f"NF == 5 {{$5 += ({_SECTOR} - $5 % {_SECTOR}) % {_SECTOR}}} "
        remarks += f"; sizes rounded up to {_SECTOR} bytes for direct I/O"
    if settings.totals["misplaced"]:
        edits += f'NF == 5 {{$4 = sprintf("%.0f", $4 - $4 % {_SECTOR})}} '
        remarks += f"; offsets rounded down to {_SECTOR} bytes"
    source, play = shlex.quote(path), "fio --name=replay --direct=1"
    # fio takes a colon for the end of a file's name.
    copied = bool(edits) or ":" in path
    copy, log = (f"awk '{edits}1' < {source} > {_FILE}.log && ", f"{_FILE}.log") if copied else ("", source)
    jobs = max(min(_JOBS, settings.totals["first stream's reads and writes"]), 1)
    # fio does not wait before the line that follows a stamp of 0.
    deal = f'{edits}$3 == "open" {{$1 = 1}} NF < 5 {{for (j = 0; j < {jobs}; j++) print > (f j); next}} '
    deal += f"{{print > (f (n++ % {jobs}))}}"
    return [
        f"{fill} && {copy}{play} --ioengine=libaio --iodepth={_DEPTH} --disable_lat=1 --disable_clat=1 "
        f"--read_iolog={log}  # loads the device at the file's times, and reports no latency{remarks}",
        f"{fill} && awk -v f={_FILE}. '{deal}' < {source} && {play} --numjobs={jobs} --group_reporting "
        f"--read_iolog=$(seq -s: -f {_FILE}.%g 0 {jobs - 1})  # measures latency, {jobs} I/Os at a time{remarks}",
    ]


def _actions(events: Events) -> pl.Series:
    """From the text channel with the most labels such as read, W or Trim. Everything else is a read."""
    found = {channel: [_action(label) for label in labels] for channel, labels in events.labels.items()}
    channel = max(found, key=lambda channel: len(set(found[channel]) - {None}), default=None)
    if channel is None:
        return pl.repeat("read", len(events.times), eager=True)
    return events.column(channel, [action or "read" for action in found[channel]])


def _action(label: str) -> str | None:
    return next((action for action, pattern in _ACTIONS.items() if re.fullmatch(pattern, label.casefold())), None)
