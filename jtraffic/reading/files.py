"""From one file, or the several of a rotated log, to a table: tell the format by the content, and call its reader."""

import functools
import glob
import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

from jtraffic.errors import InputError, require
from jtraffic.naming import vocabulary
from jtraffic.reading.arrays import frames, workbook
from jtraffic.reading.capture.flows import read_capture
from jtraffic.reading.capture.pcap import kind_of_capture
from jtraffic.reading.logs import binary, containers, tables
from jtraffic.reading.logs.formats import find_format
from jtraffic.reading.logs.patterns import custom
from jtraffic.reading.options import SELECTORS, Options
from jtraffic.reading.source import HEAD_BYTES, Source, open_source, seekable
from jtraffic.reading.table import RawTable
from jtraffic.reading.text import decoding, json_document, wide
from jtraffic.reading.text.decoding import Text
from jtraffic.reading.text.delimited import read_delimited
from jtraffic.reading.text.json_lines import read_json_lines

# Binary formats with a title, by a pattern of their first bytes. `logs/formats.py` has the named text formats.
_Binary = tuple[str, Callable[[IO[bytes], int | None], RawTable]]
_BINARY_FORMATS: dict[bytes, _Binary] = {
    b"PAR1": ("Parquet", lambda file, stream: frames.read_parquet(seekable(file), stream)),
    b"\x93NUMPY": ("a NumPy array", lambda file, _: frames.read_npy(file)),
    rb"PK\x03\x04|PK\x05\x06": ("NumPy arrays", frames.read_npz),
    binary.GATLING_MAGIC: ("Gatling's simulation.log", lambda file, _: binary.read_gatling(file)),
}
_PACKED = r"(?:\.(?:gz|bz2|xz|zst|zip))?"
# As logrotate and its like name them: with a count or a date after `.log`, or before it.
_ROTATED = re.compile(
    rf"(?P<stem>.*?)(?:(?P<after>[._-]?log)(?:\.(?P<count>\d{{1,4}})|[._-](?P<date>\d{{4}}[\d_.T-]{{2,}}))?"
    rf"|[._-](?P<before>\d{{4}}-?\d\d-?\d\d[\d_.T-]*)\.log){_PACKED}",
    re.ASCII,
)


def read_table(source: Any, options: Options) -> RawTable:
    """The source may also be a list of files from `rotation.files_of`, or an array or a frame."""
    several = isinstance(source, list) and bool(source) and isinstance(source[0], Path)
    if not (several or isinstance(source, str | os.PathLike) or hasattr(source, "read")):
        _refuse_selectors(options)
        return frames.from_object(source)
    if several and len(source) > 1:
        require(options.member is None, "--member picks from one archive, but these are several files; leave it out")
        table = _read_text(_joined_chunks(source, options), options)
        names = f"{source[0].name}, {'..., ' if len(source) > 2 else ''}{source[-1].name}"
        table.notes.insert(0, f"joined {len(source):,} files ({names}); line numbers run on through them")
        return table
    with open_source(source[0] if several else source, options.member) as opened:
        table = _read_file(opened, options)
    table.notes[:0] = opened.notes
    return table


def _refuse_selectors(options: Options) -> None:
    if flags := options.given(*SELECTORS):
        raise InputError(f"{flags[0]} selects packets of a capture, but this is a table; select rows with --where")


def _refuse_member(member: str | None) -> None:
    require(member is None, f"--member {member!r} picks a file from an archive, but this is none; leave it out")


def _binary_format(head: bytes) -> _Binary | None:
    found = next((each for magic, each in _BINARY_FORMATS.items() if re.match(magic, head)), None)
    if found is None and binary.is_oracle_general(head):
        return "libCacheSim's oracleGeneral", lambda file, _: binary.read_oracle_general(file)
    return found


def _read_file(source: Source, options: Options) -> RawTable:
    capture, found = kind_of_capture(source.head), _binary_format(source.head)
    if not (capture or found):
        return _read_text(decoding.read_chunks(source, options.encoding), options, source.member)
    require(options.log_format is None, "--log-format describes lines of text, but this file is binary; leave it out")
    if source.is_workbook:
        _refuse_selectors(options)
        return workbook.read_workbook(source.stream, source.member, options)
    _refuse_member(source.member)
    if capture:
        return read_capture(source.stream, capture, options)
    _refuse_selectors(options)
    assert found is not None
    title, read = found
    table = read(source.stream, options.stream)
    table.notes.insert(0, title)
    return table


def _joined_chunks(paths: list[Path], options: Options) -> Iterator[str]:
    """The text of all the files. Small ones share a chunk, since the first chunk decides what each column holds."""
    held: list[str] = []
    for path in paths:
        try:
            with open_source(path, None, may_be_empty=True) as opened:
                if kind_of_capture(opened.head) or _binary_format(opened.head):
                    raise InputError("only text is joined into one recording; merge captures with mergecap")
                for chunk in decoding.read_chunks(opened, options.encoding):
                    held.append(chunk)
                    if sum(map(len, held)) >= decoding.CHUNK_CHARACTERS:
                        yield "".join(held)
                        held = []
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    if held:
        yield "".join(held)


def _read_text(chunks: Iterator[str], options: Options, member: str | None = None, *, inner: bool = False) -> RawTable:
    """`member` is a --member that no archive has used. `inner` text has come out of a container's log."""
    text, read_inner = Text(chunks), functools.partial(_read_text, options=options, inner=True)
    head = re.sub("\n+", "\n", text.opening[: 16 * HEAD_BYTES])[:HEAD_BYTES] if inner else text.opening[:HEAD_BYTES]
    if re.match(r'\s*\{\s*"format":\s*"jtraffic model"', head):
        raise InputError("this is a model file, not a trace; `jtraffic generate` draws streams from it")
    if not inner and containers.matches(head, options):
        _refuse_member(member)
        return containers.read(text, options, read_inner)
    # A --log-format that fits no line of a log service's export is meant for the messages in it.
    is_export = options.log_format and any(map(vocabulary.is_message, re.findall(r"[@\w]+", head[:2_000])))
    named = find_format(head.replace("\xa0", " "), options)  # a log that was copied from a web page has no-break spaces
    if named and (inner or not is_export or containers.is_known(head, options)):
        if not named.has_packets:
            _refuse_selectors(options)
        _refuse_member(member)
        table = named.read(Text(chunk.replace("\xa0", " ") for chunk in text), options)
        table.notes.insert(0, named.title)
        return table
    _refuse_selectors(options)
    table = _read_plain(text, head, member, options)
    if inner:
        return table
    tables.recognise(table, options)
    if (messages := containers.message_column(table, options)) is not None:
        return containers.read_messages(table, messages, options, read_inner)
    require(options.log_format is None, "no line matches --log-format, and no column holds a log's messages")
    return table


def _read_plain(text: Text, head: str, member: str | None, options: Options) -> RawTable:
    in_json = re.match(r"\s*(\{|\[\s*[\[{]|\[\s*-?[\d.eE+-]+\s*,\s*-?\d)", decoding.without_comments(head)[0])
    if in_json and json_document.is_document(text.opening):
        return json_document.read_json_records(text, member, options)
    _refuse_member(member)
    if in_json:
        return read_json_lines(text, options)
    described = options.role_columns or options.separator or options.interval
    if set(options.role_columns) <= {"count"} and (header := wide.find_header(text.opening[: 16 * HEAD_BYTES])):
        return wide.turned(text, header, options)
    advice = None if described else custom.advice(head)
    try:
        return replace(read_delimited(text, options), advice=advice)
    except InputError as error:
        raise InputError(advice or str(error)) from None


def files_of(source: Any) -> list[Path] | None:
    """The files of a list of paths, a pattern with wildcards or a folder of one rotated log, with the oldest first."""
    if isinstance(source, list | tuple) and source:
        if not all(isinstance(each, str | os.PathLike) for each in source):
            return None
        if all(isinstance(each, str) and not os.path.isfile(each) for each in source):
            return None  # a column of text
        return _oldest_first([Path(each) for each in source])
    if not isinstance(source, str | os.PathLike):
        return None
    if os.path.isdir(source):
        files = [path for path in Path(source).iterdir() if path.is_file() and not path.name.startswith(".")]
        if not files or _log_name(files[0]) is None or len(set(map(_log_name, files))) > 1:
            pattern = Path(source, "*.log*")
            raise InputError(f"{source} is a folder; name a trace file, or a pattern such as '{pattern}'")
        return _oldest_first(files)
    if not os.path.exists(source) and (names := glob.glob(os.fspath(source), recursive=True)):
        return _oldest_first([Path(name) for name in names if os.path.isfile(name)]) or None
    return None


def recordings(names: Sequence[str]) -> list[str | list[str]]:
    """The names, with the rotated files of each log gathered in a list. Logs that differ only by date stay apart."""
    gathered: dict[object, list[str]] = {}
    for place, name in enumerate(names):
        match = _ROTATED.fullmatch(Path(name).name)
        gathered.setdefault(_log_name(Path(name)) if match and match["after"] else place, []).append(name)
    apart: list[str | list[str]] = []
    for files in gathered.values():
        apart += [files] if len(set(files)) == len(files) > 1 else files
    return apart


def _log_name(path: Path) -> Path | None:
    match = _ROTATED.fullmatch(path.name)
    return match and path.parent / f"{match['stem']}.log"


def _oldest_first(files: list[Path]) -> list[Path]:
    """A higher count is older, a date sorts as text, and the file with neither is the one still being written."""

    def age(path: Path) -> tuple[str, int, str]:
        if (match := _ROTATED.fullmatch(path.name)) is None:
            return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)), 0, ""
        count = 1 + int(match["count"] or -1)
        return str(_log_name(path)), -count, match["date"] or match["before"] or "~"

    if len({path.resolve() for path in files}) < len(files):
        raise InputError("a file is named twice, which would double its events")
    return sorted(files, key=age)
