"""The flags of `jtraffic fit` that belong to one family or a few. Each is passed on as the keyword of the same name."""

import click

from jtraffic.cli.options import orders
from jtraffic.cli.options.spans import SPAN

# Leave each default as None, and start each help text with the families that take the flag.
FAMILY_OPTIONS: list[click.Option] = [
    click.Option(["--degree"], type=int, help="tarma: Q-Q polynomials of this degree, in place of tables."),
    click.Option(["--tail"], type=float, help="tarma: weigh the polynomials' points out to this tail probability."),
    click.Option(["--marginal"], metavar="LAW", help="arta: empirical (the default), johnson, or a SciPy name to fit."),
    click.Option(["--series"], type=int, help="capp: the most Erlang series in a law; 16 by default."),
    click.Option(["--phases"], type=int, help="capp: the most phases in a law; 1024 by default."),
    click.Option(["--order"], metavar="P,Q", callback=orders.arma_order, help="tarma, arta, capp: the ARMA order."),
    click.Option(["--method"], metavar="NAME", help="tarma, arta, capp: gradient, invert or likelihood."),
    click.Option(["--mixing"], metavar="NAME", help="tarma, arta, capp: lag0, cholesky, direct or bank."),
    click.Option(["--cross-lags"], type=int, help="tarma, arta, capp: lags that cholesky and direct mix each way."),
    click.Option(["--max-lag"], type=int, help="tarma, arta, capp: the longest lag that the ARMA filters follow."),
    click.Option(
        ["--moments"],
        metavar="'K,L,H ...'",
        callback=orders.moment_orders,
        help="arta, capp: fit the gaps' filter to these joint moments, as in '1,1,1-15 2,2,1'.",
    ),
    click.Option(["--states"], type=int, help="mmpp: the number of states; by default 8, or 16 for a long trace."),
    click.Option(["--slot"], type=SPAN, help="scene, mginf, fgn, cascade: the width of a slot; chosen if left out."),
    click.Option(["--hurst"], type=float, help="fgn, mginf: fix the Hurst parameter instead of fitting it."),
    click.Option(["--endless"], is_flag=True, default=None, help="fgn: a pole bank, which needs no length in advance."),
    click.Option(["--window"], type=int, help="cascade: the number of slots in a window."),
]
