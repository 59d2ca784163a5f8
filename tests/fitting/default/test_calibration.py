import numpy as np

from jtraffic.fitting.default.calibration import _Trial


def trial(correlation_error, typical_delay, worst_delay):
    return _Trial(None, {}, np.array([correlation_error]), tuple(np.log([typical_delay, worst_delay])), None)


def test_a_queue_decides_between_close_correlations_but_does_not_outvote_distant_ones():
    assert trial(0.061, 1.04, 1.3).badness() < trial(0.058, 1.12, 1.75).badness()
    assert trial(0.05, 1.07, 1.3).badness() < trial(0.1, 1.0, 1.0).badness()
