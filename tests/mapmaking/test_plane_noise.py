import numpy as np
import pytest
from scipy.linalg import toeplitz

from hpcsep.mapmaking.plane_noise import correlated


@pytest.mark.parametrize("destriped", [[], [2, 5, 6], list(range(9))])
def test_binned_and_destriped_planes_correlate_alike(destriped):
    rng, wanted = np.random.default_rng(1), toeplitz([0.98, 0.59, 0.17, *[0] * 6]) + 0.02
    draws, binned = rng.standard_normal((9, 20000)), [plane not in destriped for plane in range(9)]
    draws[destriped] = (np.linalg.cholesky(wanted) @ rng.standard_normal(draws.shape))[destriped]
    planes = [
        np.rec.fromarrays([np.arange(20000), row / 2, np.full(20000, 4.0)], names="pixel,map,weight") for row in draws
    ]
    mixed = np.array(
        [2 * each["map"] for each in correlated(lambda: planes, np.array([0.59, 0.17]), 0.02, binned, [1])]
    )
    assert np.cov(mixed) == pytest.approx(wanted, abs=0.04)
    assert np.array_equal(mixed[destriped], draws[destriped])
