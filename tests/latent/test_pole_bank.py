import numpy as np
import pytest

import jtraffic as jt


def test_the_system_is_orthonormal_and_has_the_poles_asked_for():
    bank = jt.PoleBank.from_time_scales([300, 10, 0.5], np.ones((1, 1, 7)), cycles=[(16, 200), (2.5, 4)])
    drift, gain = (np.asarray(part, float) for part in bank.system())
    transition = drift + np.eye(7)
    np.testing.assert_allclose(transition @ transition.T + np.outer(gain, gain), np.eye(7), atol=2e-6)
    turns = np.array([-1 / 200 + 2j * np.pi / 16, -1 / 4 + 2j * np.pi / 2.5])
    expected = np.exp([-1 / 300, -1 / 10, -2, *turns, *turns.conj()])
    np.testing.assert_allclose(np.sort_complex(np.linalg.eigvals(transition)), np.sort_complex(expected), atol=1e-5)


def test_weights_of_the_wrong_shape_are_refused():
    with pytest.raises(jt.InputError, match=r"expected \(channels, noises, 2\)"):
        jt.PoleBank.from_time_scales([10, 1], np.ones((1, 1, 3)))
