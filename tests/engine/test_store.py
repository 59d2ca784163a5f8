"""Programs that the command line keeps. Each new `Program` stands for a later run, since it remembers nothing."""

import os
import subprocess
import sys
import types

import jax
import numpy as np
import pytest

from jtraffic.engine import backend
from jtraffic.engine.xla import cache, compiling
from jtraffic.engine.xla.compiling import Program
from jtraffic.messages import ON_COMMAND_LINE

TRACED = []


def scaled(values, factor):
    TRACED.append(factor)
    return {"scaled": values["given"] * factor}


def later_run(size=3, factor=2):
    """Whether the function had to be traced."""
    TRACED.clear()
    result = Program(scaled, (1,))({"given": np.arange(size, dtype=np.float32)}, factor)
    assert result["scaled"].tolist() == [factor * value for value in range(size)]
    return bool(TRACED)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folder", lambda: tmp_path)
    return tmp_path


def test_a_later_run_traces_only_for_new_shapes_settings_or_code(folder, monkeypatch):
    assert [later_run(), later_run()] == [True, False]
    assert [later_run(size=4), later_run(factor=3), later_run(size=4)] == [True, True, False]
    with jax.default_matmul_precision("highest"):
        assert later_run()
    with backend.forced_accelerator():
        assert later_run()
    monkeypatch.setattr(cache, "_installation", lambda: "another version, or another processor")
    assert later_run()


@pytest.mark.parametrize("change", [{"device_kind": "another card"}, {"id": 1}])
def test_another_device_has_keys_of_its_own(change, monkeypatch):
    here, own = backend.device(), cache.key("work", arguments=())
    other = {"device_kind": here.device_kind, "id": here.id, "client": here.client} | change
    monkeypatch.setattr(backend, "device", lambda: types.SimpleNamespace(**other))
    assert cache.key("work", arguments=()) != own


def test_another_optimiser_has_keys_of_its_own(monkeypatch):
    own, version = cache._installation(), cache.metadata.version
    monkeypatch.setattr(cache.metadata, "version", lambda name: "0.0" if name == "optax" else version(name))
    assert cache._installation.__wrapped__() != own


@pytest.mark.parametrize(
    "damage", [lambda old: b"", lambda old: old[:-50], lambda old: old[:-50] + bytes([old[-50] ^ 1]) + old[-49:]]
)
def test_a_damaged_entry_is_replaced(folder, damage):
    later_run()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [later_run(), later_run()] == [True, False]


def test_an_entry_that_others_could_have_written_is_not_loaded(folder, monkeypatch):
    later_run()
    (entry,) = folder.iterdir()
    entry.chmod(0o666)
    assert [later_run(), later_run()] == [True, False]
    monkeypatch.setattr(os, "getuid", lambda: entry.stat().st_uid + 1)
    assert later_run()


def test_a_folder_that_takes_nothing_costs_only_time(folder):
    folder.rmdir()
    assert [later_run(), later_run()] == [True, True]


@pytest.mark.parametrize("on_command_line", [False, True])
def test_a_python_program_keeps_nothing_where_a_command_would(on_command_line, tmp_path, monkeypatch):
    settings = jax.config.values | {"jax_compilation_cache_dir": str(tmp_path), "jax_enable_compilation_cache": True}
    monkeypatch.setattr(type(jax.config), "values", settings)
    before = ON_COMMAND_LINE.set(on_command_line)
    try:
        later_run(size=7)
    finally:
        ON_COMMAND_LINE.reset(before)
    assert len(list(tmp_path.iterdir())) == on_command_line


def test_trimming_keeps_the_newest_entries_and_all_other_files(tmp_path):
    for age, name in enumerate(["new.kept", "older.kept", "oldest.kept", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    cache.trim(tmp_path, "*.kept", 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["new.kept", "notes.txt", "older.kept"]


def test_another_back_end_gets_none_of_the_options_for_a_cpu(monkeypatch):
    assert compiling.cpu_options("hasty")
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert [compiling.cpu_options(level, one_core=True) for level in ("full", "quick", "brisk", "hasty")] == [{}] * 4


def test_a_pinned_program_is_looked_up_once_and_takes_new_values(folder, monkeypatch):
    pinned = Program(scaled, (1,)).for_shapes_of({"given": np.float32([0, 0])}, 3)
    assert pinned({"given": np.float32([1, 2])}, 3)["scaled"].tolist() == [3, 6]
    monkeypatch.delattr(cache, "key")
    assert pinned({"given": np.float32([4, 5])}, 3)["scaled"].tolist() == [12, 15]


_FACTORS = """
import pathlib, sys, jax.numpy as jnp, numpy as np
from jtraffic.engine.xla import cache, compiling
cache.folder = lambda: pathlib.Path(sys.argv[1])
def factors(matrix):
    print("traced")
    return jnp.linalg.eigvalsh(matrix), jnp.linalg.solve(matrix, matrix[0]), jnp.fft.fft(matrix[0]).real
print(np.round(compiling.Program(factors)(np.float32([[2, 1], [1, 2]])), 3).tolist())
"""


def test_a_kept_program_that_calls_libraries_runs_in_a_new_process(tmp_path):
    first, second = (subprocess.check_output([sys.executable, "-c", _FACTORS, tmp_path], text=True) for _ in range(2))
    assert first == "traced\n" + second
    assert second == "[[1.0, 3.0], [1.0, 0.0], [3.0, 1.0]]\n"
