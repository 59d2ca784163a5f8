"""Keep compiled programs between runs of the command line."""

import os
from pathlib import Path

import jax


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
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
