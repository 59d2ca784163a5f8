"""Decode a text file and hand it over in chunks of whole lines."""

import codecs
import io
import re
from collections.abc import Iterator

from jtraffic import limits
from jtraffic.errors import InputError
from jtraffic.reading.foreign import refuse_foreign
from jtraffic.reading.source import Source

CHUNK_CHARACTERS = 2**23
# A spreadsheet's errors, such as #DIV/0!, are bad values and not comments.
COMMENT_LINE = re.compile(r"^[ \t]*(?:#(?![A-Z/0]+[!?]|N/A)|%|//).*", re.MULTILINE)
_WITH_BODIES = rb"[123] [0-9a-f]{16,} \d+( -?\d+)?\n"  # GoReplay's lines stand between bodies, which may be binary
_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)  # round text that was copied from Markdown
_JSON = re.compile(r'\s*(\{\s*"|\[\s*[\[{]|\[\s*-?[\d.]+\s*,)')


def read_chunks(source: Source, encoding: str | None) -> Iterator[str]:
    """Every chunk ends with a newline, whatever the file uses."""
    if source.is_workbook:
        raise InputError("this is a workbook; save the sheet as CSV")
    refuse_foreign(source.head)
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
