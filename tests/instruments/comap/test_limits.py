"""Whatever COMAP's reader takes can be mapped, and the bands follow its frequencies."""

import h5py
import numpy as np
import pytest

from hpcsep.io.map_reader import read_map
from hpcsep.job import load_job
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import stages
from tests.simulated import simulate

pytestmark = pytest.mark.slow


def mapped(simulation, *overrides):
    stages.run(load_job(simulation.job, ["destriper.noise_draws=0", *overrides]), Team(), Progress())
    return read_map(simulation.directory / "out/maps/continuum.fits")


@pytest.mark.parametrize("copies", [3, 4])
def test_many_sidebands_and_high_feed_numbers_map(tmp_path, copies):
    simulation = simulate(tmp_path, scans=1, channels=16)
    plain = np.array(mapped(simulation, "separation.model=none").map)
    with h5py.File(simulation.level1[0], "r+") as file:
        group = file["spectrometer"]
        tod, ghz = group.pop("tod")[()], group.pop("frequency")[()]
        group["tod"], group["frequency"] = (
            np.tile(tod, (1, copies, 1, 1)),
            np.vstack([ghz + 8 * n for n in range(copies)]),
        )
        group["feeds"][:] = [21, 64]
    wide = mapped(simulation, "separation.model=none", 'map.splits=["feed"]', "map.terms=true")
    assert wide.frequency_ghz == pytest.approx(27 + 2 * np.arange(4 * copies))
    np.testing.assert_allclose(wide.map, np.tile(plain, (copies, 1, 1)), atol=1e-4)
    assert read_map(tmp_path / "out/maps/splits/continuum-feed-21.fits").hits.any()
