"""Several devices, and several processes, give what one device gives."""

import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from click.testing import CliRunner
from statsmodels.tsa.stattools import acf

import jtraffic as jt
from jtraffic.cli import main
from tests.engine import elsewhere

ELSEWHERE = "-m", "tests.engine.elsewhere"
UNOPTIMISED = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "true"}  # for programs that hardly run


def run(*commands, **settings):
    """Side by side. Gives their exit codes."""
    settings = os.environ | {"JAX_PLATFORMS": "cpu", "no_proxy": "127.0.0.1"} | settings
    root = Path(__file__).parents[2]
    running = [subprocess.Popen([sys.executable, *map(str, command)], cwd=root, env=settings) for command in commands]
    try:
        return [process.wait(600) for process in running]
    finally:
        for process in running:
            process.kill()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@pytest.fixture(scope="module")
def reference():
    return np.asarray(jt.generate(elsewhere.gaps(), jax.random.key(0), streams=8, length=200, first=1))


@pytest.fixture(scope="module")
def devices(tmp_path_factory):
    folder = tmp_path_factory.mktemp("devices")
    assert run([*ELSEWHERE, "four_devices", folder], JAX_NUM_CPU_DEVICES="4", **UNOPTIMISED) == [0]
    return folder


@pytest.fixture(scope="module")
def processes(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("processes"), free_port()
    commands = ([*ELSEWHERE, "one_of_two", folder, port, process] for process in range(2))
    assert run(*commands, **UNOPTIMISED) == [0, -signal.SIGKILL]
    return folder


def test_four_devices_give_what_one_gives(devices, reference):
    found = np.load(devices / "found.npz")
    assert found["shard"].tolist() == [2, 200, 1]
    np.testing.assert_allclose(found["whole"], reference, atol=2e-5)
    np.testing.assert_allclose(found["blocks"], reference, atol=2e-5)
    assert "ask for 12" in str(found["uneven"])


@pytest.mark.parametrize(
    "route",
    ["context", "context blocks", "context mesh", "context export", "placed", "placed blocks"]
    + ["vmap", "shard_map", "shard_map scan"],
)
def test_a_users_own_mesh_changes_no_stream(devices, reference, route):
    np.testing.assert_allclose(np.load(devices / "found.npz")[route], reference, atol=2e-5)


def test_a_gradient_through_shard_map_counts_each_stream_once(devices, reference):
    """The sum of c0 + c1·Y + c2·Y² is linear in the coefficients."""
    slope = np.load(devices / "found.npz")["slope"]
    assert slope[0] == reference.size and slope @ [1.0, 0.5, 0.1] == pytest.approx(reference.sum(), rel=1e-5)


@pytest.mark.release
def test_many_fits_on_four_devices_follow_their_own_traces(tmp_path):
    assert run([*ELSEWHERE, "fits_on_four_devices", tmp_path], JAX_NUM_CPU_DEVICES="4") == [0]
    for index, trace in enumerate(elsewhere.traces()):
        model = jt.load(tmp_path / f"{index}.json")
        streams = np.asarray(jt.generate(model, jax.random.key(0), streams=16, length=len(trace)))
        made = np.median([acf(stream[:, 0], nlags=2) for stream in streams], axis=0)
        np.testing.assert_allclose(made, acf(trace.values[:, 0], nlags=2), atol=4 / len(trace) ** 0.5)


def test_a_mesh_must_be_one():
    with pytest.raises(jt.InputError, match="mesh must be"):
        jt.generate(elsewhere.gaps(), jax.random.key(0), length=10, mesh=jax.devices())


def test_two_processes_give_what_one_gives(processes, reference):
    shards = [np.load(processes / f"shard-{process}.npy") for process in range(2)]
    np.testing.assert_allclose(np.concatenate(shards), reference, atol=2e-5)
    parts = [np.load(processes / f"out-part-{part}-of-2.npz")["gap"] for part in (1, 2)]
    np.testing.assert_allclose(np.concatenate(parts), reference[:3, :, 0], atol=2e-5)
    assert sorted(path.name for path in processes.glob("*.gaps")) == [f"out-000{stream}.gaps" for stream in (1, 2, 3)]


@pytest.mark.parametrize(
    ("name", "complaint"), [("keys", "processes differ"), ("failed", "could not write"), ("killed", "has stopped")]
)
def test_no_part_is_kept_unless_all_are(processes, name, complaint):
    assert complaint in json.loads((processes / "said.json").read_text())[name]
    assert not list(processes.glob(f"{name}*"))


def test_the_command_line_writes_parts(tmp_path):
    jt.save(elsewhere.gaps(), tmp_path / "model.json")
    command = ["-m", "jtraffic.cli", "generate", tmp_path / "model.json", "--streams", 2, "--length", 200]
    command += ["-o", tmp_path / "out.gaps", "--coordinator", f"127.0.0.1:{free_port()}"]
    assert run(*([*command, "--part", part, 2] for part in (1, 2)), JAX_ENABLE_COMPILATION_CACHE="false") == [0, 0]
    assert sorted(path.name for path in tmp_path.glob("out*")) == ["out-0000.gaps", "out-0001.gaps"]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ("--part 1 2", "go together"),
        ("--part 0 2 --coordinator 127.0.0.1:0", "from 1"),
        ("--part 1 2 --coordinator 127.0.0.1", "a free port"),
    ],
)
def test_bad_parts_are_named(options, complaint):
    result = CliRunner().invoke(main, ["generate", "model.json", "-o", "out.npz", *options.split()])
    assert result.exit_code == 1
    assert complaint in result.output
