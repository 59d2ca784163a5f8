"""What a user would write to get the rows of an export from an array of streams: the rival of speed.py's `files`."""

import os
from pathlib import Path

import numpy as np
import polars as pl

_BLOCK = 512  # tokens that share a hash


def write(values: np.ndarray, channels: tuple[str, ...], suffix: str, path: Path) -> int:
    """Write requests as JSON Lines, or anything else as CSV, and sync the file as an export does. Returns the rows."""
    streams, length, _ = values.shape
    columns = {name: pl.Series(name, values[..., index].ravel()) for index, name in enumerate(channels)}
    times = np.cumsum(values[..., channels.index("gap")], axis=1, dtype=float).ravel()
    whole = [column.cast(pl.Int64) for name, column in columns.items() if name != "gap"]
    with path.open("wb") as file:
        if suffix == "jsonl":
            blocks = -(-whole[0] // _BLOCK)
            hashes = pl.int_ranges(blocks.cum_sum() - blocks, blocks.cum_sum(), eager=True)
            frame = {"timestamp": np.rint(times * 1e3).astype(int), "input_length": whole[0], "output_length": whole[1]}
            pl.DataFrame(frame | {"hash_ids": hashes}).write_ndjson(file)
        else:
            first = {"stream": np.arange(streams).repeat(length), "time": times.round(9), "gap": columns["gap"]}
            pl.DataFrame(first).with_columns(whole).write_csv(file)
        os.fsync(file.fileno())
    return streams * length
