import re

import jax
import pytest

from jtraffic.cli.output import fitting_progress, passing_progress
from jtraffic.messages import report_progress


@pytest.fixture
def terminal(monkeypatch):
    for name, value in {"FORCE_COLOR": "1", "TTY_COMPATIBLE": "1", "TERM": "xterm"}.items():
        monkeypatch.setenv(name, value)


def test_a_terminal_shows_each_stage_and_says_when_a_program_is_compiled(terminal, capsys):
    with passing_progress():
        report_progress("writing", 0.25)
        jax.jit(lambda x: report_progress("traced", 0.5) or x)(1.0)  # a new stage draws all the bars at once
    shown = capsys.readouterr()
    assert re.search(r"writing.*25%", shown.err) and "compiling" in shown.err
    assert not shown.out


def test_a_log_gets_a_line_for_each_stage_of_a_fit_and_no_bars(capsys, monkeypatch):
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    with fitting_progress() as report, passing_progress():
        for stage, done in ("order", 0.0), ("order", 0.5), ("laws", 0.0):
            report(stage, done)
        report_progress("writing", 0.25)
    assert capsys.readouterr().err == "fitting: order\nfitting: laws\n"
