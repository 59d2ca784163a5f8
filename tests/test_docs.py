import math
import re
from decimal import Decimal
from pathlib import Path

import pytest

from docs import worked

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if examples(page) and page not in worked.GUIDES.values()],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in examples(page):
        exec(compile(example, str(page), "exec"), names)


NUMBER = re.compile(r"[-+]?\d(?:[\d,]*\d)?(?:\.\d+)?(?:e[-+]\d+)?")
TOLERANCE = 0.1  # a fit comes out a little different on each machine, and its figures with it


def differences(printed, shown, *, fitted):
    """Words must agree, and figures to the tolerance or to their last digit.

    Rows of events, which have no words, are left out once a model is `fitted`: another fit draws other events.
    """
    if NUMBER.sub("#", printed).split() != NUMBER.sub("#", shown).split():
        return [(printed, shown)]
    figures = [
        [x for line in text.splitlines() if not fitted or re.search("[a-z]{2}", line) for x in NUMBER.findall(line)]
        for text in (printed, shown)
    ]
    return [(now, then) for now, then in zip(*figures, strict=True) if not agree(now, then)]


def agree(now, then):
    now, then = (Decimal(figure.replace(",", "")) for figure in (now, then))
    return math.isclose(now, then, rel_tol=TOLERANCE, abs_tol=1.01 * 10.0 ** then.as_tuple().exponent)


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("rate: 10,200, acf  0.004\n1 P 80", True),
        ("rate: 12,000, acf 0.003\n1 P 37", False),
        ("rate: 9771, acf -0.003\n1 P 37", False),
        ("load: 9771, acf 0.003\n1 P 37", False),
    ],
)
def test_a_figure_that_has_moved_is_noticed(printed, same):
    assert (not differences(printed, "rate: 9771, acf 0.003\n1 P 37", fitted=True)) == same


@pytest.mark.release
@pytest.mark.optimised
@pytest.mark.parametrize("name", worked.GUIDES)
def test_a_worked_guide_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted = False
    for step, printed in worked.run(worked.GUIDES[name]):
        if step["code"].startswith("jtraffic fit"):  # the weakest point of a good fit is a matter of chance
            assert re.search("The fit is (good|fair)", printed)
            fitted = True
        else:
            shown = step["shown"] or ""
            moved = differences(worked.excerpt(printed, shown), shown, fitted=fitted)
            assert not moved, f"run python docs/worked.py {name}"
    assert [picture for picture in worked.pictures(worked.GUIDES[name]) if not Path(picture).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
