import errno
import gzip
import io
import os
import time

import polars as pl
import pytest

from jtraffic.writing.disk import from_polars, syncing, write_behind


def test_items_are_written_in_order_and_a_failure_stops_their_making():
    made, written = [], []

    def write(item):
        if item == 5:
            raise OSError(errno.ENOSPC, "full")
        written.append(item)

    with pytest.raises(OSError, match="full"):
        write_behind(write, (made.append(item) or item for item in range(100)))
    assert written == [0, 1, 2, 3, 4] and len(made) == 7


def test_polars_writes_through_gzip_and_a_full_disk_keeps_its_number():
    class Full(io.BytesIO):
        def write(self, data):
            raise OSError(errno.ENOSPC, "No space left on device")

    frame, packed = pl.DataFrame({"a": [1, 2]}), io.BytesIO()
    with gzip.GzipFile(fileobj=packed, mode="wb") as file:
        from_polars(file, frame.write_csv, include_header=False)
    assert gzip.decompress(packed.getvalue()) == b"1\n2\n"
    with pytest.raises(OSError) as raised:
        from_polars(Full(), frame.write_ndjson)
    assert raised.value.errno == errno.ENOSPC


def test_a_failure_of_an_early_sync_is_not_lost(tmp_path, monkeypatch):
    """Linux reports a failed write once, so the last sync would not see it."""
    calls = []

    def fail(descriptor):
        calls.append(descriptor)
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="Input/output"), (tmp_path / "out").open("wb") as file, syncing(file):
        while not calls:
            time.sleep(0.01)
