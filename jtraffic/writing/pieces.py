"""Cut a request for streams into pieces that fit in memory, in the order of a file: stream after stream."""

import dataclasses
import functools
import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Array, Float, Int, Key

from jtraffic import limits
from jtraffic.engine import small
from jtraffic.engine.generate import generate
from jtraffic.engine.request import key_words
from jtraffic.engine.room import in_batches
from jtraffic.engine.stream import stream
from jtraffic.errors import InputError
from jtraffic.messages import report_progress, warn
from jtraffic.models.base import Model
from jtraffic.models.entities.source import KeySource, KeyStream
from jtraffic.models.wrappers.base import Annotation, unwrap
from jtraffic.models.wrappers.scheduled import Marked
from jtraffic.models.wrappers.structure import scheduled_duration
from jtraffic.naming import tokens
from jtraffic.slots.instant import from_instant
from jtraffic.writing.anchors import Anchors, Rows
from jtraffic.writing.names import Names

PIECE_SAMPLES = 2**22
_PIECE_STREAMS = 2**15  # each has a state, however short it is
_PILOT_STREAMS = 256
_CHECKED_EVENTS = 4096
_TOO_LONG = f"a stream lasts over {limits.OUTPUT_SECONDS:,} s, which is the limit; ask for fewer events"
_ROUNDING = 2**-22  # of a float32 gap that has been scaled


@dataclass(frozen=True)
class Request:
    """Streams `first` to `first + streams - 1`, each of `length` events or of `duration` seconds.

    `changes` counts the events that could not be written as they were, by what was done to them. `keys` is there if the
    model has any, and `names` if its objects are to have a trace's.
    """

    model: Model
    key: Key[Array, ""]
    streams: int
    first: int
    length: int | None
    duration: float | None
    max_tokens: int | None = None
    changes: Counter[str] = field(default_factory=Counter)
    keys: KeySource | None = None
    names: Names | None = None

    @functools.cached_property
    def scheduled(self) -> bool:
        return scheduled_duration(self.model) is not None

    @functools.cached_property
    def anchored_rows(self) -> Rows | None:
        """The rows of the model's schedule, if its times need them."""
        if (whole := scheduled_duration(self.model)) is None:
            return None
        return Rows.needing_anchors(self.model, self.duration or max(whole, self.expected_length * self.mean_gap))

    @functools.cached_property
    def drawn_model(self) -> Model:
        """Annotations change no value, and without them the program that a fit or a verdict compiled serves again."""
        if self.anchored_rows is not None:
            return Marked(self.model)
        bare = unwrap(self.model, Annotation)
        return bare if self.duration is None else from_instant(bare)

    @functools.cached_property
    def mean_gap(self) -> float:
        return float(np.asarray(self.model.mean())[self.model.channels.index("gap")])

    @functools.cached_property
    def expected_length(self) -> float:
        if self.duration is None:
            return float(self.length or 0)
        if not 0 < (gap := self.mean_gap) < math.inf:
            raise InputError(f"the model's mean gap is {gap:g} s, so a duration gives no length; use --length")
        return self.duration / gap


@dataclass(frozen=True)
class Piece:
    """Several whole streams from `first` on, or a part of one. Only the first `counts[s]` events of a row count.

    `times` are nanoseconds since each stream began. `keys` holds, by role, those of the events that count, one stream
    after the other.
    """

    first: int
    values: Float[np.ndarray, "streams length channels"]
    times: Int[np.ndarray, "streams length"] | None
    counts: Int[np.ndarray, " streams"]
    keys: Mapping[str, np.ndarray] = field(default_factory=dict)

    def rows(self, start: int, stop: int) -> "Piece":
        times = None if self.times is None else self.times[start:stop]
        return Piece(self.first + start, self.values[start:stop], times, self.counts[start:stop])


class _Clock:
    """Adds up gaps. Whole nanoseconds are carried as an integer, so precision does not fall as a stream goes on."""

    def __init__(self, request: Request) -> None:
        self._channel = request.model.channels.index("gap")
        self._end = None if request.duration is None else round(request.duration * 1e9)
        # Rounding must not push the last of some even slots past the end. A schedule keeps clear of its own.
        even = request.duration is not None and not request.scheduled
        self._grace = round((self._end or 0) * min(_ROUNDING, 0.5 / request.expected_length)) if even else 0
        self._whole, self._fraction = 0, 0.0
        self._anchors = request.anchored_rows and Anchors(request.anchored_rows, self._channel)

    def stamp(self, first: int, values: np.ndarray) -> Piece:
        gaps = values[:, :, self._channel]
        if not (fine := gaps >= 0).all():
            raise InputError(
                f"the model gave a gap of {gaps[~fine][0]:g} s, so its events have no times; write .npz with --length, "
                "or give the gap a marginal that is never negative"
            )
        ticks, beyond = np.multiply(gaps, 1e9, dtype=np.float64), np.False_
        if self._whole + ticks.sum(axis=1).max() > limits.OUTPUT_SECONDS * 1e9:
            if self._end is None:
                raise InputError(_TOO_LONG)
            beyond = self._whole + np.cumsum(ticks, axis=1) > limits.OUTPUT_SECONDS * 1e9
            ticks[beyond] = 0
        times = self._added(ticks)
        if self._anchors:
            values, times = self._anchors.correct(values, times)
        if (times[:, 1:] < times[:, :-1]).any():
            times = np.maximum.accumulate(times, axis=1)
        if self._end is None:
            return Piece(first, values, times, np.full(len(values), values.shape[1]))
        return Piece(first, values, np.minimum(times, self._end), ((times <= self._end + self._grace) & ~beyond).sum(1))

    def _added(self, ticks: np.ndarray) -> np.ndarray:
        """The running sums, to the nanosecond. It overwrites `ticks`, since fresh arrays would cost more than the sums.

        Whole nanoseconds add up exactly, and what is left of each gap is too small to lose anything in a float.
        """
        times = np.rint(ticks, out=np.empty(ticks.shape, np.int64), casting="unsafe")
        ticks -= times
        times[:, 0] += self._whole
        np.cumsum(times, axis=1, out=times)
        np.cumsum(ticks, axis=1, out=ticks)
        ticks += self._fraction
        last = float(ticks[0, -1])
        np.add(times, np.rint(ticks, out=ticks), out=times, dtype=np.int64, casting="unsafe")
        self._whole, self._fraction = int(times[0, -1]), last - round(last)
        return times


def pieces(request: Request, *, timed: bool) -> Iterator[Piece]:
    """Every stream is in at least one piece. `timed` asks for times, where the model has gaps."""
    timed = timed and "gap" in request.model.channels
    length = request.length or 0  # a short stream reaches the limit soon enough, and one near it may stay within
    if timed and length > PIECE_SAMPLES and length * request.mean_gap > 2 * limits.OUTPUT_SECONDS:
        raise InputError(_TOO_LONG)
    empty, latest, events = 0, None, 0
    drawn = _drawn(request, timed)
    for piece in drawn if request.keys is None else _with_keys(drawn, request.keys):
        if latest is None:
            _check_numbers(piece, request.model)
        empty += int((piece.counts[int(piece.first == latest) :] == 0).sum())  # a stream's later pieces do not count
        latest = piece.first + len(piece.counts) - 1
        yield piece if request.max_tokens is None else _within_window(piece, request, request.max_tokens)
        events += int(piece.counts.sum())
        report_progress("writing", _share_done(request, piece, events))
    if empty:
        which = "the stream has" if request.streams == 1 else f"{empty:,} of the {request.streams:,} streams have"
        warn(
            f"{which} no events in {request.duration:g} s, where the model has {request.expected_length:.3g} on "
            "average; give a longer --duration, or a number of events as --length"
        )


def _share_done(request: Request, piece: Piece, events: int) -> float:
    """Once this piece is written, which brings the count to so many events."""
    if request.duration is None or piece.times is None:
        return events / (request.streams * request.expected_length)
    whole = piece.first + len(piece.counts) - 1 - request.first
    return (whole + float(piece.times[-1, -1]) / 1e9 / request.duration) / request.streams


def _check_numbers(piece: Piece, model: Model) -> None:
    """A model whose arithmetic overflows shows it at once, so a look at the first events is enough."""
    if not (finite := np.isfinite(piece.values[0, :_CHECKED_EVENTS]).all(axis=0)).all():
        raise InputError(
            f"the model gives NaN or infinity in the channel {model.channels[finite.argmin()]}, so one of its "
            "parameters is out of range; undo any edit to it, or fit it again"
        )


def _with_keys(drawn: Iterator[Piece], source: KeySource) -> Iterator[Piece]:
    """The keys of each piece are made on another thread, while the piece before it is written."""
    channels, keys = source.model.channels, None

    def keyed(piece: Piece) -> Piece:
        nonlocal keys
        rows = []
        for row, length in enumerate(piece.counts.tolist()):
            if keys is None or keys.stream != piece.first + row:
                keys = KeyStream(source, piece.first + row)
            rows.append(keys.add(dict(zip(channels, piece.values[row, :length].T, strict=True))))
        values = piece.values.copy() if "size" in rows[0] else piece.values
        for row, found in enumerate(rows if "size" in rows[0] else ()):
            values[row, : piece.counts[row], channels.index("size")] = found.pop("size")
        joined = rows[0] if len(rows) == 1 else {role: np.concatenate([x[role] for x in rows]) for role in rows[0]}
        return dataclasses.replace(piece, values=values, keys=joined)

    with ThreadPoolExecutor(1, "jtraffic-keys") as worker:
        coming: list[Future[Piece]] = []
        for piece in drawn:
            coming.append(worker.submit(keyed, piece))
            if len(coming) > 1:
                yield coming.pop(0).result()
        yield from (last.result() for last in coming)


def _within_window(piece: Piece, request: Request, window: int) -> Piece:
    """The input is cut first, but keeps half of the window if it needs that."""
    channels = request.model.channels
    columns = [channels.index(name) for name in tokens.token_channels(channels, request.model.labels, "--max-tokens")]
    prompts, answers = (np.maximum(np.rint(piece.values[..., column]), 1) for column in columns)
    over = (prompts + answers > window) | (piece.values[..., columns].sum(axis=-1) > window)
    answers = np.minimum(answers, np.maximum(window - prompts, window // 2))
    values = piece.values.copy()
    for column, cut in zip(columns, (np.minimum(prompts, window - answers), answers), strict=True):
        values[..., column] = np.where(over, cut, values[..., column])
    counted = np.arange(values.shape[1]) < piece.counts[:, None]
    request.changes[f"over {window:,} tokens: cut to fit (--max-tokens)"] += int((over & counted).sum())
    return dataclasses.replace(piece, values=values)


def _drawn(request: Request, timed: bool) -> Iterator[Piece]:
    model, end = request.drawn_model, request.first + request.streams
    timed = timed or request.duration is not None or request.anchored_rows is not None
    length = request.length or math.ceil(1.25 * request.expected_length) + 64
    room = max(1, PIECE_SAMPLES // len(model.channels))
    if request.length is None and not model.endless:
        length = _ample_length(request, length, room)
    is_small = small.suits(model, request.streams, length)
    draw = small.generate if is_small else generate
    if length > room:
        for number in range(request.first, end):
            yield from _one_stream(request, number, length, room, timed, is_small)
        return
    draw_some = functools.partial(draw, model, request.key, length=length)
    for start, values in in_batches(draw_some, request.first, request.streams, min(room // length, _PIECE_STREAMS)):
        piece = _Clock(request).stamp(start, values) if timed else _untimed(start, values)
        # With a duration, a stream that used up all its events may have more to come.
        unfinished = np.flatnonzero(piece.counts == length).tolist() if request.length is None else []
        for previous, row in zip([-1, *unfinished], [*unfinished, len(values)], strict=True):
            if row > previous + 1:
                yield piece.rows(previous + 1, row)
            if row < len(values):
                longer = 2 * length if model.endless else length
                yield from _one_stream(request, start + row, longer, room, timed, is_small)


def _untimed(first: int, values: np.ndarray) -> Piece:
    return Piece(first, values, None, np.full(len(values), values.shape[1]))


def _ample_length(request: Request, length: int, room: int) -> int:
    """For a model whose streams depend on their length: one in which all of some trial streams fill the duration.

    Choosing it by the streams that are written would pass over the busy ones.
    """
    column, key = request.model.channels.index("gap"), jax.random.key(0)
    while True:
        batch = min(max(room // length, 1), _PILOT_STREAMS)
        gaps = np.asarray(generate(request.model, key, streams=batch, length=length))[:, :, column]
        if not (abs(gaps).sum(axis=1, dtype=np.float64) <= request.duration).any():
            return length
        length *= 2


def _one_stream(request: Request, number: int, length: int, room: int, timed: bool, is_small: bool) -> Iterator[Piece]:
    """A rare stream that is made in one piece, and still falls short of its duration, goes on with a fresh piece."""
    clock, block = _Clock(request) if timed else None, min(length, max(1, room // 4))
    whole = None if request.length is None and request.model.endless else length
    for part in range(1) if request.length is not None else itertools.count():
        key = np.asarray(key_words(request.key)) ^ np.uint32(part * 0x9E3779B9 % 2**32)
        blocks = small.stream if is_small else functools.partial(stream, streams=1, block=block)
        for values in blocks(request.drawn_model, key, first=number, length=whole):
            piece = clock.stamp(number, np.asarray(values)) if clock else _untimed(number, np.asarray(values))
            yield piece
            if piece.counts[0] < piece.values.shape[1]:
                return
