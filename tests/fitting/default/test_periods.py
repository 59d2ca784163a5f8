"""The one search for a period, on series whose periods are known by construction."""

import numpy as np
import pytest
import scipy.signal

from jtraffic.fitting.default.periods import Spectrum, find_phase, whole_periods

GROUP = np.array([9.0, 1, 1, 3, 1, 1, 3, 1, 1, 3, 1, 1, 3, 1, 1])


@pytest.mark.parametrize("in_step", [True, False])
def test_a_pattern_is_found_with_its_share_of_the_variance(in_step):
    noisy = np.resize(GROUP, 24_000) + np.random.default_rng(0).normal(0, GROUP.std() * 3**0.5, 24_000)
    found = Spectrum(noisy[None]).find_period(np.arange(2, 600), 0.1, in_step=in_step)
    assert found.length == 15 and found.shares[0] == pytest.approx(1 / 4, abs=0.02)
    assert Spectrum(noisy[None]).find_period(np.arange(2, 600), 0.3, in_step=in_step) is None


def test_a_pattern_that_restarts_is_found_only_if_it_may_slip():
    lengths = np.random.default_rng(0).integers(10, 90, 400)
    spectrum = Spectrum(np.concatenate([np.resize(GROUP, length) for length in lengths])[None])
    assert spectrum.find_period(np.arange(2, 600), 0.1) is None
    assert spectrum.find_period(np.arange(2, 600), 0.1, in_step=False).length == 15


def test_a_period_need_not_be_whole():
    pulses = (np.arange(8000) % 97.3 < 20) + np.random.default_rng(0).normal(0, 0.5, 8000)
    found = Spectrum(pulses[None]).find_period(np.arange(20, 400, 0.02), 0.1)
    assert found.length == pytest.approx(97.3, abs=0.05)


@pytest.mark.parametrize("period", [2.4, 7.5, 40])
def test_the_strongest_harmonic_of_a_resonance_is_its_own_period(period):
    poles = 0.99 * np.exp(np.array([2j, -2j]) * np.pi / period)
    spectrum = Spectrum(scipy.signal.lfilter([1], np.poly(poles).real, np.random.default_rng(0).normal(size=(1, 9000))))
    found = spectrum.find_period(np.arange(2, 600), 0.1, in_step=False)
    assert spectrum.strongest_harmonic(found) == pytest.approx(period, rel=0.03)


@pytest.mark.parametrize("steps", [40, 300, 8000])
@pytest.mark.parametrize("pole", [0, 0.9, 0.999])
def test_noise_has_no_period(steps, pole):
    for seed in range(10):
        noise = scipy.signal.lfilter([(1 - pole**2) ** 0.5], [1, -pole], np.random.default_rng(seed).normal(size=steps))
        spectrum = Spectrum(np.stack([noise, np.exp(noise)]))
        assert spectrum.find_period(whole_periods(steps, 600, 12), 0.03) is None
        assert spectrum.find_period(whole_periods(steps, 600, 12), 0.02, in_step=False) is None


@pytest.mark.parametrize("start", [0, 5, 11])
def test_the_phase_is_where_the_series_starts_in_the_pattern(start):
    assert find_phase(np.resize(np.roll(GROUP, -start), (1, 40)), GROUP[None]) == start
