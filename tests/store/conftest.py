import shutil

import pytest

from tests.pipeline.reducing import reduce
from tests.simulated import simulate


@pytest.fixture(scope="package")
def finished(tmp_path_factory):
    """Two observations of two scans and two feeds, reduced."""
    simulation = simulate(tmp_path_factory.mktemp("finished"), observations=2, scan_seconds=25, channels=32)
    simulation.job.write_text(simulation.job.read_text() + "[destriper]\nnoise_draws = 0\n")
    reduce(simulation.job)
    return simulation.directory


@pytest.fixture
def job(finished, tmp_path):
    """The job file of a copy that a test may change."""
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    return tmp_path / "job.toml"
