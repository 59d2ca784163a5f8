import gc
import hashlib
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

import jtraffic as jt

# The suite's time is nearly all compilation, and these cut that by a third. Set XLA_FLAGS, even to nothing, to test
# with the compiler as users have it.
QUICK_FLAGS = (
    "--xla_backend_optimization_level=1 --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    " --xla_llvm_disable_expensive_passes=true"
    " --xla_backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer"
)


def pytest_configure(config):
    """Workers and subprocesses inherit the flags, and a cache of compiled programs that lasts for this run."""
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")  # one being written
    gc.set_threshold(100_000)  # tracing makes many objects that live on, and each collection would walk them all
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    if "XLA_FLAGS" not in os.environ:
        # XLA aborts on a flag that it no longer knows.
        probe = [sys.executable, "-c", "import jax; jax.devices()"]
        known = subprocess.run(probe, env=os.environ | {"XLA_FLAGS": QUICK_FLAGS}, capture_output=True).returncode == 0
        os.environ["XLA_FLAGS"] = QUICK_FLAGS if known else ""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jtraffic-tests-")
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.05"
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture(scope="session")
def traces():
    """The folder of public traces, which is not part of the repository."""
    folder = Path(os.environ.get("JTRAFFIC_TRACES", Path(__file__).parents[2] / "shared" / "traces"))
    if not folder.is_dir():
        pytest.skip("the public traces are absent: set JTRAFFIC_TRACES to their folder (see docs/evidence/traces.md)")
    return folder


@pytest.fixture(scope="session")
def fit_once(tmp_path_factory):
    """`jt.fit`, done once in a run for each input, whichever worker asks first. It is not for a patched fitter."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder

    def fit_once(traces, *family, on_draft=lambda draft: None, **options):
        recordings = traces if isinstance(traces, list) else [traces]
        facts = [(each.channels, each.values.tobytes(), each.labels, each.breaks) for each in recordings]
        path = folder / f"{hashlib.sha256(pickle.dumps((repr(facts), family, options))).hexdigest()}.fit"
        if not path.exists():
            drafts, partial = [], path.with_suffix(f".{os.getpid()}")
            partial.write_bytes(pickle.dumps((jt.fit(traces, *family, on_draft=drafts.append, **options), drafts)))
            partial.replace(path)
        model, drafts = pickle.loads(path.read_bytes())
        for draft in drafts:
            on_draft(draft)
        return model

    return fit_once


def pytest_make_parametrize_id(val, argname):
    """Archives hold the time of their making, and parallel workers must agree on each test's name."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file of no particular name."""

    def read(content, **options):
        path = tmp_path / "trace"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return jt.read_trace(path, **options)

    return read


@pytest.fixture(scope="session")
def model_of():
    """A model with correlated channels that have the laws of the given samples. A list gives only its values."""

    def model_of(**samples):
        latent = jt.PoleBank.from_time_scales([5.0], np.eye(len(samples))[:, :, None])
        tables = [jt.Table.from_sample(x * 100 if isinstance(x, list) else x) for x in samples.values()]
        return jt.TransformedGaussian(latent, tables, tuple(samples))

    return model_of


@pytest.fixture(scope="session")
def packets(model_of):
    rng = np.random.default_rng(0)
    return model_of(gap=rng.exponential(0.01, 2000), size=rng.integers(60, 1400, 2000))
