import pickle

import jax
import numpy as np
import pytest

import jtraffic as jt
from jtraffic.evaluation.dimension import horizon
from jtraffic.models.base import with_origin
from jtraffic.models.origin import Origin

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def paced():
    """1,000 bytes every 10 ms, which meet a delay of 4 ms at 250,000 bytes a second."""
    bank = jt.PoleBank.from_time_scales([0.01], np.eye(2)[..., None])
    return jt.TransformedGaussian(bank, [jt.Polynomial([0.01]), jt.Polynomial([1000])], ["gap", "size"])


def said(need):
    return " ".join(str(need).split())


def test_the_horizon_is_the_length_of_the_trace_unless_given(paced):
    fitted = with_origin(paced, Origin({}, 600, 6.0))
    median, low, high = need = jt.link_rate(fitted, KEY, delay=0.004, streams=2)
    assert (median, low, high) == pytest.approx([250_000] * 3, rel=0.003)
    assert (need.events, need.seconds) == (600, pytest.approx(6))
    assert need.bits_per_second == pytest.approx([2e6] * 3, rel=0.003)
    for words in ("2 Mbit/s", "600 events (about 6 seconds), the length of the trace", "does not cover"):
        assert words in said(need)
    assert said(pickle.loads(pickle.dumps(need))) == said(need)
    assert "600 events (about 6 seconds), as given" in said(jt.link_rate(paced, KEY, delay=1, streams=2, length=600))


def test_a_model_without_a_trace_or_with_too_short_a_one_says_so(paced, monkeypatch):
    monkeypatch.setattr(horizon, "USUAL_LENGTH", 600)
    assert "600 events (about 6 seconds), since the model remembers no" in said(
        jt.link_rate(paced, KEY, delay=1, streams=2)
    )
    need = jt.server_count(with_origin(paced, Origin({}, 40)), KEY, delay=1, service="0.095", streams=2)
    assert (need.median, need.events) == (10, 600) and "the trace's 40 are too few" in said(need)


def test_the_horizon_of_a_model_of_slots_counts_slots():
    model = with_origin(jt.Slotted(jt.tarma(polynomial=[10]), 0.5), Origin({}, 9999, 100.0))
    assert "200 slots" in said(jt.link_rate(model, KEY, delay=1, streams=2))


def test_streams_in_batches_have_the_same_needs(monkeypatch):
    model, given = jt.tarma(ar=[0.9], polynomial=[10, 1], channel="size"), {"delay": 2, "streams": 3, "length": 200}
    together = jt.link_rate(model, KEY, **given).needs
    monkeypatch.setattr(horizon, "_AT_ONCE", 400)
    assert jt.link_rate(model, KEY, **given).needs == pytest.approx(together, rel=0.003)
    assert len(set(together)) == 3


def test_a_trace_gives_its_own_need_window_by_window():
    sizes = np.repeat([100, 300, 200, 50], [200, 200, 200, 30])
    trace = jt.read_trace({"gap": np.ones(630), "size": sizes})
    assert jt.link_rate(trace, delay=0.5).median == pytest.approx(600, rel=0.003)
    windows = jt.link_rate(trace, delay=0.5, length=200)
    assert windows.needs == pytest.approx([200, 600, 400], rel=0.003) and "30 events left over" in said(windows)
    assert jt.server_count(trace, delay=9, rate=45, length=200).needs.tolist() == [3, 7, 5]
    assert jt.buffer_size(trace, rate=1000, loss=0.01, length=200).needs == pytest.approx([100, 300, 200], rel=0.003)
    assert jt.server_count(trace, delay=6, rate=45, length=200)[:] == (5, 5, np.inf)
    assert "less than the mean load" in said(jt.link_rate(trace, delay=1e4))
    assert "too few events to test" in said(jt.link_rate(trace, delay=0.5, quantile=0.9999))


@pytest.mark.parametrize(
    ("question", "target", "reason"),
    [
        (jt.server_count, {"delay": 6, "rate": 1}, "service alone takes over 6 s"),
        (jt.link_rate, {"loss": 0.1, "buffer": 6}, "too many events are larger than the buffer"),
    ],
)
def test_a_window_that_nothing_serves_gets_its_reason(question, target, reason):
    trace = jt.read_trace({"gap": np.ones(300), "size": np.repeat([2, 2, 9], 100)})
    assert f"in 1 of the 3: in those, {reason}" in said(question(trace, length=100, **target))


def test_bits_are_left_out_where_sizes_are_no_bytes():
    columns = {"gap": np.ones(50), "tokens": np.full(50, 7)}
    for trace in (jt.read_trace(columns), jt.read_trace(columns, size="tokens"), jt.read_trace({"gap": np.ones(50)})):
        need = jt.link_rate(trace, delay=0.5)
        assert need.bits_per_second is None and "bit/s" not in str(need)


def test_a_model_needs_a_key_and_a_trace_takes_no_streams(paced):
    with pytest.raises(jt.InputError, match="needs a key"):
        jt.link_rate(paced, delay=1)
    with pytest.raises(jt.InputError, match="no streams"):
        jt.link_rate(jt.Trace(("gap",), np.ones((9, 1))), delay=1, streams=4)
