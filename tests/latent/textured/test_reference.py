import jax
import numpy as np
import scipy.special
import scipy.stats

from jtraffic.latent.textured import reference
from jtraffic.latent.textured.reference import Layers, Mixture, Network

CHANNELS, COMPONENTS, UNITS, INPUTS, CELLS = 3, 4, 7, 5, 160


def random_layers(rng):
    shapes = (UNITS, INPUTS), (UNITS,), (CHANNELS, UNITS, 2), (CHANNELS, 3 * COMPONENTS, UNITS)
    bias = np.tile(np.concatenate([np.zeros(4), np.linspace(-1, 1, 4), np.full(4, -1.5)]), (CHANNELS, 1))
    return Layers(*(np.float32(rng.normal(0, 0.3, shape)) for shape in shapes), np.float32(bias))


def cdf(mixture, scores):
    logits, means, log_scales = (np.asarray(part, float) for part in mixture)
    each = scipy.stats.logistic.cdf(scores[:, None], means, np.exp(log_scales))
    return np.sum(scipy.special.softmax(logits, axis=1) * each, axis=1)


def test_log_prob_is_that_of_a_mixture_of_logistic_laws():
    rng = np.random.default_rng(0)
    mixture = Mixture(*np.float32(rng.normal(0, 0.7, (3, CHANNELS, COMPONENTS, 50))))
    low = np.float32(rng.normal(size=(CHANNELS, 50)))
    high = low + np.float32(rng.uniform(0.05, 2, low.shape))
    found = jax.jit(reference.log_prob)(mixture, low, high)
    np.testing.assert_allclose(found, np.log(cdf(mixture, high) - cdf(mixture, low)), atol=1e-3)


def test_a_channel_depends_on_those_before_it_and_on_no_other():
    rng, forward = np.random.default_rng(0), jax.jit(reference.forward)
    layers, inputs = random_layers(rng), np.float32(rng.normal(size=(INPUTS, 20)))
    before = forward(layers, inputs, np.zeros((CHANNELS, 20), np.float32))
    for channel in range(CHANNELS):
        after = forward(layers, inputs, np.float32(np.eye(CHANNELS)[:, [channel] * 20]))
        moved = np.any(np.array(after) != np.array(before), axis=(0, 2, 3))
        np.testing.assert_array_equal(moved, np.arange(CHANNELS) > channel)


def test_samples_follow_the_law_that_training_scores():
    """Each score's place in its own conditional law is uniform, and independent of the other channels' places."""
    rng, count = np.random.default_rng(0), 20_000
    scores = np.tile(np.linspace(-2, 2, CELLS, dtype=np.float32), (CHANNELS, 1))
    network, inputs = Network(random_layers(rng), None, None, scores, None), np.float32(rng.normal(size=(5, count)))
    drawn = np.asarray(jax.jit(reference.sample)(jax.random.key(0), network, inputs))
    known = scores[0, np.digitize(drawn, np.linspace(-5, 5, CELLS + 1)[1:-1])]
    places = cdf(jax.jit(reference.forward)(network.layers, inputs, known), drawn)
    assert min(scipy.stats.kstest(row, "uniform").pvalue for row in places) > 0.001
    np.testing.assert_allclose(np.corrcoef(places), np.eye(CHANNELS), atol=4 / count**0.5)


def test_linear_log2_joins_the_powers_of_two_by_straight_lines():
    values, powers = np.geomspace(0.3, 1e7, 200, dtype=np.float32), np.arange(-2, 25)
    np.testing.assert_allclose(
        jax.jit(reference.linear_log2)(values), np.interp(values, 2.0**powers, powers), atol=1e-5
    )
