"""From one file, or the several of a rotated log, to a table: tell the format by the content, and call its reader."""

import functools
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import IO, Any

from jtraffic.errors import InputError
from jtraffic.naming import vocabulary
from jtraffic.reading.arrays import frames, numpy_files, oracle_general, workbook
from jtraffic.reading.capture import tabulate
from jtraffic.reading.capture.flows import SELECTORS
from jtraffic.reading.logs import containers, gatling, tables
from jtraffic.reading.logs.formats import find_format
from jtraffic.reading.logs.patterns import suggestion
from jtraffic.reading.options import Options
from jtraffic.reading.source import HEAD_BYTES, Source, is_capture, open_source, seekable
from jtraffic.reading.table import RawTable
from jtraffic.reading.text import decoding, json_records, wide
from jtraffic.reading.text.delimited import read_delimited
from jtraffic.reading.text.json_lines import read_json_lines

# Binary formats, by a pattern of their first bytes. `logs/formats.py` has the named text formats.
_BINARY_FORMATS: dict[bytes, Callable[[IO[bytes], Options], RawTable]] = {
    frames.PARQUET_MAGIC: lambda file, options: frames.read_parquet(seekable(file), options.stream),
    numpy_files.NPY_MAGIC: lambda file, options: numpy_files.read_npy(file),
    rb"PK\x03\x04|PK\x05\x06": lambda file, options: numpy_files.read_npz(file, options.stream),
    gatling.MAGIC: lambda file, options: gatling.read(file),
}


def is_stored(source: Any) -> bool:
    """Whether the source is a file, or a list of them from `rotation.files_of`, and no array or frame."""
    several = isinstance(source, list) and bool(source) and isinstance(source[0], Path)
    return several or isinstance(source, str | os.PathLike) or hasattr(source, "read")


def read_table(source: Any, options: Options) -> RawTable:
    if isinstance(source, list) and len(source) > 1:
        if options.member is not None:
            raise InputError("--member picks from one archive, but these are several files; leave it out")
        table = _read_text(_joined_chunks(source, options), options)
        names = f"{source[0].name}, {'..., ' if len(source) > 2 else ''}{source[-1].name}"
        table.notes.insert(0, f"joined {len(source):,} files ({names}); line numbers run on through them")
        return table
    with open_source(source[0] if isinstance(source, list) else source, options.member) as opened:
        table = _read_file(opened, options)
    table.notes[:0] = opened.notes
    return table


def refuse_selectors(options: Options) -> None:
    if flags := options.given(*SELECTORS):
        raise InputError(f"{flags[0]} selects packets of a capture, but this is a table; select rows with --where")


def _is_binary(source: Source) -> bool:
    head = source.head
    return is_capture(head) or any(re.match(magic, head) for magic in _BINARY_FORMATS) or oracle_general.matches(head)


def _read_file(source: Source, options: Options) -> RawTable:
    if not _is_binary(source):
        return _read_text(decoding.read_chunks(source, options.encoding), options, source.member)
    if options.log_format is not None:
        raise InputError("--log-format describes lines of text, but this file is binary; leave it out")
    if source.is_workbook:
        refuse_selectors(options)
        return workbook.read_workbook(source.stream, source.member, options)
    _refuse_member(source.member)
    if is_capture(source.head):
        return tabulate.read_capture(source, options)
    refuse_selectors(options)
    for magic, read in _BINARY_FORMATS.items():
        if re.match(magic, source.head):
            return read(source.stream, options)
    return oracle_general.read(source.stream)


def _refuse_member(member: str | None) -> None:
    if member is not None:
        raise InputError(f"--member {member!r} picks a file from an archive, but this is none; leave it out")


def _joined_chunks(paths: list[Path], options: Options) -> Iterator[str]:
    """The text of all the files. Small ones share a chunk, since the first chunk decides what each column holds."""
    held: list[str] = []
    for path in paths:
        try:
            with open_source(path, None, may_be_empty=True) as opened:
                if _is_binary(opened):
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
    opening = next(chunks, "\n")
    chunks, read_inner = chain([opening], chunks), functools.partial(_read_text, options=options, inner=True)
    head = re.sub("\n+", "\n", opening[: 16 * HEAD_BYTES])[:HEAD_BYTES] if inner else opening[:HEAD_BYTES]
    if re.match(r'\s*\{\s*"format":\s*"jtraffic model"', head):
        raise InputError("this is a model file, not a trace; `jtraffic generate` draws streams from it")
    if not inner and containers.matches(head, options):
        _refuse_member(member)
        return containers.read(chunks, options, read_inner)
    # A --log-format that fits no line of a log service's export is meant for the messages in it.
    is_export = options.log_format and any(map(vocabulary.is_message, re.findall(r"[@\w]+", head[:2_000])))
    named = find_format(head.replace("\xa0", " "), options)  # a log that was copied from a web page has no-break spaces
    if named and (inner or not is_export or containers.is_known(head, options)):
        if not named.has_packets:
            refuse_selectors(options)
        _refuse_member(member)
        table = named.reader.read((chunk.replace("\xa0", " ") for chunk in chunks), options)
        table.notes.insert(0, named.title)
        return table
    refuse_selectors(options)
    table = _read_plain(chunks, opening, head, member, options)
    if inner:
        return table
    tables.recognise(table, options)
    if (messages := containers.message_column(table, options)) is not None:
        return containers.read_messages(table, messages, options, read_inner)
    if options.log_format is not None:
        raise InputError("no line matches --log-format, and no column holds a log's messages")
    return table


def _read_plain(chunks: Iterator[str], opening: str, head: str, member: str | None, options: Options) -> RawTable:
    in_json = re.match(r"\s*(\{|\[\s*[\[{]|\[\s*-?[\d.eE+-]+\s*,\s*-?\d)", decoding.without_comments(head)[0])
    if in_json and json_records.is_document(opening):
        return json_records.read_json_records(chunks, member, options)
    _refuse_member(member)
    if in_json:
        return read_json_lines(chunks, options)
    described = options.role_columns or options.separator or options.interval
    if set(options.role_columns) <= {"count"} and (header := wide.find_header(opening[: 16 * HEAD_BYTES])):
        return wide.turned(chunks, header, options)
    advice = None if described else suggestion.advice(head)
    try:
        return replace(read_delimited(chunks, options), advice=advice)
    except InputError as error:
        raise InputError(advice or str(error)) from None
