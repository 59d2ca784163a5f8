"""The model file: versioned JSON that holds numbers and names, and never code."""

import dataclasses
import json
import math
import os
from importlib import import_module, resources
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jtraffic.data import SUFFIX
from jtraffic.engine import small
from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import Constant, Part, parts_of, require
from jtraffic.engine.promotion import standard_promotion
from jtraffic.errors import InputError
from jtraffic.models.base import Model, origin_of, with_origin
from jtraffic.models.origin import Origin
from jtraffic.models.stacking import members, stack
from jtraffic.storage.kinds import KINDS
from jtraffic.writing.disk import replacing

FORMAT, VERSION = "jtraffic model", 1
MAX_BYTES = 16_000_000
MAX_DEPTH = 32
# No fit comes near these. Far past them, squares overflow float32, and a channel goes dead with no sign of why.
_LARGEST_WEIGHT, _LARGEST_CONSTANT = 1e9, 1e19


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a model as JSON, whole or not at all.

    Args:
        model: Any model, or a `stack` of them.
        path: The file, which is replaced if it exists.

    Raises:
        InputError: If the model holds a part that is not jtraffic's own, or a NaN, or takes over 16 MB.
        OSError: If the file cannot be written.

    Example:
        >>> import jtraffic as jt
        >>> jt.save(jt.tarma(ar=[0.9], channel="size"), "model.json")
        >>> jt.load("model.json").channels
        ('size',)
    """
    require(isinstance(model, Model), f"expected a model and then a path, but the first is {type(model).__name__}")
    origin = origin_of(model).for_file()
    content = {"stack": _encode(members(model))} if _is_stack(model) else {"model": _encode(model)}
    text = json.dumps({"format": FORMAT, "version": VERSION, **origin, **content}, separators=(",", ":"), default=str)
    require(len(text) < MAX_BYTES, f"the model takes {len(text):,} bytes, and a model file at most {MAX_BYTES:,}")
    with replacing(Path(path)) as temporary:
        Path(temporary).write_text(text + "\n", encoding="utf-8")


@standard_promotion
def load(source: str | os.PathLike[str]) -> Model:
    """Read a model file, or a ready model. Nothing in the file is run.

    Args:
        source: A path. If there is no such file, a name that `jtraffic models` lists.

    Returns:
        The model, or the stack if a stack was saved.

    Raises:
        InputError: If the file is missing, damaged, no model, or of a newer version.

    Example:
        >>> import jtraffic as jt
        >>> jt.load("ethernet-4").channels
        ('gap', 'size')
    """
    content = _read(source)
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        cause = f"it is not valid JSON ({error}). If it is a trace, `jtraffic fit` makes a model of it"
        raise InputError(f"{source} is not a model file, or is damaged: {cause}") from None
    ours = isinstance(document, dict) and document.get("format") == FORMAT
    require(ours, f"{source} is not a jtraffic model file; `jtraffic fit` makes one from a trace")
    version = document.get("version")
    require(type(version) is int and version >= 1, f"{source} is damaged: its format version is {version!r}")
    require(version <= VERSION, f"{source} has format version {version}, newer than {VERSION}: upgrade jtraffic")
    try:
        models = _decode(document["stack"] if "stack" in document else [document["model"]], -1)
        for model in models:
            require(isinstance(model, Model), "it holds a part of a model, not a whole one")
            _rehearse(model)
        model = stack(models) if "stack" in document else models[0]
        origin = Origin.from_file(document)
    except Exception as error:  # fields of the wrong type or shape can fail in any way
        cause = str(error) if isinstance(error, InputError) else f"its fields do not fit together ({error!r:.200})"
        raise InputError(f"{source} is damaged: {cause}") from None
    return with_origin(model, origin)


def load_one(source: str | os.PathLike[str]) -> Model:
    """`load` for a command, which has no use for a stack."""
    model = load(source)
    require(not _is_stack(model), f"{source} holds a stack of models, which only `jax.vmap` runs; save each by itself")
    return model


def _read(source: str | os.PathLike[str]) -> bytes:
    ready = {entry.name: entry for entry in resources.files("jtraffic.data").iterdir() if entry.name.endswith(".json")}
    if not os.path.isfile(source) and f"{source}.json" in ready:
        return ready[f"{source}.json"].read_bytes()
    try:
        with open(source, "rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        names = ", ".join(sorted(name.removesuffix(".json") for name in ready if name.endswith(f"{SUFFIX}.json")))
        names += ", poisson"
        raise InputError(f"cannot read the model {source}: {error.strerror}; the ready models are {names}") from None
    require(len(content) <= MAX_BYTES, f"{source} is over {MAX_BYTES:,} bytes, too large for a model file")
    return content


def _is_stack(model: Model) -> bool:
    """All leaves of a stack have one first axis. So may those of a small model, but that passes its parts' checks."""
    sizes = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(model)}
    return len(sizes) == 1 and sizes != {()} and not _is_sound(model) and _is_sound(members(model)[0])


def _is_sound(model: Model) -> bool:
    try:
        for part in parts_of(model):
            part.check()
        _rehearse(model)
    except Exception:  # fields of the wrong shape can fail in any way
        return False
    return True


def _encode(value: Any) -> Any:
    if isinstance(value, Part):
        home = f"{type(value).__module__}.{type(value).__name__}".removeprefix("jtraffic.")
        kind = next((kind for kind, place in KINDS.items() if place == home), None)
        require(kind, f"{type(value).__name__} is not one of jtraffic's classes, so a model file cannot hold it")
        return {"kind": kind} | {name: _encode(field) for name, field in value.saved_fields().items()}
    if isinstance(value, jax.Array | np.ndarray):
        array = np.asarray(value)
        require(np.isfinite(array).all(), "the model has a parameter that is NaN or infinite")
        return {"shape": array.shape, "data": [_shortest(number) for number in array.ravel()]}
    if isinstance(value, tuple | list):
        return [_encode(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _shortest(number: np.floating) -> int | float:
    """The fewest digits that give this number back in its own precision."""
    return int(number) if number % 1 == 0 and abs(number) < 1e15 else float(str(number))


def _decode(value: Any, depth: int) -> Any:
    require(depth < MAX_DEPTH, f"it is nested over {MAX_DEPTH} deep")
    if isinstance(value, list):
        return tuple(_decode(item, depth + 1) for item in value)
    if not isinstance(value, dict):
        require(not isinstance(value, float) or math.isfinite(value), "it has a setting that is NaN or infinite")
        return value
    if "kind" not in value:
        require(all(type(number) in (int, float) for number in value["data"]), "it has a parameter that is no number")
        array = np.array(value["data"], np.float64).reshape(value["shape"])
        require(np.all(abs(array) <= np.finfo(np.float32).max), "it has a parameter that is NaN or out of range")
        return jax.device_put(array.astype(jax.dtypes.canonicalize_dtype(float)))
    require(value["kind"] in KINDS, f"it has a part of kind {value['kind']!r}, perhaps from a newer jtraffic")
    module, name = KINDS[value["kind"]].rsplit(".", 1)
    fields = {field: _decode(item, depth + 1) for field, item in value.items() if field != "kind"}
    part = getattr(import_module(f"jtraffic.{module}"), name)(**fields)
    _check_magnitudes(part, value["kind"])
    part.check()
    return part


def _check_magnitudes(part: Part, kind: str) -> None:
    """Weights, logits and logarithms have no unit, so they are never huge. A parameter in a channel's unit may be."""
    for field in dataclasses.fields(part):
        numbers = getattr(part, field.name)
        if isinstance(numbers, Constant) or field.metadata.get("unit", False) is None:
            limit = _LARGEST_CONSTANT if isinstance(numbers, Constant) else _LARGEST_WEIGHT
            largest = abs(np.asarray(numbers)).max(initial=0)
            advice = f"where nothing over {limit:g} can be computed with; undo the edit, or fit the model again"
            require(largest <= limit, f"its {kind} has {largest:g} in `{field.name}`, {advice}")


def _rehearse(model: Model) -> None:
    """Trace the model without running it, which finds fields whose shapes disagree."""
    if small.has_run(model):
        return
    columns = jax.eval_shape(_first_steps, model, np.zeros(2, np.uint32))
    require(len(columns) == len(model.channels), f"it names {len(model.channels)} channels but has {len(columns)}")
    small.note_run(model)


def _first_steps(model: Model, key: jax.Array) -> Any:
    """It is one function for all models, so JAX traces it once for each structure, and not for each file."""
    noise, plan = Noise.of_stream(key, key[0], np.dtype(jax.numpy.result_type(float))), model.prepare(model.granule)
    return model.advance(plan, model.start(plan, noise), noise, model.granule)[1]
