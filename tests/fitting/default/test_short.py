"""Fits of a few hundred events keep the dependence that is there, and invent none."""

import numpy as np
import pytest
import scipy.signal

import jtraffic as jt


def dependence(model):
    found = np.array(model.latent.correlation([0, 1, 2, 5]))
    found[0] -= np.eye(len(model.channels))
    return found


@pytest.mark.parametrize("events", [40, 590])
def test_sixteen_independent_channels_stay_independent(events):
    values = np.random.default_rng(0).lognormal(size=(events, 16))
    assert abs(dependence(jt.fit(jt.Trace([f"c{channel}" for channel in range(16)], values)))).max() < 0.01


def test_one_outlier_ties_no_channels():
    values = np.random.default_rng(1).exponential(size=(500, 2))
    values[250] = 3000, 8
    assert np.corrcoef(values.T)[0, 1] > 0.25
    assert abs(dependence(jt.fit(jt.Trace(("gap", "size"), values)))).max() < 0.01


def test_real_dependence_is_kept_beside_a_channel_that_has_none():
    shocks = np.random.default_rng(2).normal(size=(3, 550))
    slow = scipy.signal.lfilter([0.6], [1, -0.8], shocks[0])
    values = np.exp(np.stack([slow, 0.6 * slow + 0.8 * shocks[1], shocks[2]], axis=1))
    found = dependence(jt.fit(jt.Trace(("a", "b", "c"), values)))
    own = [np.corrcoef(slow[lag:], slow[:-lag])[0, 1] for lag in (1, 2, 5)]
    np.testing.assert_allclose(found[1:, 0, 0], own, atol=0.08)
    assert found[0, 0, 1] == pytest.approx(0.6, abs=0.1)
    assert max(abs(found[:, 2]).max(), abs(found[:, :, 2]).max()) < 0.03
