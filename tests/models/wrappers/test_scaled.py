import jax
import numpy as np
import pytest

import jtraffic as jt
from tests.simulated import draw
from tests.zoo import ZOO


def test_rate_and_size_multiply_the_streams():
    model, key = ZOO["bank"](), jax.random.key(0)
    scaled = jt.scale(model, rate=4, size=3)
    np.testing.assert_allclose(draw(scaled, key, length=64), draw(model, key, length=64) * [0.25, 3], rtol=1e-5)
    np.testing.assert_allclose(scaled.mean(), model.mean() * np.array([0.25, 3]), rtol=1e-6)


def test_burstiness_stretches_time_constants_and_keeps_the_law():
    bank = jt.PoleBank.from_time_scales([100], np.ones((1, 1, 1)))
    for latent in (bank, jt.Arma.from_coefficients([np.exp(-0.01)])):
        model = jt.TransformedGaussian(latent, [jt.Polynomial([5, 1])], ["size"])
        burstier = jt.scale(model, burstiness=3)
        assert float(burstier.correlation([300])[0, 0, 0]) == pytest.approx(np.exp(-1), rel=1e-3)
        assert burstier.mean() == model.mean()


def test_burstiness_stretches_a_cycle():
    bank = jt.PoleBank.from_time_scales([], [[[1, 0]]], cycles=[(100, 10_000)])
    stretched = jt.scale(jt.TransformedGaussian(bank, [jt.Polynomial([0, 1])], ["size"]), burstiness=2)
    np.testing.assert_allclose(stretched.correlation([100, 200])[:, 0, 0], [-1, 1], atol=0.02)


@pytest.mark.parametrize(
    ("name", "change", "complaint"),
    [
        ("tarma", {"rate": 2}, "no gap to scale"),
        ("mmpp", {"burstiness": 2}, "latent"),
        ("bank", {"rate": 0}, "rate must"),
    ],
)
def test_what_cannot_be_scaled_is_named(name, change, complaint):
    with pytest.raises(jt.InputError, match=complaint):
        jt.scale(ZOO[name](), **change)
