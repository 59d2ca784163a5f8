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
