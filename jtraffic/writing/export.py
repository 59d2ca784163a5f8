"""`export`: generate streams straight into files, in constant memory."""

import dataclasses
import gzip
import numbers
import os
import shlex
import shutil
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Key

from jtraffic import limits
from jtraffic.engine.parallel import machines
from jtraffic.engine.request import check_model, key_words
from jtraffic.errors import InputError, require
from jtraffic.messages import counted
from jtraffic.models.base import Model
from jtraffic.models.timing.counts import as_events
from jtraffic.models.wrappers.structure import scheduled_duration
from jtraffic.naming import tokens
from jtraffic.naming.spans import Span, seconds_in
from jtraffic.writing.disk import check_replaceable, replacing, replacing_several, syncing
from jtraffic.writing.events import Settings, events_of, whole_number
from jtraffic.writing.formats.table import DATA_SUFFIX, FORMATS, PLACEHOLDER, Format, format_of, function, is_packed
from jtraffic.writing.keyed.options import Named, notes_on_names, with_keys
from jtraffic.writing.request import Request

_REUSE_TOLERANCE = 0.03
_Ready = Callable[[list[Path]], None]  # called before the files get their names, to wait for the other processes


class Written(NamedTuple):
    """`notes` say how the files were made, and each of `commands` replays the first."""

    paths: list[Path]
    notes: list[str]
    commands: list[str]


def export(
    model: Model,
    key: Key[Array, ""],
    path: str | os.PathLike[str],
    *,
    streams: int,
    length: int | None = None,
    duration: Span | None = None,
    format: str | None = None,
    first: int = 0,
    distributed: bool = False,
    mtu: int | None = None,
    destination: str = "127.0.0.1:5000",
    packet_size: int | None = None,
    max_tokens: int | None = None,
    prefix_reuse: float | None = None,
    shared_objects: bool = False,
    names: Named | Sequence[Named] | None = None,
    cache_bust: bool = False,
) -> list[Path]:
    """Write the streams that `generate` would return, and give the paths written. A failure leaves old files intact.

    CSV, Parquet and npz hold all streams. The other formats get a file for each: `out.pcap` becomes `out-0000.pcap`
    and so on, unless only stream 0 is asked for or the name holds `{stream}`. A further `.gz` compresses.

    Args:
        model: What to draw from. Counts become events by `to_requests`, unless the format is a table.
        key: The same key gives the same files.
        path: The file to write.
        streams: How many streams.
        length: Events in each stream.
        duration: Seconds, or a span such as "30d", in place of `length`. A model with a schedule needs neither.
        format: csv, parquet, npz, pcap, mahimahi, mgen, ns3, omnet, mooncake, guidellm, aiperf, azure, vidur, fio,
            k6 or access-log. By default the extension decides.
        first: The number of the first stream, to write a set in parts.
        distributed: Share the streams among the processes of `jax.distributed`, which must all make this call. Each
            writes its own part, such as `out-part-1-of-2.npz`, and no part gets its name until all are written.
        mtu: The largest IP packet, for pcap and MGEN. A larger event is split. By default it is 1500, but pcap keeps
            the frames of a model of packets whole.
        destination: Where the packets of pcap and MGEN go.
        packet_size: Bytes in each event, for a model with no channel `size`.
        max_tokens: The context window. Input and output tokens are cut to fit it together.
        prefix_reuse: For mooncake and guidellm, the share of blocks that an earlier prompt has held. By default it is
            as in the model's trace, or 0 if that had no `hash_ids`.
        shared_objects: Whether all streams ask for the same objects or addresses. Otherwise each has its own.
        names: A trace, or a file that is read as the model's trace was. Objects get its names, matched by popularity
            and size, in CSV, Parquet, k6 and access-log, with its queries and agents. A mix takes one for each source.
        cache_bust: With `names`, add a query to the name of each object beyond the trace's, so that a cache misses it.

    Returns:
        The paths written.

    Raises:
        InputError: If an option is out of range, or the model lacks a channel that the format needs.
        OSError: If the file cannot be written.

    Example:
        >>> import tempfile, jax, jtraffic as jt
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     paths = jt.export(jt.load("game-4"), jax.random.key(0), f"{folder}/a.gaps", streams=2, duration=1.0)
        >>> [path.name for path in paths]
        ['a-0000.gaps', 'a-0001.gaps']
    """
    return write_streams(**locals()).paths


def write_streams(
    model: Model,
    key: Key[Array, ""],
    path: str | os.PathLike[str],
    *,
    streams: int,
    length: int | None,
    duration: float | None,
    format: str | None,
    first: int,
    distributed: bool,
    max_tokens: int | None,
    shared_objects: bool = False,
    names: Named | Sequence[Named] | None = None,
    cache_bust: bool = False,
    **options: Any,
) -> Written:
    """`export`, with what the command prints."""
    check_model(model)
    format = format_of(path := Path(path), format)
    chosen = FORMATS[format]
    model, duration = model if chosen.all_streams else as_events(model), seconds_in(duration)
    request = _checked(Request(model, key, streams, first, length, duration, max_tokens), format)
    request = with_keys(request, format, shared_objects, names, cache_bust)
    settings, notes = Settings(request, **options), []
    if chosen.tokens or max_tokens is not None:
        purpose = f"the {format} format" if chosen.tokens else "--max-tokens"
        prompt, answer = tokens.token_channels(model.channels, model.labels, purpose)
        notes.append(f"input tokens are the channel {prompt}, and output tokens {answer}")
    if settings.prefix_reuse is not None and not chosen.hashes:
        raise InputError(f"--prefix-reuse needs hash_ids, which {format} lacks; write mooncake or guidellm")
    finishing: AbstractContextManager[_Ready] = nullcontext(lambda paths: None)
    if distributed:
        finishing = machines.together((model, key_words(key), streams, first, length, duration, format))
        own = machines.own_streams(request.streams)
        if chosen.all_streams:
            path = _suffixed(path, f"part-{jax.process_index() + 1}-of-{jax.process_count()}")
        elif PLACEHOLDER not in path.name and request.first + own.stop == 1:
            path = _suffixed(path, "0000")
        request = dataclasses.replace(request, first=request.first + own.start, streams=len(own))
    try:
        with finishing as ready:
            paths = _write(request, path, chosen, settings, ready)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    for change, events in (+settings.changes).items():
        warnings.warn(f"{counted(events, 'event')} {change}", stacklevel=3)
    notes += _reuse_notes(settings) + notes_on_names(request, cache_bust)
    return Written(paths, notes, _commands(paths[0], chosen.replay, settings) if paths and chosen.replay else [])


def _reuse_notes(settings: Settings) -> list[str]:
    if not settings.totals["blocks"]:
        return []
    share, wanted = settings.totals["reused"] / settings.totals["blocks"], settings.prefix_reuse or 0
    if share < wanted - _REUSE_TOLERANCE:
        cause = "the streams are short, or so are the prompts, whose last block is seldom shared"
        warnings.warn(f"only {share:.2f} of the blocks are reused, not {wanted:g}: {cause}", stacklevel=4)
    return [f"{share:.0%} of the blocks repeat an earlier prompt's (--prefix-reuse)"]


def _commands(path: Path, replay: str, settings: Settings) -> list[str]:
    if not is_packed(path):
        return function(replay)(str(path), settings)
    return [f"gunzip -kf {shlex.quote(str(path))} && {line}" for line in function(replay)(str(path)[:-3], settings)]


def _checked(asked: Request, format: str) -> Request:
    """The request with plain whole numbers, and with its schedule's duration if it has no extent of its own."""
    model, length, duration, max_tokens = asked.model, asked.length, asked.duration, asked.max_tokens
    if length is None and duration is None:
        duration = scheduled_duration(model)
    require((length is None) != (duration is None), "give either --length, in events, or --duration, in seconds")
    streams = whole_number("--streams", asked.streams, 1, limits.OUTPUT_STREAMS)
    first = whole_number("--first", asked.first, 0, limits.OUTPUT_STREAMS - streams)
    if length is not None:
        length = whole_number("--length", length, 1, limits.OUTPUT_SAMPLES)
    elif not (isinstance(duration, numbers.Real) and 0 < float(duration) <= limits.OUTPUT_SECONDS):
        raise InputError(f"--duration is {duration!r}; give more than 0 and at most {limits.OUTPUT_SECONDS:,} seconds")
    if "gap" not in model.channels and (duration is not None or not FORMATS[format].all_streams):
        raise InputError(
            f"{format if duration is None else '--duration'} needs times, but the model has no channel 'gap', only "
            f"{', '.join(model.channels)}; write a table with --length, or fit with --time, --gap or --interval"
        )
    if max_tokens is not None:
        max_tokens = whole_number("--max-tokens", max_tokens, 2, 2**24)
    if not FORMATS[format].all_streams and streams > (most := limits.OUTPUT_FILES):
        raise InputError(f"{format} takes a file for each stream, at most {most:,}; ask for fewer streams")
    request = Request(model, asked.key, streams, first, length, duration, max_tokens)
    if (samples := _samples(request)) > limits.OUTPUT_SAMPLES:
        raise InputError(f"that is {samples:.3g} samples, over the limit of {limits.OUTPUT_SAMPLES:.0e}; ask for less")
    return request


def _samples(request: Request) -> float:
    return request.streams * request.expected_length * len(request.model.channels)


def _check_room(needed: float, path: Path, folder: Path) -> None:
    free = shutil.disk_usage(folder).free
    complaint = f"{path} would take at least {needed:,.0f} bytes, but its disk has {free:,} free"
    require(is_packed(path) or needed <= free, f"{complaint}; ask for less or write elsewhere")


@contextmanager
def _opened(temporary: Path, path: Path) -> Iterator[Any]:
    with temporary.open("wb") as file, syncing(file):
        if is_packed(path):
            with gzip.GzipFile("", "wb", compresslevel=3, fileobj=file, mtime=0) as packed:
                yield packed
        else:
            yield file


def _stream_path(path: Path, stream: int, request: Request) -> Path:
    if PLACEHOLDER in path.name:
        return path.with_name(path.name.replace(PLACEHOLDER, str(stream)))
    return path if (request.first, request.streams) == (0, 1) else _suffixed(path, f"{stream:04}")


def _suffixed(path: Path, suffix: str) -> Path:
    extension = "".join(path.suffixes[-1 - is_packed(path) :])
    return path.with_name(f"{path.name.removesuffix(extension)}-{suffix}{extension}")


def _write(request: Request, path: Path, format: Format, settings: Settings, ready: _Ready) -> list[Path]:
    write, numbers = function(format.write), range(request.first, request.first + request.streams)
    paths = [path] if format.all_streams else [_stream_path(path, stream, request) for stream in numbers]
    if len(paths) == 1 and not format.script:
        with replacing(paths[0]) as temporary:
            _check_room(_samples(request) * format.sample_bytes, path, temporary.parent)
            with _opened(temporary, path) as file:
                arguments = (request, temporary.parent) if format.all_streams else (events_of(request), settings)
                write(file, *arguments)
            ready(paths)
        return paths
    scripts = paths if format.script else []
    paths = [script.with_name(script.stem + DATA_SUFFIX) for script in scripts] or paths
    for target in (*scripts, *paths):
        check_replaceable(target)
    with replacing_several(path.parent) as staged:
        for target, (_, batches) in zip(paths, groupby(events_of(request), lambda events: events.stream), strict=True):
            with _opened(staged(target.name), path) as file:
                write(file, batches, settings)
        for script, data in zip(scripts, paths, strict=False):
            staged(script.name).write_text(function(str(format.script))(data.name), encoding="utf-8")
        ready(scripts + paths)
    return scripts + paths
