"""Small jobs that run once, for which compiling would take longer than the work.

Streams are made one by one, in tiles of one shape, so the same programs serve any length and any number of streams.
A model's cores run apart from its shell, which is all that lies round them: a schedule, a mix or a change of scale. So
a new shell compiles only itself, and cores of one structure share their programs.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Key, UInt32

from jtraffic.engine import request
from jtraffic.engine.generate import generate as generate_at_speed
from jtraffic.engine.noise import GRANULE, Noise, Words
from jtraffic.engine.parallel import threads
from jtraffic.engine.parameters import count, map_parts, parts_of
from jtraffic.engine.process import Columns, Process
from jtraffic.engine.promotion import standard_promotion
from jtraffic.engine.sizes import ceil_div
from jtraffic.engine.tiles import Cursor, bulk, column_count
from jtraffic.engine.xla import cache
from jtraffic.engine.xla.compiling import Program, closed_form

STEPS = 4096
"""The steps in a tile, unless a model's granule is longer."""

# A default fit's tile takes about 4 ms of one core, so this many take as long as compiling it for speed.
_MOST_TILES = 2048
_MOST_AT_ONCE = 16  # tiles in one call
_MOST_CORES = 16  # each has a window in the shell's state, and makes at least a tile for each stream

Streams = Float[np.ndarray, "streams steps channels"]
Tiles = Iterator[Float[np.ndarray, "steps channels"]]


def suits(model: Process, streams: int, length: float) -> bool:
    """Whether a job of this size in all is done soonest here."""
    # A finer granule marks steps that are slots of time, a tile of which may hold any number of events.
    few = streams * ceil_div(length, STEPS) <= _MOST_TILES and model.granule >= GRANULE and bulk(model) == 1
    return few and model.endless and threads.on_host(model) and not jax.config.values["jax_enable_x64"]


def draw(model: Process, key: Key[Array, ""], *, streams: int, length: int, first: int = 0, of: int = 0) -> Streams:
    """The streams of `jt.generate`, from whichever runner finishes sooner. They may be one batch `of` so many."""
    run: Callable[..., Any] = generate if suits(model, of or streams, length) else generate_at_speed
    return np.asarray(run(model, key, streams=streams, length=length, first=first))


@standard_promotion
def generate(model: Process, key: Key[Array, ""], *, streams: int, length: int, first: int = 0) -> Streams:
    """What `jt.generate` gives, to rounding."""
    first = count("first", first, 0, 2**32 - streams)
    tiles_of, words = _source(model), np.asarray(request.key_words(key))
    noises = _noises.for_shapes_of(words, np.uint32(first))

    def whole(number: int) -> np.ndarray:
        tiles = tiles_of(*noises(words, np.uint32(number)))
        return np.concatenate([next(tiles) for _ in range(0, length, model.steps_for(STEPS))])[:length]

    # The first stream compiles the programs, which two threads would do twice.
    return np.stack([whole(first), *threads.in_parallel(whole, range(first + 1, first + streams))])


@standard_promotion
def stream(model: Process, key: Key[Array, ""], *, first: int, length: int | None) -> Iterator[Streams]:
    """The stream numbered `first`, tile by tile. With no length it has no end."""
    tiles = _source(model)(*_noises(np.asarray(request.key_words(key)), np.uint32(first)))
    if length is None:
        return (tile[None] for tile in tiles)
    return (next(tiles)[None, : length - done] for done in range(0, length, model.steps_for(STEPS)))


def compile_ahead(model: Process) -> None:
    """Compile what `generate` will need for the cores of a model of these shapes, whatever their numbers."""
    for core in _cores(model):
        generate(core, jnp.zeros(2, np.uint32), streams=1, length=1)


def has_run(model: Process) -> bool:
    """Whether a model of these shapes is known to run, since `note_run` was told so in this run or an earlier one."""
    return cache.folder() is not None and cache.read(cache.key("runs", arguments=model)) is not None


def note_run(model: Process) -> None:
    if cache.folder() is not None:
        cache.write(cache.key("runs", arguments=model))


def _cores(model: Process) -> list[Any]:
    cores: list[Process] = []

    def note(core: Process) -> Process:
        cores.append(core)
        return core

    model.map_cores(note)
    return cores


def _source(model: Process) -> Callable[[Noise, Noise], Tiles]:
    """A function from the noises of a stream's start and of its steps to its tiles."""
    cores = _cores(model)
    return _Core(model).tiles if cores[0] is model or len(cores) > _MOST_CORES else _Shell(model, cores).tiles


class _Core:
    _start: Any = None  # the two programs, which only the first stream searches for
    _advance: Any = None

    def __init__(self, process: Process) -> None:
        self._process, self._steps = process, process.steps_for(STEPS)
        self._plan = _prepare(process, self._steps)

    def tiles(self, opening: Noise, noise: Noise) -> Tiles:
        """A call costs about as much as a tile. So each makes more as the stream grows, but no more than a quarter."""
        process, plan = self._process, self._plan
        self._start = self._start or _start.for_shapes_of(process, plan, opening)
        cursor, made = Cursor(self._start(process, plan, opening), noise), 0
        if self._advance is None:
            self._advance = _advance_core.for_shapes_of(process, plan, cursor, np.int32(1), self._steps)
            note_run(process)
        while True:
            count = np.int32(min(made // 4 + 1, _MOST_AT_ONCE))
            cursor, values = self._advance(process, plan, cursor, count, self._steps)
            yield from np.stack([np.asarray(column)[:count] for column in values], axis=2)
            made += int(count)


class _Feed(NamedTuple):
    """The state of a `_StandIn`: the core's next values, how many were taken, and the keys that it was handed."""

    window: Float[Array, "room channels"]
    taken: Int[Array, ""]
    opening_key: Words
    key: Words


class _StandIn(Process):
    """Takes a core's place in its shell, and hands on the values that its state holds."""

    means: Float[Array, " channels"]
    channels: tuple[str, ...] = eqx.field(static=True)
    names: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True)
    granule: int = eqx.field(static=True, default=GRANULE)

    @classmethod
    def of(cls, core: Any) -> "_StandIn":
        return cls(core.mean(), core.channels, tuple(core.labels.items()), core.granule)

    @property
    def labels(self) -> Mapping[str, tuple[str, ...]]:
        return dict(self.names)

    def mean(self) -> Float[Array, " channels"]:
        return self.means

    def start(self, plan: None, noise: Noise) -> _Feed:
        return _Feed(self.means[None], jnp.zeros((), jnp.int32), noise.key, noise.key)

    def advance(self, plan: None, state: _Feed, noise: Noise, steps: int) -> tuple[_Feed, Columns]:
        values = lax.dynamic_slice_in_dim(state.window, state.taken, steps)
        return state._replace(taken=state.taken + steps, key=noise.key), tuple(values.T)

    def correlation(self, lags: Any) -> Any:
        raise NotImplementedError("a stand-in only hands on values")


class _Shell:
    """Runs a shell over stand-ins, whose windows it fills from the cores.

    How much a tile takes of each core, and with which noise, shows only once it has run. So a tile that took more than
    there was is run again with more. Until then the core's means stand for the missing values.
    """

    def __init__(self, model: Process, cores: list[Process]) -> None:
        self._shell, self._steps = model.map_cores(_StandIn.of), model.steps_for(STEPS)
        self._plan, self._cores = _prepare(self._shell, self._steps), [_source(core) for core in cores]
        self._means = [np.asarray(stand_in.means) for stand_in in _cores(self._shell)]

    def tiles(self, opening: Noise, noise: Noise) -> Tiles:
        cursor, room = Cursor(_start(self._shell, self._plan, opening), noise), 2 * self._steps
        held = [np.empty((0, len(means)), np.float32) for means in self._means]
        sources: dict[int, Tiles] = {}
        while True:
            windows = [_padded(values, means, room) for values, means in zip(held, self._means, strict=True)]
            moved, values = _advance_shell(_fed(cursor, windows), self._shell, self._plan, self._steps)
            feeds = list(parts_of(moved.state, _Feed))
            taken = [int(feed.taken) for feed in feeds]
            short = [index for index in range(len(held)) if taken[index] > len(held[index])]
            for index in short:
                if index not in sources:
                    keys = feeds[index].opening_key, feeds[index].key
                    sources[index] = self._cores[index](*(dataclasses.replace(opening, key=key) for key in keys))
                held[index] = np.concatenate([held[index], next(sources[index])])
            if not short and max(taken) > room:
                room *= 2
            elif not short:
                cursor, held = moved, [rest[used:] for rest, used in zip(held, taken, strict=True)]
                yield np.stack(jax.device_get(values), axis=1)


def _padded(values: np.ndarray, means: np.ndarray, room: int) -> Float[np.ndarray, "room channels"]:
    return np.concatenate([values[:room], np.broadcast_to(means, (max(0, room - len(values)), len(means)))])


def _fed(cursor: Cursor, windows: list[np.ndarray]) -> Cursor:
    """The shell's cursor, with a new window in each feed."""
    coming = iter(windows)
    return map_parts(lambda feed: feed._replace(window=next(coming), taken=np.int32(0)), cursor, _Feed)


@closed_form
def _noises(key: UInt32[Array, " words"], number: UInt32[Array, ""]) -> tuple[Noise, Noise]:
    noise = Noise.of_stream(key, number, np.dtype(np.float32))
    return noise.fork(0), noise.fork(1)


@functools.partial(Program, static_argnums=(1,), grows_with=None, level="hasty")
def _prepare(process: Process, steps: int) -> Any:
    return process.prepare(steps)


@closed_form
def _start(process: Process, plan: Any, noise: Noise) -> Any:
    return process.start(plan, noise)


@functools.partial(Program, static_argnums=(4,), grows_with=None, level="brisk", one_core=True)
def _advance_core(process: Process, plan: Any, cursor: Cursor, count: Array, steps: int) -> tuple[Cursor, Columns]:
    """The columns have a row for each tile, and only the first `count` are made."""

    def add_tile(tile: Array, before: tuple[Cursor, Columns]) -> tuple[Cursor, Columns]:
        cursor, columns = before[0].advanced(process, plan, steps)
        return cursor, tuple(rows.at[tile].set(column) for rows, column in zip(before[1], columns, strict=True))

    blank = (jnp.zeros((_MOST_AT_ONCE, steps), cursor.noise.dtype),) * column_count(process)
    return lax.fori_loop(np.int32(0), count, add_tile, (cursor, blank))


_advance_shell = Program(Cursor.advanced, (3,), grows_with=None, level="hasty")
