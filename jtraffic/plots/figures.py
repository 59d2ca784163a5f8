"""Each plot of the report as a Matplotlib figure."""

from matplotlib.figure import Figure

from jtraffic.engine.parameters import require
from jtraffic.plots import panels
from jtraffic.plots.comparison import Comparison
from jtraffic.plots.drawing import as_figure


def queue(comparison: Comparison) -> Figure:
    """The share of events that spend longer than a given time in a FIFO queue, at four utilisations.

    Args:
        comparison: The result of `compare`.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: If gaps and sizes are missing or all zero.
    """
    return _figure(panels.queue, comparison)


def series(comparison: Comparison) -> Figure:
    """The load over time, at four time scales.

    Args:
        comparison: The result of `compare`.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: If the load does not vary, or spans under 16 slots.
    """
    return _figure(panels.series, comparison)


def order(comparison: Comparison) -> Figure:
    """For up to four channels, a few dozen events of the trace beside a stream's, and each value against the next.

    Args:
        comparison: The result of `compare`.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: If no numeric channel varies.
    """
    return _figure(panels.order, comparison)


def qq(comparison: Comparison) -> Figure:
    """Each channel's quantiles in the model against those in the trace; for a text channel, its labels' shares.

    Args:
        comparison: The result of `compare`.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: If no numeric channel varies.
    """
    return _figure(panels.qq, comparison)


def tails(comparison: Comparison) -> Figure:
    """The share of events above a given value, for each channel.

    Args:
        comparison: The result of `compare`.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: If no numeric channel varies.
    """
    return _figure(panels.tails, comparison)


def autocorrelation(comparison: Comparison) -> Figure:
    """Each channel's autocorrelation, out to a tenth of the trace.

    Args:
        comparison: The result of `compare`.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: If no numeric channel varies.
    """
    return _figure(panels.autocorrelation, comparison)


def cross_correlation(comparison: Comparison) -> Figure:
    """The cross-correlation of the six most correlated pairs of channels, at lags of both signs.

    Args:
        comparison: The result of `compare`.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: If fewer than two numeric channels vary.
    """
    return _figure(panels.cross_correlation, comparison)


def variance_time(comparison: Comparison) -> Figure:
    """The variance of the load's mean over a block, against the block's length. The slope is 2H - 2.

    Args:
        comparison: The result of `compare`.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: If the load does not vary, or spans under 16 slots.
    """
    return _figure(panels.variance_time, comparison)


def rescaled_range(comparison: Comparison) -> Figure:
    """R/S of the load against a block's length. The slope is H.

    Args:
        comparison: The result of `compare`.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: If the load does not vary, or spans under 16 slots.
    """
    return _figure(panels.rescaled_range, comparison)


def periodogram(comparison: Comparison) -> Figure:
    """The load's power against frequency. The slope near 0 is 1 - 2H.

    Args:
        comparison: The result of `compare`.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: If the load does not vary, or spans under 16 slots.
    """
    return _figure(panels.periodogram, comparison)


def _figure(plot: panels.Plot, comparison: Comparison) -> Figure:
    advice = f"a plot takes the result of jt.plots.compare(model, trace), not {type(comparison).__name__}"
    require(isinstance(comparison, Comparison), advice)
    drawn = plot(comparison)
    require(drawn, panels.absence(plot))
    return as_figure(drawn)
