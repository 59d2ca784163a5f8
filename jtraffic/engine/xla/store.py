"""Keep whole programs between runs of the command line, so that a later run neither traces nor compiles them.

JAX's own cache finds a program by its text, which only tracing gives. Here a program is found by what tracing depends
on: the source of jtraffic, the versions of the libraries, the device, JAX's settings and the arguments' shapes.

An entry is machine code. So it is loaded only if its checksum holds and nobody but the user can have written it.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import secrets
import stat
import sys
import tempfile
from collections.abc import Callable
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jtraffic.engine import backend
from jtraffic.messages import ON_COMMAND_LINE

SUFFIX = ".jtraffic"

_LIBRARIES = "jax", "jaxlib", "equinox", "ml-dtypes", "numpy", "optax", "scipy"
_CHOICES_OF_DEVICE = "jax_platforms", "jax_default_device"  # the device counts, and not how it was chosen
_CHECKSUM = hashlib.sha256().digest_size


def folder() -> Path | None:
    """Where entries are kept, or None if they are not.

    A Python program may replace our functions or bring models of its own, which no key could account for. Programs
    for an accelerator are left to JAX's own cache, which tells one card from another.
    """
    settings = jax.config.values
    place = settings["jax_compilation_cache_dir"]
    wanted = ON_COMMAND_LINE.get() and settings["jax_enable_compilation_cache"] and not settings["jax_disable_jit"]
    if not (wanted and place and "://" not in place):
        return None
    return Path(place) if backend.is_cpu() and jax.device_count("cpu") == 1 else None


def prepare() -> None:
    """Read the sources now. Later, busy threads would make each of the many small reads wait for its turn."""
    if folder() is not None:
        _installation()


def key(*facts: Any, arguments: Any) -> str:
    """A name for work that depends on these facts, and on the structure, shapes and types of the arguments."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = [(kind.shape, kind.dtype.char, kind.weak_type) for kind in map(jax.typeof, leaves)]
    settings = [
        item for item in jax.config.values.items() if "cache" not in item[0] and item[0] not in _CHOICES_OF_DEVICE
    ]
    whole = _installation(), backend.identity(), settings, facts, structure, shapes
    return hashlib.sha256(repr(whole).encode()).hexdigest()


def program(name: str, jitted: Callable[[str], Any], arguments: tuple[Any, ...]) -> jax.stages.Compiled:
    """The program that is kept under the name. If there is none, `jitted(label)` is compiled for the arguments."""
    if (content := read(name)) is not None:
        with contextlib.suppress(Exception):  # XLA and pickle each have errors of their own
            code, outline = pickle.loads(content)
            if b"lapack_" in code:
                _load_lapack()
            structures = jax.tree.structure((arguments, {})), jax.tree.structure(outline)
            return serialize_executable.deserialize_and_load(code, *structures, backend="cpu")
    # A program that came from JAX's cache loses its kernels when it is saved again. A new label keeps it from there.
    with _outside_jax_cache():
        compiled = jitted(secrets.token_hex(8)).lower(*arguments).compile()
    with contextlib.suppress(Exception):  # a program that cannot be saved still runs
        code, _, results = serialize_executable.serialize(compiled)
        write(name, pickle.dumps((code, results.unflatten([0] * results.num_leaves))))
    return compiled


def read(name: str) -> bytes | None:
    """The entry's content, unless it is missing, damaged or open to other users."""
    if (place := folder()) is None:
        return None
    try:
        with open(path := place / f"{name}{SUFFIX}", "rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(_CHECKSUM), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # the entries that were used longest ago are the first to go
    return content if checksum == _checksum(name, content) else None


def write(name: str, content: bytes = b"") -> None:
    """Write an entry whole or not at all. A folder that takes none costs only time."""
    if (place := folder()) is None:
        return
    with contextlib.suppress(OSError):
        handle, temporary = tempfile.mkstemp(SUFFIX, dir=place)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(name, content) + content)
            os.replace(temporary, place / f"{name}{SUFFIX}")
        finally:
            Path(temporary).unlink(missing_ok=True)


@functools.cache
def _load_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call of one. A program that called them before would crash."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows guards a user's folders in its own way
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _outside_jax_cache() -> contextlib.AbstractContextManager[Any]:
    """JAX has no public switch for one thread. If its private one moves, each program is stored twice."""
    try:
        return import_module("jax._src.config").persistent_cache_min_compile_time_secs(np.inf)
    except (ImportError, AttributeError):
        return contextlib.nullcontext()


@functools.cache
def _installation() -> str:
    """A digest of all that a program depends on and that stays the same while Python runs."""
    versions = [metadata.version(library) for library in _LIBRARIES]  # importing them all would take longer
    digest = hashlib.sha256(repr((sys.version, versions, _processor(), os.environ.get("XLA_FLAGS"))).encode())
    top, fitting = (import_module(package).__path__[0] for package in ("jtraffic", "jtraffic.fitting"))
    # A walk follows no link, and in a checkout `fitting` is one, or lies elsewhere.
    places = [top] if os.path.realpath(fitting) == os.path.join(os.path.realpath(top), "fitting") else [top, fitting]
    sources = (os.path.join(at, name) for place in places for at, _, names in os.walk(place) for name in names)
    for source in sorted(source for source in sources if source.endswith(".py")):
        with open(source, "rb", buffering=0) as file:
            digest.update(file.read())
    return digest.hexdigest()


def _processor() -> tuple[str, ...]:
    """Its instruction sets, since machines may share a folder. Where those are unknown, the machine's name."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        if features := next((line for line in lines if line.startswith(("flags", "Features"))), None):
            return platform.machine(), features
    return platform.machine(), platform.node()
