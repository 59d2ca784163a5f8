"""Streams against their traces, by the plain measures of tests/keyed.py."""

import jax
import numpy as np
import pytest
from scipy.stats import ks_2samp

import jtraffic as jt
from jtraffic.stats import reuse
from tests import keyed

KEY = jax.random.key(3)


@pytest.fixture(scope="module")
def requests(shop, shop_trace):
    return jt.generate_keyed(shop, KEY, streams=4, length=len(shop_trace))


@pytest.mark.parametrize("events", [600, 20_000])
def test_hit_rates_are_those_of_a_simulated_cache(events):
    """Up to 1,024 returns are counted exactly, and more by a sample."""
    keys, rooms = np.random.default_rng(0).zipf(1.2, events) % 3000, np.array([1, 2, 10, 100, 1000])
    found = reuse.hit_rates(reuse.previous_requests(keys), rooms)
    wanted = [keyed.hit_rate(keys.tolist(), room) for room in rooms]
    assert found == pytest.approx(wanted, abs=1e-12 if events < 1024 else 0.006)


def test_objects_have_the_traces_popularity_and_hit_rates(requests, shop_trace):
    real, made = shop_trace.entities.frame["object"].to_list(), requests["path"].tolist()
    for room, renew in ((20, True), (100, True), (400, True), (100, False)):
        found = np.mean([keyed.hit_rate(keys, room, renew) for keys in made])
        assert found == pytest.approx(keyed.hit_rate(real, room, renew), abs=0.03)
    assert np.mean([len(set(keys)) for keys in made]) == pytest.approx(len(set(real)), rel=0.03)
    assert np.mean(list(map(keyed.top_share, made))) == pytest.approx(keyed.top_share(real), abs=0.02)


def test_an_object_keeps_its_size_and_method_and_the_streams_keep_theirs():
    shop_trace = jt.read_trace(keyed.shop(), object="path", group="method")
    shop = keyed.fitted(shop_trace)
    requests = jt.generate_keyed(shop, KEY, streams=4, length=len(shop_trace))
    for channel in ("size", "method"):
        changes = [np.diff(requests[channel][0][rows]) != 0 for rows in keyed.rows_by_key(requests["path"][0])]
        assert np.concatenate(changes).mean() < 0.01
    plain = np.asarray(jt.generate(shop, KEY, streams=4, length=len(shop_trace)))
    assert np.allclose(requests["gap"], plain[..., 0], rtol=1e-3, atol=1e-6) and np.array_equal(
        requests["method"], plain[..., 2]
    )
    edges = shop.objects.routing.edges  # an object's size replaces the drawn one only within its band
    bands, drawn_bands = (np.searchsorted(edges, sizes, "right") for sizes in (requests["size"], plain[..., 1]))
    assert len(edges) >= 4 and np.mean(bands == drawn_bands) > 0.99
    assert ks_2samp(requests["size"].ravel(), shop_trace["size"]).statistic < 0.03
    assert requests["size"].mean() == pytest.approx(shop_trace["size"].mean(), rel=0.05)


def test_sessions_have_the_traces_lengths_and_pauses(requests, shop_trace):
    def measured(keys, gaps):
        sessions, times = keyed.rows_by_key(keys), np.cumsum(gaps, dtype=float)
        return list(map(len, sessions)), np.concatenate([np.diff(times[rows]) for rows in sessions])

    real = measured(shop_trace.entities.frame["session"], shop_trace["gap"])
    made = measured(requests["client"][0], requests["gap"][0])
    assert len(made[0]) == pytest.approx(len(real[0]), rel=0.02)
    assert [ks_2samp(*pair).statistic < 0.05 for pair in zip(real, made, strict=True)] == [True, True]


def test_objects_are_born_as_in_a_longer_run_of_the_source(shop):
    longer = keyed.shop(12_000, seed=1)["path"][:12_000]
    made = keyed.first_stream(shop, KEY, 12_000)["path"]
    assert len(set(made)) == pytest.approx(len(set(longer)), rel=0.12)


def test_a_closed_catalogue_stays_closed():
    rng = np.random.default_rng(0)
    model = keyed.fitted(jt.read_trace({"gap": rng.random(3000), "key": rng.integers(100, size=3000)}, object="key"))
    assert len(np.unique(jt.generate_keyed(model, KEY, length=30_000)["key"])) == 100


def test_addresses_have_runs_reuse_span_and_alignment(disk, disk_trace):
    real, made = disk_trace.entities.keys("address"), keyed.first_stream(disk, KEY, len(disk_trace))
    addresses = made["lba"]
    wanted = keyed.sequential_share(real.tolist(), disk_trace["size"].tolist())
    assert keyed.sequential_share(addresses.tolist(), made["size"].tolist()) == pytest.approx(wanted, abs=0.03)
    for room in (50, 500, 2500):
        assert keyed.hit_rate(addresses.tolist(), room) == pytest.approx(keyed.hit_rate(real.tolist(), room), abs=0.04)
    assert real.min() <= addresses.min() and addresses.max() <= real.max() and np.ptp(addresses) > 0.9 * np.ptp(real)
    assert not (addresses % 8).any()


def test_flows_have_protocols_ports_and_directions(flows):
    made = keyed.first_stream(flows, KEY, 1600)
    each = keyed.rows_by_key(made["flow"])
    assert set(zip(made["protocol"], made["port"], strict=True)) == {(6, 443), (17, 53)}
    assert np.mean([made["protocol"][rows[0]] == 6 for rows in each]) == pytest.approx(0.75, abs=0.04)
    assert not made["reply"][made["protocol"] == 17].any()
    later = np.concatenate([rows[3:] for rows in each]).astype(int)
    assert made["reply"][later][made["size"][later] > 100].mean() > 0.95


def test_the_verdict_judges_the_keys(shop, shop_trace):
    def faults(model):
        return {each.name for each in jt.assess(model, shop_trace).findings if each.aspect == "keys" and each.level}

    assert faults(shop) == set()
    assert faults(jt.scale(shop, objects=4)) == {"hit rate", "number of objects"}
