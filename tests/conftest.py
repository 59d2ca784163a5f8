import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def traces():
    """The folder of public traces, which is not part of the repository."""
    folder = Path(os.environ.get("JTRAFFIC_TRACES", Path(__file__).parents[2] / "shared" / "traces"))
    if not folder.is_dir():
        pytest.skip("the public traces are absent: set JTRAFFIC_TRACES to their folder (see docs/traces.md)")
    return folder


def pytest_make_parametrize_id(val, argname):
    """Archives hold the time of their making, and parallel workers must agree on each test's name."""
    return argname if isinstance(val, bytes) else None
