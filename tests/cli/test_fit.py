import json

import numpy as np
import pytest
from click.testing import CliRunner

import jtraffic as jt
from jtraffic.cli import main
from jtraffic.cli.models import READY


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jtraffic.engine.xla.cache.enable_compilation_cache", lambda: None)
    np.savetxt("trace.csv", np.random.default_rng(0).exponential(0.01, 400), header="gap", comments="")
    return tmp_path


def run(line):
    return CliRunner().invoke(main, line.split(), catch_exceptions=False)


def test_a_few_hundred_events_of_one_channel_are_fitted_compared_scaled_and_dimensioned(folder):
    result = run("fit trace.csv -o model.json")
    assert result.exit_code == 0, result.output
    assert all(
        row in result.stdout for row in ("gap mean", "gap CV", "99.9%", "lag 1", "delay at 80% load", "The fit is good")
    )
    mean = np.loadtxt("trace.csv", skiprows=1).mean()
    assert float(jt.load("model.json").mean()[0]) == pytest.approx(mean, rel=0.005)
    assert json.loads((folder / "model.json").read_text())["version"] == 1

    assert run("scale model.json --rate 2 -o faster.json").exit_code == 0
    assert float(jt.load("faster.json").mean()[0]) == pytest.approx(mean / 2, rel=0.005)
    answer = run("dimension faster.json --delay 1 --streams 4 --length 4096").stdout
    assert float(answer.split()[1]) == pytest.approx(2 / mean, rel=0.1)


def test_fit_prints_one_json_object_about_all_recordings(folder):
    found = json.loads(run("fit trace.csv trace.csv -o model.json --model mmpp --states 1 --json").stdout)
    assert (found["events"], found["recordings"], found["replica"]) == (800, 2, False)
    assert found["bytes"] == (folder / "model.json").stat().st_size
    assert found["laws"]["gap"]["trace"]["mean"] == pytest.approx(np.loadtxt("trace.csv", skiprows=1).mean())
    typical = found["checks"][0]
    assert (typical["name"], typical["fair"]) == ("the typical factor of delay", pytest.approx(1.15))
    assert len(found["delays"]) == 12 and all(row["low"] <= row["model"] <= row["high"] for row in found["delays"])


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("fit trace.csv -o trace.csv", "one of the inputs"),
        ("fit trace.csv -o absent/model.json", "folder that exists"),
        ("fit trace.csv -o model.json --slot 2", "no option 'slot'"),
        ("fit short.csv -o model.json", "too short"),
        ("fit trace.csv -o model.json --init trace.csv", "not a model file"),
        ("dimension ethernet --loss 0.1", "--loss with --buffer"),
        ("scale ethernet --rate -1 -o model.json", "rate must be"),
    ],
)
def test_bad_input_gets_one_line_and_no_file(folder, line, complaint):
    (folder / "short.csv").write_text("gap\n1\n2\n3\n")
    result = run(line)
    assert result.exit_code == 1 and complaint in result.stderr.splitlines()[-1]
    assert not (folder / "model.json").exists()


def test_only_the_newest_models_are_listed():
    listed = [line.split()[0] for line in run("models").stdout.splitlines()[::2]]
    assert listed == [*(f"{name}-4" for name in READY), "poisson"]


@pytest.mark.parametrize("name", [f"{name}-4" for name in READY])
def test_each_listed_model_loads_with_the_channels_that_it_lists(name):
    line = next(line for line in run("models").stdout.splitlines() if line.split()[:1] == [name])
    assert sorted(jt.load(name).channels) == sorted(part.split()[0] for part in line.split(": ")[-1].split(", "))
