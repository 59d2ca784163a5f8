"""The traces and models that a command is given, and the file that it is to write."""

import os
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jtraffic as jt
from jtraffic.cli import say
from jtraffic.errors import InputError, require
from jtraffic.messages import counted


def load_traces(sources: Sequence[str], **options: Any) -> list["jt.Trace"]:
    """Read each source as a recording. The rotated files of one log are one."""
    from jtraffic.reading.files import recordings

    return [load_trace(source, **options) for source in recordings(sources)]


def load_trace(source: str | list[str], **options: Any) -> "jt.Trace":
    """Read a trace and say on standard error how it was understood."""
    trace = jt.read_trace(source if isinstance(source, str) else list(map(Path, source)), **options)
    name = source if isinstance(source, str) else f"{source[0]} and {len(source) - 1:,} more"
    found = f"{counted(len(trace), 'event')}; channels {', '.join(trace.channels)}"
    say("\n  ".join([f"{'standard input' if name == '-' else name}: {found}", *trace.notes]), err=True)
    return trace


def load_model(source: str) -> "jt.Model":
    from jtraffic.storage.model_file import load_one

    return load_one(source)


def beginning(model: "jt.Model", start: str | None, after: str | None) -> "jt.Model":
    """The model at the date of `--start`, or going on from the trace of `--after`."""
    if after is None:
        return model if start is None else jt.place(model, start)
    require(start is None, "--after begins where its trace ends, so it takes no --start; drop one")
    from jtraffic.inference.observe import once

    with once(history := load_trace(after, like=model)):
        return jt.place(model, history)


def with_events(model: "jt.Model", like: str | None, holds: str | None, column: str | None) -> "jt.Model":
    """The model with its counts as events, if it has any. Standard error says what they were taken for."""
    from jtraffic.models.timing.counts import as_events, note_on

    events = as_events(model, None if like is None else load_model(like), holds, column)
    for note in note_on(events):
        say(note, err=True)
    return events


def is_same_file(path: str | None, output: str) -> bool:
    return bool(path and os.path.exists(path) and os.path.exists(output) and os.path.samefile(path, output))


def check_output(output: str, inputs: Sequence[str]) -> None:
    """Refuse before the work what would fail after it."""
    if any(is_same_file(path, output) for path in inputs):
        raise InputError(f"the output {output} is one of the inputs; name another file")
    if os.path.isdir(output) or not os.path.isdir(os.path.dirname(os.path.realpath(output))):
        raise InputError(f"cannot write {output}: name a file in a folder that exists")


def with_disclosures(heading: str, model: "jt.Model") -> str:
    from jtraffic.sharing.disclosure import disclosures

    wrapper = textwrap.TextWrapper(100, "  ", "    ", break_long_words=False, break_on_hyphens=False)
    return "\n".join([heading, *(wrapper.fill(f"{title}: {text}") for title, text in disclosures(model).items())])


def is_model_file(path: str) -> bool:
    """Its keys may be in any order, and it is under 16 MiB. A pipe is never looked into, as that would use it up."""
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return False
    with open(path, "rb") as file:
        return re.search(rb'"format"\s*:\s*"jtraffic model"', file.read(2**24)) is not None
