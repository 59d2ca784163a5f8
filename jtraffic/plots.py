"""The report's plots, for notebooks: `compare` a model with a trace once, and pass the result to each plot."""

from typing import TYPE_CHECKING

from jtraffic.lazy import load_on_use

if TYPE_CHECKING:
    from jtraffic.report.comparison import compare as compare
    from jtraffic.report.figures import autocorrelation as autocorrelation
    from jtraffic.report.figures import cross_correlation as cross_correlation
    from jtraffic.report.figures import periodogram as periodogram
    from jtraffic.report.figures import qq as qq
    from jtraffic.report.figures import queue as queue
    from jtraffic.report.figures import rescaled_range as rescaled_range
    from jtraffic.report.figures import series as series
    from jtraffic.report.figures import tails as tails
    from jtraffic.report.figures import variance_time as variance_time

_HOMES = {
    "autocorrelation": "report.figures",
    "compare": "report.comparison",
    "cross_correlation": "report.figures",
    "periodogram": "report.figures",
    "qq": "report.figures",
    "queue": "report.figures",
    "rescaled_range": "report.figures",
    "series": "report.figures",
    "tails": "report.figures",
    "variance_time": "report.figures",
}

__all__ = sorted(_HOMES)

load_on_use(__name__, _HOMES)
