"""Write files: whole or not at all, and with the disk kept busy while the next events are made."""

import errno
import io
import os
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, TypeVar

from jtraffic.errors import InputError, require

Item = TypeVar("Item")

_PAUSE = 0.05  # seconds between syncs


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` if the block ends without an exception.

    The temporary name ends in `.partial`, so a writer that goes by the extension must be told the format.
    """
    target = Path(os.path.realpath(path))  # a symbolic link stays a link
    check_replaceable(target)
    with replacing_several(target.parent) as staged:
        yield staged(target.name)


@contextmanager
def replacing_several(folder: Path) -> Iterator[Callable[[str], Path]]:
    """Yield a function from a name to a temporary path. The files move to `folder` once all of them are complete."""
    require(folder.is_dir(), f"cannot write to {folder}: there is no such folder; create it first")
    try:
        staging = Path(tempfile.mkdtemp(prefix=".jtraffic-", suffix=".partial", dir=folder))
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(folder)) from None
    try:
        yield lambda name: staging / f"{name}.partial"
        moves = [(file, folder / file.stem) for file in staging.glob("*.partial")]
        for file, target in moves:
            check_replaceable(target)
            with file.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, file)
        for file, target in moves:
            file.replace(target)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def check_replaceable(target: Path) -> None:
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {target}: it is a folder, a pipe or a device; name an ordinary file")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(target))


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
        with ThreadPoolExecutor(1) as worker:  # on the main thread, Polars 1.30 would make an OSError of a Ctrl-C
            worker.submit(write, relay, **options).result()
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
