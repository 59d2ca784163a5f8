import json

import numpy as np
from click.testing import CliRunner

import jtraffic as jt
from jtraffic.cli import main
from tests.zoo import ZOO


def test_report_reads_the_trace_with_its_options(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jt.save(ZOO["bank"](), "m.json")
    np.savetxt("t.csv", np.random.default_rng(0).poisson(1, (400, 2)), "%d", ",", header="a,b", comments="")
    result = CliRunner().invoke(main, ["report", "m.json", "t.csv", "--gap", "a", "--size", "b", "-o", "r.html"])
    assert result.exit_code == 0, result.output
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "The fit is poor:" in result.stdout  # the model's sizes are three times the trace's
    assert "<h1>m.json against t.csv</h1>" in page
    for title in ("Queue at", "Slots of", "Q-Q", "Tail", "ACF", "XCF", "Variance-time", "R/S", "Periodogram"):
        assert f'alt="{title}' in page


def test_report_judges_several_recordings_and_prints_json(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jt.save(jt.tarma(channel="x"), "m.json")
    for name, values in zip("ab", np.random.default_rng(0).normal(size=(2, 200)), strict=True):
        np.savetxt(name, values, header="x", comments="")
    found = json.loads(CliRunner().invoke(main, ["report", "m.json", "a", "b", "--json"]).stdout)
    assert (found["grade"], found["events"], found["recordings"], found["delays"]) == ("good", 400, 2, [])
    assert "m.json against a, b" in (tmp_path / found["output"]).read_text(encoding="utf-8")


def test_report_does_not_overwrite_its_trace(tmp_path):
    (trace := tmp_path / "t.csv").write_text("gap\n1\n")
    result = CliRunner().invoke(main, ["report", "m.json", str(trace), "-o", str(trace)])
    assert (result.exit_code, trace.read_text()) == (1, "gap\n1\n")
    assert "is one of the inputs" in result.stderr
