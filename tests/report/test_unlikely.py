"""The report marks where a trace departs from its model."""

import re

import numpy as np

import jtraffic as jt
from jtraffic.report import page


def test_a_planted_outage_is_the_least_likely_stretch():
    gaps = np.random.default_rng(0).exponential(0.1, (1024, 1))
    gaps[640:672] *= 20
    section = page.unlikely_section(jt.mmpp(rates=[10.0], switching=[[0.0]]), jt.Trace(("gap",), gaps))
    assert re.search("<th>(events [^<]*)", section)[1] == "events 641 to 672"


def test_a_model_with_no_likelihood_says_so():
    assert "no likelihood" in page.unlikely_section(jt.fgn(0.8), jt.Trace(("value",), np.ones((1024, 1))))
