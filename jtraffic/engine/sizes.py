"""Whole-number arithmetic for the sizes of arrays."""

from typing import Any


def ceil_div(total: Any, part: Any) -> Any:
    """How many parts cover the total. Both are integers, or arrays of them."""
    return -(-total // part)


def even_share(total: int, most: int) -> int:
    """The size of the fewest equal parts, none over `most`, that cover `total`."""
    return ceil_div(total, ceil_div(total, most))
