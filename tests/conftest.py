import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def reference_data():
    """The folder of real series with known answers; tests that use it skip without it."""
    folder = os.environ.get("SQMC_REFERENCE_DATA")
    if not folder:
        pytest.skip("SQMC_REFERENCE_DATA is not set")
    return Path(folder)
