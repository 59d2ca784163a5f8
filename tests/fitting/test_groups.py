import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jtraffic as jt
from jtraffic.evaluation.modelled import with_model_sources
from jtraffic.fitting.groups import fit_groups


@pytest.fixture(scope="module")
def table():
    """Two large clients, and 300 that send one event each."""
    times = np.concatenate([np.arange(1001) / 10, 0.03 + np.arange(400) / 8, np.linspace(1, 99, 300)])
    clients = ["a"] * 1001 + ["b"] * 400 + [f"c{number}" for number in range(300)]
    return pl.DataFrame({"time": times, "size": [10] * 1001 + [20] * 400 + [30] * 300, "client": clients}).sort("time")


def test_the_largest_groups_are_fitted_alone_and_the_rest_as_one(table):
    parts = {}

    def fit(recordings):
        (trace,) = recordings
        parts[trace["size"][0]] = trace
        bank = jt.PoleBank.from_time_scales([1.0], np.eye(2)[..., None])
        return jt.TransformedGaussian(bank, [jt.Polynomial([1.0]), jt.Polynomial([trace["size"][0]])], trace.channels)

    model = fit_groups([jt.read_trace(table, by="client")], "client", None, fit, None)
    assert model.labels == {"source": ("a", "b", "other")}
    assert_allclose(model.rates(), [10, 4, 3], rtol=1e-5)
    assert_allclose(parts[10]["gap"], 0.1)
    assert_allclose(parts[20]["gap"], [100 - 399 / 8, *[1 / 8] * 399])  # it is silent for the second half
    assert len(parts[30]) == 300
    judged = with_model_sources(jt.read_trace(table, by="client"), model)
    assert np.bincount(judged["source"].astype(int)).tolist() == [1000, 400, 300]


def test_a_few_strays_take_no_groups_name():
    def fit(recordings):
        size = jt.Polynomial([recordings[0]["size"].mean()])
        bank = jt.PoleBank.from_time_scales([1.0], np.eye(2)[..., None])
        return jt.TransformedGaussian(bank, [jt.Polynomial([1.0]), size], ("gap", "size"))

    log = {
        "gap": [0.5] * 200,
        "size": [10] * 120 + [20] * 78 + [99] * 2,
        "client": ["a"] * 120 + ["b"] * 78 + ["c"] * 2,
    }
    model = fit_groups([jt.read_trace(log, by="client")], "client", None, fit, None)
    assert model.labels == {"source": ("a", "b", "other")}
    assert_allclose(model.rates(), [1.2, 0.78, 0.02], rtol=1e-5)
    assert_allclose(model.mean()[1], 0.6 * 10 + 0.4 * 20, rtol=1e-5)


def test_a_fit_by_groups_gives_each_client_its_own_rate_sizes_and_rhythm():
    """A steady client with small requests, beside a Poisson one with large ones."""
    rng = np.random.default_rng(0)
    times = np.concatenate([np.arange(500) / 5 + rng.uniform(0, 0.02, 500), rng.uniform(0, 100, 250)])
    sizes = np.concatenate([rng.integers(100, 200, 500), rng.integers(5000, 7000, 250)])
    log = pl.DataFrame({"time": times, "size": sizes, "client": ["steady"] * 500 + ["random"] * 250}).sort("time")
    model = jt.fit(jt.read_trace(log, by="client"), by="client")
    assert model.labels == {"source": ("steady", "random")}
    gaps, sizes, sources = np.asarray(jt.generate(model, jax.random.key(0), length=6000)[0], float).T
    random_gaps = np.diff(np.sort(times[500:]))  # so few have a spread of 1.14, where their source has 1
    for code, (rate, size, spread) in enumerate([(5, 150, 0.04), (2.5, 6000, random_gaps.std() / random_gaps.mean())]):
        own = np.diff(np.cumsum(gaps)[sources == code])
        assert_allclose([1 / own.mean(), sizes[sources == code].mean()], [rate, size], rtol=0.1)
        assert own.std() / own.mean() == pytest.approx(spread, abs=0.15)


@pytest.mark.parametrize(
    ("by", "expected"),
    [
        ("flow", ["tcp 10.0.0.1:80 > 10.0.0.2:999", "tcp 10.0.0.3:7 > 10.0.0.1:80", "udp [::1]:5 > [::2]:6"]),
        ("direction", ["from 10.0.0.1", "to 10.0.0.1", "other"]),
    ],
)
def test_packets_are_told_apart_by_flow_or_direction(read, by, expected):
    lines = [
        "IP 10.0.0.1.80 > 10.0.0.2.999: Flags [.], ack 1, win 5, length 10",
        "IP 10.0.0.3.7 > 10.0.0.1.80: Flags [.], ack 1, win 5, length 20",
        "IP6 ::1.5 > ::2.6: UDP, length 30",
    ]
    order = [0, 0, 1, 2, 0, 1, 0]
    trace = read("".join(f"10:00:0{second}.000000 {lines[line]}\n" for second, line in enumerate(order)), by=by)
    assert [trace.labels["source"][int(code)] for code in trace["source"]] == [expected[line] for line in order[1:]]


def test_a_group_that_is_not_there_is_named(table):
    with pytest.raises(jt.InputError, match="names no column"):
        jt.read_trace(table, by="flow")
    with pytest.raises(jt.InputError, match="read it with"):
        jt.fit(jt.read_trace(table), by="client")
