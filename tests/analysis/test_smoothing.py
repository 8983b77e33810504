"""Smoothing, against Gaussians whose widths add in quadrature, and against simulated noise."""

import numpy as np
import pytest

from hpcsep.analysis.pixel_geometry import PixelGeometry
from hpcsep.analysis.smoothing import Smoother
from hpcsep.mapmaking.grid import FlatGrid, HealpixGrid
from hpcsep.numerics.astrometry import displaced, separation_deg

GRIDS = {
    "tan": FlatGrid("icrs", "tan", (0.1, 50), 2.0, (61, 61), (30, 30)),
    "car, far from its centre": FlatGrid("icrs", "car", (0.1, 35), 2.0, (500, 91), (45, 0)),
    "healpix": HealpixGrid("icrs", 2048, (0.1, 50)),
}


def patch(grid):
    """Its pixels within 0.8° of a point, and their distances from it in arcmin."""
    pixels = np.unique(grid.locate(*displaced(0.1, 50, *np.mgrid[-0.8:0.8:0.008, -0.8:0.8:0.008]))[0])
    where = PixelGeometry(grid.header(), getattr(grid, "shape", (0, 0))[1], pixels)
    assert where.area_arcmin2.sum() == pytest.approx(96**2, rel=0.05)
    return pixels, 60 * separation_deg(where.lon_deg, where.lat_deg, 0.11, 50.01)


@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.parametrize("kernel_arcmin", [1.0, 2.2, 9.0])
def test_a_source_gets_the_wider_beam_and_noise_the_stated_variance(name, kernel_arcmin):
    pixels, arcmin = patch(GRIDS[name])
    smoother = Smoother(GRIDS[name], pixels, kernel_arcmin)
    before, after = (np.exp(-4 * np.log(2) * (arcmin / w) ** 2) / w**2 for w in (5, np.hypot(5, kernel_arcmin)))
    assert np.abs(smoother(before + 1) - 1 - after).max() < 0.03 * np.abs(before - after).max()

    variance = 1 + (arcmin / 30) ** 2
    draws = np.random.default_rng(0).standard_normal((12, pixels.size)) * variance**0.5
    expected = smoother.variance(variance)
    assert np.mean([smoother(each) ** 2 / expected for each in draws]) == pytest.approx(1, abs=0.17)
