"""Advice for a log in no known format: one of its lines, and a `--log-format` that may fit."""

import re

from jtraffic.reading.text.lines import filled_lines

# With no backslash, so that they can be pasted into a shell or into Python.
_CLOCK = "[0-9]{1,2}:[0-9]{2}:[0-9]{2}(?:[.,][0-9]+)?"
_STAMPS = {
    f"[0-9]{{4}}[-/][0-9]{{2}}[-/][0-9]{{2}}[T ]{_CLOCK}(?:Z| ?[+-][0-9]{{2}}:?[0-9]{{2}})?": "",
    f"[0-9]{{1,2}}[-/ ][A-Z][a-z]{{2}}[-/ ][0-9]{{4}}[: ]{_CLOCK}(?: [+-][0-9]{{4}})?": "",
    f"[A-Z][a-z]{{2}} [A-Z][a-z]{{2}} +[0-9]+ {_CLOCK} [0-9]{{4}}": "",
    f"[A-Z][a-z]{{2}} +[0-9]{{1,2}} {_CLOCK}": " --time-format '%b %d %H:%M:%S%.f'",
    f"[0-9]{{1,2}}[./][0-9]{{1,2}}[./][0-9]{{2,4}} {_CLOCK}(?: [AP]M)?": "",
    _CLOCK: "",
    "^[0-9]{6} [0-9]{6}": " --time-format '%y%m%d %H%M%S'",
    "1[0-9]{9}[0-9.]*": "",
    "^": "",  # no stamp at all
}
_SIZES = ["(?:bytes|size|len|length)[=: ]+(?P<bytes>[0-9]+)", "[ (](?P<bytes>[0-9]+) ?bytes"]


def advice(head: str) -> str | None:
    """None unless the text has no header, and its lines are stamped sentences rather than rows of cells."""
    lines = [line[:1_000] for line in filled_lines(head, 200)]
    stamp = next((stamp for stamp in _STAMPS if 3 * sum(bool(re.search(stamp, x)) for x in lines) > len(lines)), None)
    if stamp is None or len(lines) < 2:
        return None
    stamped = [line for line in lines if re.search(stamp, line)]
    texts = [re.sub(stamp, "0" if stamp != "^" else "", line, count=1) for line in stamped]
    openings = [re.split("[,;|\t]", text)[0] for text in texts]  # the first cell of a table has few spaces
    wordy = sum(len(text.split()) > 2 and bool(re.search("[A-Za-z]{2}", text)) for text in openings)
    marked = sum(bool(re.search(r"[\[(=]|: ", text)) for text in texts)
    if 2 * wordy <= len(texts) or (2 * marked <= len(texts) and len({len(text.split()) for text in texts}) == 1):
        return None
    if lines[0] not in stamped and len(re.findall("[,;|\t]", lines[0])) > 0:
        return None
    if stamp == "^":
        return (
            f"this looks like a log with no times, in lines such as {lines[-1][:200]!r}; have each line stamped, or "
            "describe it with --log-format"
        )
    pattern = f"(?P<time>{stamp})"
    sized = (f"{pattern}.*?{size}" for size in _SIZES)
    pattern = next((each for each in sized if 3 * sum(bool(re.search(each, x)) for x in stamped) > len(texts)), pattern)
    return (
        f"this looks like a log in no known format, with lines such as {stamped[0][:200]!r}. "
        f"Try --log-format '{pattern}'{_STAMPS[stamp]}, which makes an event of each line that it matches; "
        "add words to it to pick the lines of requests"
    )
