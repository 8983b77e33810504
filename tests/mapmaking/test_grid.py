import numpy as np
import pytest
from astropy.wcs import WCS

from hpcsep.mapmaking.grid import FlatGrid, HealpixGrid


@pytest.mark.parametrize("projection", ["tan", "car"])
@pytest.mark.parametrize("shape", [(5, 5), (6, 6), (4, 9)])
@pytest.mark.parametrize(("frame", "center"), [("icrs", (359.9, 55.0)), ("galactic", (120.0, -30.0))])
def test_the_pixel_is_the_one_that_astropy_finds(projection, shape, frame, center):
    grid = FlatGrid(frame, projection, center, 20.0, shape, ((shape[1] - 1) / 2, (shape[0] - 1) / 2))
    wcs = WCS(grid.header())
    assert wcs.pixel_to_world(0, 0).frame.name == frame
    np.testing.assert_allclose(wcs.pixel_to_world_values(*grid.center_pixel), center)
    steps = [-0.51, -0.49, 0.49, 0.51]
    x, y = (each.ravel() for each in np.meshgrid(*(np.add.outer(np.arange(n), steps) for n in shape[::-1])))
    lon, lat = wcs.pixel_to_world_values(x, y)
    row, column = wcs.world_to_array_index_values(lon, lat)
    inside = (row >= 0) & (row < shape[0]) & (column >= 0) & (column < shape[1])
    pixel, within_x, within_y = grid.locate(lon, lat)
    assert np.array_equal(pixel, np.where(inside, row * shape[1] + column, -1))
    np.testing.assert_allclose(
        [within_x[inside], within_y[inside]], [(x - column)[inside], (y - row)[inside]], atol=1e-8
    )


def test_the_far_side_and_missing_positions_are_off_a_tangent_plane_at_the_pole():
    grid = FlatGrid("icrs", "tan", (0.0, 90.0), 60.0, (5, 5), (2.0, 2.0))
    pixel = grid.locate(np.array([90.0, 90.0, np.nan]), np.array([88.0, -88.0, 89.0]))[0]
    row, column = WCS(grid.header()).world_to_array_index_values(90.0, 88.0)
    assert pixel.tolist() == [5 * row + column, -1, -1]


def test_healpix_neighbours_lie_where_the_places_within_a_pixel_point():
    from astropy_healpix import healpix_to_lonlat

    grid, pixels = HealpixGrid("icrs", 4, (0.0, 0.0)), np.arange(192)
    for side, (dx, dy) in enumerate([(0, 0.5), (1, 0.5), (0.5, 0), (0.5, 1)]):
        inner, edge = (
            np.array(
                [
                    each.deg
                    for each in healpix_to_lonlat(pixels, 4, 0.5 + k * (dx - 0.5), 0.5 + k * (dy - 0.5), "nested")
                ]
            )
            for k in (0.96, 1)
        )
        pixel, x, y = grid.locate(*inner)
        assert np.array_equal(pixel, pixels)
        np.testing.assert_allclose([x, y], 0.96 * (np.array([[dx], [dy]]) - 0.5) + 0 * x, atol=1e-6)
        assert np.array_equal(grid.locate(*(2 * edge - inner))[0], grid.neighbours(pixels)[:, side])
