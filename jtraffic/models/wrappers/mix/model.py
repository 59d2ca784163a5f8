"""The model of a mix.

Sources are used up at different paces, so each keeps its own position in its noise, and a buffer of events made ahead.
The merge runs in rounds. Before each, every buffer that could run dry in it is topped up by one chunk.
Sources of one structure form a group, which a loop takes in turn, so that they share one program.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jtraffic import limits
from jtraffic.engine import simulated
from jtraffic.engine.control import alike, loops
from jtraffic.engine.control.alike import Group
from jtraffic.engine.noise import GRANULE, Noise, Words
from jtraffic.engine.parameters import require
from jtraffic.engine.process import Columns, Process, at_whole_lags
from jtraffic.engine.xla.compiling import Program, closed_form
from jtraffic.models.base import Model
from jtraffic.models.timing.clocked import Clocked
from jtraffic.models.timing.requests import Requests
from jtraffic.models.wrappers.base import layers
from jtraffic.models.wrappers.mix.buffers import ENTRY, Buffers, Stock, entered
from jtraffic.models.wrappers.scheduled import Scheduled
from jtraffic.trace import SOURCE

_SLOTS = 4  # chunks in a buffer: with fewer, a batch's streams fall out of step sooner, and more is thrown away
_MOST_GRANULES = 32  # in a chunk
_SAMPLE = {"count": 32, "length": 8192}  # the streams from which moments are estimated


class _Member(NamedTuple):
    """A source and all that belongs to it, or a group of those, stacked."""

    source: Model
    plan: Any
    number: Int[Array, ""]  # its place among the sources
    codes: dict[str, Int[Array, " labels"]]  # for each text channel, the mix's code for each of the source's


class _Plan(NamedTuple):
    buffers: Buffers
    groups: tuple[_Member, ...]


class _State(NamedTuple):
    sources: tuple[tuple[Any, Words], ...]  # each one's own state, and its position in its noise
    stock: Any


class Mix(Model):
    """`columns` has, for each source, the name that each of its channels has in the mix.

    The gap's variance and all correlations have no closed form. They are measured on 32 fixed streams of 8,192 events,
    and a mix names no drivers, so its correlations are 0 from lag 4,096 on.
    """

    sources: tuple[Model, ...] = eqx.field(converter=tuple)
    names: tuple[str, ...] = eqx.field(static=True)
    columns: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    is_stacked: ClassVar[bool] = False

    @property
    def channels(self) -> tuple[str, ...]:  # type: ignore[override]
        return *dict.fromkeys(name for own in self.columns for name in own if name != SOURCE), SOURCE

    @property
    def labels(self) -> Mapping[str, tuple[str, ...]]:
        pairs = zip(self.sources, self.columns, strict=True)
        texts = {SOURCE, *(own[source.channels.index(name)] for source, own in pairs for name in source.labels)}
        codes = {text: [x for at in range(len(self.sources)) for x in labels_of(self, at, text)] for text in texts}
        return {channel: tuple(dict.fromkeys(codes[channel])) for channel in self.channels if channel in texts}

    @property
    def endless(self) -> bool:
        return all(source.endless for source in self.sources)

    @property
    def granule(self) -> int:
        """The largest of the sources' granules, so that a tile is as large as each needs."""
        return max(source.granule for source in self.sources) if self.endless else GRANULE

    def map_cores(self, change: Callable[[Process], Any]) -> Any:
        return dataclasses.replace(self, sources=[source.map_cores(change) for source in self.sources])

    def _buffers(self, steps: int) -> Buffers:
        """Choose the size of each source's chunks. If one source must be made in one piece, all are.

        Few streams get long tiles. Their chunks are long too, as a source makes the granules of one side by side.
        """

        def chunk(source: Model) -> int:
            shared = min(steps // (2 * len(self.sources)), _MOST_GRANULES * source.granule)
            least = max(2 * ENTRY, shared) if self.endless else steps + ENTRY + 1
            return source.steps_for(least)

        return Buffers(tuple(map(chunk, self.sources)), _SLOTS if self.endless else 1, self.channels.index("gap"))

    @property
    def _groups(self) -> tuple[Group, ...]:
        return alike.groups_of(self.sources, self.columns)

    def _stored(self, by_group: Sequence[Any]) -> tuple[Any, ...]:
        """The groups' states as a checkpoint holds them."""
        return tuple(by_group) if self.is_stacked else alike.scattered(by_group, self._groups)

    def prepare(self, steps: int) -> _Plan:
        buffers = self._buffers(steps)
        numbers = {channel: {label: code for code, label in enumerate(own)} for channel, own in self.labels.items()}

        def members(group: Group) -> _Member:
            sources, chunk = alike.gathered(self.sources, group), buffers.chunks[group[0]]

            def table(entry: Callable[[int], Any]) -> Array:
                return jnp.asarray(np.array([*map(entry, group)] if len(group) > 1 else entry(group[0]), np.int32))

            def codes(channel: str) -> Array:
                return table(lambda index: [numbers[channel][label] for label in labels_of(self, index, channel)])

            plans = alike.for_each(lambda source: source.prepare(chunk), group, sources)
            return _Member(sources, plans, table(int), {channel: codes(channel) for channel in numbers})

        return _Plan(buffers, tuple(map(members, self._groups)))

    def start(self, plan: _Plan, noise: Noise) -> _State:
        def start_one(member: _Member) -> tuple[Any, Words]:
            return member.source.start(member.plan, noise.fork(member.number)), noise.position

        states = [alike.for_each(start_one, *pair) for pair in zip(self._groups, plan.groups, strict=True)]
        return _State(self._stored(states), self._empty(plan.buffers, noise) if self.endless else None)

    def _empty(self, buffers: Buffers, noise: Noise) -> Stock:
        return buffers.empty(len(self.channels), jnp.zeros_like(noise.key[0], noise.dtype))

    def advance(self, plan: _Plan, state: _State, noise: Noise, steps: int) -> tuple[_State, Columns]:
        length, buffers = math.gcd(steps, plan.buffers.round) if self.endless else steps, plan.buffers
        groups = self._groups

        def run_round(state: _State, _: None) -> tuple[_State, Columns]:
            moved, stock = [], state.stock
            for group, members, own in zip(groups, plan.groups, state.sources, strict=True):
                stock, own = self._top_up(group, members, noise, buffers, length, own, stock)
                moved.append(own)
            stock, columns = buffers.merge(stock, length)
            return _State(tuple(moved), stock), columns

        by_group = state.sources if self.is_stacked else [alike.gathered(state.sources, group) for group in groups]
        stocked = _State(tuple(by_group), state.stock if self.endless else self._empty(buffers, noise))
        moved, columns = loops.scan(run_round, stocked, length=steps // length)
        after = _State(self._stored(moved.sources), moved.stock) if self.endless else state
        return after, tuple(column.ravel() for column in columns)

    def _top_up(
        self, group: Group, members: _Member, noise: Noise, buffers: Buffers, length: int, states: Any, stock: Stock
    ) -> tuple[Stock, Any]:
        """Give a chunk to each source of a group that could run dry within `length` events.

        Every stream that has room takes the chunk, needed or not, which keeps a batch's streams in step.
        """
        first, channels = group[0], self.channels
        chunk, names = buffers.chunks[first], self.columns[first]
        timed = any(isinstance(layer, Scheduled | Clocked | Requests) for layer in layers(self.sources[first]))

        def give(noise: Noise, stock: Stock, member: _Member, state: tuple[Any, Words]) -> tuple[Stock, Any]:
            index = first if len(group) == 1 else member.number
            own = dataclasses.replace(noise.fork(0).fork(index), position=state[1])
            inner, columns = member.source.advance(member.plan, state[0], own, chunk)
            named = dict(zip(names, columns, strict=True))
            values = jnp.stack([_column(named, name, member.codes).astype(noise.dtype) for name in channels])
            choose = functools.partial(jnp.where, buffers.has_room(stock, index))
            moved = jax.tree.map(choose, (inner, own.after(chunk).position), state)
            entry = None if timed else noise.fork(1).fork(index)
            return entered(buffers.add(stock, index, values), index, values[buffers.gap_row], entry), moved

        needed = stock.held[first if len(group) == 1 else np.array(group)] <= length
        return alike.where_needed(give, needed, noise, stock, members, states, among=len(self.sources))

    def rates(self) -> Float[Array, " sources"]:
        """Each source's events a second."""
        return 1 / self._by_source("mean")[:, self.channels.index("gap")]

    @functools.partial(Program, static_argnums=(1,), grows_with=None, level="hasty")
    def _by_source(self, moment: str) -> Float[Array, "sources channels"]:
        """Each source's `mean` or `variance` under the mix's channels."""

        def rows(group: Group) -> Array:
            def row(source: Model) -> Array:
                own = dict(zip(self.columns[group[0]], getattr(source, moment)(), strict=True))
                return jnp.array([own.get(channel, 0.0) for channel in self.channels])

            return alike.for_each(row, group, alike.gathered(self.sources, group)).reshape(len(group), -1)

        groups = self._groups
        return jnp.concatenate([*map(rows, groups)])[np.argsort(np.concatenate(groups))]

    def _moments(self) -> tuple[Float[Array, " channels"], Float[Array, " channels"]]:
        """The mean and variance of every channel but `gap`. Codes are exact where a source's stay in a row."""
        means, variances, rates = self._by_source("mean"), self._by_source("variance"), self.rates()
        firsts = np.zeros(means.shape, means.dtype)
        for channel, labels in self.labels.items():
            codes = [labels.index(labels_of(self, index, channel)[0]) for index in range(len(self.sources))]
            firsts[:, self.channels.index(channel)] = codes
        means, shares = means + firsts, (rates / rates.sum())[:, None]
        mean = jnp.sum(shares * means, axis=0)
        return mean, jnp.sum(shares * (variances + (means - mean[None]) ** 2), axis=0)

    @closed_form
    def mean(self) -> Float[Array, " channels"]:
        return self._moments()[0].at[self.channels.index("gap")].set(1 / self.rates().sum())

    @jax.jit
    def variance(self) -> Float[Array, " channels"]:
        index = self.channels.index("gap")
        return self._moments()[1].at[index].set(simulated.streams(self, None, **_SAMPLE)[index].var())

    @at_whole_lags
    def correlation(self, lags: Any) -> Float[Array, "lags channels channels"]:
        return simulated.of_channels(simulated.streams(self, None, **_SAMPLE), lags)

    def why_no_filter(self, density: bool) -> str:
        return "it is a mix; use each source with its own events, or fit without groups"

    def summary(self) -> str:
        gaps = [float(np.asarray(source.mean())[source.channels.index("gap")]) for source in self.sources]
        rates = zip(self.names, 1 / np.array(gaps), strict=True)
        return "mix, in events a second, of " + "; ".join(f"{name} at {rate:.4g}" for name, rate in rates)

    def check(self) -> None:
        require(0 < len(self.sources) == len(self.names) == len(self.columns), "a mix needs a name for each source")
        check_count(self.sources)
        require(all(isinstance(name, str) and name for name in self.names), "the names of sources must be text")
        require(len(set(self.names)) == len(self.names), f"the names of sources must differ: {', '.join(self.names)}")
        texts = self.labels
        for source, name, own in zip(self.sources, self.names, self.columns, strict=True):
            fits = len(set(own)) == len(source.channels) == len(own) and all(isinstance(x, str) for x in own)
            require(fits and "gap" in own, f"{name} has no channel gap, so its events have no times to merge by")
            for channel, called in zip(source.channels, own, strict=True):
                alike = (channel in source.labels) == (called in texts)
                require(alike, f"{channel!r} holds numbers in {name}, but labels in the mix; rename it in the trace")


class LargeMix(Mix):
    """A mix whose state holds the sources of each group stacked, so that its programs do not grow with their number.

    Only a mix that holds a default fit is of this kind. Release 0.3.0 could build any other, and its checkpoints have
    each source's state apart.
    """

    is_stacked = True


def labels_of(mix: Mix, index: int, channel: str) -> tuple[str, ...]:
    """What the codes of one source stand for in a text channel. A mix within a mix gives `outer/inner`.

    It is called for each source, so it is no method: Equinox walks the whole model whenever one is looked up.
    """
    source, own = mix.sources[index], mix.columns[index]
    inner = source.labels[source.channels[own.index(channel)]] if channel in own else ("",)
    if channel != SOURCE:
        return inner
    return tuple(f"{mix.names[index]}/{label}" for label in inner) if SOURCE in own else (mix.names[index],)


def _column(columns: Mapping[str, Array], channel: str, codes: Mapping[str, Array]) -> Array:
    """A source's values in one of the mix's channels."""
    values = columns[channel] if channel in columns else jnp.zeros_like(columns["gap"])
    if channel in codes:
        return jnp.take(codes[channel], values.astype(jnp.int32), mode="clip")
    return jnp.maximum(values, 0) if channel == "gap" else values


def check_count(models: Sequence[Model]) -> None:
    """A mix within a mix counts with all of its own sources."""
    count = sum(len(model.labels.get(SOURCE, [""])) for model in models)
    require(count <= limits.LABELS, f"a mix takes at most {limits.LABELS} sources, and these are {count:,}; give fewer")
