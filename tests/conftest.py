import contextlib
import gc
import hashlib
import os
import pickle
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest

import jtraffic as jt
from tests import compiler, schedule

_KNOTS = 1024  # tables of one size share their programs


def pytest_configure(config):
    """Workers and subprocesses inherit these settings, and a cache of compiled programs that lasts for this run."""
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")  # one being written
    gc.set_threshold(100_000, 50, 100)  # tracing makes many objects that live on, and a collection walks them all
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # idle threads would spin on the other worker's core
        os.environ.setdefault(name, "1")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jtraffic-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    compiler.choose_flags()


def _place(item):
    return item.nodeid.partition("::")[0].removeprefix("tests/")


def pytest_itemcollected(item):
    item.add_marker(pytest.mark.xdist_group(schedule.group_of(_place(item))))
    if _place(item).startswith(schedule.OPTIMISED):
        item.add_marker(pytest.mark.optimised)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: schedule.turn_of(_place(item)))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    is_hasty = compiler.is_quick() and not item.get_closest_marker("optimised")
    with compiler.unoptimised() if is_hasty else contextlib.nullcontext():
        result = yield
    gc.collect()
    gc.freeze()  # what is left is mostly JAX's caches, and no later collection need walk them
    return result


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
        return jt.TransformedGaussian(latent, [table.padded(_KNOTS) for table in tables], tuple(samples))

    return model_of


@pytest.fixture(scope="session")
def packets(model_of):
    rng = np.random.default_rng(0)
    return model_of(gap=rng.exponential(0.01, 2000), size=rng.integers(60, 1400, 2000))
