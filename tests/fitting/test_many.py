"""`fit_many` names the trace that it cannot fit. tests/engine/test_devices.py checks its models."""

import numpy as np
import pytest

import jtraffic as jt


def test_an_error_names_the_trace_and_the_channel():
    good = jt.Trace(("gap", "size"), np.ones((40, 2)))
    with pytest.raises(jt.InputError, match="trace 1: the channel size has values of 1e18"):
        jt.fit_many([good, jt.Trace(good.channels, good.values * [1, 1e19])])
    with pytest.raises(jt.InputError, match="trace 2: a trace of 5 events is too short"):
        jt.fit_many([good, good, good[:5]])
