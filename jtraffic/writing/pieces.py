"""Cut a request for streams into pieces that fit in memory, in the order of a file: stream after stream."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np

from jtraffic import limits
from jtraffic.engine import small
from jtraffic.engine.generate import generate, in_batches
from jtraffic.engine.request import key_words
from jtraffic.engine.stream import stream
from jtraffic.errors import InputError
from jtraffic.messages import report_progress, warn
from jtraffic.models.base import Model
from jtraffic.models.entities.rows import joined
from jtraffic.models.entities.source import KeySource, KeyStream
from jtraffic.naming import tokens
from jtraffic.writing.request import TOO_LONG, Clock, Piece, Request

PIECE_SAMPLES = 2**22
_PIECE_STREAMS = 2**15  # each has a state, however short it is
_PILOT_STREAMS = 256
_CHECKED_EVENTS, _RETIMED_EVENTS = 4096, 2**17


def pieces(request: Request, *, timed: bool) -> Iterator[Piece]:
    """Every stream is in at least one piece. `timed` asks for times, where the model has gaps."""
    timed = timed and "gap" in request.model.channels
    length = request.length or 0  # a short stream reaches the limit soon enough, and one near it may stay within
    if timed and length > PIECE_SAMPLES and length * request.mean_gap > 2 * limits.OUTPUT_SECONDS:
        raise InputError(TOO_LONG)
    empty, latest, events = 0, None, 0
    drawn = _retimed(request) if request.retimed else _drawn(request, timed)
    for piece in drawn if request.keys is None or request.retimed else _with_keys(drawn, request.keys):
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
    keys = None

    def keyed(piece: Piece) -> Piece:
        nonlocal keys
        values, found = piece.values.copy(), []
        for row, length in enumerate(piece.counts.tolist()):
            if keys is None or keys.stream != piece.first + row:
                keys = KeyStream(source, piece.first + row)
            values[row, :length], own = keys.add(piece.values[row, :length])
            found.append(own)
        return dataclasses.replace(piece, values=values, keys=joined(found))

    with ThreadPoolExecutor(1, "jtraffic-keys") as worker:
        coming: list[Future[Piece]] = []
        for piece in drawn:
            coming.append(worker.submit(keyed, piece))
            if len(coming) > 1:
                yield coming.pop(0).result()
        yield from (last.result() for last in coming)


def _retimed(request: Request) -> Iterator[Piece]:
    """Sessions that keep their own time take a few more events than they give, so the inner streams are endless."""
    assert request.keys is not None
    model, length = request.drawn_model, request.length or math.ceil(1.25 * request.expected_length) + 64
    block = min(length, _RETIMED_EVENTS)
    is_small = small.suits(model, request.streams, length)
    blocks = small.stream if is_small else functools.partial(stream, streams=1, block=max(block, small.STEPS))
    for number in range(request.first, request.first + request.streams):
        clock, inner = Clock(request), blocks(model, request.key, first=number, length=None)
        rows = (np.asarray(values)[0] for values in inner)
        for values, keys in KeyStream(request.keys, number).blocks(rows, block, request.length):
            piece = clock.stamp(number, values[None])
            yield dataclasses.replace(piece, keys={role: own[: piece.counts[0]] for role, own in keys.items()})
            if piece.counts[0] < len(values):
                break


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
        piece = Clock(request).stamp(start, values) if timed else _untimed(start, values)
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
    clock, block = Clock(request) if timed else None, min(length, max(1, room // 4))
    whole = None if request.length is None and request.model.endless else length
    for part in range(1) if request.length is not None else itertools.count():
        key = np.asarray(key_words(request.key)) ^ np.uint32(part * 0x9E3779B9 % 2**32)
        blocks = small.stream if is_small else functools.partial(stream, streams=1, block=block)
        for values in blocks(request.drawn_model, key, first=number, length=whole):
            piece = clock.stamp(number, np.asarray(values)) if clock else _untimed(number, np.asarray(values))
            yield piece
            if piece.counts[0] < piece.values.shape[1]:
                return
