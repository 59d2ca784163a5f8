"""Several files that are one recording, such as access.log, access.log.1 and access.log.2.gz."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jtraffic.errors import InputError

_PACKED = r"(?:\.(?:gz|bz2|xz|zst|zip))?"
# As logrotate and its like name them: with a count or a date after `.log`, or before it.
_ROTATED = re.compile(
    rf"(?P<stem>.*?)(?:(?P<after>[._-]?log)(?:\.(?P<count>\d{{1,4}})|[._-](?P<date>\d{{4}}[\d_.T-]{{2,}}))?"
    rf"|[._-](?P<before>\d{{4}}-?\d\d-?\d\d[\d_.T-]*)\.log){_PACKED}",
    re.ASCII,
)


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
