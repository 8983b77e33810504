import pytest

from tests.instruments.dish import observed


@pytest.fixture
def job_file(tmp_path):
    """Two rasters of a telescope that hpcsep does not know."""
    return observed(tmp_path)
