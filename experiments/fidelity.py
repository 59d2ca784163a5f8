"""Can a queue, a correlation or a classifier tell streams from their trace? jtraffic beside its peers.

The measures are those of `jt.assess`, on the public traces of docs/evidence/traces.md. The tables:

    peers     fit and score on the whole trace: each method's medians, and its second-worst trace
    traces    the default and the replica, trace by trace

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
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from fidelity_methods import METHODS, Refusal
from fidelity_traces import FIRST as TRACES
from fidelity_traces import load

import jtraffic as jt
from jtraffic.evaluation.assessment import judge

STREAMS = 64
MEASURES = {"typical": "typical delay", "worst": "worst delay", "law": "KS", "order": "order", "detect": "AUC"}
ROWS = {"peers": list(METHODS), "traces": ["default", "replica"]}

Cell = dict[str, Any]


def measure(method: str, trace: jt.Trace, model_file: Path) -> Cell:
    try:
        source = METHODS[method].make(trace)
    except ImportError as error:
        sys.exit(f"{error}: pip install -e '.[peers]', or leave the kpc methods out of --methods")
    except (jt.InputError, Refusal) as refusal:
        return {"refusal": str(refusal)}
    streams = np.maximum(np.float32(list(source.draw(STREAMS))), 0)  # a polynomial marginal can dip below zero
    found = judge(trace, [streams], trace.labels, allow_for_chance=False)
    figures = *found.queue_errors, found.law_error, found.rank_error, found.detection
    cell: Cell = dict(zip(MEASURES, figures, strict=True))
    if source.model is not None:
        jt.save(source.model, model_file)
        cell["bytes"] = model_file.stat().st_size
    return cell


@dataclasses.dataclass
class Results:
    """Cells in a folder, each measured when it is first asked for."""

    folder: Path

    def cell(self, method: str, name: str) -> Cell:
        path = self.folder / f"{name}.{method}.json"
        if not path.exists():
            print(f"measuring {method} on {name}", file=sys.stderr, flush=True)
            unfinished = path.with_suffix(".part")
            unfinished.write_text(json.dumps(measure(method, load(name), path.with_suffix(".model.json"))))
            unfinished.replace(path)
        return json.loads(path.read_text())


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(*(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)), sep="\n", end="\n\n")


def shown(measure: str, figure: float) -> str:
    return f"{figure:.3f}" if measure == "law" else f"{figure:.2f}" if figure < 10 else f"{figure:.0f}"


def summary_row(method: str, cells: Sequence[Cell]) -> list[str]:
    fitted = [cell for cell in cells if "refusal" not in cell]
    row = [METHODS[method].title, str(len(fitted))]
    for name in MEASURES if fitted else ():
        figures = np.sort([cell[name] for cell in fitted])
        row.append(f"{shown(name, np.median(figures))} ({shown(name, figures[-2:][0])})")
    return row


def report(results: Results, table: str, methods: Sequence[str], names: Sequence[str]) -> None:
    cells = {each: [results.cell(each, name) for name in names] for each in ROWS[table] if each in methods}
    if table != "traces":
        print_table([table, "traces", *MEASURES.values()], (summary_row(*each) for each in cells.items()))
    elif cells:
        rows = (
            [name, f"{len(load(name)):,}"]
            + [" / ".join(shown(each, cell[each]) for cell in row) for each in MEASURES]
            + [" / ".join(f"{cell['bytes'] / 1000:.0f}" for cell in row)]
            for name, *row in zip(names, *cells.values(), strict=True)
        )
        print_table([" / ".join(cells), "events", *MEASURES.values(), "kB"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for option, choices in ("--traces", TRACES), ("--methods", METHODS), ("--tables", ROWS):
        names = list(choices)
        parser.add_argument(option, nargs="+", choices=names, default=names, metavar="NAME", help=", ".join(names))
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep cells and models here, and resume from them")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for table in args.tables:
            report(Results(folder), table, args.methods, args.traces)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the polynomial")
    main()
