"""`fit_many` names the trace that it cannot fit. default/source/test_model.py checks its models."""

import numpy as np
import pytest

import jtraffic as jt
from jtraffic.fitting import many
from jtraffic.fitting.default.source.model import shared_solver


def test_an_error_names_the_trace_and_the_channel():
    good = jt.Trace(("gap", "size"), np.ones((40, 2)))
    with pytest.raises(jt.InputError, match="trace 1: the channel size has values of 1e18"):
        jt.fit_many([good, jt.Trace(good.channels, good.values * [1, 1e19])])
    with pytest.raises(jt.InputError, match="trace 2: a trace of 5 events is too short"):
        jt.fit_many([good, good, good[:5]])


def test_it_is_for_the_fit_to_say_how_many_channels_it_takes(monkeypatch):
    wide = jt.Trace(("gap", *"abcdefghijklmnopq"), np.ones((40, 18)))
    with pytest.raises(jt.InputError, match="trace 0: the trace has 18 channels"):
        jt.fit_many([wide])
    monkeypatch.setattr(many, "fit", lambda trace, seed: "a model on the calendar")
    assert jt.fit_many([wide]) == ["a model on the calendar"]


def test_a_fit_that_fails_ends_those_that_wait_for_their_descent():
    answered = []

    def fit_one(index):
        if index == 1:
            raise jt.InputError("the second")
        answered.append(shared_solver.get()(np.zeros(1), (), None))

    with pytest.raises(jt.InputError, match="the second"):
        many._in_step(fit_one, [0, 1, 2], None, 1)
    assert not answered
