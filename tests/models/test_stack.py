"""A different source in each stream, from one compiled program."""

import jax
import numpy as np
import pytest

import jtraffic as jt
from tests import simulated
from tests.zoo import ZOO

KEY = jax.random.key(0)


def draw(model):
    return jt.generate(model, KEY, length=64)[0]


def alone(models):
    return [simulated.draw(model, KEY, length=64)[0] for model in models]


def side_by_side(make, *arguments):
    """Each model's stream under `vmap`, after a check that other numbers need no new trace."""
    traces = []
    many = jax.jit(jax.vmap(lambda *each: traces.append(1) or draw(make(*each))))
    many(*jax.tree.map(lambda leaf: leaf[::-1], arguments))
    streams = many(*arguments)
    assert len(traces) == 1
    return streams


def test_models_with_tables_of_different_sizes_stack():
    rng = np.random.default_rng(0)
    models = [jt.arta(rng.exponential(size=events), ar=[pole], channel="gap") for events, pole in ((9, 0.2), (99, 0.9))]
    assert len({len(model.marginals[0].values) for model in models}) == 2
    streams = side_by_side(lambda model: model, jt.stack(models))
    np.testing.assert_allclose(streams, alone(models), rtol=1e-4)


@pytest.mark.parametrize(
    ("other", "complaint"),
    [
        (lambda: jt.tarma(ar=[0.5, 0.1]), r"angles of shape \(1,\) where model 1 has angles of shape \(2,\)"),
        (lambda: jt.tarma(ar=[0.5], channel="gap"), r"where model 1 has channels=\('gap',\)"),
        (lambda: jt.fgn(0.7), "the part Arma where model 1 has the part FractionalNoise"),
        (lambda: "ethernet", "list of one model or more"),
    ],
)
def test_the_first_difference_of_structure_is_named(other, complaint):
    with pytest.raises(jt.InputError, match=complaint):
        jt.stack([jt.tarma(ar=[0.5]), other()])


def test_the_factors_of_scale_can_be_mapped():
    model = jt.tarma(ar=[0.9], ma=[0.3], polynomial=[1.0, 0.5, 0.1], channel="gap")
    rates, spells = jax.numpy.array([[0.5, 3.0], [4.0, 0.5]])

    def scaled(rate, burstiness):
        return jt.scale(model, rate=rate, burstiness=burstiness)

    np.testing.assert_allclose(side_by_side(scaled, rates, spells), alone(map(scaled, rates, spells)), rtol=1e-4)
    with pytest.raises(jt.InputError, match="no gradient"):
        jax.grad(lambda burstiness: scaled(1.0, burstiness).latent.angles.sum())(2.0)


def test_fits_of_different_structure_stack_and_the_stack_is_saved(packets, tmp_path):
    """A short trace's fit is tables over a pole bank."""
    models = [packets, ZOO["banked"](), jt.scale(packets, rate=2)]
    jt.save(jt.stack(models), tmp_path / "stack.json")
    stacked = jt.load(tmp_path / "stack.json")
    np.testing.assert_allclose(jax.vmap(draw)(stacked), alone(models), rtol=2e-3, atol=1e-6)


@pytest.mark.parametrize("make", [lambda x: jt.tarma(ar=[x]), lambda x: jt.mmpp(rates=[x, 2], switching=1 - np.eye(2))])
def test_a_stack_of_small_models_is_not_taken_for_one_model(make, tmp_path):
    for saved in (make(0.5), jt.stack([make(0.5)]), jt.stack([make(0.5), make(0.9)])):
        jt.save(saved, tmp_path / "saved.json")
        jax.tree.map(np.testing.assert_array_equal, jt.load(tmp_path / "saved.json"), saved)


def test_the_burstiness_of_a_replica_has_no_gradient():
    with pytest.raises(jt.InputError, match="no gradient in a replica"):
        jax.grad(lambda burstiness: draw(jt.scale(ZOO["textured"](), burstiness=burstiness)).sum())(2.0)
