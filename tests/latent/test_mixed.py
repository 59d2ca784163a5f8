import jax
import numpy as np
import pytest
import scipy.signal

import jtraffic as jt
from jtraffic.latent import mixing

FILTERS = [([0.9], [0.5]), ([-0.5], [0.0])]
LAGS = np.arange(-2, 3)


def filters(pairs=FILTERS):
    return [jt.Arma.from_coefficients(*pair) for pair in pairs]


def by_impulse_responses(taps, pairs=FILTERS):
    """The correlations at `LAGS`, from each noise's response in each column."""
    padded = np.pad(np.asarray(taps, float), ((0, 400), (0, 0), (0, 0)))
    paths = np.array(
        [scipy.signal.lfilter([1, *ma], [1, *-np.array(ar)], padded[:, i], axis=0) for i, (ar, ma) in enumerate(pairs)]
    )
    paths /= np.sqrt(np.sum(paths**2, axis=(1, 2), keepdims=True))
    return np.array([np.einsum("itj,ltj->il", np.roll(paths, -lag, axis=1), paths) for lag in LAGS])


def crossing(values):
    """A target whose entry [0, 1] has these values at the lags -M to M."""
    target = np.zeros((len(values) // 2 + 1, 2, 2))
    target[:, 0, 1], target[:, 1, 0] = values[len(values) // 2 :], values[len(values) // 2 :: -1]
    return target


WHITE = [([0.0], [0.0])] * 2


@pytest.mark.parametrize("lags", [1, 3])
def test_the_closed_form_holds_and_streams_have_it_from_their_first_samples(lags):
    taps = np.random.default_rng(1).normal(size=(lags, 2, 2))
    mixed, expected = jt.Mixed.from_filters(filters(), taps), by_impulse_responses(taps)
    np.testing.assert_allclose(mixed.correlation(LAGS), expected, atol=1e-5)
    model = jt.TransformedGaussian(mixed, [jt.Polynomial([0, 1])] * 2, "ab")
    y = np.asarray(jt.generate(model, jax.random.key(0), streams=40_000, length=32))
    for first in (0, 29):
        found = np.einsum("shi,sj->hij", y[:, first : first + 3], y[:, first]) / len(y)
        np.testing.assert_allclose(found, expected[2:], atol=4.5 * np.sqrt(2 / len(y)))


def test_filtering_keeps_the_correlation_at_lag_0_only_when_the_filters_are_equal():
    """Two AR(1) filters scale it by √((1 - a²)(1 - b²)) / (1 - ab); whitening makes up for that."""
    unequal, equal = [([0.9], [0.0]), ([0.3], [0.0])], [([0.9], [0.0])] * 2
    for pairs, whiten, expected in [
        (equal, False, 1),
        (unequal, False, np.sqrt(0.19 * 0.91) / 0.73),
        (unequal, True, 1),
    ]:
        mixed = jt.Mixed.from_correlation(filters(pairs), crossing([-0.4]), whiten=whiten)
        assert by_impulse_responses(mixed.taps, pairs)[2, 0, 1] == pytest.approx(-0.4 * expected, abs=1e-5)


@pytest.mark.parametrize("recipe", [mixing.cholesky, mixing.direct])
def test_a_recipe_gives_its_target_and_leaves_each_channel_white(recipe):
    wanted = np.array([0.1, -0.2, 0.3, 0.0, 0.15])
    found = by_impulse_responses(recipe(crossing(wanted)), WHITE)
    np.testing.assert_allclose(found[:, 0, 1], wanted, atol=1e-6)
    np.testing.assert_allclose(found[:, [0, 1], [0, 1]].T, [LAGS == 0] * 2, atol=1e-6)


def test_the_papers_cholesky_scaling_tapers_the_correlation_with_lag():
    apart = np.subtract.outer(np.arange(5), np.arange(5))
    block = 0.1 * (abs(apart) <= 2)
    factor = np.linalg.cholesky(np.block([[np.eye(5), block], [block.T, np.eye(5)]])) / np.sqrt(5)
    found = by_impulse_responses(factor.reshape(2, 5, 10).swapaxes(0, 1), WHITE)
    np.testing.assert_allclose(found[:, 0, 1], 0.1 * (1 - abs(LAGS) / 5), atol=1e-9)


def test_the_direct_method_needs_the_absolute_correlations_to_sum_to_at_most_1():
    """These sum to 1.25, and are those of an all-pass filter but for a factor, so some process does have them."""
    wanted = np.array([0.0, 0.4, 0.45, -0.4, 0.0])
    assert abs(np.fft.fft(wanted, 256)).max() < 1
    with pytest.warns(UserWarning, match="only 80%.*1.25"):
        taps = mixing.direct(crossing(wanted))
    np.testing.assert_allclose(by_impulse_responses(taps, WHITE)[:, 0, 1], wanted / 1.25, atol=1e-9)


@pytest.mark.parametrize("method", ["cholesky", "direct"])
def test_whitening_undoes_the_filters(method):
    known = jt.Mixed.from_filters(filters(), mixing.direct(crossing(np.array([0.0, 0.2, -0.3, 0.0, 0.1]))))
    flipped = filters()
    flipped[1] = jt.Arma(flipped[1].angles, -flipped[1].ladder)
    found = jt.Mixed.from_correlation(flipped, known.correlation(np.arange(200)), method=method, lags=2)
    np.testing.assert_allclose(
        by_impulse_responses(found.taps * np.array([[1], [-1]])), by_impulse_responses(known.taps), atol=1e-4
    )


def test_a_start_that_ignores_past_innovations_is_not_stationary_and_ours_is():
    """Drawn independently, y[-1] and e[-1] lose their covariance, which takes 2·ar·ma·σ² from the first variance."""
    ar, ma, streams = 0.7, 0.8, 40_000
    noise = (1 - ar**2) / (1 + 2 * ar * ma + ma**2)
    before, shocks = np.random.default_rng(0).normal(size=streams), np.random.default_rng(1).normal(size=(2, streams))
    naive = ar * before + np.sqrt(noise) * (shocks[0] + ma * shocks[1])
    ours = jt.generate(jt.tarma(ar=[ar], ma=[ma]), jax.random.key(0), streams=streams, length=32)[:, 0, 0]
    np.testing.assert_allclose([naive.var(), ours.var()], [1 - 2 * ar * ma * noise, 1], atol=4.5 * np.sqrt(2 / streams))


@pytest.mark.parametrize(
    ("target", "options", "complaint"),
    [
        (np.eye(2), {"method": "svd"}, "choose"),
        (np.eye(3), {}, "shape"),
        (np.eye(2), {"method": "direct", "lags": -1}, "lags"),
    ],
)
def test_bad_targets_are_refused(target, options, complaint):
    with pytest.raises(jt.InputError, match=complaint):
        jt.Mixed.from_correlation(filters(), target, **options)
