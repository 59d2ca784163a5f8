"""Each plot of the report as a Matplotlib figure."""

from collections.abc import Callable

from matplotlib.figure import Figure

from jtraffic.engine.parameters import require
from jtraffic.plots import panels
from jtraffic.plots.comparison import Comparison
from jtraffic.plots.drawing import as_figure

_MANUAL = """{}

Args:
    comparison: The result of `compare`.

Returns:
    A Matplotlib figure.

Raises:
    InputError: If the trace lacks {}.
"""


def _drawn(plot: panels.Plot) -> Callable[[Comparison], Figure]:
    """The public function that draws a plot's panels, under its name and with its description."""

    def figure(comparison: Comparison) -> Figure:
        advice = f"a plot takes the result of jt.plots.compare(model, trace), not {type(comparison).__name__}"
        require(isinstance(comparison, Comparison), advice)
        require(drawn := plot(comparison), panels.absence(plot))
        return as_figure(drawn)

    figure.__name__ = figure.__qualname__ = plot.__name__
    figure.__doc__ = _MANUAL.format(plot.__doc__, panels.need(plot))
    return figure


queue = _drawn(panels.queue)
series = _drawn(panels.series)
order = _drawn(panels.order)
qq = _drawn(panels.qq)
tails = _drawn(panels.tails)
autocorrelation = _drawn(panels.autocorrelation)
cross_correlation = _drawn(panels.cross_correlation)
variance_time = _drawn(panels.variance_time)
rescaled_range = _drawn(panels.rescaled_range)
periodogram = _drawn(panels.periodogram)
