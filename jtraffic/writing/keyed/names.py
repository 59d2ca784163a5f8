"""Give generated objects the names of a trace's, with their queries, and sessions its user agents."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import polars as pl

from jtraffic import limits
from jtraffic.errors import InputError
from jtraffic.models.entities.keyed import Keyed
from jtraffic.models.entities.objects import ObjectCatalogue
from jtraffic.models.entities.routing import cells_of
from jtraffic.models.entities.rows import NO_KEY, scrambled, starts_of
from jtraffic.models.entities.source import STREAM_BITS, KeySource
from jtraffic.models.entities.users.visits import Crowd
from jtraffic.stats.reuse import Audiences, History
from jtraffic.trace import Trace


def object_column(keyed: Keyed) -> str | None:
    return keyed.stock.column if keyed.stock and keyed.stock.role == "object" else None


class _Log:
    """A trace's objects, numbered in order of appearance. Its `targets` are the requests' names with their queries."""

    def __init__(self, trace: Trace) -> None:
        if trace.entities is None or "object" not in trace.entities.columns:
            raise InputError("the trace of --names has no objects; read it with --object")
        frame, self.trace, self.objects = trace.entities.frame, trace, History(trace.entities.keys("object"))
        texts = frame["object"].cast(pl.String)
        texts = (texts.str.replace(r"\.0*$", "") if frame["object"].dtype.is_numeric() else texts).fill_null("")
        if "query" in frame:
            query = frame["query"].str.strip_prefix("?").replace(["", "-"], None)
            texts = texts + ("?" + query).fill_null("")
        self.targets = texts.gather(np.argsort(self.objects.keys, kind="stable"))
        self.usual = {x: self.objects.usual(trace[x]) for x in ("size", *trace.labels) if x in trace.channels}
        sessions = History(trace.entities.keys("session") if "session" in frame else np.arange(len(trace)))
        self.sessions, firsts = sessions.keys, sessions.firsts
        self.agents = frame["agent"].gather(firsts) if "agent" in frame else pl.Series([None], dtype=pl.String)

    def codes(self, keyed: Keyed, labelled: Sequence[str]) -> dict[str, np.ndarray]:
        """Each object's usual labels in the model's codes, or none unless the trace has them all."""
        found = {}
        for name in labelled if set(labelled) <= set(self.trace.labels) else ():
            codes = {label: code for code, label in enumerate(keyed.labels[name])}
            found[name] = np.array([codes.get(x, 0) for x in self.trace.labels[name]])[self.usual[name].astype(int)]
        return found


class Names:
    """A name for each slot of the source's objects. Making it gives each object the size of its namesake.

    A long stream, or a larger catalogue, has more objects than the trace has names. Those borrow a name, and with
    `cache_bust` they add a query that makes it new to a cache. So does any later source of a mix that has the names of
    an earlier one. `totals` counts the requests, and those that borrowed.
    """

    def __init__(self, traces: Sequence[Trace], source: KeySource, cache_bust: bool) -> None:
        logs, slots = [_Log(trace) for trace in traces], source.object_starts
        bases, named = np.cumsum([0, *(len(log.targets) for log in logs)]), 0
        self._firsts, self._counts, self._marks = np.zeros((3, slots[-1]), np.int64)
        self._borrowed, self._logs = np.zeros(slots[-1], bool), np.zeros(len(source.parts), np.int64)
        for number, part in enumerate(source.parts):
            if not object_column(part.keyed):
                continue
            self._logs[number] = which = named % len(logs)
            log, own, stock = logs[which], slice(*slots[number : number + 2]), source.stocks[number]
            rows, self._borrowed[own] = (_of_catalogue if part.keyed.objects else _of_pool)(part.keyed, stock, log)
            if "size" in log.usual:
                stock.sizes = log.usual["size"][rows] * stock.size_factor
            counts = log.objects.counts
            self._firsts[own], self._counts[own] = bases[which] + starts_of(counts)[rows], counts[rows]
            self._marks[own], named = named >= len(logs), named + 1
        targets = pl.concat([log.targets for log in logs])
        self.texts = targets.unique(maintain_order=True)
        self._texts = targets.replace_strict(self.texts, np.arange(len(self.texts))).to_numpy()
        self._agents, self._session_starts = [log.agents for log in logs], source.session_starts
        self.has_agents = "session" in source.columns and any(agents.count() for agents in self._agents)
        self._cache_bust, self.totals = cache_bust, Counter[str]()

    def of(self, objects: np.ndarray, times: np.ndarray, texts: pl.Series | None = None) -> pl.Series:
        """The names of these objects, from `texts` if those are given in place of the trace's own spellings.

        Each request has the query of one of its namesake's, which its time chooses.
        """
        generations, slots = np.divmod(objects & (2**STREAM_BITS - 1), len(self._firsts))
        keyed = objects != NO_KEY
        borrowed = keyed & ((generations > 0) | self._borrowed[slots])
        self.totals.update(requests=int(keyed.sum()), borrowed=int(borrowed.sum()))
        rows = self._firsts[slots] + scrambled(times + slots) % np.maximum(self._counts[slots], 1)
        name = pl.col("name")
        mark = pl.when(name.str.contains("?", literal=True)).then(pl.lit("&v=")).otherwise(pl.lit("?v="))
        new = (self._marks[slots] > 0) | (self._cache_bust & (borrowed | (objects >> STREAM_BITS > 0)))
        if new.any():
            name = pl.when("new").then(name + mark + pl.col("key").cast(pl.String)).otherwise(name)
        names = (self.texts if texts is None else texts).gather(self._texts[rows])
        frame = pl.DataFrame({"name": names, "key": objects, "new": new, "keyed": keyed})
        return frame.select(pl.when("keyed").then(name)).to_series()

    def agents(self, sessions: np.ndarray) -> pl.Series:
        """Each session has the agent of one of the trace's."""
        slots = (sessions & (2**STREAM_BITS - 1)) % self._session_starts[-1]
        logs = self._logs[np.searchsorted(self._session_starts, slots, "right") - 1]
        sizes = np.array([len(agents) for agents in self._agents])
        rows = starts_of(sizes)[logs] + scrambled(sessions) % sizes[logs]
        return pl.concat(self._agents).gather(rows).set(pl.Series(sessions == NO_KEY), None)


def _of_catalogue(keyed: Keyed, catalogue: ObjectCatalogue, log: _Log) -> tuple[np.ndarray, np.ndarray]:
    """Objects are alike if they have the same labels and band of sizes, or else the same labels."""
    assert keyed.objects is not None
    routing, sizes = keyed.objects.routing, catalogue.traits[:, 0]
    real, edges = log.codes(keyed, routing.labelled), routing.edges if "size" in log.usual else ()
    counts, combinations = log.objects.counts, limits.LABELS ** len(real)
    cells = np.searchsorted(edges, sizes) * combinations + routing.usual_cells()[catalogue.lanes] % combinations
    orders = np.lexsort((sizes, -catalogue.counts)), np.lexsort((log.usual.get("size", counts), -counts))
    return _matched(cells, cells_of(log.usual | real, edges, tuple(real), len(counts)), combinations, *orders)


def _of_pool(keyed: Keyed, crowd: Crowd, log: _Log) -> tuple[np.ndarray, np.ndarray]:
    """Common objects are known by their rank. The others are alike by their labels and the octave of their size."""
    assert crowd.users.pool is not None
    texts = [log.trace[name] for name in crowd.users.machine.labelled if name in log.trace.labels]
    bands = np.searchsorted(crowd.users.edges, log.trace["size"]) if "size" in log.usual else 0
    visits = log.sessions * (len(crowd.users.edges) + 1) + bands  # as the fit saw them
    ranked, common = Audiences(log.objects, visits, texts).ranked, np.arange(crowd.users.pool.common)
    rows, borrowed, rest = ranked[common % len(ranked)], common >= len(ranked), ranked[len(common) :]
    if (catalogue := crowd.catalogue) is None:
        return rows, borrowed
    real, sizes = log.codes(keyed, crowd.users.machine.labelled[:4]), catalogue.traits[:, 0]
    lanes, firsts = np.unique(-1 - crowd.states.objects, return_index=True)  # the commonest state comes first
    labels = np.zeros((catalogue.lanes.max() + 1, len(real)), np.int64)
    labels[lanes[lanes >= 0]] = crowd.states.labels[firsts[lanes >= 0], : len(real)]
    made = dict(zip(real, labels[catalogue.lanes].T, strict=True))
    edges = tuple(2.0 ** np.arange(40)) if "size" in log.usual else ()
    cells = cells_of(made | {"size": sizes}, edges, tuple(real), len(sizes))
    real_cells = cells_of(log.usual | real, edges, tuple(real), len(ranked))
    order = np.argsort(-catalogue.counts, kind="stable")
    own, shared = _matched(cells, real_cells, limits.LABELS ** len(real), order, rest if len(rest) else ranked)
    return np.append(rows, own), np.append(borrowed, shared | (len(rest) == 0))


def _matched(
    cells: np.ndarray, real_cells: np.ndarray, combinations: int, slot_order: np.ndarray, real_order: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each slot, the trace's object that names it, and whether another slot has that name too.

    They are paired in the given orders: first those of one cell, then those with the same labels, and then the rest.
    """
    rows, taken = np.full(len(cells), -1), np.zeros(len(real_cells), bool)
    for kinds in (2**62, combinations, 1):
        slots, free = slot_order[rows[slot_order] < 0], real_order[~taken[real_order]]
        pairs = _ranked(cells[slots] % kinds, slots).join(_ranked(real_cells[free] % kinds, free), on=["kind", "rank"])
        rows[pairs["row"].to_numpy()] = pairs["row_right"].to_numpy()
        taken[pairs["row_right"].to_numpy()] = True
    borrowed = rows < 0
    for kinds in (2**62, combinations, 1):  # a slot that is left over shares the name of an object of its kind
        slots = slot_order[rows[slot_order] < 0]
        offered = _ranked(real_cells[real_order] % kinds, real_order)
        asking = _ranked(cells[slots] % kinds, slots).join(offered.group_by("kind").len(), on="kind")
        pairs = asking.with_columns(rank=pl.col("rank") % pl.col("len")).join(offered, on=["kind", "rank"])
        rows[pairs["row"].to_numpy()] = pairs["row_right"].to_numpy()
    return rows, borrowed


def _ranked(kinds: np.ndarray, rows: np.ndarray) -> pl.DataFrame:
    """Each row with its place among the rows of its kind."""
    return pl.DataFrame({"kind": kinds, "row": rows}).with_columns(rank=pl.int_range(pl.len()).over("kind"))
