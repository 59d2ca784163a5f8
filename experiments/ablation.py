"""What does each stage of the default fit buy, and do its settings hold on traces that they were not chosen on?

Each variant changes the fit's settings, and is measured as unseen.py measures. The first table has each variant's
change from the fit as it is, with its standard error over the traces. For the second, a variant is chosen on one set of
sixteen traces and scored on the other, both ways round.

    python experiments/ablation.py [--keep FOLDER] [--variants NAME...]
"""

import argparse
import functools
import hashlib
import json
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import unseen
from fidelity import print_table
from fidelity_traces import FIRST, SECOND

import jtraffic as jt
from jtraffic.engine import small
from jtraffic.fitting.default.network import train
from jtraffic.fitting.default.settings import DEFAULTS, Settings
from jtraffic.fitting.default.source.descent import fit_weights
from jtraffic.fitting.default.source.model import Problem, Solution, fit, shared_solver
from jtraffic.fitting.job import Job
from jtraffic.models.wrappers.labelled import with_labels

AS_IT_IS = "as it is"
VARIANTS: dict[str, dict[str, Any]] = {
    AS_IT_IS: {},
    "no level": {"level.floor": 0, "level.share": 0},
    "a Gaussian level": {"level.power": 1},
    "no queue in the loss": {"descent.queue_weight": 0},
    "no correlations in the loss": {"descent.order_weight": 0},
    "no test for memory": {"descent.false_memory": 1},
    "no excess": {"curves.body": 5},
    "no open tails": {"tails.ties_at_limit": 0},
    "no temperature": {"temperature": 1},
    "no remapping": {"remappings": 0},
}
# A variant is chosen by its score, among those whose cover and whose medians are within these.
LEAST_COVER, MOST = 0.84, {"typical delay": 1.35, "KS": 0.03, "order": 0.06, "AUC": 0.6}

Results = dict[str, list[float]]

_programs, _solved = (
    {half: jax.jit(half, static_argnums=fixed) for half, fixed in ((fit_weights, (1, 2)), (train, 1))},
    {},
)


def changed(settings: Any, path: str, value: Any) -> Any:
    name, _, rest = path.partition(".")
    return settings._replace(**{name: changed(getattr(settings, name), rest, value) if rest else value})


def solved_once(problem: Problem, totals: tuple[int, ...], settings: Settings) -> Solution:
    """Most variants leave one half of a problem as it is, or both."""

    def once(half: Any, arrays: Any, *fixed: Any) -> Any:
        name = hashlib.sha256(b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(arrays))).digest(), fixed
        if name not in _solved:
            _solved[name] = jax.device_get(_programs[half](arrays, *fixed))
        return _solved[name]

    return once(fit_weights, problem.summary, totals, settings.source.descent), once(
        train, problem.training, settings.texture
    )


def streams_of(settings: Settings, trace: jt.Trace) -> np.ndarray:
    model = with_labels(fit(Job((trace,)), settings), trace.labels)
    return small.generate(model, jax.random.key(1), streams=unseen.STREAMS, length=len(trace))


def results_of(variant: str, folder: Path) -> Results:
    if not (path := folder / f"{variant}.json").exists():
        settings = DEFAULTS
        for name, value in VARIANTS[variant].items():
            settings = changed(settings, f"source.{name}", value)
        cases = [*unseen.halves([*FIRST, *SECOND], False), *unseen.recordings()]
        make = functools.partial(streams_of, settings)
        path.write_text(json.dumps({name: unseen.measure(make(fitted), fitted, rest) for name, fitted, rest in cases}))
    return json.loads(path.read_text())


def changes(own: Results, full: Results) -> list[str]:
    """Of the traces' figures, with the means of the last four in place of their medians, and then the simulated."""
    row = []
    for names in ([*FIRST, *SECOND], [name for name in own if name not in FIRST | SECOND]):
        pairs = np.array([[own[name], full[name]] for name in names])
        pairs[..., 3:4] = np.log(pairs[..., 3:4])
        found = np.array([np.subtract(*map(_means, pairs[rows].swapaxes(0, 1))) for rows in unseen.resamples(names)])
        row += [f"{mean:+.3f} ± {error:.3f}" for mean, error in zip(found[0], found.std(axis=0), strict=True)]
    return row


def _means(rows: np.ndarray) -> np.ndarray:
    return np.array([rows[:, 0].sum() / rows[:, 1].sum(), *rows[:, 2:].mean(axis=0)])


def chosen(results: dict[str, Results], names: list[str]) -> str:
    def badness(variant: str) -> tuple[float, float]:
        score, cover, *medians = unseen.summary(np.array([results[variant][name] for name in names]))
        return max(1, LEAST_COVER / cover, *np.divide(medians, list(MOST.values()))), score

    return min(results, key=badness)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--variants", nargs="+", choices=list(VARIANTS), default=list(VARIANTS), metavar="NAME")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep each variant's results here, and resume")
    args = parser.parse_args()
    shared_solver.set(solved_once)
    with tempfile.TemporaryDirectory() as scratch:
        (folder := args.keep or Path(scratch)).mkdir(parents=True, exist_ok=True)
        results = {variant: results_of(variant, folder) for variant in dict.fromkeys([AS_IT_IS, *args.variants])}
    rows = ([variant, *changes(own, results[AS_IT_IS])] for variant, own in results.items() if variant != AS_IT_IS)
    print_table(["variant", *unseen.FIGURES, "simulated: score", "cover"], rows)

    rows, held_out = [], []
    for title, known, other in (("the first sixteen", FIRST, SECOND), ("the second sixteen", SECOND, FIRST)):
        variant = chosen(results, list(known))
        held_out += (found := [results[variant][name] for name in other])
        rows.append([title, variant, *unseen.with_errors(found)])
    print_table(["chosen on", "variant", *unseen.FIGURES], [*rows, ["both ways", "", *unseen.with_errors(held_out)]])


if __name__ == "__main__":
    main()
