import json

import numpy as np
import pytest
import scipy.stats
from click.testing import CliRunner

import jtraffic as jt
from jtraffic.backtesting.result import Backtest, Case
from jtraffic.cli import main
from jtraffic.evaluation.dimension.estimate import Estimate
from tests.report.test_page import Page

NEEDS = np.exp(0.1 * scipy.stats.norm.ppf((np.arange(200) + 0.5) / 200))  # the range is 0.85 to 1.18


def scored(reals, replay=1.0):
    predicted = Estimate.of(NEEDS, whole=False)
    return Backtest(tuple(Case(part, "a target", predicted, real, replay) for part, real in enumerate(reals, 2)), 9, "")


@pytest.mark.parametrize(
    ("reals", "drifts", "words"),
    [
        ([1, 1.1, 0.9, 1], False, "in 4 of 4 cases"),
        ([1, 1.3, 0.9, 1], False, "part 3, which chance can give"),
        ([1.19, 1.2, 0.84, 1], False, "No part was missed by over 5%"),
        ([1.3, 1, 0.7, 1], True, "missed parts 2 and 4."),
        ([1, 1, 1, 2.35], True, "part 5 needed 2 times the top"),
    ],
)
def test_drift_is_more_misses_than_chance_gives_or_one_far_miss(reals, drifts, words):
    found = scored(reals)
    assert found.drifts == drifts and words in found.verdict
    assert found.verdict.startswith("The source drifts") == drifts


def test_a_model_that_misses_its_own_parts_is_not_blamed_on_the_source():
    found = scored([2, 2, 2], replay=2)
    assert not found.drifts and "misses even the parts" in found.verdict


def test_the_scores_are_those_of_a_normal_law_and_of_a_point():
    found, z = scored([np.exp(0.1)]), 1.0
    expected = 0.1 * (z * (2 * scipy.stats.norm.cdf(z) - 1) + 2 * scipy.stats.norm.pdf(z) - np.pi**-0.5)
    assert (found.error, found.replay_error) == pytest.approx((expected, 0.1), rel=0.01)


def test_a_steady_source_holds_and_a_step_in_its_rate_is_drift(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jtraffic.engine.xla.cache.enable_compilation_cache", lambda: None)
    gaps = np.random.default_rng(0).exponential(0.01, 3000)
    steady = jt.backtest(jt.read_trace({"gap": gaps}), "mmpp", states=1, folds=2, report="steady.html")
    assert not steady.drifts and len(steady.cases) == 6 and steady.events == 1000
    assert len(Page(tmp_path / "steady.html").pictures) == 3

    gaps[2000:] /= 3
    np.savetxt("<b>.csv", gaps, header="gap", comments="")
    line = "backtest <b>.csv --model mmpp --states 1 --folds 2 --delay 0.05 --mean --json --report"
    found = json.loads(CliRunner().invoke(main, line.split(), catch_exceptions=False).stdout)
    assert found["drifts"] and [case["part"] for case in found["cases"]] == [2, 3]
    last = found["cases"][1]
    for rate, part in ((last["real"], gaps[2000:]), (last["replay"], gaps[1000:2000])):
        assert jt.stats.fifo_delay(part, 1 / rate).mean() == pytest.approx(0.05, rel=0.05)
    assert last["low"] < last["median"] < last["high"] < last["real"] / 2
    page = Page(tmp_path / "backtest.html")
    assert "Backtest of <b>.csv" in page.text and "The source drifts more than the model allows." in page.text


@pytest.mark.parametrize(
    ("events", "given", "complaint"),
    [
        (90, {}, "record a longer one"),
        (200, {"folds": 9}, "fewer folds"),
        (200, {"loss": 0.1}, "with buffer"),
        (200, {"report": "absent/page.html"}, "folder that exists"),
    ],
)
def test_bad_input_is_named(events, given, complaint):
    with pytest.raises(jt.InputError, match=complaint):
        jt.backtest(jt.Trace(("gap",), np.ones((events, 1))), **given)
