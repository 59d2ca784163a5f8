import numpy as np
import pytest
import scipy.signal

import jtraffic as jt
from jtraffic.fitting.losses.closed_forms import ScaleLoss

RNG = np.random.default_rng(0)
PACKETS = jt.Trace(("gap", "size"), np.stack([RNG.exponential(0.01, 5000), RNG.integers(1, 1500, 5000)], axis=1))


def test_an_event_trace_is_binned_and_keeps_its_load():
    model = jt.fit(PACKETS, "mginf", slot=0.25, hurst=0.7)
    assert model.channels == ("gap", "size")
    gap, size = model.mean()
    assert gap == 0.25
    assert size / gap == pytest.approx(PACKETS["size"].sum() / PACKETS["gap"].sum(), rel=0.005)
    assert jt.fit(PACKETS, "mginf", init=model, hurst=0.7).slot == 0.25


@pytest.mark.parametrize(
    ("trace", "family", "options", "words"),
    [
        (PACKETS, "fgn", {"slot": 10}, "smaller --slot"),
        (PACKETS, "scene", {"slot": 0}, "positive"),
        (PACKETS, "cascade", {"init": jt.fgn(0.7)}, "starts only from"),
        (jt.Trace(("a", "b"), PACKETS.values), "fgn", {}, "size="),
        (jt.Trace(("gap", "size"), np.ones((99, 2))), "scene", {}, "nothing to fit"),
        (jt.Trace(("value",), RNG.normal(size=(99, 1))), "mginf", {}, "negative"),
        (jt.Trace(("value",), RNG.normal(size=(99, 1))), "cascade", {}, "negative"),
    ],
)
def test_refusals(trace, family, options, words):
    with pytest.raises(jt.InputError, match=words):
        jt.fit(trace, family, **options)


def test_the_scale_loss_vanishes_at_the_true_covariance():
    series = scipy.signal.lfilter([1], [1, -0.9], np.random.default_rng(1).normal(size=(100, 8192)))
    loss = ScaleLoss.from_series(list(series))
    errors = loss.errors(0.9 ** np.array(loss.lags) / (1 - 0.81))
    assert np.all(abs(errors) < 0.01 + 4 * np.sqrt(2 ** np.arange(len(errors)) * 4 / series.size))
