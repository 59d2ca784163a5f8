"""Decode a text file and hand it over in chunks of whole lines. A binary one is refused, with a way to convert it."""

import codecs
import io
import re
from collections.abc import Iterator
from itertools import chain

from jtraffic import limits
from jtraffic.errors import InputError, require
from jtraffic.reading.source import Source

CHUNK_CHARACTERS = 2**23
# A spreadsheet's errors, such as #DIV/0!, are bad values and not comments.
COMMENT_LINE = re.compile(r"^[ \t]*(?:#(?![A-Z/0]+[!?]|N/A)|%|//).*", re.MULTILINE)
_WITH_BODIES = rb"[123] [0-9a-f]{16,} \d+( -?\d+)?\n"  # GoReplay's lines stand between bodies, which may be binary
_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)  # round text that was copied from Markdown
_JSON = re.compile(r'\s*(\{\s*"|\[\s*[\[{]|\[\s*-?[\d.]+\s*,)')
# The binary formats that are not read, by their first bytes, each with the command that converts it.
_FOREIGN = {
    rb"\x0c\xa5[\x01-\x03]\x00|\xa5\x0c\x00[\x01-\x03]": ("a file of nfcapd", "nfdump -r FILE -o csv"),
    rb"\xde\xad\xbe\xef": ("a file of SiLK", "rwcut --delimited=, FILE"),
    rb"\x07tae|eat\x07": ("a file of blktrace", "blkparse -i FILE"),
    rb"snoop\x00|GMBU\x00|RTSS\x00|XCP\x00": ("a capture of another kind than pcap", "editcap -F pcapng FILE -"),
    rb"PERFILE2": ("a recording of perf", "perf script -i FILE"),
    rb"LPKSHHRH": ("a journal of systemd", "journalctl --file FILE -o json"),
    rb"ElfFile\x00": ("an event log of Windows", "Get-WinEvent -Path FILE | ConvertTo-Csv"),
    rb"\xfebin": ("a binary log of MySQL", "mysqlbinlog FILE"),
    rb"SQLite format 3\x00": ("an SQLite database", "sqlite3 -header -csv FILE 'select * from TABLE'"),
    rb"ARROW1\x00": ("an Arrow file", "polars.read_ipc(FILE).write_csv()"),
    rb"Obj\x01": ("an Avro file", "polars.read_avro(FILE).write_csv()"),
    rb"\x00...ftyp|\x1a\x45\xdf\xa3": ("a video", "ffprobe -v error -show_packets -of compact FILE"),
    rb"7z\xbc\xaf|Rar!\x1a": ("a 7z or RAR archive", "7z e -so FILE"),
    rb"\x04\x22\x4d\x18": ("compressed with LZ4", "lz4 -dc FILE"),
}


class Text(Iterator[str]):
    """Chunks of whole lines, whose first, the `opening`, can be looked at before they are read."""

    def __init__(self, chunks: Iterator[str]) -> None:
        self.opening = next(chunks, "\n")
        self._chunks = chain([self.opening], chunks)

    def __next__(self) -> str:
        return next(self._chunks)


def read_chunks(source: Source, encoding: str | None) -> Iterator[str]:
    """Every chunk ends with a newline, whatever the file uses."""
    require(not source.is_workbook, "this is a workbook; save the sheet as CSV")
    if source.head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is a spreadsheet or another office document; save the sheet as CSV")
    for magic, (kind, command) in _FOREIGN.items():
        if re.match(magic, source.head, re.DOTALL):
            raise InputError(f"this is {kind}, which jtraffic does not read; save and read the output of `{command}`")
    if has_bodies := re.match(_WITH_BODIES, source.head) is not None:
        encoding = encoding or "utf-8"
    if encoding is None and (encoding := _detect(source.head)) != "utf-8":
        source.notes.append(f"decoded as {encoding} (--encoding overrides)")
    text = io.TextIOWrapper(source.stream, encoding, errors="replace")
    try:
        while chunk := text.read(CHUNK_CHARACTERS):
            chunk = chunk.replace("\ufeff", "")
            longest = limits.DOCUMENT_CHARACTERS if _JSON.match(chunk) else limits.LINE_CHARACTERS
            rest = text.readline(longest + 1)
            if len(chunk) - chunk.rfind("\n") - 1 + len(rest.rstrip("\n")) > longest:
                raise InputError(f"a line has over {longest:,} characters; put each event on its own")
            chunk = (chunk + rest).rstrip("\x1a")
            if "```" in chunk:
                chunk = _FENCE.sub("", chunk)
            if has_bodies:
                chunk = chunk.replace("\x00", " ")
            if "\x00" in chunk:
                raise InputError(
                    "the file holds NUL bytes, so it is damaged or in no format that jtraffic reads (text, Parquet, "
                    "NumPy, pcap, pcapng); if it is text, give its --encoding"
                )
            yield chunk if chunk.endswith("\n") else chunk + "\n"
    except UnicodeError as error:
        raise InputError(f"the file is not {encoding} ({error}); give another --encoding") from None
    finally:
        if not text.closed:
            text.detach()  # or it would close a file that belongs to the caller


def without_comments(chunk: str) -> tuple[str, int]:
    """Comments become blank lines, which keeps the line numbers. Also gives their count."""
    return COMMENT_LINE.subn("", chunk) if any(mark in chunk for mark in ("#", "%", "//")) else (chunk, 0)


def _detect(head: bytes) -> str:
    for encoding in ("utf-32", "utf-16"):  # a mark of the first starts with one of the second
        if head.startswith(("\ufeff".encode(f"{encoding}-le"), "\ufeff".encode(f"{encoding}-be"))):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return _code_page(head)
    return "utf-8"


def _code_page(head: bytes) -> str:
    """Digits and separators are the same in every code page, so a wrong guess garbles only names and labels."""
    from charset_normalizer import from_bytes

    lines = b"\n".join([line for line in head.splitlines() if not line.isascii()][:100])
    # One accent or µ among ASCII letters is too little for a detector, and is nearly always Western European.
    if not any(min(lines[i : i + 3]) > 127 for i in range(len(lines) - 2)):
        return "cp1252"
    best = from_bytes(lines, cp_exclusion=["utf_16", "utf_16_le", "utf_16_be", "utf_32"]).best()
    return best.encoding if best else "cp1252"


def without_last_commas(text: str) -> str:
    """JSON that was typed or edited often has a comma after the last item of a list or an object."""
    return re.sub(r'("[^"\\\n]*+(?:\\.[^"\\\n]*+)*+"?)|,(?=\s*+[\]}])', r"\1", text)
