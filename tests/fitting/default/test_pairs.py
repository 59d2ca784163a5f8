"""Labels keep the values that they have in the trace."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.signal

import jtraffic as jt
from jtraffic.fitting.default.tables import trace_tables
from jtraffic.fitting.default.transforms import pairs
from jtraffic.models.paired import Paired, Redraw
from jtraffic.models.wrappers.labelled import with_labels
from jtraffic.stats.pairing import find_pairings
from tests.simulated import draw

KEY = jax.random.key(0)
SIZES, SHARES = np.array([5000, 300, 60_000, 1200]), [0.4, 0.3, 0.2, 0.1]


def log(paths, sizes):
    gaps = np.random.default_rng(9).exponential(size=len(paths))
    names = tuple(f"/{number}" for number in range(paths.max() + 1))
    return jt.Trace(("gap", "path", "size"), np.stack([gaps, paths, sizes], axis=1), {"path": names})


def web_log(events):
    """Three files of fixed sizes, and a page whose sizes range over theirs."""
    rng = np.random.default_rng(0)
    paths = rng.choice(4, events, p=SHARES)
    return log(paths, np.rint(SIZES[paths] * np.where(paths == 0, rng.lognormal(0, 2, events), 1)))


def unrelated(trace):
    """The trace's laws, in channels that know nothing of each other."""
    latent = jt.PoleBank.from_time_scales([0.01], np.eye(3)[..., None])
    return jt.TransformedGaussian(latent, trace_tables(trace), trace.channels)


def drawn(model):
    return draw(model, KEY, streams=16, length=4096).reshape(-1, 3).T


def test_bands_part_the_labels():
    paths = np.random.default_rng(0).choice(4, 500, p=SHARES)
    (pairing,) = find_pairings(log(paths, SIZES[paths]))
    assert (pairing.text, pairing.channel, pairing.cuts.tolist()) == ("path", "size", [750, 3100, 32_500])


@pytest.mark.parametrize("events", [40, 1000, 200_000])
def test_chance_pairs_nothing(events):
    rng = np.random.default_rng(events)
    assert find_pairings(log(rng.choice(4, events, p=SHARES), rng.lognormal(size=events))) == []


def test_the_default_gives_each_path_its_sizes():
    trace = web_log(3000)
    model = jt.fit(trace)
    _, paths, sizes = drawn(model)
    for path in (1, 2, 3):
        assert np.mean(sizes[paths == path] == SIZES[path]) > 0.99
    np.testing.assert_allclose(np.bincount(paths.astype(int)) / len(paths), SHARES, atol=0.02)
    assert "path goes with size" in model.summary()
    assert jt.assess(model, trace).grade == "good"


def test_rare_files_keep_their_sizes_and_shares():
    rng, shares = np.random.default_rng(0), 1 / np.arange(1, 61)
    paths, own = rng.choice(60, 2000, p=shares / shares.sum()), np.rint(rng.lognormal(8, 1, 60))
    trace = log(paths, own[paths])
    _, made, sizes = drawn(pairs.paired(unrelated(trace), trace, find_pairings(trace)))
    assert np.mean(sizes == own[made.astype(int)]) > 0.97
    np.testing.assert_allclose(np.bincount(made.astype(int)) / len(made), np.bincount(paths) / 2000, atol=0.005)


def test_other_text_columns_cost_a_path_none_of_its_bands():
    rng, shares = np.random.default_rng(0), 1 / np.arange(1, 201)
    paths, own = rng.choice(200, 20_000, p=shares / shares.sum()), np.rint(rng.lognormal(8, 1, 200))
    texts = {"method": paths % 3, "path": paths, "status": paths % 5, "agent": rng.integers(0, 50, len(paths))}
    labels = {name: tuple(map(str, range(codes.max() + 1))) for name, codes in texts.items()}
    numbers = {f"number {index}": rng.random(len(paths)) for index in range(11)} | {"size": own[paths]}
    trace = jt.Trace((*texts, *numbers), np.stack([*texts.values(), *numbers.values()], axis=1), labels)
    (pairing,) = (pairing for pairing in find_pairings(trace) if pairing.text == "path")
    assert pairing.channel == "size" and len(pairing.cuts) == len(np.unique(own[paths])) - 1


def test_only_labels_change_and_the_verdict_sees_it():
    trace = web_log(3000)
    plain = unrelated(trace)
    paired = pairs.paired(plain, trace, find_pairings(trace))
    np.testing.assert_array_equal(drawn(paired)[[0, 2]], drawn(plain)[[0, 2]])
    before, after = (jt.assess(with_labels(model, trace.labels), trace) for model in (plain, paired))
    assert before.grade == "poor" and "path does not go with size" in before.verdict
    assert after.grade == "good"


def test_the_verdict_sees_lost_sizes_whatever_bands_the_fit_could_afford(monkeypatch):
    trace = web_log(3000)
    monkeypatch.setattr("jtraffic.stats.pairing._PAIRS", (1, 1))
    assert find_pairings(trace) == []
    assert "path does not go with size" in jt.assess(with_labels(unrelated(trace), trace.labels), trace).verdict


def test_a_redraw_keeps_and_replaces_with_its_chances():
    """Of the labels 0, 1 and 2, with 1/2, 1/4 and 1/4, the first loses two fifths. The others share that as 3 to 1."""
    plain = unrelated(log(np.resize([0, 0, 1, 2], 400), np.arange(400)))
    redraw = Redraw([], [3], [[0, -400], [1, 900], [2, 300]], text=1, given=2, labels=3)
    paths = drawn(Paired(plain.latent, plain.marginals, plain.channels, [redraw]))[1].astype(int)
    np.testing.assert_allclose(np.bincount(paths) / len(paths), [0.3, 0.4, 0.3], atol=4 * 0.5 / len(paths) ** 0.5)


def test_training_the_sizes_changes_no_label():
    trace = web_log(3000)
    paired = pairs.paired(unrelated(trace), trace, find_pairings(trace))
    doubled = eqx.tree_at(lambda model: model.marginals[2].log_gains, paired, replace_fn=lambda x: x + np.log(2))
    np.testing.assert_allclose(drawn(doubled), drawn(paired) * [[1], [1], [2]], atol=1, rtol=1e-5)
    np.testing.assert_array_equal(drawn(doubled)[1], drawn(paired)[1])


def test_long_runs_of_a_label_are_not_broken_up():
    """A redraw of a share of the labels would cut their correlation at lag 1 by more than that share."""
    rng = np.random.default_rng(0)
    paths = (scipy.signal.lfilter([1], [1, -np.exp(-1 / 50)], rng.normal(size=20_000)) > 0).astype(int)
    trace = log(paths, rng.normal(10, 1 + paths))
    runs = jt.PoleBank.from_time_scales(
        [0.01, 50], np.array([np.diag([1, 0, 1]), np.diag([0, 1, 0])]).transpose(1, 2, 0)
    )
    model = dataclasses.replace(unrelated(trace), latent=runs)
    assert find_pairings(trace)
    assert not isinstance(pairs.paired(model, trace, find_pairings(trace)), Paired)


@pytest.mark.parametrize(
    ("pairs", "complaint"),
    [
        ([[0, 5], [1, -5]], "each band needs"),
        ([[0, 5], [2, 5]], "out of range"),
        ([[0, 5]], "do not match"),
    ],
)
def test_a_damaged_redraw_is_refused(pairs, complaint):
    with pytest.raises(jt.InputError, match=complaint):
        Redraw([0.0], [1, 1], pairs, 0, 1, 2).check()
