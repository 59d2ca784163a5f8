"""Calibration, on networks that are built by hand to be right or wrong in a known way."""

import numpy as np
import pytest
import scipy.signal
import scipy.special
import scipy.stats

import jtraffic as jt
from jtraffic.fitting.default import cells
from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.default.settings import DEFAULTS
from jtraffic.fitting.default.tables import trace_tables
from jtraffic.fitting.job import Job
from jtraffic.fitting.replica import calibration
from jtraffic.fitting.replica.envelope import fit_envelope
from jtraffic.fitting.replica.settings import CalibrationSettings
from jtraffic.latent.textured.kernel.conversion import float_layers, whole_layers
from jtraffic.latent.textured.process import Textured
from jtraffic.latent.textured.reference import Inputs, Layers
from jtraffic.latent.textured.texture import Texture
from tests.latent.textured.test_exactness import texture_of

EVENTS, CELLS, SLOPE = 2**15, 160, -0.6
EVEN_EDGES = np.linspace(-5, 5, CELLS + 1)[None]
SHORT = CalibrationSettings(simulated_events=2**16)


class Source:
    """Sizes whose Gaussian scores follow an AR(1) process with the coefficient `SLOPE`."""

    def __init__(self):
        scores = scipy.signal.lfilter(
            [(1 - SLOPE**2) ** 0.5], [1, -SLOPE], np.random.default_rng(0).normal(size=EVENTS)
        )
        self.trace = jt.Trace(("size",), 1000 + 100 * scores[:, None])
        self.job = Job((self.trace,))
        self.data = Quantities.of(self.job, trace_tables(self.trace), DEFAULTS, constant_too=False, seasonal=False)
        self.envelope = fit_envelope(self.data, 5000)

    def texture(self, slope, spread=(1 - SLOPE**2) ** 0.5, offset=0.0):
        """At the usual temperature it draws `slope` times the last score, plus noise of this spread and mean."""
        rows = Inputs.rows(channels=1, totals=1, lags=1, seasonal=False)
        hidden, output = np.zeros((5, sum(rows))), np.zeros((1, 3, 5))
        hidden[0, sum(rows[: Inputs._fields.index("past")])], output[0, 1, 0] = 1, slope
        bias = [[0, offset, np.log(spread * 3**0.5 / np.pi / 0.85)]]
        layers = whole_layers(Layers(hidden, np.zeros(5), np.zeros((1, 5, 2)), output, np.array(bias)))
        scaling = np.tile([[-400], [400], [0], [1]], sum(rows))
        return Texture(**layers, scaling=scaling, lags=[1], **cells.meanings(self.data, EVEN_EDGES), totals=(0,))

    def process(self, texture):
        return Textured(self.envelope, texture, np.full((1, 2), 256), 1, 1, np.zeros(1), np.zeros(1), [0])

    def calibrated(self, textures, settings=SHORT):
        return calibration.calibrated(self.process(self.texture(0)), textures, self.data, self.job, settings).texture

    def scores(self, texture):
        """The Gaussian scores of a stream with a fresh seed."""
        drawn = calibration.Simulator(self.process(texture), self.data, Job((self.trace,), seed=7), SHORT)._cells(
            texture
        )[0]
        shares = scipy.special.ndtr(np.asarray(texture.edges)[0] / 1000)
        return scipy.special.ndtri(np.random.default_rng(0).uniform(shares[drawn], shares[drawn + 1]))


@pytest.fixture(scope="module")
def source():
    return Source()


def first_correlation(series):
    return scipy.stats.spearmanr(series[1:], series[:-1]).statistic


def test_remapping_makes_lopsided_draws_standard_gaussians(source):
    lopsided = source.texture(SLOPE, spread=0.4, offset=0.5)
    assert scipy.stats.kstest(source.scores(lopsided), "norm").statistic > 0.1
    assert scipy.stats.kstest(source.scores(source.calibrated([lopsided])), "norm").statistic < 0.01


def test_a_network_that_draws_too_widely_gets_a_lower_temperature(source):
    wide, wanted = source.texture(SLOPE, spread=1.3), first_correlation(source.trace["size"])
    calibrated = source.calibrated([wide])
    assert first_correlation(source.scores(calibrated)) == pytest.approx(wanted, abs=0.04)
    assert float_layers(calibrated).output_bias[0, 2] < float_layers(wide).output_bias[0, 2] + np.log(0.7)
    at_one_temperature = source.calibrated([wide], SHORT._replace(temperatures=(0.85,)))
    assert abs(first_correlation(source.scores(at_one_temperature)) - wanted) > 0.08


def test_the_best_network_is_kept_and_none_is_trained_after_one_that_is_close(source):
    slopes = iter([0.3, SLOPE, 0.0])
    kept = source.calibrated(source.texture(slope) for slope in slopes)
    assert float_layers(kept).output[0, 1, 0] == pytest.approx(SLOPE, abs=0.01)
    assert list(slopes) == [0.0]
    kept = source.calibrated(source.texture(slope) for slope in (0.3, -0.1, 0.1))
    assert float_layers(kept).output[0, 1, 0] == pytest.approx(-0.1, abs=0.01)


def test_each_channels_temperature_divides_its_logits_and_multiplies_its_scales():
    texture, temperatures = texture_of(jt.load("ethernet-2")), np.array([0.5, 1.25])
    before, after = map(float_layers, (texture, cells.at_temperatures(texture, temperatures)))
    units = np.random.default_rng(0).random(before.output.shape[2])

    def mixture(layers):
        return np.split(np.asarray(layers.output) @ units + np.asarray(layers.output_bias), 3, axis=1)

    (logits, means, log_scales), factors = mixture(before), temperatures[:, None]
    rounding = (units.sum() + 1) * 0.5 / 256  # each weight is a whole number of 256ths
    np.testing.assert_allclose(mixture(after), [logits / factors, means, log_scales + np.log(factors)], atol=rounding)


def test_each_channel_is_tried_at_the_temperature_that_suits_it_best():
    class Simulator:
        """The first channel is right at a temperature of 1, and the second at 0.55."""

        events, settings = 1000, SHORT

        def meanings(self, texture):
            return {}

        def trial(self, texture, temperatures, start):
            return calibration.Trial(temperatures, start, abs(temperatures - [1, 0.55]), (0, 0), None)

    trials = calibration._temperature_trials(Simulator(), texture_of(jt.load("ethernet-2")))
    assert min(trials, key=lambda trial: trial.badness(SHORT.queue_weights)).texture.tolist() == [1, 0.55]
