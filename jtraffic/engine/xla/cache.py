"""Keep compiled programs between runs of the command line, so that a later run neither traces nor compiles them.

JAX's own cache finds a program by its text, which only tracing gives. Ours finds a program by what tracing depends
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
_MOST_BYTES = 2**28  # of our entries, and as much again of JAX's. The programs of a default fit take about 5 MB.


def enable_compilation_cache() -> None:
    """Cache under the user's cache folder, unless JAX has a cache already or the folder cannot be written.

    JAX's own `JAX_COMPILATION_CACHE_DIR` moves it, and `JAX_ENABLE_COMPILATION_CACHE=false` turns it off.
    """
    if jax.config.values["jax_compilation_cache_dir"] is None:
        try:
            place = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jtraffic")
            place.mkdir(parents=True, exist_ok=True, mode=0o700)
        except (OSError, RuntimeError):
            return
        if not os.access(place, os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", str(place))
        trim(place, "*-cache")
    trim(Path(jax.config.values["jax_compilation_cache_dir"]), f"*{SUFFIX}")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_traceback_in_locations_limit", 0)  # which only a profile of a program would show
    _replace_damaged_entries()
    if folder() is not None:
        _installation()  # now, since busy threads would later make each of its many small reads wait for its turn


def trim(place: Path, pattern: str, most: int = _MOST_BYTES) -> None:
    """Delete the oldest of the entries that match, until the others take at most so many bytes."""
    with contextlib.suppress(OSError):  # another run may be trimming too
        entries = sorted(((path.stat(), path) for path in place.glob(pattern)), key=lambda entry: -entry[0].st_mtime)
        for status, path in entries:
            most -= status.st_size
            if most < 0:
                path.unlink()


@functools.cache
def _replace_damaged_entries() -> None:
    """Delete an entry that cannot be read, so that the program is stored again once it is compiled.

    JAX writes an entry in place, so a full disk or a kill can truncate it, and it never writes over one that exists.
    It has no public hook for this. If its private function moves, a damaged entry costs a warning and a compilation.
    """
    try:
        cache: Any = import_module("jax._src.compilation_cache")
        read = cache.get_executable_and_time
    except (ImportError, AttributeError):
        return

    def read_or_delete(key: str, *arguments: Any, **keywords: Any) -> Any:
        try:
            return read(key, *arguments, **keywords)
        except Exception:  # the decompressor and XLA each have errors of their own
            with contextlib.suppress(OSError):
                Path(jax.config.values["jax_compilation_cache_dir"], f"{key}-cache").unlink()
                return None, None
            raise

    cache.get_executable_and_time = read_or_delete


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
