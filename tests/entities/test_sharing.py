import json
from pathlib import Path

import jax
import numpy as np
import pytest
from click.testing import CliRunner

import jtraffic as jt
from jtraffic.cli import main
from tests import keyed

KEY = jax.random.key(0)
SAMPLES = Path(__file__).parents[1] / "storage/model_files/v1"


def run(*words):
    result = CliRunner().invoke(main, list(map(str, words)))
    assert result.exit_code == 0, result.output
    return result.stdout


def test_from_a_log_to_a_model_that_names_nothing(tmp_path):
    table, log, model, safe = keyed.shop(600), tmp_path / "log.csv", tmp_path / "model.json", tmp_path / "safe.json"
    table["size"][300] = 98_765_432
    rows = (
        f"{time},{size},{path},{who},{method},secret"
        for time, size, path, who, method in zip(*table.values(), strict=True)
    )
    log.write_text("\n".join(["time,size,path,client,method,tenant", *rows]))
    keys = "--object", "path", "--session", "client", "--group", "method", "--where", "tenant=secret"
    assert "hit rate, LRU" in run("fit", log, "--model", "tarma", *keys, "-o", model)
    assert all(text in run("describe", model) for text in ("'POST'", "tenant=secret", "98765432", "no names"))

    run("anonymise", model, "-o", safe)
    assert not any(text in safe.read_text() for text in ("POST", "secret", "tenant", "98765432", "/page", "visitor"))
    assert json.loads(run("describe", safe, "--json"))["reveals"]["labels of method"] == "'method-1', 'method-2'"
    before, after = (jt.generate_keyed(jt.load(path), KEY, length=600) for path in (model, safe))
    assert np.array_equal(before["client"], after["client"]) and np.mean(before["path"] == after["path"]) > 0.9
    assert np.median(abs(after["size"] / before["size"] - 1)) < 0.03


def test_sources_are_renamed_and_kept_labels_stay(shop):
    both = jt.scale(jt.mix({"10.1.2.3": shop, "inner": jt.mix({"10.4.5.6": shop})}), rate=2)
    assert jt.anonymise(both).labels == {
        "method": ("method-1", "method-2"),
        "source": ("source-1", "source-2/source-3"),
    }
    assert jt.anonymise(both, keep="method").labels["method"] == ("GET", "POST")
    with pytest.raises(jt.InputError, match="text channels are: method, source"):
        jt.anonymise(both, keep=["size"])


def test_single_extremes_are_blurred_and_a_common_limit_is_not(model_of):
    rng = np.random.default_rng(0)
    model = model_of(gap=np.append(rng.random(999), 1234.5678), size=np.minimum(rng.integers(61, 3000, 1000), 1514))
    gaps, sizes = (np.asarray(table.values) for table in jt.anonymise(model).marginals)
    assert (gaps.max(), sizes.max()) == (1200, 1514)
    before = np.asarray(model.marginals[0].values)
    usual = abs(before - 0.5) < 0.4
    assert usual.any() and np.array_equal(gaps[usual], before[usual])


def test_an_extreme_just_past_a_common_value_leaves_that_value_whole(model_of):
    model = jt.anonymise(model_of(size=np.array([60] * 500 + [1514] * 499 + [1518])))
    assert set(np.asarray(model.marginals[0].values).tolist()) == {60, 1514}


def test_the_ends_of_a_disk_are_hidden(disk, disk_trace):
    addresses = keyed.first_stream(jt.anonymise(disk), KEY, 6000)["lba"]
    assert addresses.min() < disk_trace.entities.keys("address").min() / 2 and not (addresses % 8).any()


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("*.json")), ids=lambda path: path.stem)
def test_every_kind_of_model_is_anonymised_or_refused_as_a_replica(path, tmp_path):
    model = jt.load(path)
    if '"kind":"envelope"' in path.read_text():
        assert "timeline" in run("describe", path)
        with pytest.raises(jt.InputError, match="replica"):
            jt.anonymise(jt.scale(model, size=2))
        return
    jt.save(jt.anonymise(model), tmp_path / "safe.json")
    text = (tmp_path / "safe.json").read_text()
    assert not [label for labels in model.labels.values() for label in labels if f'"{label}"' in text]


def test_the_sources_of_a_series_lose_their_names_unless_they_are_kept():
    model = jt.load(SAMPLES / "driven_series.json")
    assert len(model.channels) > 2 and jt.anonymise(model, keep="source").channels == model.channels
    assert jt.anonymise(model).channels == ("gap", *(f"source-{n}" for n in range(1, len(model.channels))))
