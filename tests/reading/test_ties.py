import numpy as np
import pytest
import scipy.stats

import jtraffic as jt
from jtraffic.models.base import with_origin
from jtraffic.models.origin import Origin

TIMES = np.cumsum(np.random.default_rng(0).exponential(0.2, 4000))
LOG = {"time_s": np.floor(TIMES), "size": np.arange(4000.0) % 7}


def test_poisson_arrivals_that_were_stamped_in_whole_seconds_become_poisson_again():
    coarse, spread = jt.read_trace(LOG), jt.read_trace(LOG, spread_ties=True)
    assert "spread_ties=True" in coarse.notes[-1]
    assert scipy.stats.kstest(spread["gap"], "expon", (0, 0.2)).pvalue > 0.01
    assert abs(np.cumsum(spread["gap"] - coarse["gap"])).max() < 1  # no event leaves its second
    assert np.array_equal(spread["size"], coarse["size"])


def test_a_model_remembers_to_spread():
    spread = jt.read_trace(LOG, spread_ties=True)
    again = jt.read_trace(LOG, like=with_origin(jt.tarma(channel="gap"), Origin(spread.reading)))
    assert np.array_equal(again["gap"], spread["gap"])


def test_fine_stamps_stay_as_they_are():
    fine = jt.read_trace({"time_s": TIMES})
    assert not any("spread" in note for note in fine.notes)
    assert np.array_equal(jt.read_trace({"time_s": TIMES}, spread_ties=True)["gap"], fine["gap"])


@pytest.mark.parametrize("table", [{"size": [1.0, 2, 3]}, {"gap": [0.0, 0, 0]}])
def test_there_must_be_times_to_spread(table):
    with pytest.raises(jt.InputError, match="two different times"):
        jt.read_trace(table, spread_ties=True)
