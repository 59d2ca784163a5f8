"""Run the worked guides, and write what they print and draw back into the manual.

usage: python docs/worked.py [packets | requests | caches | capacity | training]...

A `text` block that follows an `sh` or `python` block is its output. tests/test_docs.py runs the guides the same way.
"""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_FOLDER = Path(__file__).resolve().parent / "guides"
_NAMES = "packets", "requests", "caches", "capacity", "training", "autoscaler"
GUIDES = {name: _FOLDER / f"{name}.md" for name in _NAMES}
_STEP = re.compile(r"^```(?P<language>sh|python)\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```)?", re.S | re.M)


def run(guide: Path) -> Iterator[tuple[re.Match[str], str]]:
    """Each step of a guide with what it prints, run in the current folder."""
    names: dict[str, Any] = {}
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for step in _STEP.finditer(guide.read_text()):
        if step["language"] == "sh":
            command = ["bash", "-ec", step["code"]]
            yield step, subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout
        else:
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(step["code"], str(guide), "exec"), names)
            yield step, printed.getvalue()


def excerpt(printed: str, shown: str) -> str:
    """Output that is shown with a first or last line of three dots is cut to its last paragraph, or its first two."""
    paragraphs = printed.split("\n\n")
    if shown.startswith("...\n"):
        return f"...\n{paragraphs[-1]}"
    return "\n\n".join(paragraphs[:2]) + "\n...\n" if shown.endswith("\n...\n") else printed


def pictures(guide: Path) -> list[str]:
    return re.findall(r"\]\((\w+\.png)\)", guide.read_text())


def refresh(guide: Path) -> None:
    text = guide.read_text()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for step, printed in reversed(list(run(guide))):
            if step["shown"] is not None:
                text = text[: step.start("shown")] + excerpt(printed, step["shown"]) + text[step.end("shown") :]
        for picture in pictures(guide):
            shutil.copy(picture, guide.parent)
    guide.write_text(text)


if __name__ == "__main__":
    for name in sys.argv[1:] or GUIDES:
        refresh(GUIDES[name])
