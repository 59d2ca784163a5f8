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
    rows = np.stack([np.full(400, 1000), np.repeat([500, 1000], 200)], axis=1)
    np.savetxt("trace.csv", rows, "%d", ",", header="gap,bytes", comments="")


def run(line):
    return CliRunner().invoke(main, line.split(), catch_exceptions=False)


def test_a_trace_is_read_with_its_options_and_answered_whole_and_by_window():
    lines = run("dimension trace.csv --time-unit ms --delay 0.5").stdout.splitlines()
    assert float(lines[0].split()[1]) == pytest.approx(2000, rel=0.003) and "16 kbit/s" in lines[1]
    assert [line.split()[:2] for line in lines if line.endswith("kbit/s")] == [
        [str(start + 1), str(start)] for start in (0, 100, 200, 300)
    ]
    found = json.loads(run("dimension trace.csv --time-unit ms --delay 0.5 --length 200 --json").stdout)
    assert found["windows"]["needs"] == pytest.approx([1000, 2000], rel=0.003)
    assert (found["events"], found["seconds"]) == (400, 400)


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("dimension ethernet --delay 1 --port 0", "--port says how to read a trace"),
        ("dimension ethernet --hit-rate 0.9 --port 0", "--port says how to read a trace"),
        ("dimension ethernet --hit-rate 0.9 --start 2027-03-01", "drop the other flags"),
        ("dimension absent --delay 1", "the ready models are"),
        ("dimension trace.csv --delay 1 --length 401", "length"),
    ],
)
def test_bad_input_gets_one_line(line, complaint):
    result = run(line)
    assert result.exit_code == 1 and complaint in result.stderr.splitlines()[-1]


def test_the_need_after_a_busy_trace_is_higher_than_after_a_quiet_one():
    jt.save(jt.mmpp(rates=[10, 100], switching=[[0, 0.001], [0.001, 0]]), "model.json")

    def need(gap):
        np.savetxt("past.csv", np.full(20, gap), header="gap", comments="")
        arguments = ["dimension", "model.json", "--after", "past.csv", "--delay", "0.2", "--length", "500", "--json"]
        return json.loads(CliRunner().invoke(main, arguments).stdout)["median"]

    assert need(0.1) < 60 < 90 < need(0.01)


def test_a_trace_of_counts_is_served_as_so_many_events(tmp_path):
    """Poisson arrivals at a load of one half wait half a service on average (Pollaczek and Khinchine)."""
    (tmp_path / "counts.csv").write_text("requests\n" + "1800\n" * 12)
    asked = ["dimension", str(tmp_path / "counts.csv"), "--interval", "1h", "--servers", "1", "--service", "1s"]
    found = json.loads(CliRunner().invoke(main, [*asked, "--duration", "3h", "--json"]).stdout)
    assert found["percentiles"]["mean"]["median"] == pytest.approx(1.5, abs=0.06)
    assert found["windows"]["seconds"] == 3 * 3600 and found["windows"]["median"] == pytest.approx(found["median"], 0.2)
    (tmp_path / "counts.csv").write_text("value\n" + "1800\n" * 12)
    assert "may not be a count" in CliRunner().invoke(main, asked).output
    assert "p99: 1 s" in CliRunner().invoke(main, [*asked, "--holds", "event"]).stdout
