"""How the tests compile. Most of their programs run for milliseconds, so they are not optimised.

That halves the time to compile, and makes a texture ten times as slow. A test that draws much from one therefore has
the mark `optimised`. Set XLA_FLAGS, even to nothing, to test with the compiler as users have it.
"""

import contextlib
import functools
import os
import subprocess
import sys

QUICK_FLAGS = (
    "--xla_backend_optimization_level=1 --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    " --xla_llvm_disable_expensive_passes=true"
    " --xla_backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer"
)
_LEVEL, _UNOPTIMISED = "xla_backend_optimization_level", "jax_disable_most_optimizations"


def choose_flags():
    """Call it before JAX is imported. Workers and subprocesses inherit the choice."""
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    if "XLA_FLAGS" not in os.environ:
        # XLA aborts on a flag that it no longer knows.
        probe = [sys.executable, "-c", f"import jax; jax.devices(); jax.config.values[{_UNOPTIMISED!r}]"]
        known = subprocess.run(probe, env=os.environ | {"XLA_FLAGS": QUICK_FLAGS}, capture_output=True).returncode == 0
        os.environ["XLA_FLAGS"] = QUICK_FLAGS if known else ""
    if is_quick():
        _let_tests_choose_the_level()


def is_quick():
    return os.environ["XLA_FLAGS"] == QUICK_FLAGS


@contextlib.contextmanager
def unoptimised():
    import jax

    jax.config.update(_UNOPTIMISED, True)
    try:
        yield
    finally:
        jax.config.update(_UNOPTIMISED, False)


def _let_tests_choose_the_level():
    """A program that asks for light optimisation gets the test's level instead.

    The fitter's programs keep theirs. They run long, and a fit must not depend on which test compiled them first.
    """
    import jax

    jit = jax.jit

    @functools.wraps(jit)
    def at_the_level_of_the_test(*function, compiler_options=None, **options):
        is_fitter = function and (getattr(function[0], "__module__", None) or "").startswith("jtraffic.fitting")
        if compiler_options and compiler_options.get(_LEVEL) == 1 and not is_fitter:
            compiler_options = {name: value for name, value in compiler_options.items() if name != _LEVEL}
        return jit(*function, compiler_options=compiler_options, **options)

    jax.jit = at_the_level_of_the_test
