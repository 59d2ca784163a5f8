"""The flags of `jtraffic fit` that belong to one family or a few. Each is passed on as the keyword of the same name."""

import functools
import re
from typing import Any

import click

from jtraffic.cli.options import SPAN
from jtraffic.fitting.families.table import FAMILIES

_MOST_MOMENTS = 1000


def arma_order(context: click.Context, option: Any, text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    match = re.fullmatch(r"\s*([0-9]{1,9})\s*(?:,\s*([0-9]{1,9})\s*)?", text)
    if not match:
        raise click.BadParameter(f"{text!r} is not P,Q; write 5,5 for ARMA(5, 5), or 8 for AR(8)")
    return int(match[1]), int(match[2] or 0)


def moment_orders(context: click.Context, option: Any, text: str | None) -> list[tuple[int, int, int]] | None:
    if text is None:
        return None
    orders = []
    for word in text.split() or [text]:
        match = re.fullmatch(r"([0-9]),([0-9]),([0-9]{1,9})(?:-([0-9]{1,9}))?", word)
        if not match or not 0 <= int(match[4] or match[3]) - int(match[3]) < _MOST_MOMENTS:
            raise click.BadParameter(
                f"{word!r} is not K,L,H or K,L,FIRST-LAST (at most {_MOST_MOMENTS} lags); write '1,1,1-15 2,2,1'"
            )
        orders += [(int(match[1]), int(match[2]), lag) for lag in range(int(match[3]), int(match[4] or match[3]) + 1)]
    return orders


# Leave each default as None, and start each help text with the families that take the flag.
_OPTIONS: list[click.Option] = [
    click.Option(["--degree"], type=int, help="tarma: Q-Q polynomials of this degree, in place of tables."),
    click.Option(["--tail"], type=float, help="tarma: weigh the polynomials' points out to this tail probability."),
    click.Option(["--marginal"], metavar="LAW", help="arta: empirical (the default), johnson, or a SciPy name to fit."),
    click.Option(["--series"], type=int, help="capp: the most Erlang series in a law; 16 by default."),
    click.Option(["--phases"], type=int, help="capp: the most phases in a law; 1024 by default."),
    click.Option(["--order"], metavar="P,Q", callback=arma_order, help="tarma, arta, capp: the ARMA order."),
    click.Option(["--method"], metavar="NAME", help="tarma, arta, capp: gradient, invert or likelihood."),
    click.Option(["--mixing"], metavar="NAME", help="tarma, arta, capp: lag0, cholesky, direct or bank."),
    click.Option(["--cross-lags"], type=int, help="tarma, arta, capp: lags that cholesky and direct mix each way."),
    click.Option(["--max-lag"], type=int, help="tarma, arta, capp: the longest lag that the ARMA filters follow."),
    click.Option(
        ["--moments"],
        metavar="'K,L,H ...'",
        callback=moment_orders,
        help="arta, capp: fit the gaps' filter to these joint moments, as in '1,1,1-15 2,2,1'.",
    ),
    click.Option(["--states"], type=int, help="mmpp: the number of states; by default 8, or 16 for a long trace."),
    click.Option(["--slot"], type=SPAN, help="scene, mginf, fgn, cascade: the width of a slot; chosen if left out."),
    click.Option(["--hurst"], type=float, help="fgn, mginf: fix the Hurst parameter instead of fitting it."),
    click.Option(["--endless"], is_flag=True, default=None, help="fgn: a pole bank, which needs no length in advance."),
    click.Option(["--window"], type=int, help="cascade: the number of slots in a window."),
]


model_option = functools.partial(
    click.option, "--model", "family", type=click.Choice(list(FAMILIES)), default="auto", show_default=True
)


def family_options(command: click.Command) -> click.Command:
    """Add the families' flags, after all the command's own."""
    command.params += _OPTIONS
    return command


def take_family(options: dict[str, Any]) -> dict[str, Any]:
    """Remove the families' flags from a command's options, and give those that were set."""
    return {flag.name: value for flag in _OPTIONS if flag.name and (value := options.pop(flag.name)) is not None}
