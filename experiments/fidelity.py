"""Do streams load a queue as their trace does? jtraffic beside its peers, on the six public traces.

A cell is the typical / worst factor by which the median stream misses the trace's mean and 99th-percentile time in the
system, at 20, 50 and 80% load; 1 is perfect. The tables:

    whole     fit and score on the whole trace, with fit times (compilation included)
    details   our fits at other loads and percentiles, their laws and correlations, and their file sizes
    halves    fit on the first half and score on the second, whose load sets the link rates

The bootstrap runs with blocks of √n events, a usual choice under long memory, and of n / 10, which is close to a
replay. Unlike a model, it needs the whole trace to generate from.

The two `kpc` methods fit a MAP of 16 states with line-solver's KPC-Toolbox (pip install -e '.[peers]'). Both have its
default search for the autocorrelations. One goes on to the bicovariances, with 4 restarts in place of the default 300,
because each takes seconds.
"""

import argparse
import dataclasses
import json
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import fidelity_score as score
import jax
import numpy as np
from fidelity_methods import METHODS, Refusal
from papers.public_traces import read

import jtraffic as jt

# The file, and the column that loads the queue.
TRACES = {
    "bellcore": ("bellcore-aug89-100k.TL", "size"),
    "bellcore-gaps": ("bellcore-aug89-gaps.zip", None),
    "movie": ("h264-movie.data", "size"),
    "azure": ("azure-llm-conv.csv", "ContextTokens"),
    "mooncake": ("mooncake-conversation.jsonl", "input_length"),
    "vr": ("vr-20mbps-60fps.csv", "size"),
}
OURS = ("ours", "closed-form")
ROWS = {
    "whole": [method for method in METHODS if method != "replay"],
    "details": OURS,
    "halves": [*OURS, "replay", "bootstrap", "long-bootstrap"],
}

Cell = dict[str, Any]
Cells = dict[str, dict[str, Cell]]  # by method, then by trace


@cache
def load(name: str) -> jt.Trace:
    """The trace's gaps and sizes, and the movie's frame types."""
    file, size = TRACES[name]
    trace = read(file)
    kept = [channel for channel in trace.channels if channel in ("gap", size, *trace.labels)]
    channels = tuple("size" if channel == size else channel for channel in kept)
    return jt.Trace(channels, np.column_stack([trace[channel] for channel in kept]), trace.labels)


def halves(trace: jt.Trace) -> list[jt.Trace]:
    return [dataclasses.replace(trace, values=half) for half in np.split(trace.values[: len(trace) // 2 * 2], 2)]


def measure(method: str, seen: jt.Trace, scored: jt.Trace, model_file: Path) -> Cell:
    """Fit to one trace and score on another, or on the same."""
    if method.startswith("kpc"):
        try:
            import_module("line_solver.lib.kpctoolbox")  # takes seconds, which are no part of its fit
        except ImportError as error:
            sys.exit(f"{error}: pip install -e '.[peers]', or leave the kpc methods out of --methods")
    jax.clear_caches()  # or a fit's time would depend on the fits before it
    start, processor_start = time.perf_counter(), time.process_time()
    try:
        source = METHODS[method].make(seen)
    except (jt.InputError, Refusal) as refusal:
        return {"refusal": str(refusal)}
    jax.block_until_ready(source.model)
    cell: Cell = {"seconds": time.perf_counter() - start, "processor": time.process_time() - processor_start}
    detailed = method in OURS and seen is scored
    loads = score.LOADS + score.OTHER_LOADS if detailed else score.LOADS
    cell["ratios"] = score.delay_ratios(scored, source.draw(score.stream_count(scored)), loads).tolist()
    if source.model is not None:
        jt.save(source.model, model_file)
        cell["bytes"] = model_file.stat().st_size
        if detailed:
            found = jt.assess(source.model, scored)
            cell |= {"means": found.mean_errors, "distances": found.distances, "correlation": found.correlation_error}
    return cell


@dataclasses.dataclass
class Results:
    """Cells in a folder, each measured when it is first asked for."""

    folder: Path
    redo: bool
    fresh: set[Path] = dataclasses.field(default_factory=set)

    def cell(self, part: str, method: str, name: str) -> Cell:
        path = self.folder / f"{name}.{part}.{method}.json"
        if not path.exists() or (self.redo and path not in self.fresh):
            print(f"measuring {method} on {name} ({part})", file=sys.stderr, flush=True)
            seen, scored = halves(load(name)) if part == "halves" else (load(name), load(name))
            unfinished = path.with_suffix(".part")
            unfinished.write_text(json.dumps(measure(method, seen, scored, path.with_suffix(".model.json"))))
            unfinished.replace(path)
            self.fresh.add(path)
        return json.loads(path.read_text())


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(*(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)), sep="\n", end="\n\n")


def factors(cell: Cell, loads: slice = slice(0, 3), figures: slice = score.USUAL_FIGURES) -> str:
    return "{:.2f} / {:.2f}".format(*score.typical_and_worst(np.array(cell["ratios"])[loads, figures]))


def rows_by_method(cells: Cells, show: Callable[[Cell], str]) -> list[list[str]]:
    return [
        [METHODS[method].title, *("refused" if "refusal" in cell else show(cell) for cell in row.values())]
        for method, row in cells.items()
    ]


def print_whole(cells: Cells, names: Sequence[str]) -> None:
    print_table(["typical / worst factor", *names], rows_by_method(cells, factors))
    times = rows_by_method(cells, lambda cell: "{seconds:.1f} / {processor:.1f}".format(**cell))
    print_table(["seconds to fit, clock / processor", *names], times)


def print_details(cells: Cells, names: Sequence[str]) -> None:
    columns: dict[str, Callable[[Cell], str]] = {
        "20, 50, 80% load": factors,
        "30, 65, 90% load": lambda cell: factors(cell, slice(3, None)),
        "90th, 99.9th percentile, all six loads": lambda cell: factors(cell, slice(None), score.OTHER_FIGURES),
        "error of the mean": lambda cell: ", ".join(f"{name} {off:+z.1%}" for name, off in cell["means"].items()),
        "KS distance": lambda cell: ", ".join(f"{name} {off:.3f}" for name, off in cell["distances"].items()),
        "correlation error": lambda cell: f"{cell['correlation']:.3f}",
        "file": lambda cell: f"{cell['bytes'] / 1000:.1f} kB",
    }
    for method, row in cells.items():
        fits = [name for name in names if "refusal" not in row[name]]
        rows = ([name, *(show(row[name]) for show in columns.values())] for name in fits)
        print_table([METHODS[method].title, *columns], rows)


def print_halves(cells: Cells, names: Sequence[str]) -> None:
    loads = ([score.offered_load(half) for half in halves(load(name))] for name in names)
    drift = ["(load of the first half over the second's)", *(f"{first / second:.2f}" for first, second in loads)]
    print_table(["first half against the second", *names], [*rows_by_method(cells, factors), drift])


TABLES = {"whole": print_whole, "details": print_details, "halves": print_halves}


def report(results: Results, tables: Sequence[str], methods: Sequence[str], names: Sequence[str]) -> None:
    refusals = {}
    for table in tables:
        part = "halves" if table == "halves" else "whole"
        chosen = [method for method in ROWS[table] if method in methods]
        cells = {method: {name: results.cell(part, method, name) for name in names} for method in chosen}
        if cells:
            TABLES[table](cells, names)
        for method, row in cells.items():
            refusals |= {(method, name): cell["refusal"] for name, cell in row.items() if "refusal" in cell}
    for (method, name), reason in refusals.items():
        print(f"- {METHODS[method].title} refused {name}: {reason}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for option, choices in ("--traces", TRACES), ("--methods", METHODS), ("--tables", TABLES):
        names = list(choices)
        parser.add_argument(option, nargs="+", choices=names, default=names, metavar="NAME", help=", ".join(names))
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep cells and models here, and resume from them")
    parser.add_argument("--redo", action="store_true", help="measure the chosen cells again, even if they are kept")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        report(Results(folder, args.redo), args.tables, args.methods, args.traces)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the polynomial")
    main()
