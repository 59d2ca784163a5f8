import json

import jax
import numpy as np
import pytest

import jtraffic as jt
from jtraffic.models.entities.routing import bands_of
from tests import keyed

KEY = jax.random.key(5)


@pytest.mark.parametrize("name", ["shop", "disk", "flows"])
def test_keys_do_not_depend_on_block_or_batch(name, request):
    """The streams run through more than two epochs."""
    model = request.getfixturevalue(name)
    whole = jt.generate_keyed(model, KEY, streams=2, length=14_000)
    blocks = list(jt.stream_keyed(model, KEY, block=777, first=1, length=14_000))
    for column in set(whole) - {"gap"}:
        joined = np.concatenate([block[column][0] for block in blocks])
        assert np.array_equal(joined, whole[column][1]), column


def test_streams_have_their_own_objects_unless_they_share(shop):
    own, shared = (jt.generate_keyed(shop, KEY, streams=2, length=14_000, shared_objects=x) for x in (False, True))
    assert own["path"].dtype == np.int64 and not set(own["path"][0]) & set(own["path"][1])
    assert np.isin(shared["path"][1], shared["path"][0]).mean() > 0.9 > np.mean(shared["path"][0] == shared["path"][1])
    assert not set(shared["client"][0]) & set(shared["client"][1])
    sizes = [dict(zip(*pair, strict=True)) for pair in zip(shared["path"], shared["size"], strict=True)]
    assert np.mean([sizes[0][path] == sizes[1][path] for path in set(sizes[0]) & set(sizes[1])]) > 0.98


def test_more_objects_need_a_cache_that_much_larger(shop):
    before = keyed.first_stream(shop, KEY, 6000)["path"].tolist()
    after = jt.generate_keyed(jt.scale(shop, objects=3), KEY, length=18_000)["path"][0].tolist()
    assert len(set(after)) == pytest.approx(3 * len(set(before)), rel=0.04)
    assert keyed.hit_rate(after, 300) == pytest.approx(keyed.hit_rate(before, 100), abs=0.03)
    with pytest.raises(jt.InputError, match="ask for fewer objects"):
        jt.scale(shop, objects=1e6)
    with pytest.raises(jt.InputError, match="no objects to scale"):
        jt.scale(shop.model, objects=2)


def test_scales_schedules_and_mixes_keep_the_keys(shop):
    plain = keyed.first_stream(shop, KEY, 6000)
    doubled = keyed.first_stream(jt.scale(shop, size=2), KEY, 6000)
    assert np.array_equal(doubled["path"], plain["path"]) and np.array_equal(doubled["size"], 2 * plain["size"])

    other = jt.mmpp(rates=[10, 100], switching=[[0, 0.5], [2, 0]])
    both = jt.schedule(jt.mix({"other": other, "shop": shop}, rates=[1, 3]), [0, 80], [100, 100])
    made = {name: values[0] for name, values in jt.generate_keyed(both, KEY, length=8000).items()}
    ours = made["source"] == 1
    assert (made["path"][~ours] == -1).all() and (made["client"][ours] >= 0).all()
    wanted = keyed.hit_rate(plain["path"].tolist(), 100)
    assert keyed.hit_rate(made["path"][ours].tolist(), 100) == pytest.approx(wanted, abs=0.03)
    assert all(len(set(made["method"][ours][rows])) == 1 for rows in keyed.rows_by_key(made["path"][ours]))


@pytest.mark.parametrize("name", ["shop", "disk", "flows"])
def test_a_saved_model_has_no_names_and_the_same_keys(name, request, tmp_path):
    jt.save(model := request.getfixturevalue(name), tmp_path / "model.json")
    assert not any(text in (tmp_path / "model.json").read_text() for text in ("/page/", "visitor", "10.9.9.9"))
    made, again = (
        jt.generate_keyed(x, KEY, streams=2, length=14_000) for x in (model, jt.load(tmp_path / "model.json"))
    )
    assert all(np.array_equal(made[column], again[column]) for column in made)


@pytest.mark.parametrize("field", ["rows", "routes", "factor"])
def test_a_damaged_population_is_refused(shop, tmp_path, field):
    jt.save(shop, path := tmp_path / "model.json")
    document = json.loads(path.read_text())
    objects = document["model"]["objects"]
    objects["routing" if field == "routes" else "population"][field] = {"factor": 1e9}.get(field, [[[999, 1, 1]]])
    path.write_text(json.dumps(document))
    with pytest.raises(jt.InputError, match="damaged"):
        jt.load(path)


def test_a_model_without_keys_says_so(shop):
    with pytest.raises(jt.InputError, match="no keys.*object="):
        jt.generate_keyed(shop.model, KEY, length=10)


def test_bands_of_sizes_are_those_of_a_plain_search():
    edges = (0.5, 100.5, 100.75, 1500.0, 3e9)
    near = np.float32(edges)[:, None] * np.float32([1 - 1e-7, 1, 1 + 2e-7])
    others = np.random.default_rng(0).lognormal(5, 6, 10_000)
    sizes = np.float32([*near.ravel(), *others, 0, -0.0, -3, np.inf, np.nan])
    np.testing.assert_array_equal(bands_of(sizes, edges), np.searchsorted(edges, sizes))
