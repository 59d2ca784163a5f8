"""`--names`: give a model's objects the names that a trace has, so that a test asks for things that exist."""

from collections import Counter

import numpy as np
import polars as pl

from jtraffic import limits
from jtraffic.errors import InputError
from jtraffic.models.entities.keyed import Keyed
from jtraffic.models.entities.objects import ObjectCatalogue
from jtraffic.models.entities.routing import cells_of
from jtraffic.models.entities.source import NO_KEY, STREAM_BITS, KeySource
from jtraffic.stats.reuse import History
from jtraffic.trace import Trace


class Names:
    """A name for each slot of the source's objects. Making it gives each object the size of its namesake.

    A long stream, or a larger catalogue, has more objects than the trace has names. Those borrow a name, and with
    `cache_bust` they add a query that makes it new to a cache. `totals` counts the requests, and those that borrowed.
    """

    def __init__(self, trace: Trace, source: KeySource, cache_bust: bool) -> None:
        if "object" not in source.columns:
            raise InputError("--names needs a model with objects; fit one with --object")
        if trace.entities is None or "object" not in trace.entities.columns:
            raise InputError("the trace of --names has no objects; read it with --object")
        column, history = trace.entities.frame["object"], History(trace.entities.keys("object"))
        texts = column.gather(history.firsts).cast(pl.String)
        self.texts = (texts.str.replace(r"\.0*$", "") if column.dtype.is_numeric() else texts).fill_null("")
        usual = {name: history.usual(trace[name]) for name in ("size", *trace.labels) if name in trace.channels}
        chosen = []
        for part, catalogue in zip(source.parts, source.objects, strict=True):
            if catalogue:
                chosen.append(_matched(part.keyed, catalogue, history.counts, usual, trace))
                if "size" in usual and catalogue.layout is None:
                    catalogue.sizes = usual["size"][chosen[-1][0]] * part.size_factor
        self._rows, self._borrowed = (np.concatenate(parts) for parts in zip(*chosen, strict=True))
        self._cache_bust, self.totals = cache_bust, Counter[str]()

    def of(self, objects: np.ndarray, texts: pl.Series | None = None) -> pl.Series:
        """The names of these objects, from `texts` if those are given in place of the trace's own spellings."""
        generations, slots = np.divmod(objects & (2**STREAM_BITS - 1), len(self._rows))
        keyed = objects != NO_KEY
        borrowed = keyed & ((generations > 0) | self._borrowed[slots])
        self.totals.update(requests=int(keyed.sum()), borrowed=int(borrowed.sum()))
        names = (self.texts if texts is None else texts).gather(self._rows[slots])
        name = pl.col("name")
        if self._cache_bust:
            mark = pl.when(name.str.contains("?", literal=True)).then(pl.lit("&v=")).otherwise(pl.lit("?v="))
            name = pl.when("new").then(name + mark + pl.col("key").cast(pl.String)).otherwise(name)
        new = borrowed | (objects >> STREAM_BITS > 0)
        frame = pl.DataFrame({"name": names, "key": objects, "new": new, "keyed": keyed})
        return frame.select(pl.when("keyed").then(name)).to_series()


def _matched(
    keyed: Keyed, catalogue: ObjectCatalogue, counts: np.ndarray, usual: dict[str, np.ndarray], trace: Trace
) -> tuple[np.ndarray, np.ndarray]:
    """For each slot, the trace's object that names it, and whether another slot has that name too.

    Slots and objects are paired in order of popularity: first those with the same labels and band of sizes, then those
    with the same labels, and then the rest.
    """
    assert keyed.objects is not None
    routing = keyed.objects.routing
    labelled = routing.labelled if set(routing.labelled) <= set(trace.labels) else ()
    edges, combinations = routing.edges if "size" in usual else (), limits.LABELS ** len(labelled)
    real = {"size": usual.get("size", np.zeros(len(counts)))}
    for name in labelled:
        codes = {label: code for code, label in enumerate(keyed.labels[name])}
        real[name] = np.array([codes.get(label, 0) for label in trace.labels[name]])[usual[name].astype(int)]
    real_cells, sizes = cells_of(real, edges, labelled, len(counts)), catalogue.traits[:, 0]
    cells = np.searchsorted(edges, sizes) * combinations + routing.usual_cells()[catalogue.lanes] % combinations

    rows, taken = np.full(len(catalogue), -1), np.zeros(len(counts), bool)
    slot_order, real_order = np.lexsort((sizes, -catalogue.counts)), np.lexsort((real["size"], -counts))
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
