"""Open a path, standard input or a file object, and take off any compression or archive around it."""

import bz2
import gzip
import io
import lzma
import os
import re
import shutil
import sys
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from jtraffic import limits
from jtraffic.errors import InputError, refusing, require
from jtraffic.reading.capture.pcap import kind_of_capture

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

HEAD_BYTES = 2**16
ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
_WORKBOOK = "xl/workbook.xml"
_TAR_MAGIC = re.compile(rb".{257}ustar(\x0000|  \x00)", re.DOTALL)
_COMPRESSIONS: list[tuple[bytes, str, Any]] = [
    (rb"\x1f\x8b", "gzip", gzip.open),
    (rb"BZh[1-9]1AY", "bzip2", bz2.open),
    (rb"\xfd7zXZ\x00", "xz", lzma.open),
    (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", "zstd", zstd.open),  # the second is a frame of metadata
]
DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zstd.ZstdError, zipfile.BadZipFile, gzip.BadGzipFile)
_ZIP_ERRORS = (*DAMAGE, RuntimeError, ValueError, OverflowError)


class Source(NamedTuple):
    """The unpacked content. `head` is a copy of its start, by which the format is told; `stream` begins at byte 0."""

    head: bytes
    stream: IO[bytes]
    notes: list[str]
    member: str | None = None  # a --member that no archive has used, and that may name a part of the content
    is_workbook: bool = False


class _Layer(io.RawIOBase):
    """What one step of unpacking gives, with its head read and put back, since a pipe cannot seek.

    It bounds what a small archive may unpack to. Data that is cut off just ends, until `refuse_cut` is called.
    """

    def __init__(self, read: Callable[[int], bytes], *, packed: bool, size: int | None = None) -> None:
        self._read, self._packed, self._size, self._count = read, packed, size, 0
        self.limit, self.cut, self._strict, self.head = limits.UNPACKED_BYTES, False, False, b""
        while len(self.head) < HEAD_BYTES and (more := self._more(HEAD_BYTES - len(self.head))):
            self.head += more
        self._unread = io.BytesIO(self.head)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._unread.read(len(buffer)) or self._more(len(buffer))
        if self._packed:
            check_unpacked(self._count, self.limit)
        buffer[: len(data)] = data
        return len(data)

    def refuse_cut(self) -> None:
        self._strict = True
        require(not self.cut, "the packed data is cut off; copy the file again")

    def _more(self, count: int) -> bytes:
        count = count if self._size is None else min(count, self._size - self._count)
        if self.cut or not count:
            return b""
        try:
            data = self._read(count)
            self.cut = not data and self._size is not None
        except (*DAMAGE, OSError) as error:
            if not self._packed:
                raise
            if not isinstance(error, EOFError):
                raise InputError(f"the compressed data is damaged or cut off ({error}); copy the file again") from None
            data, self.cut = b"", True
        if self._strict:
            self.refuse_cut()
        self._count += len(data)
        return data


def check_unpacked(size: int, limit: int | None = None) -> None:
    if size > (limit := limit or limits.UNPACKED_BYTES):
        advice = "unpack it yourself or take a part of it"
        raise InputError(f"the content unpacks to over {limit:,} bytes, which is the limit; {advice}")


def seekable(stream: IO[bytes]) -> IO[bytes]:
    return stream if stream.seekable() else io.BytesIO(stream.read())


@contextmanager
def open_source(
    source: str | os.PathLike[str] | IO[Any], member: str | None, *, may_be_empty: bool = False
) -> Iterator[Source]:
    with ExitStack() as stack:
        file, notes, declared = _open(source, stack), list[str](), 0
        layers, streams = [_Layer(file.read, packed=False)], []
        while True:
            head = layers[-1].head
            stream: IO[bytes] = io.BufferedReader(layers[-1])
            streams.append(stream)  # if it were collected, it would close its layer
            if len(layers) == 1 and file.seekable():
                file.seek(-len(head), os.SEEK_CUR)
                stream = file
            if compression := next((entry for entry in _COMPRESSIONS if re.match(entry[0], head)), None):
                notes.append(f"unpacked {compression[1]}")
                layers.append(_Layer(stack.enter_context(compression[2](stream)).read1, packed=True))
            elif _TAR_MAGIC.match(head):
                name, layer = stack.enter_context(_open_tar(stream, member))
                notes.append(f"unpacked {name!r} from a tar archive")
                layers, member = [*layers, layer], None
            elif head.startswith(ZIP_MAGIC) and _is_archive(zipped := open_zip(stream := seekable(stream))):
                entry = _choose(stack.enter_context(zipped), member)
                notes.append(f"unpacked {entry.filename!r} from a zip archive")
                layers.append(_Layer(stack.enter_context(open_member(zipped, entry)).read, packed=True))
                member, declared = None, entry.file_size
            else:
                break
            if len(layers) > limits.ARCHIVE_LAYERS + 1:
                raise InputError(f"the trace is packed more than {limits.ARCHIVE_LAYERS} times over; unpack it first")
        for layer in layers:
            if kind_of_capture(head):  # its payloads are never held in memory, and each whole packet stands alone
                layer.limit = limits.UNPACKED_CAPTURE_BYTES
            else:
                layer.refuse_cut()
        check_unpacked(declared, layers[-1].limit)
        require(head or may_be_empty, "the trace is empty")
        yield Source(head, stream, notes, member, head.startswith(ZIP_MAGIC) and _WORKBOOK in zipped.namelist())
        if any(layer.cut for layer in layers):
            notes.append("the packed data is cut off; read the whole packets that it holds")


@contextmanager
def rereadable(source: Any) -> Iterator[Any]:
    """A pipe or an open file can be read only once, so it is copied to a temporary file."""
    named = isinstance(source, str | os.PathLike)
    if (named and source != "-" and os.path.isfile(source)) or not (named or hasattr(source, "read")):
        yield source
        return
    with ExitStack() as stack:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "trace")
        with path.open("wb") as copy:
            shutil.copyfileobj(_open(source, stack), copy)
        yield path


def _open(source: str | os.PathLike[str] | IO[Any], stack: ExitStack) -> IO[bytes]:
    if isinstance(source, str) and source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("'-' reads standard input, but nothing is piped in; name a file or pipe one")
        return sys.stdin.buffer
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        require(not path.is_dir(), f"{path} is a folder; name a trace file")
        require(path.exists(), f"there is no file {path}")
        return stack.enter_context(path.open("rb"))
    return io.BytesIO(source.read().encode()) if isinstance(source.read(0), str) else source


@contextmanager
def _open_tar(stream: IO[bytes], member: str | None) -> Iterator[tuple[str, _Layer]]:
    """A tar archive has no table of contents, so only after reading one trace can we tell that it holds no other."""
    names: list[str] = []

    def matches() -> Iterator[tuple[tarfile.TarInfo, Any]]:
        try:
            with tarfile.open(fileobj=stream, mode="r|") as archive:
                for entry in archive:
                    if len(names) > limits.ARCHIVE_MEMBERS:
                        raise InputError(f"the tar archive has over {limits.ARCHIVE_MEMBERS:,} members; unpack it")
                    names.append(entry.name if entry.isfile() else "")
                    if entry.isfile() and not entry.issparse() and _is_wanted(entry.name, member):
                        yield entry, archive.fileobj
        except (tarfile.TarError, RecursionError, OverflowError) as error:
            if not any(_is_wanted(name, member) for name in names if name):
                raise InputError(f"the tar archive is damaged or cut off ({error}); copy the file again") from None

    entries = matches()
    if (first := next(entries, None)) is None:
        raise _which("tar", names)
    try:
        # Not through `extractfile`, which drops the last block of a member that is cut off.
        yield first[0].name, _Layer(first[1].read, packed=True, size=first[0].size)
    except InputError:
        if not list(entries):
            raise
        raise _which("tar", names) from None
    if list(entries):
        raise _which("tar", names)


def open_zip(file: IO[bytes]) -> zipfile.ZipFile:
    with refusing(_ZIP_ERRORS, "the zip archive is damaged or cut off ({reason}); copy the file again"):
        return zipfile.ZipFile(file)


def open_member(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> IO[bytes]:
    reason = "it is encrypted" if entry.flag_bits & 1 else "{reason}"
    with refusing((*_ZIP_ERRORS, OSError), f"cannot unpack {entry.filename!r} ({reason}); unpack it with another tool"):
        return archive.open(entry)


def _is_archive(zipped: zipfile.ZipFile) -> bool:
    """A workbook and NumPy's npz are zip files too, but are read whole."""
    names = zipped.namelist()
    return not (_WORKBOOK in names or (names and all(name.endswith(".npy") for name in names)))


def _choose(archive: zipfile.ZipFile, member: str | None) -> zipfile.ZipInfo:
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        raise InputError("this is a spreadsheet or another office document; save the sheet as CSV or .xlsx")
    files = [entry for entry in archive.infolist() if entry.filename and not entry.is_dir()]
    chosen = [entry for entry in files if _is_wanted(entry.filename, member)]
    if len(chosen) != 1:
        raise _which("zip", [entry.filename for entry in files])
    return chosen[0]


def _is_wanted(name: str, member: str | None) -> bool:
    path = PurePosixPath(name)
    if member is not None:
        return member in (name, str(path), path.name)
    return "__MACOSX" not in path.parts and not path.name.casefold().startswith((".", "readme", "license", "licence"))


def _which(kind: str, names: list[str]) -> InputError:
    names = [name for name in names if name]
    listed = ", ".join(map(repr, names[:10])) or "no file"
    more = ", ..." if len(names) > 10 else ""
    return InputError(f"the {kind} archive holds {listed}{more}; name the trace with --member")
