"""Where a command computes. A machine with a GPU is imitated, as far as the choice goes."""

import os
import subprocess
import sys

import jax
import pytest
from click.testing import CliRunner

import jtraffic as jt
from jtraffic.cli import main
from jtraffic.cli.options import device
from jtraffic.engine import backend
from jtraffic.writing import export


@pytest.fixture(autouse=True)
def _model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jt.save(jt.tarma(polynomial=[0.01], channel="gap"), "model.json")


def generate(flags):
    return CliRunner().invoke(main, ["generate", "model.json", "-o", "out.npz", *flags.split()])


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--streams 100 --length 1000", "cpu"),
        ("--streams 100 --length 1000 --device gpu", "gpu"),
        ("--streams 100000 --length 10000", "gpu"),
        ("--streams 100000 --length 10000 --device cpu", "cpu"),
        ("--streams 100000 --duration 100", "gpu"),
        ("--streams 100000 --duration 1", "cpu"),
        ("--streams 1 --length 1000000000", "cpu"),
    ],
)
def test_only_many_events_in_many_streams_take_the_gpu_unasked(flags, expected, monkeypatch):
    chosen = ["gpu"]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(backend, "platform", lambda: chosen[-1])
    monkeypatch.setattr(device, "_set_default", chosen.append)
    monkeypatch.setattr(device, "_devices", lambda platform: [platform])
    monkeypatch.setattr(device, "cores", lambda: 4)
    monkeypatch.setattr(export, "write_streams", lambda *_, **__: (["out.npz"], [], []))
    assert generate(flags).stderr.startswith(f"device: {expected}")


@pytest.mark.skipif("not backend.is_cpu()", reason="this machine has a GPU")
@pytest.mark.parametrize("command", ["generate model.json -o out.npz --length 5", "fit trace.csv -o out.json"])
def test_a_missing_gpu_is_named(command, monkeypatch):
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    result = CliRunner().invoke(main, [*command.split(), "--device", "gpu"])
    assert result.exit_code == 1
    assert result.stderr.startswith("error: --device is gpu, but JAX finds no GPU here; install jtraffic[cuda13]")


def test_a_full_device_is_named(monkeypatch):
    def overflow(*_, **__):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 bytes.")

    monkeypatch.setattr(export, "write_streams", overflow)
    assert generate("--length 5").stderr.startswith("error: the device is out of memory")


_SETTINGS = """
import os, sys
from jtraffic.cli import main

main(sys.argv[1:], standalone_mode=False)
print(os.environ.get("JAX_PLATFORMS"), os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"])
"""


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("describe absent.csv", "cpu false"),
        ("fit absent.csv -o out.json", "cpu false"),
        ("generate model.json -o out.npz --length 9 --part 1 2", "cpu false"),
        ("generate model.json -o out.npz --length 100000 --streams 10000000 --part 1 2", "None false"),
    ],
)
def test_a_small_job_starts_no_gpu_and_none_claims_its_memory(arguments, expected):
    """Each command is refused after the choice, which spares the test the work."""
    plain = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_PLAT", "XLA_PYTHON"))}
    run = subprocess.run([sys.executable, "-c", _SETTINGS, *arguments.split()], env=plain, capture_output=True)
    assert run.stdout.decode().strip() == expected
