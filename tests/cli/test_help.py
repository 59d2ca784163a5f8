import subprocess
import sys

import click
import pytest
from click.testing import CliRunner

from jtraffic.cli import describe, main

_ASK_EVERY_HELP = """
import sys
from jtraffic.cli import main
for command in [[], *([name] for name in main.list_commands(None))]:
    main([*command, "--help"], standalone_mode=False)
print(sorted({"jax", "numpy", "polars"} & set(sys.modules)))
"""


def test_help_imports_no_heavy_library():
    output = subprocess.check_output([sys.executable, "-c", _ASK_EVERY_HELP], text=True)
    assert "--streams" in output
    assert output.splitlines()[-1] == "[]"


@pytest.mark.parametrize(
    ("error", "line", "status"),
    [
        (KeyboardInterrupt(), "interrupted", 130),
        (OSError(28, "No space left on device", "out.csv"), "error: out.csv: No space left on device", 1),
    ],
)
def test_failures_are_one_line(monkeypatch, error, line, status):
    def fail():
        raise error

    monkeypatch.setattr(describe, "describe", click.command()(fail))
    result = CliRunner().invoke(main, ["describe"])
    assert (result.output, result.exit_code) == (line + "\n", status)
