import numpy as np
import pytest

import jtraffic as jt
from jtraffic.models.wrappers.ruled import Portion


def independent():
    latent = jt.PoleBank.from_time_scales([0.01], np.eye(2)[..., None])
    return jt.TransformedGaussian(latent, [jt.Polynomial([100, 20]), jt.Polynomial([0.5, 0.1])], ("whole", "part"))


def test_the_figures_are_those_of_a_product_of_independent_factors():
    model, variance = Portion(independent(), 0.0, "part", "whole"), (100**2 + 20**2) * (0.5**2 + 0.1**2) - 50**2
    np.testing.assert_allclose(model.mean(), [100, 50], rtol=0.002)
    np.testing.assert_allclose(model.variance(), [400, variance], rtol=0.005)
    assert float(model.correlation([0])[0, 0, 1]) == pytest.approx(0.5 * 20 / variance**0.5, abs=0.005)


@pytest.mark.parametrize("fields", [(1.0, "part", "part"), (1.0, "part", "size"), (-1.0, "part", "whole")])
def test_a_damaged_portion_is_refused(fields):
    with pytest.raises(jt.InputError, match="a portion"):
        Portion(independent(), *fields).check()
