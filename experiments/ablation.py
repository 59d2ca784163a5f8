"""What does each stage of the default fit buy? Switch each off in turn, and measure as fidelity.py does.

Each trace is fitted once. A variant keeps that fit's structure, envelope and networks, and is calibrated again. Only
the variant without steering trains networks of its own. All variants draw their streams with the same key, and one
more row repeats the full fit's with another, to show what chance does.

The fitter has no switches, so this script patches its functions.
"""

import argparse
import contextlib
import dataclasses
import functools
import itertools
import json
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from fidelity import MEASURES, print_table
from fidelity_traces import TRACES, load

import jtraffic as jt
from jtraffic.engine.parameters import parts_of
from jtraffic.engine.xla.compiling import one_off
from jtraffic.evaluation.assessment import judge
from jtraffic.fitting.default import calibration, network, textured
from jtraffic.fitting.default.settings import SETTINGS
from jtraffic.latent.textured.kernel import filling
from jtraffic.latent.textured.process import Textured
from jtraffic.latent.textured.reference import REACH, Inputs
from jtraffic.latent.textured.texture import Texture, cell_of

MODEL = "replica"
FULL, OTHER_KEY = "nothing", "nothing, with another key"
IN_KERNEL = ("steering", "carried debt", "matching")
STAGES = (*IN_KERNEL, "temperature search", "retraining", "remapping")
STEERING_INPUTS = ("log_needed_values", "needed_ranks", "excess_ranks", "remaining_cell")

Cell = dict[str, float]


def switchable(fill_block: Callable[..., Any]) -> Callable[..., Any]:
    """The kernel's `_fill_block`, with switches that are data, so that all variants share one compiled program.

    The switches lie in the last channel's `given` weights, which the network never reads.
    """
    match = filling.match_block_totals

    def switched(tables: Any, totals: tuple[int, ...], before: Any, asked: Any) -> Any:
        off = dict(zip(IN_KERNEL, tables.layers.given[-1, : len(IN_KERNEL), 0] == -1000, strict=True))

        def match_if_on(values: Any, scores: Any, targets: Any) -> Any:
            rows = np.arange(len(values))[None, :, None]
            unmatched = scores, values[rows, cell_of(scores, values.shape[1])].sum(axis=0, dtype=jnp.int32)
            return jax.tree.map(
                functools.partial(jnp.where, off["matching"]), unmatched, match(values, scores, targets)
            )

        tables = tables._replace(cells=jnp.where(off["steering"], 0, tables.cells))  # lifts the ceilings
        before = before._replace(debt=jnp.where(off["carried debt"], 0, before.debt))
        with mock.patch.object(filling, "match_block_totals", match_if_on):
            return fill_block(tables, totals, before, asked)

    return switched


def switched_off(stage: str, texture: Texture) -> Texture:
    given = np.array(texture.given)
    given[-1, IN_KERNEL.index(stage), 0] = -1000
    return dataclasses.replace(texture, given=given)


def inputs_without_steering(context: Any, values: np.ndarray, inputs: Any = network.example_inputs) -> np.ndarray:
    rows = Inputs.rows(len(context.trend), len(values), len(context.past), len(context.season) > 0)
    return inputs(context, values) * np.repeat([name not in STEERING_INPUTS for name in Inputs._fields], rows)[:, None]


def even_edges(drawn: np.ndarray, cells: int) -> np.ndarray:
    return np.tile(np.linspace(-REACH, REACH, cells + 1), (len(drawn), 1))


class Draft(NamedTuple):
    """What one call of the calibration was given. `textures()` gives the trained textures, and trains each once."""

    latent: Textured
    textures: Callable[[], Iterator[Texture]]
    data: Any
    job: Any
    training: tuple

    def without(self, stage: str) -> Textured:
        """Calibrate again, with this stage off."""
        textures, patch = self.textures(), contextlib.nullcontext()
        if stage == "steering":
            patch = mock.patch.object(network, "example_inputs", inputs_without_steering)
            networks = network.trained_networks(*self.training)
            textures = (dataclasses.replace(self.latent.texture, **fields) for fields in networks)
        elif stage == "temperature search":
            one = dataclasses.replace(SETTINGS.calibration, temperatures=SETTINGS.calibration.temperatures[:1])
            patch = mock.patch.object(calibration, "SETTINGS", dataclasses.replace(SETTINGS, calibration=one))
        elif stage == "retraining":
            textures = itertools.islice(textures, 1)
        elif stage == "remapping":
            patch = mock.patch.object(calibration, "_edges", even_edges)
        if stage in IN_KERNEL:
            textures = (switched_off(stage, texture) for texture in textures)
        with patch:
            return calibration.calibrated(self.latent, textures, self.data, self.job)


def fit_with_draft(trace: jt.Trace) -> tuple[jt.Model, Draft]:
    """The fit, and the draft of the textured process that it kept."""
    drafts = []
    with mock.patch.object(textured, "trained_networks", wraps=network.trained_networks) as training:

        def recorded(latent: Textured, textures: Iterator[Texture], data: Any, job: Any) -> Textured:
            (kept,) = itertools.tee(textures, 1)
            drafts.append(Draft(latent, kept.__copy__, data, job, training.call_args.args))
            return calibration.calibrated(latent, drafts[-1].textures(), data, job)

        with mock.patch.object(textured, "calibrated", recorded):
            model = jt.fit(trace, MODEL)
    return model, next(draft for draft in drafts if eqx.tree_equal(draft.latent.envelope, process_of(model).envelope))


def process_of(model: jt.Model) -> Textured:
    process = next((part for part in parts_of(model) if isinstance(part, Textured)), None)
    if process is None:
        sys.exit("this trace's fit has no texture: leave it out of --traces")
    return process


def with_process(model: jt.Model, process: Textured) -> jt.Model:
    def is_process(part: Any) -> bool:
        return isinstance(part, Textured)

    return jax.tree.map(lambda part: process if is_process(part) else part, model, is_leaf=is_process)


def measure(model: jt.Model, trace: jt.Trace, seed: int) -> Cell:
    count = 64 if len(trace) < 25_000 else 32
    with one_off(streams=count, events=count * len(trace)):
        streams = np.asarray(jt.generate(model, jax.random.key(seed), streams=count, length=len(trace)))
    found = judge(trace, [streams], trace.labels, allow_for_chance=False)
    figures = *found.queue_errors, found.law_error, found.rank_error, found.detection
    return dict(zip(MEASURES, figures, strict=True))


def variants(name: str) -> dict[str, Cell]:
    """The measures of one trace, with each stage off."""
    trace = load(name)
    model, draft = fit_with_draft(trace)
    full, processes = process_of(model), {stage: draft.without(stage) for stage in STAGES}
    cells = {FULL: measure(model, trace, 1), OTHER_KEY: measure(model, trace, 2)}
    for stage, process in processes.items():
        same = eqx.tree_equal(process, full)
        cells[stage] = cells[FULL] if same else measure(with_process(model, process), trace, 1)
    return cells


def summary_row(stage: str, results: Sequence[dict[str, Cell]]) -> list[str]:
    """On how many traces the streams differ from the full fit's, and there each measure's mean change and its error."""
    changed = [cells for cells in results if cells[stage] != cells[FULL]]
    row = [stage, str(len(changed))]
    for name in MEASURES:
        changes = np.array([cells[stage][name] - cells[FULL][name] for cells in changed])
        row.append(f"{changes.mean():+.3f} ± {scipy.stats.sem(changes):.3f}" if len(changes) > 1 else "")
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    names = list(TRACES)
    parser.add_argument("--traces", nargs="+", choices=names, default=names, metavar="NAME", help=", ".join(names))
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep each trace's results here, and resume")
    args, results = parser.parse_args(), []
    filling._fill_block = switchable(filling._fill_block)
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for name in args.traces:
            path = folder / f"{name}.json"
            if not path.exists():
                print(f"measuring {name}, after {time.process_time():.0f} processor seconds", file=sys.stderr)
                path.write_text(json.dumps(variants(name)))
            results.append(json.loads(path.read_text()))
    rows = (summary_row(stage, results) for stage in (OTHER_KEY, *STAGES))
    print_table(["switched off", "traces changed", *MEASURES.values()], rows)


if __name__ == "__main__":
    main()
