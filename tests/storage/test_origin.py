import copy
import json
import pickle

import jax
import numpy as np
import pytest

import jtraffic as jt
from jtraffic.models.base import origin_of, with_origin
from jtraffic.models.origin import Origin


def test_a_fitted_model_and_its_file_remember_the_longest_recording(tmp_path):
    gaps = np.random.default_rng(0).exponential(0.5, 500)
    model = jt.fit(jt.Trace(("gap",), gaps[:, None], breaks=(200,)), "mmpp", states=1)
    jt.save(model, tmp_path / "m.json")
    for each in (model, jt.load(tmp_path / "m.json")):
        assert origin_of(each) == Origin({}, 300, gaps[200:].sum(), origin_of(model).queue)
        assert origin_of(each).queue.gap == pytest.approx(gaps[200:].mean(), rel=1e-3)


def test_a_scaled_model_keeps_its_reading_and_count_of_events_outside_its_structure():
    plain = jt.tarma(ar=[0.5], polynomial=[1.0, 0.1], channel="gap")
    fitted = with_origin(plain, Origin({"time_unit": "ms"}, 300, 150.0))
    assert jax.tree.structure(fitted) == jax.tree.structure(plain)
    assert origin_of(plain) == Origin()
    for change, seconds in (({"rate": 2}, 75), ({"burstiness": 2}, 150)):
        assert origin_of(jt.scale(fitted, **change)) == Origin({"time_unit": "ms"}, 300, seconds)


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_remembers_too(clone):
    origin = Origin({"time_unit": "ms"}, 300, 150.0)
    model = with_origin(jt.tarma(ar=[0.5]), origin)
    assert origin_of(clone(model)) == origin and clone(model).reading == {"time_unit": "ms"}
    assert clone(model) == model and clone(jt.tarma()).reading == {}


def test_models_of_different_files_stack_and_share_a_compiled_program():
    models = [with_origin(jt.tarma(ar=[0.5]), Origin({"size": name})) for name in "ab"] + [jt.tarma(ar=[0.2])]
    traced = []
    program = jax.jit(lambda model: traced.append(model.channels))
    for model in models:
        program(model)
    assert len(traced) == 1
    assert {len(leaf) for leaf in jax.tree.leaves(jt.stack(models))} == {3}


QUEUE = {"gap": 1, "work": 1, "delays": [[0] * 4] * 13, "scaled": False}
EDITS = {"gap": 0}, {"work": "1"}, {"delays": [[0] * 4]}, {"delays": 1}, {"delays": [[None] * 4] * 13}, {"more": 1}


@pytest.mark.parametrize(
    "entry",
    [{"events": 0}, {"events": 2.5}, {"events": "9"}, {"seconds": -1}, {"seconds": []}, {"queue": []}]
    + [{"queue": QUEUE | edit} for edit in EDITS],
)
def test_an_edited_record_is_refused(tmp_path, entry):
    jt.save(jt.tarma(), path := tmp_path / "m.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | entry))
    with pytest.raises(jt.InputError, match=f"damaged: its `{next(iter(entry))}`"):
        jt.load(path)
