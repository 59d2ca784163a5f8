import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jtraffic as jt
from jtraffic.storage.kinds import KINDS

SAMPLES = sorted((Path(__file__).parent / "model_files").glob("v*/*.json"))
MODEL = jt.tarma(ar=[0.9], polynomial=[1, 0.5])


@pytest.fixture
def saved(tmp_path):
    jt.save(MODEL, tmp_path / "model.json")
    return tmp_path / "model.json"


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_file_of_a_released_version_opens_whole(path, tmp_path):
    jt.save(jt.load(path), tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(path.read_text())


def test_every_kind_of_part_has_a_sample():
    text = "".join(path.read_text() for path in SAMPLES)
    assert [kind for kind in KINDS if f'"kind":"{kind}"' not in text] == []


def test_a_version_1_file_keeps_its_meaning():
    """The sample holds ARMA(1, 1) with 0.9 and 0.3, under 1 + y/2 + y²/10."""
    model, rho = jt.load(Path(__file__).parent / "model_files/v1/tarma.json"), (1 + 0.27) * 1.2 / (1 + 0.54 + 0.09)
    assert float(model.mean()[0]) == pytest.approx(1.1, rel=1e-5)
    assert float(model.correlation([1])[0, 0, 0]) == pytest.approx((rho / 4 + rho**2 / 50) / 0.27, rel=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('"version":1', '"version":2', "upgrade jtraffic"),
        ('"version":1', '"version":"1"', "damaged"),
        ("jtraffic model", "something else", "not a jtraffic model file"),
        ('"arma"', '"os.system"', "kind 'os.system'"),
        ("[1,0.5]", "[1,NaN]", "NaN"),
        ("[1,0.5]", "[1]", "damaged"),
        ("[1,0.5]", '[1,"2"]', "no number"),
        ('["value"]', '["a","b"]', "do not match"),
        ('["value"]', "[7]", "distinct names"),
        ('"low":null', '"low":"x"', "damaged"),
        ('"ladder"', '"rungs"', "damaged"),
        ("}}", "", "not valid JSON"),
        ('["value"]', "[" * 50 + "]" * 50, "nested"),
    ],
)
def test_a_damaged_or_newer_file_is_named(saved, old, new, complaint):
    assert old in saved.read_text()
    saved.write_text(saved.read_text().replace(old, new))
    with pytest.raises(jt.InputError, match=complaint):
        jt.load(saved)


def test_a_second_file_of_one_structure_is_not_traced_again(saved, monkeypatch):
    jt.load(saved)
    jt.save(jt.tarma(ar=[0.2], polynomial=[3, 1]), saved)
    monkeypatch.setattr(jt.TransformedGaussian, "advance", lambda *_: pytest.fail("it was traced"))
    assert jt.load(saved).marginals[0].coefficients.tolist() == [3, 1]


def test_a_missing_file_lists_the_ready_models(tmp_path):
    with pytest.raises(jt.InputError, match="No such file.*ethernet"):
        jt.load(tmp_path / "absent.json")


def test_a_model_with_nan_leaves_the_old_file(saved):
    before = saved.read_bytes()
    with pytest.raises(jt.InputError, match="NaN"):
        jt.save(jax.tree.map(lambda leaf: leaf * np.nan, MODEL), saved)
    assert saved.read_bytes() == before


@pytest.mark.parametrize(("sample", "field"), [("bank", "weights"), ("tarma", "ladder"), ("textured", "hidden")])
def test_a_weight_too_large_to_compute_with_is_named(sample, field, tmp_path):
    text = (Path(__file__).parent / f"model_files/v1/{sample}.json").read_text()
    (tmp_path / "a.json").write_text(re.sub(rf'("{field}":{{[^}}]*"data":\[)[^,]*', r"\g<1>-1e30", text, count=1))
    with pytest.raises(jt.InputError, match=rf"1e\+30 in `{field}`"):
        jt.load(tmp_path / "a.json")
