import os
import subprocess
import sys

SCRIPT = """
import sys, jax
from pathlib import Path
from jtraffic.engine.xla.cache import enable_compilation_cache

enable_compilation_cache()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
double = jax.jit(lambda x: 2 * x)
for kept in (None, 100, 0):
    if kept is not None:
        entry.write_bytes(entry.read_bytes()[:kept])
    jax.clear_caches()
    assert double(3) == 6
    (entry,) = Path(sys.argv[1]).glob("*lambda*-cache")
    assert entry.stat().st_size > 100
"""


def test_a_truncated_entry_is_replaced_without_a_warning(tmp_path):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_ENABLE_COMPILATION_CACHE": "true"}
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", SCRIPT, tmp_path], env=environment, check=True)
