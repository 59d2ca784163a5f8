"""`--rate` means something else in each command, so all but `generate` have a clearer spelling too."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

import jtraffic as jt
from jtraffic.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jtraffic.engine.xla.cache.enable_compilation_cache", lambda: None)
    jt.save(jt.tarma(ar=[0.5], polynomial=[1.0, 0.1], channel="gap"), "model.json")
    np.savetxt("trace.csv", np.full((150, 2), (1, 250)), "%d", ",", header="gap (s),bytes", comments="")


def run(line):
    return CliRunner().invoke(main, line.split(), catch_exceptions=False)


@pytest.mark.parametrize("flag", ["--rate-factor", "--rate"])
def test_scale_multiplies_the_rate(flag):
    run(f"scale model.json {flag} 4 -o out.json")
    assert jt.load("out.json").mean()[0] == pytest.approx(1 / 4)


@pytest.mark.parametrize("rates", ["--source-rates 3,1", "--rates 3,1", "--rate 3 --rate 1"])
def test_mix_gives_each_source_its_rate(rates):
    assert run(f"mix model.json model.json {rates} -o out.json").output.endswith("model 1 at 3; model 2 at 1\n")


@pytest.mark.parametrize("flag", ["--service-rate", "--rate"])
def test_dimension_takes_the_rate_of_a_server(flag):
    # An event comes each second and takes 2.5 s, so three servers leave none waiting.
    assert json.loads(run(f"dimension trace.csv {flag} 100 --delay 2.6 --json").stdout)["needs"] == [3]


def test_advice_names_the_flag_on_the_command_line_and_the_keyword_in_python():
    assert "--loss with --service-rate;" in run("dimension trace.csv --loss 0.1").stderr
    with pytest.raises(jt.InputError, match="loss= with rate=;"):
        jt.backtest(jt.read_trace("trace.csv"), loss=0.1)
