"""Keep the disk busy while the next events are made."""

import io
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import IO, Any, TypeVar

Item = TypeVar("Item")

_PAUSE = 0.05  # seconds between syncs


def write_behind(write: Callable[[Item], Any], items: Iterable[Item]) -> None:
    """Write the items in order on another thread, each while the next is being made."""
    with ThreadPoolExecutor(1, "jtraffic-write") as worker:
        latest: Future[Any] = worker.submit(lambda: None)
        for item in items:
            latest.result()
            latest = worker.submit(write, item)
        latest.result()


@contextmanager
def syncing(file: IO[bytes]) -> Iterator[None]:
    """Move what is written to the disk as it comes, so that the sync which ends an export has little left to do."""
    done = threading.Event()

    def sync() -> None:
        while not done.wait(_PAUSE):
            os.fsync(file.fileno())

    with ThreadPoolExecutor(1, "jtraffic-sync") as worker:
        synced = worker.submit(sync)
        try:
            yield
        finally:
            done.set()
        synced.result()


def from_polars(file: IO[bytes], write: Callable[..., Any], **options: Any) -> None:
    """Call a frame's method, such as `write_csv`, on any file, and raise that file's own error if it fails.

    Asking Polars for a string and writing that takes twice as long.
    """
    relay = _Relay(file)
    try:
        write(relay, **options)
    finally:
        if relay.error:
            raise relay.error from None


class _Relay(io.RawIOBase):
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.error: OSError | None = None

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        try:
            return self._file.write(data)
        except OSError as error:
            self.error = error
            raise
