"""Traces checked for a fit or an assessment."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from jtraffic.errors import require
from jtraffic.messages import counted, for_caller, warn
from jtraffic.trace import OTHER, Trace

MIN_EVENTS = 32
MAX_CHANNELS = 16


def checked_recordings(trace: Trace | Sequence[Trace], *, is_wide: bool = False) -> tuple[Trace, ...]:
    """`is_wide` allows any number of channels."""
    recordings = tuple(trace) if isinstance(trace, list | tuple) else (trace,)
    whole = recordings and all(isinstance(recording, Trace) for recording in recordings)
    require(whole, "expected a trace or a list of them; jt.read_trace makes one from a file, an array or a frame")
    recordings = tuple(piece for recording in recordings for piece in _long_pieces(recording))
    first = recordings[0]
    for recording in recordings:
        alike = recording.channels == first.channels and set(recording.labels) == set(first.labels)
        channels, events = f"{first.channels} and {recording.channels}", len(recording)
        require(alike, f"recordings must share channels, text or not, but have {channels}")
        require(events >= MIN_EVENTS, f"a trace of {events} events is too short: a fit needs {MIN_EVENTS}")
        for name, largest in zip(recording.channels, abs(recording.values).max(axis=0), strict=True):
            require(largest < 1e18, f"the channel {name} has values of 1e18 or more: give them in a larger unit")
    if not is_wide:
        check_width(first)
    if all(recording.labels == first.labels for recording in recordings):
        return recordings
    labels = {name: tuple(sorted({x for part in recordings for x in part.labels[name]})) for name in first.labels}
    return tuple(relabelled(recording, labels) for recording in recordings)


def check_width(trace: Trace) -> None:
    advice = f"the trace has {len(trace.channels)} channels and a fit takes {MAX_CHANNELS}: choose some with --columns"
    require(len(trace.channels) <= MAX_CHANNELS, for_caller(advice))


def one_recording(trace: Trace) -> Trace:
    require(not isinstance(trace, list | tuple), "expected one trace here, not a list of them")
    return checked_recordings(replace(trace, breaks=()) if isinstance(trace, Trace) else trace)[0]


def _long_pieces(trace: Trace) -> list[Trace]:
    """A stray stamp leaves a piece that is too short to fit. If all are, the longest gets the usual error."""
    pieces = [piece for piece in trace.pieces if len(piece) >= MIN_EVENTS] or [max(trace.pieces, key=len)]
    if lost := len(trace) - sum(map(len, pieces)):
        warn(f"the fit leaves out {counted(lost, 'event')} in pieces of fewer than {MIN_EVENTS}")
    return pieces


def relabelled(trace: Trace, labels: Mapping[str, tuple[str, ...]]) -> Trace:
    """The trace with these labels for some text channels. One that they lack becomes `OTHER`."""
    values = trace.values.copy()
    for channel, names in labels.items():
        codes = np.array([names.index(name if name in names else OTHER) for name in trace.labels[channel]])
        values[:, trace.channels.index(channel)] = codes[trace[channel].astype(int)]
    return replace(trace, values=values, labels={**trace.labels, **labels})
