import inspect
import json

import click
import numpy as np
import pytest
from click.testing import CliRunner

import jtraffic as jt
from jtraffic.cli import main
from jtraffic.cli.options import trace_options

VIDEO = "gap,type,size\n" + "0.5,I,1500\n0.5,P,100\n" * 200


def describe(content, *options):
    return CliRunner().invoke(main, ["describe", "-", *options], input=content)


def test_json_is_alone_on_standard_output():
    result = describe(VIDEO, "--json")
    summary = json.loads(result.stdout)
    assert (summary["events"], summary["duration"], summary["load"]) == (400, 200, 1600)
    assert summary["channels"]["type"] == {"labels": {"I": 200, "P": 200}}
    size = summary["channels"]["size"]
    assert (size["mean"], size["std"], size["max"]) == (800, 700, 1500)
    assert size["autocorrelation"]["1"] == pytest.approx(-399 / 400)
    assert "autocorrelation" not in summary["channels"]["gap"]
    assert "400 events; channels gap, type, size" in result.stderr


def test_the_table_for_people():
    output = describe(VIDEO).stdout
    assert "400 events, 200 s, 2 events/s" in output
    assert "type: I 50.0%, P 50.0%" in output


def test_independent_values_have_a_hurst_parameter_of_one_half():
    content = "gap\n" + "\n".join(map(str, np.random.default_rng(0).exponential(size=20_000)))
    estimates = json.loads(describe(content, "--json").stdout)["channels"]["gap"]["hurst"]
    assert "Near 0.5" in estimates.pop("meaning")
    assert np.median([estimate["hurst"] for estimate in estimates.values()]) == pytest.approx(0.5, abs=0.05)
    assert "Hurst parameter of gap: Near 0.5" in describe(content).stdout


@pytest.mark.parametrize("content", ["gap\n0\n", "size\n1e308\n1e308\n1\n"])
def test_figures_that_do_not_exist_are_null(content):
    assert json.loads(describe(content, "--json").stdout)["rate"] is None


@pytest.mark.filterwarnings("default")
def test_warnings_and_errors_are_lines():
    assert describe("time,size\n1,5\n3,6\n").stderr.startswith("warning: the times are whole numbers")
    result = CliRunner().invoke(main, ["describe", "absent.csv"])
    assert (result.exit_code, result.output) == (1, "error: there is no file absent.csv\n")


def test_names_cannot_steer_the_terminal():
    result = CliRunner().invoke(main, ["describe", "-"], input="gap,\x1b]0;x\x07\n1,2\n1,5\n", color=True)
    assert "\\x1b]0;x\\x07" in result.stdout
    assert "\x1b" not in result.output


def test_every_keyword_of_read_trace_is_a_flag():
    flags = click.command()(trace_options(lambda **_: None)).params
    assert {flag.name for flag in flags} == set(inspect.signature(jt.read_trace).parameters) - {"source", "like", "by"}


def test_a_flag_given_twice_is_not_dropped_in_silence():
    assert (
        "warning: --size is given 2 times, and only the last, 3," in describe(VIDEO, "--size=1", "--size", "3").stderr
    )
    result = describe(VIDEO, "--where", "type=I", "--where", "size>0", "--json")
    assert (json.loads(result.stdout)["events"], "warning" in result.stderr) == (200, False)


def test_the_command_names_flags_where_python_names_keywords():
    assert "--time-unit is 'x'" in describe(VIDEO, "--time-unit", "x").stderr
    with pytest.raises(jt.InputError, match="^time_unit is 'x'"):
        jt.read_trace([1.5], time_unit="x")


def test_the_load_is_that_of_the_work():
    summary = json.loads(describe("gap,value\n0.5,10\n0.5,30\n", "--json").stdout)
    assert (summary["work"], summary["load"]) == ("value", 40)


def test_peaks_are_those_of_the_busiest_windows_wherever_they_start():
    times = np.sort(np.r_[np.arange(0, 600, 2.0), np.linspace(100.55, 101.45, 10)])
    summary = json.loads(describe("time\n" + "\n".join(map(str, times)), "--json").stdout)
    assert summary["peak_rate"] == {"second": 10, "minute": pytest.approx(40 / 60), "hour": None}
    counts = "requests\n" + "60\n" * 100 + "600\n" + "60\n" * 100
    said = describe(counts, "--interval", "1m").stdout
    assert "peak events/s: 10 in the busiest minute, 1.15 in the busiest hour" in said
    assert "peak events" not in describe(counts.replace("requests", "value"), "--interval", "1m").stdout


def test_a_span_takes_units_and_a_doubtful_one_is_refused():
    rows = "size\n" + "5\n" * 100
    assert "24 events, 129,600 s" in describe(rows, "--interval", "1h30min", "--end", "1.5d").stdout
    assert "90 events, 7,776,000 s" in describe(rows, "--interval", "1\xa0d", "--end", "1 quarter").stdout
    assert "28 events, 1,209,600 s" in describe(rows, "--interval", ".5d", "--end", "2wk").stdout
    for flag, span in [("--interval", "1M"), ("--interval", "1y6M"), ("--interval", "3 parsecs"), ("--end", "1M")]:
        assert "is no span of time" in describe(rows, "--interval", "1", flag, span).output


def test_a_model_is_known_whatever_the_order_of_its_keys(tmp_path):
    path = tmp_path / "sorted.json"
    jt.save(jt.load("poisson"), path)
    path.write_text(json.dumps(dict(reversed(json.loads(path.read_text()).items()))))
    assert "the file reveals:" in CliRunner().invoke(main, ["describe", str(path)]).stdout
