"""Read a file that is one JSON document, and make a table of its records."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from jtraffic import limits
from jtraffic.errors import InputError
from jtraffic.reading.options import Options
from jtraffic.reading.table import RawTable
from jtraffic.reading.text.cells import typed_table
from jtraffic.reading.text.decoding import without_comments

_BETWEEN = re.compile(r"[\s,]*")


def without_last_commas(text: str) -> str:
    """JSON that was typed or edited often has a comma after the last item of a list or an object."""
    return re.sub(r'("[^"\\\n]*+(?:\\.[^"\\\n]*+)*+"?)|,(?=\s*+[\]}])', r"\1", text)


def read_document(chunks: Iterable[str], keys: set[str] | None = None) -> Any:
    """The one document of a file, as `read_documents` gives it."""
    if len(documents := read_documents(chunks, keys)) > 1:
        raise InputError("the file holds several JSON documents, one after the other; keep one")
    return documents[0]


def read_documents(chunks: Iterable[str], keys: set[str] | None = None, *, mended: bool = False) -> list[Any]:
    """The documents of a file. With `keys`, only those are kept, at any depth, so that bodies and headers are not held.

    A number with more digits than a float holds, such as an epoch with nanoseconds, stays text.
    """
    parts, size = [], 0
    for chunk in chunks:
        parts.append(chunk)
        if (size := size + len(chunk)) > limits.DOCUMENT_CHARACTERS:
            raise InputError(f"the JSON has over {limits.DOCUMENT_CHARACTERS:,} characters, which is the limit")
    decoder = json.JSONDecoder(
        object_pairs_hook=None if keys is None else lambda pairs: {k: v for k, v in pairs if k in keys},
        parse_float=lambda digits: digits if len(digits) > 19 and digits.find(".") > 8 else float(digits),
        strict=False,
    )
    text, documents, end = without_comments("".join(parts))[0], list[Any](), 0
    try:
        while (start := _BETWEEN.match(text, end).end()) < len(text) or not documents:  # type: ignore[union-attr]
            document, end = decoder.raw_decode(text, start)
            documents.append(document)
    except RecursionError:
        line = text.count("\n", 0, start) + 1
        raise InputError(f"the JSON is damaged, or its line {line} nests deeper than can be read; flatten it") from None
    except ValueError as error:
        if re.match(r",\s*[\]}]|[\]}]", text[(at := getattr(error, "pos", 0)) : at + 1_000]) and not mended:
            return read_documents([without_last_commas(text)], keys, mended=True)
        raise InputError(f"the JSON is damaged or cut off ({error!s:.200}); write it again") from None
    return documents


def at(value: Any, *path: str) -> Any:
    """What nested objects hold under these keys, or None."""
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def items(value: Any) -> list[Any]:
    """The value if it is a list, and else an empty one."""
    return value if isinstance(value, list) else []


def to_table(columns: Mapping[str, Sequence[Any]], options: Options) -> RawTable:
    def text(cell: Any) -> str | None:
        cell = str(cell).lower() if isinstance(cell, bool) else cell
        plain = isinstance(cell, str | int | float) and cell != "N/A"
        return str(cell).encode(errors="replace").decode() if plain else None

    texts = {str(text(name) or name): list(map(text, cells)) for name, cells in columns.items()}
    frame = pl.DataFrame(texts, dict.fromkeys(texts, pl.String))
    table = typed_table([(frame, np.arange(1, len(frame) + 1))], ".", needed=options.mentions)
    table.from_text = False
    return table
