"""Find the separator, the header and the first row of data in the opening lines of delimited text."""

import csv
import re
from collections import Counter
from typing import NamedTuple

from jtraffic.errors import InputError, require
from jtraffic.naming import vocabulary
from jtraffic.reading.table import check_width
from jtraffic.reading.text.cells import MISSING, is_number, is_value
from jtraffic.reading.text.decoding import COMMENT_LINE

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_SAMPLE_LINES = 400
_SAMPLE_CHARACTERS = 2**20


class Layout(NamedTuple):
    separator: str
    width: int
    header: list[str] | None
    start: int  # lines before the first row of data
    titles: int  # of those, the ones that are neither blank, nor comments, nor the header
    sample: list[list[str]]  # some rows of data


def find_layout(text: str, decimal: str | None, separator: str | None = None) -> Layout:
    lines = text.split("\n", 100_000)[:-1]
    filled, characters = [], 0
    # Some formats open their comments with a semicolon, which in others ends an empty first cell.
    remarks = next((number for number, line in enumerate(lines) if line.strip() and line.lstrip()[0] != ";"), 0)
    if separator != ";" and not any(";" in line for line in lines[remarks : remarks + 20]):
        lines[:remarks] = ["#" + line.lstrip()[1:] if line.strip() else line for line in lines[:remarks]]
    for number, line in enumerate(lines):
        line = _close_quotation(lines, number) if line.count('"') % 2 else line
        if re.search(r'[^\s,;|"]', line) and not is_comment(line):
            filled.append(number)
            if (characters := characters + len(line)) > _SAMPLE_CHARACTERS or len(filled) == _SAMPLE_LINES:
                break
    require(filled, "the trace has no rows of data, only blank lines and comments")
    separator = separator or _separator([lines[number] for number in filled], decimal)
    rows = {number: split(lines[number], separator) for number in filled}
    body = _body(list(rows.values()))
    width = _usual_width(body)
    check_width(width)
    body = [row for row in body if len(row) == width]
    valued = [i for i in range(width) if 2 * sum(is_value(row[i]) for row in body) > len(body)]
    start = next((number for number, row in rows.items() if _is_data(row, width, valued)), None)
    if start is None:
        raise InputError(
            f"found no rows of numbers; the text starts with {lines[filled[0]][:60]!r}. A trace has one event on each "
            "line, with its values set apart by commas, semicolons, tabs or spaces; "
            "describe any other log with --log-format"
        )
    above = [number for number in filled if number < start]
    # Rows with a flaw are still data, and must not pass for a title or the header.
    while above and (
        _is_flawed_data(rows[above[-1]], width, valued)
        or (len(above) > 1 and _is_under_header(rows[above[-1]], [rows[number] for number in above[:-1]], valued))
    ):
        start = above.pop()
    header, used = _header([rows[number] for number in above], width, separator)
    if not any(map(vocabulary.has_role, header or ())):
        comments = [line for line in lines[above[-1] if header else 0 : start] if is_comment(line)]
        spare = [""] if all(row[-1] == "" for row in body) else []  # rows may end in a separator
        if commented := spare and _header_in_comments(comments, width - 1, separator):
            header, used = commented + spare, 0
        elif commented := _header_in_comments(comments, width, separator):
            header, used = commented, 0
    return Layout(separator, max(width, len(header or ())), header, start, len(above) - used, body)


def _close_quotation(lines: list[str], number: int) -> str:
    """A quoted cell may hold line breaks. Its row is gathered on its first line, and the others become blank."""
    if is_comment(lines[number]) or not re.search(r'(?:^|[,;|\t]) *"[^"]*$', lines[number].replace('""', "")[-10_000:]):
        return lines[number]
    last = next((at for at, line in enumerate(lines[number + 1 : number + 200], number + 1) if line.count('"') % 2), 0)
    if last and re.match(r'[^"]*" *(?:[,;|\t]|$)', lines[last].replace('""', "")):
        lines[number : last + 1] = [" ".join(lines[number : last + 1]), *[""] * (last - number)]
    return lines[number]


def is_comment(line: str) -> bool:
    return COMMENT_LINE.match(line) is not None


def split(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == " " else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # a field beyond the csv module's own limit
        cells = line.split(separator)
    check_width(len(cells) - 1)
    return [cell.strip() for cell in cells]


def _body(rows: list[list[str]]) -> list[list[str]]:
    """The later rows that hold a value, which titles and headers are unlikely to reach."""
    valued = [row for row in rows if any(map(is_value, row))] or rows
    return valued[len(valued) // 3 :]


def _usual_width(rows: list[list[str]]) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0]


def _separator(lines: list[str], decimal: str | None) -> str:
    def score(separator: str) -> float:
        """The share of cells that are values, with rows of an unusual width counting as none."""
        try:
            rows = _body([split(line, separator) for line in lines])
        except InputError:
            if separator != " ":
                raise
            return 0.0
        width = _usual_width(rows)
        if width == 1 and separator != " ":
            return 0.0
        return sum(is_value(cell) for row in rows if len(row) == width for cell in row) / (width * len(rows))

    for separator in "\t;|":
        is_padding = separator == "\t" and _padded_with_tabs(lines)
        if score(separator) > 0 and not (_inside_cells(lines, separator) or is_padding):
            return separator
    commas, spaces = score(","), score(" ")
    if commas and spaces and _one_column_of_fractions(lines, decimal):
        return " "
    # Splitting at spaces also cuts date-times and sentences, so it wins only where commas sit inside numbers.
    inside_numbers = all(is_number(cell) for cell in lines[-1].split() if "," in cell) and ", " not in lines[-1]
    return " " if not commas or (spaces > commas and inside_numbers and len(lines[-1].split()) > 1) else ","


def _inside_cells(lines: list[str], mark: str) -> bool:
    """Whether `mark` is only part of some text, such as a user agent, in lines that commas or spaces set apart."""
    body = [line for line in lines[len(lines) // 3 :] if len(line) < 10_000][-50:]
    own = [split(line, mark) for line in body]
    for other in ", " if body else "":
        rows = [split(line, other) for line in body]
        width = _usual_width(rows)
        if width == 1 or 2 * sum(len(row) == width and any(map(is_value, row)) for row in rows) <= len(rows):
            continue
        header = next((line for line in lines if not any(map(is_value, split(line, other)))), "")
        if mark in header and len(split(header, mark)) == _usual_width(own):
            return False
        names = [] if mark in header else split(header, other)
        headed = len(names) == width and any(map(vocabulary.has_role, names))
        seldom = 4 * sum(len(row) == _usual_width(own) > 1 for row in own) < 3 * len(own)
        glued = all(
            is_number(row[0]) and not is_value(cells[0]) and sum(map(is_number, split(cells[0], other))) > 1
            for row, cells in zip(rows, own, strict=True)
        )
        if (mark != "\t" or other == ",") and (glued or (headed and other == ",") or (seldom and mark != "\t")):
            return True
    return False


def _padded_with_tabs(lines: list[str]) -> bool:
    later = lines[len(lines) // 2 :]
    return len({line.count("\t") for line in later}) > 1 and len({len(line.split()) for line in later}) == 1


def _one_column_of_fractions(lines: list[str], decimal: str | None) -> bool:
    """`0,25` is one number or two. A lone heading, or a zero that leads the second part, says that it is one."""
    cells = [line.strip() for line in lines]
    if not all(re.fullmatch(r"\d+(,\d+([eE][+-]?\d+)?)?", cell) for cell in cells[1:]):
        return False
    if decimal is not None:
        return decimal == ","
    if is_number(cells[0]):
        return any(re.search(r",0\d", cell) for cell in cells)
    return "," not in cells[0] and vocabulary.has_role(cells[0])


def _is_data(row: list[str], width: int, valued: list[int]) -> bool:
    if row[:1] == [""] and row[1:] == [str(i) for i in range(max(1, width - 1))]:  # how pandas heads unnamed columns
        return False
    return bool(valued) and len(row) >= width and all(is_value(row[i]) for i in valued)


def _is_flawed_data(row: list[str], width: int, valued: list[int]) -> bool:
    if any(map(vocabulary.has_role, row)) or row[:2] == ["", "0"] or _is_rule(row):
        return False
    cells = [row[i] for i in valued if i < len(row)]
    if len(row) == width and all(cell.casefold() in (*MISSING, "inf", "-inf") for cell in cells):
        return True
    return bool(cells) and (is_number(cells[0]) or (len(row) == width and any(map(_is_bare_value, cells))))


def _is_bare_value(cell: str) -> bool:
    """A title may hold a date too, but among words."""
    return is_value(cell) and (is_number(cell) or not re.match(r"\[?(?![A-Z][a-z]{2}[ ,])[^\W\d]", cell))


def _is_under_header(row: list[str], above: list[list[str]], valued: list[int]) -> bool:
    """Whether a row that might pass for the header has a better one above it."""
    if _is_rule(row) or any(map(_is_unit, row)):
        return False
    cells = [row[i] for i in valued if i < len(row)]
    headers = [names for names in above[-3:] if len(names) == len(row) and not any(map(is_value, names))]
    if any(map(_is_bare_value, cells)) or any(cell.casefold() in MISSING[1:] for cell in cells):
        return any(all(names[1:]) for names in headers)
    named = any(all(names[1:]) and any(map(vocabulary.has_role, names)) for names in headers)
    return named and not any(map(vocabulary.has_role, row))


def _is_unit(cell: str) -> bool:
    return cell.strip("()[]").casefold() in vocabulary.UNITS


def _is_rule(row: list[str]) -> bool:
    return all(re.fullmatch(r"[-=+_:]*", cell) for cell in row)


def _header(above: list[list[str]], width: int, separator: str) -> tuple[list[str] | None, int]:
    """The names, and how many of the lines above the data they took."""
    above = [row for row in above if not _is_rule(row)]
    if not above or above[-1][:2] == ["", "0"]:
        return None, 0
    row = above[-1]
    if separator == "," and len(row) > width and len(plain := _without_legends(",".join(row)).split(",")) == width:
        row = plain
    if separator == " ":
        row = re.findall(r"\S+(?: [(\[]\S*[)\]])?", " ".join(row))  # `time (ms)` is one name
        row = [" ".join(row)] if width == 1 and vocabulary.has_role(" ".join(row)) else row
    if len(above) > 1 and any(map(_is_unit, row)) and len(above[-2]) == len(row) >= width:
        pairs = zip(above[-2], row, strict=True)
        return [f"{name} {unit}".strip() if _is_unit(unit) else name for name, unit in pairs], 2
    if width > 1 and not any(row[1:]) and not vocabulary.has_role(row[0]):  # a title, padded by a spreadsheet
        return None, 0
    if len(row) == width or (len(row) > width and separator != " "):
        return row, 1
    if len(row) > 1 and sum(map(vocabulary.has_role, row)) > (separator == " "):
        if separator != " " and len(row) < width:
            return row + [""] * (width - len(row)), 1
        raise InputError(
            f"the header {' '.join(row)[:80]!r} has {len(row)} names, but the rows have {width} values; "
            "set them apart with commas or tabs, or remove the header"
        )
    return None, 0


def _without_legends(header: str) -> str:
    """A name may explain its values in brackets, as `kind [0: read, 1: write]` does. Those commas set nothing apart."""
    return re.sub(r" ?(?:\[[^\[\],]*,[^\[\]]*\]|\([^(),]*,[^()]*\))(?=\s*(?:[,;|\t]|$))", "", header)


def _header_in_comments(comments: list[str], width: int, separator: str) -> list[str] | None:
    for comment in reversed(comments[-100:]):
        text = comment.strip()[:10_000]
        text = text.lstrip("#%/ \t" if not text.startswith("#" + separator) or separator in " \t" else "")
        text = _without_legends(text)
        for candidate in (text.partition(":")[2], text):
            for mark in dict.fromkeys((separator, ",", " ")):
                row = split(candidate, mark) if candidate.count(mark) < 2 * width + 100 else []
                if len(row) == width and any(map(vocabulary.has_role, row)) and not any(map(is_value, row)):
                    return row
    return None
