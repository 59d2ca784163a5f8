"""Keep compiled programs between runs of the command line."""

import contextlib
import functools
import os
from importlib import import_module
from pathlib import Path
from typing import Any

import jax

from jtraffic.engine.xla import store

_MOST_BYTES = 2**28  # of our entries, and as much again of JAX's. The programs of a default fit take about 5 MB.


def enable_compilation_cache() -> None:
    """Cache under the user's cache folder, unless JAX has a cache already or the folder cannot be written.

    JAX's own `JAX_COMPILATION_CACHE_DIR` moves it, and `JAX_ENABLE_COMPILATION_CACHE=false` turns it off.
    """
    if jax.config.values["jax_compilation_cache_dir"] is None:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jtraffic")
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        except (OSError, RuntimeError):
            return
        if not os.access(folder, os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
        trim(folder, "*-cache")
    trim(Path(jax.config.values["jax_compilation_cache_dir"]), f"*{store.SUFFIX}")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_traceback_in_locations_limit", 0)  # which only a profile of a program would show
    _replace_damaged_entries()
    store.prepare()


def trim(folder: Path, pattern: str, most: int = _MOST_BYTES) -> None:
    """Delete the oldest of the entries that match, until the others take at most so many bytes."""
    with contextlib.suppress(OSError):  # another run may be trimming too
        entries = sorted(((path.stat(), path) for path in folder.glob(pattern)), key=lambda entry: -entry[0].st_mtime)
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
