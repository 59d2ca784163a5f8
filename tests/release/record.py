"""Write down what a release promises: its interface, what its model files mean, and its streams' checkpoints.

The same goes for the models of `built.py`, and for the keys, slots and forecasts of `uses.py`.

It writes only what earlier releases do not hold. Run it once for each release, with that release's code on the path,
and never edit what it writes:

    cd RELEASE && PYTHONPATH=. python CHECKOUT/tests/release/record.py VERSION
"""

import dataclasses
import inspect
import json
import re
import sys
from importlib import resources
from pathlib import Path
from pkgutil import resolve_name

import click
import equinox as eqx
import jax
import numpy as np

import jtraffic as jt
from jtraffic.cli import main

if __name__ == "__main__":  # the package `tests` on the path is then the release's own
    from built import BUILT
    from uses import MODEL_FILES, SEED, USES, sample
else:
    from tests.release.built import BUILT
    from tests.release.uses import MODEL_FILES, SEED, USES, sample

HERE = Path(__file__).parent
STREAMS, LENGTH = 3, 1024
KEPT = [*range(8), *range(31, LENGTH, 32)]  # the first steps, and then the last of each granule
LAGS = [0, 1, -2, 12, 300]
# The length of a block decides the shape of a checkpoint. Long blocks are pinned for the kinds that look ahead.
SHORT_BLOCK, LONG_BLOCK, LOOKING_AHEAD = 100, 5000, ("load_test", "tarma", "textured")


def describe_signature(function):
    """For each parameter: its name, its kind, and its default as text, or None if it must be given."""
    return [
        [item.name, item.kind.name, None if item.default is item.empty else repr(item.default)]
        for item in inspect.signature(function).parameters.values()
    ]


def describe_commands():
    """For each command, its arguments in order and its flags by every spelling."""
    found = {}
    for name in main.list_commands(click.Context(main)):
        parameters = main.get_command(click.Context(main), name).params
        found[name] = {
            "arguments": [_describe_flag(item) for item in parameters if isinstance(item, click.Argument)],
            "flags": {
                spelling: _describe_flag(item)
                for item in parameters
                if isinstance(item, click.Option)
                for spelling in item.opts + item.secondary_opts
            },
        }
    return found


def _describe_flag(item):
    plain = isinstance(item.default, str | int | float) and item.default is not False
    return {
        "values": 0 if getattr(item, "is_flag", False) else item.nargs,
        "repeats": item.multiple,
        "required": item.required,
        "default": item.default if plain else None,
        "choices": [str(choice) for choice in getattr(item.type, "choices", ())],
    }


def public_objects():
    """The public names, and one of each kind of object that they return."""
    found = {
        prefix + name: getattr(space, name)
        for prefix, space in (("", jt), ("stats.", jt.stats), ("plots.", jt.plots))
        for name in space.__all__
    }
    found = {name: value for name, value in found.items() if not inspect.ismodule(value)}
    for name in ("stream", "assess", "link_rate", "mmpp", "mginf", "cascade", "scene_video", "stats.buffer_loss"):
        returned = inspect.signature(found[name], eval_str=True).return_annotation
        found[f"{name}()"] = returned
    return found


def members(kind):
    """The methods, properties and fields of a class, with None for those that are not called."""
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    names = [name for name in {*dir(kind), *fields, *getattr(kind, "__annotations__", ())} if name[0] != "_"]
    return {name: getattr(kind, name) if callable(getattr(kind, name, None)) else None for name in sorted(names)}


def family_options():
    try:
        from jtraffic.fitting.families.table import FAMILIES
    except ImportError:  # its place in 0.1.0
        from jtraffic.fitting.families import FAMILIES
    places = {name: place if ":" in place else f"{place}:fit" for name, place in FAMILIES.items()}  # up to 0.4.0
    fitters = {name: resolve_name(f"jtraffic.fitting.{place}") for name, place in places.items()}
    return {name: [x for x in describe_signature(fit) if x[1] == "KEYWORD_ONLY"] for name, fit in fitters.items()}


def _interface():
    manual = "\n".join(page.read_text() for page in [Path("README.md"), *Path("docs").rglob("*.md")])
    named = {*re.findall(r"[.`](\w+)", manual), "renewed"}
    names = {}
    for name, value in public_objects().items():
        built_by_users = not name.endswith("()") and value is not jt.InputError
        names[name] = {"signature": describe_signature(value) if built_by_users else None, "members": {}}
        for member, method in members(value).items() if inspect.isclass(value) else ():
            if (member in named or member.startswith("from_")) and not hasattr(Exception, member):
                written = inspect.isfunction(inspect.unwrap(getattr(method, "__func__", method)))
                names[name]["members"][member] = describe_signature(method) if written else None
    ready = sorted(entry.name for entry in resources.files("jtraffic.data").iterdir() if entry.name.endswith(".json"))
    channels = {name[:-5]: jt.load(name[:-5]).channels for name in ready}
    return {"names": names, "families": family_options(), "commands": describe_commands(), "ready": channels}


def _name(path):
    return f"{path.parent.name}/{path.stem}"


def recorded(part):
    """The entries that earlier releases hold, the latest of each name."""
    return {
        name: entry
        for path in sorted(HERE.glob(f"*/{part}.json"))
        for name, entry in json.loads(path.read_text()).items()
    }


def _listed(numbers):
    return np.vectorize(lambda number: float(f"{number:.7g}"))(np.asarray(numbers)).tolist()


def _streams(model):
    return _listed(np.asarray(jt.generate(model, jax.random.key(SEED), streams=STREAMS, length=LENGTH))[:, KEPT])


def _meanings():
    found, known = {}, recorded("meanings")
    for path in sorted(path for path in MODEL_FILES.glob("v*/*.json") if _name(path) not in known):
        model = jt.load(path)
        figures = {"mean": model.mean(), "variance": model.variance(), "correlation": model.correlation(LAGS)}
        found[_name(path)] = {"streams": _streams(model)} | {name: _listed(value) for name, value in figures.items()}
    return found


def _ready_streams(names):
    """Of the ready models that have no copy among the sample files."""
    return {name: _streams(jt.load(name)) for name in names if not any(MODEL_FILES.glob(f"v*/ready-{name}.json"))}


def open_stream(name):
    """The stream of a checkpoint, which is named after a sample file and a length of block."""
    file, block = name.rsplit("@", 1)
    return jt.stream(sample(file), jax.random.key(SEED), streams=2, block=int(block))


def checkpoint_file(folder, name):
    return folder / "checkpoints" / f"{name.replace('/', '-')}.eqx"


def kept_steps(block):
    return np.asarray(block)[:, np.linspace(0, block.shape[1] - 1, 12).astype(int)]


def _checkpoints(folder):
    """Save each stream's state after two blocks, as the manual says, and return some steps of the third."""
    found, known = {}, recorded("checkpoints")
    for path in sorted(MODEL_FILES.glob("v*/*.json")):
        blocks = [SHORT_BLOCK, LONG_BLOCK] if path.stem in LOOKING_AHEAD else [SHORT_BLOCK]
        for name in (f"{_name(path)}@{block}" for block in blocks):
            if name in known or path.stem.startswith("ready-") or not jt.load(path).endless:
                continue
            batches = open_stream(name)
            next(batches), next(batches)
            checkpoint_file(folder, name).parent.mkdir(exist_ok=True)
            eqx.tree_serialise_leaves(checkpoint_file(folder, name), batches.state)
            found[name] = _listed(kept_steps(next(batches)))
    return found


def open_built(name):
    model = BUILT[name]()
    length = None if model.endless else LENGTH
    return jt.stream(model, jax.random.key(SEED), streams=2, block=SHORT_BLOCK, length=length)


def _built(folder):
    """Some steps of each stream's first three blocks. Its state is saved before the third."""
    found = {}
    for name in sorted(BUILT.keys() - recorded("built").keys()):
        batches = open_built(name)
        blocks = [next(batches), next(batches)]
        checkpoint_file(folder, f"built/{name}").parent.mkdir(exist_ok=True)
        eqx.tree_serialise_leaves(checkpoint_file(folder, f"built/{name}"), batches.state)
        found[name] = [_listed(kept_steps(block)) for block in [*blocks, next(batches)]]
    return found


def _uses():
    def exactly(values):
        return values.tolist() if values.dtype.kind == "i" else _listed(values)

    new = sorted(USES.keys() - recorded("uses").keys())
    return {name: {str(column): exactly(values) for column, values in USES[name]().items()} for name in new}


def _one_entry_a_line(entries):
    return "{\n" + ",\n".join(f"{json.dumps(name)}:{json.dumps(value)}" for name, value in entries.items()) + "\n}\n"


if __name__ == "__main__":
    folder = HERE / sys.argv[1]
    folder.mkdir(exist_ok=True)
    parts = _interface()
    parts |= {"meanings": _meanings(), "streams": _ready_streams(parts["ready"]), "checkpoints": _checkpoints(folder)}
    parts |= {"built": _built(folder), "uses": _uses()}
    for part, entries in parts.items():
        known = recorded(part)
        new = {name: entry for name, entry in entries.items() if json.loads(json.dumps(entry)) != known.get(name)}
        (folder / f"{part}.json").write_text(_one_entry_a_line(new))
