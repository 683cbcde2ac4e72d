import io

import pytest

from sqmc import read_series


@pytest.fixture
def read():
    """Read a file given as its text or bytes."""

    def read(content, **options):
        content = content.encode() if isinstance(content, str) else content
        return read_series(io.BytesIO(content), **options)

    return read
