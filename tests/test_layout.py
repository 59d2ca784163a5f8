"""Folders stay small enough for their listing to explain them, and modules small enough to read."""

from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MOST_MODULES, MOST_AT_THE_TOP, MOST_LINES = 16, 8, 300
FOLDERS = sorted(
    {
        path.parent.resolve()
        for top in ("jtraffic", "fitting", "tests", "experiments", "docs")
        for path in (ROOT / top).rglob("*.py")
    }
)


def modules(folder):
    return sorted(path.stem for path in folder.glob("*.py"))


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: str(folder.relative_to(ROOT.resolve())))
def test_a_folder_has_few_modules_and_each_has_a_job(folder):
    assert len(modules(folder)) <= MOST_MODULES, "give some of them a folder of their own"
    assert not {"utils", "helpers", "common", "core", "misc"} & set(modules(folder))


def test_the_top_of_the_package_has_fewer():
    assert 0 < len(modules(ROOT / "jtraffic")) <= MOST_AT_THE_TOP


def test_no_module_of_the_source_is_long():
    sources = {path.resolve() for top in ("jtraffic", "fitting") for path in (ROOT / top).rglob("*.py")}
    lines = {str(path): len(path.read_text(encoding="utf-8").splitlines()) for path in sources}
    assert len(lines) > 100
    assert {path: count for path, count in lines.items() if count > MOST_LINES} == {}, "give each one job"
