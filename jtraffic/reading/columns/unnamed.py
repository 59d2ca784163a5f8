"""Which column of a table with no header is plausibly the time, the gaps or the size."""

from collections.abc import Callable

import numpy as np
import polars as pl

from jtraffic.errors import InputError
from jtraffic.messages import warn
from jtraffic.reading.columns import units
from jtraffic.reading.table import RawTable, is_text, is_whole, numbers

_STATUS_CODES = [0, 101, *range(200, 207), *range(300, 309), *range(400, 432), 444, 451, 499, *range(500, 512)]
_SERVICES = [20, 21, 22, 23, 25, 53, 67, 68, 80, 110, 123, 137, 138, 139, 143, 161, 389, 443, 445, 465, 587, 853, 993]
_SERVICES += [995, 1883, 1900, 3306, 3389, 3478, 5000, 5060, 5201, 5353, 5432, 6379, 8000, 8080, 8443]
_PROTOCOLS = [1, 2, 6, 17, 41, 47, 50, 58, 132]
_ADDRESS = r"^(\d+\.\d+\.\d+\.\d+|[0-9a-f:]*:[0-9a-f]*:[0-9a-f]*:[0-9a-f:]*|[0-9a-f:]*::[0-9a-f:]*)$"


def _narrow(columns: list[pl.Series], *tests: Callable[[np.ndarray], object]) -> list[pl.Series]:
    """Each test in turn keeps the columns that pass it, unless none does."""
    for test in tests:
        columns = [column for column in columns if len(values := numbers(column)) and test(values)] or columns
    return columns


def _positions(table: RawTable, columns: list[pl.Series]) -> list[str]:
    return [str(table.frame.columns.index(column.name) + 1) for column in columns]


def plausible_times(table: RawTable, rising: list[pl.Series]) -> list[pl.Series]:
    """A flag that is set once rises too, and so do a counter and an offset."""
    if len(rising) < 2 or not all(column.dtype.is_numeric() for column in rising):
        return rising
    most = max(len(np.unique(numbers(column))) for column in rising)
    found = _narrow(
        rising,
        lambda values: units.epoch_unit(values) and not (values % 512 == 0).all(),
        lambda values: len(np.unique(values)) > min(most / 4, 1_000) and not _is_status(values),
        lambda values: (values % 1).any(),
        lambda values: np.diff(values).max(initial=0) > 1,
    )
    if len(found) == 2 and len(first := numbers(found[0])) == len(second := numbers(found[1])):
        epochs = units.epoch_unit(first) and units.epoch_unit(first) == units.epoch_unit(second)
        found = found[:1] if epochs and (first <= second).all() else found  # a start and an end
    if len(found) == 1:
        title = table.title(found[0].name)
        table.notes.append(f"no header: of the columns that rise, {title} is most like a time; --time overrides")
    return found


def _is_status(values: np.ndarray) -> bool:
    return bool(len(values) > 3 and np.isin(values, _STATUS_CODES).all() and np.mean(values == 200) > 0.02)


def is_code(column: pl.Series) -> bool:
    """Whether it holds serial numbers, hashes, or HTTP's status codes and not round sizes such as 200 and 500."""
    values = numbers(column)
    serial = len(values) > 4 and values.min() > 2**26 and np.mean(np.diff(values) > 0) > 0.9
    return bool(serial or _is_hashed(values) or (_is_status(values) and (values % 100).any()))


def _is_hashed(values: np.ndarray) -> bool:
    """Hashed names are large and irregular. Unlike measurements of that size, they recur."""
    if len(values) < 8 or np.median(abs(values)) < 2**28 or np.mean(np.diff(values) >= 0) > 0.9:
        return False
    recur = len(np.unique(values)) < 0.8 * len(values) and np.mean(values % 8 == 0) < 0.8
    return bool(recur and values.std() > 0.1 * abs(values).mean())  # stamps that recur lie close together


def ports(table: RawTable, numeric: list[pl.Series]) -> list[str]:
    """Ports are a service's, or larger than any frame. They come in pairs or beside addresses, as protocols do."""
    texts = (column.drop_nulls().head(20).cast(pl.String) for column in table.frame if is_text(column))
    addresses = sum(cells.str.contains(_ADDRESS).all() for cells in texts)
    found = {}
    for column in numeric:
        if len(values := numbers(column)) and values.max() < 2**16 and is_whole(column):
            served = np.isin(values, _SERVICES)
            likely = np.mean(served | (values > (9_238 if addresses > 1 else 32_767)))
            if likely > (0.7 if addresses > 1 else 0.99) or (addresses and np.isin(values, _PROTOCOLS).all()):
                found[column.name] = served.mean()
    return list(found) if addresses or (len(found) > 1 and max(found.values()) > 0.3) else []


def _is_blocks(values: np.ndarray) -> bool:
    """Sizes on a disk are few multiples of its page: 8 sectors, or 4096 bytes."""
    return bool(np.mean((values % 8 == 0) & (values > 0)) > 0.8 and len(np.unique(values)) <= max(len(values) / 2, 2))


def plausible_sizes(numeric: list[pl.Series]) -> list[pl.Series]:
    whole = [column for column in numeric if is_whole(column) and (numbers(column) >= 0).all()]
    whole = [column for column in whole if not is_code(column)]
    whole = _narrow(
        whole,
        lambda values: values.max() > 1,
        lambda values: not _is_status(values),
        lambda values: not (units.epoch_unit(values) or np.median(values) > 2**26),  # another time, or an address
        lambda values: len(values) < 5 or not (np.diff(values) == 1).all(),  # a counter
    )
    largest = max((numbers(column).max(initial=0) for column in whole), default=0)
    whole = _narrow(whole, lambda values: values.max() > min(64, largest / 10) or _is_blocks(values))  # small counts
    if any(_is_blocks(values := numbers(column)) and values.max() <= 2**24 for column in whole if column.count()):
        whole = _narrow(whole, lambda values: _is_blocks(values) or np.median(values) < 2**17)  # addresses in sectors
    whole = _narrow(whole, lambda x: _is_blocks(x) and np.mean(x % 512 == 0) > 0.95 and x.max() <= 2**24)
    return _narrow(whole, np.ptp)


def find_size(table: RawTable, numeric: list[pl.Series], chosen: list[str] | None) -> str | None:
    whole = [column for column in numeric if is_whole(column) and (numbers(column) >= 0).all()]
    if chosen is not None:
        return whole[0].name if len(whole) == 1 else None
    found = plausible_sizes(numeric)
    if len(found) > 1:
        positions = _positions(table, found)
        raise InputError(
            f"there is no header, and columns {', '.join(positions[:10])} could each be the size; choose one, as in "
            f"--size {positions[0]}, or keep several with --columns {','.join(positions[:3])}"
        )
    if found and np.median(np.append(numbers(found[0]), 0)) > 2**26:
        warn(f"no header: took {table.title(found[0].name)} for the size, though it may be a name; --size confirms it")
    elif found and len(whole) > 1:
        table.notes.append(
            f"no header: took {table.title(found[0].name)} for the size, as the other whole numbers look like flags, "
            "codes, small counts or addresses; --size overrides"
        )
    return found[0].name if found else None


def find_gaps(table: RawTable, numeric: list[pl.Series], *, sized: bool, indexed: bool) -> str | None:
    fractional = [column for column in numeric if not is_whole(column)]
    if not numeric or (sized and not fractional):
        return None
    gaps = [column for column in fractional if (numbers(column) >= 0).all()]
    sizes = plausible_sizes(numeric)
    if len(gaps) != 1 or len(fractional) > 1 or len(sizes) > 1:
        advice = [f"--gap {at} for times between events" for at in _positions(table, gaps or sizes)[:1]]
        advice += [f"--size {at} with --interval SECONDS" for at in _positions(table, sizes or gaps)[:1]]
        if indexed:
            advice.append("--time 1 if the first column is the time and no index")
        raise InputError(
            "there is no header and no column rises like a time, so the columns are ambiguous; say what they hold by "
            f"position: {', or '.join(advice) or '--columns 1 keeps the values with no clock'}"
        )
    (position,) = _positions(table, gaps)
    doubt = f"no header: took column {position} for gaps; --gap {position} confirms it, "
    doubt += f"--gap-to-next {position} or --size {position} overrides"
    (table.notes.append if table.frame.width == 1 else warn)(doubt)
    return gaps[0].name
