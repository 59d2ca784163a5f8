"""How the command line writes the order of an ARMA filter, and a set of joint moments."""

import re
from typing import Any

import click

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
