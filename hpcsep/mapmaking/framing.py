"""Choosing a grid: as the user states it, and from the data where the user is silent."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from hpcsep.mapmaking.grid import FlatGrid, Frame, Grid, HealpixGrid

Projection = Literal["auto", "tan", "car", "healpix"]

MAX_PIXELS = 500_000_000  # in one plane
_WIDEST_AUTOMATIC_TAN_DEG = 30.0
_HIGHEST_CAR_CENTRE_DEG = 85.0
_CENTRE_DECIMALS = 4


class GridError(ValueError):
    """The data or the stated size do not fit the projection. The caller adds the remedy, in its user's terms."""


@dataclass(frozen=True)
class Framing:
    """What the user asks of a grid."""

    frame: Frame
    projection: Projection
    pixel_arcmin: float
    size_deg: tuple[float, float] | None

    def grid(self, center_deg: tuple[float, float], spread_deg: float = 0.0) -> Grid:
        """Make the grid about `center_deg`. `spread_deg` is the width of the data, which may decide the projection.

        A flat grid without a stated size is a single pixel, for `enclosing` to widen.
        """
        if self.projection == "healpix":
            return HealpixGrid(self.frame, HealpixGrid.nearest_nside(self.pixel_arcmin), center_deg, self.size_deg)
        is_wide = max(self.size_deg or [spread_deg]) > _WIDEST_AUTOMATIC_TAN_DEG
        projection: Literal["tan", "car"] = "tan"
        if self.projection == "car" or (self.projection == "auto" and is_wide):
            projection = "car"
        columns, rows = (max(round(size * 60 / self.pixel_arcmin), 1) for size in self.size_deg or (0, 0))
        center_pixel = (columns - 1) / 2, (rows - 1) / 2
        return _checked(FlatGrid(self.frame, projection, center_deg, self.pixel_arcmin, (rows, columns), center_pixel))


def from_icrs(frame: Frame, ra_deg: np.ndarray, dec_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Convert RA and Dec to longitude and latitude in `frame`, in degrees."""
    from hpcsep.numerics.astrometry import icrs_to_galactic

    return (ra_deg, dec_deg) if frame == "icrs" else icrs_to_galactic(ra_deg, dec_deg)


def middle(lon_deg: np.ndarray, lat_deg: np.ndarray) -> tuple[float, float]:
    """Return the middle of the shortest arc that holds every longitude, and the middle of the range of latitudes."""
    ordered = np.sort(lon_deg % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    lon = ordered[gaps.argmax()] - (360 - gaps.max()) / 2
    return round(float(lon % 360), _CENTRE_DECIMALS), round(float(lat_deg.min() + lat_deg.max()) / 2, _CENTRE_DECIMALS)


def reach_of(grid: FlatGrid, lon_deg: np.ndarray, lat_deg: np.ndarray) -> np.ndarray:
    """Return how many pixels the positions reach from the grid's centre, towards -x, -y, +x and +y.

    The reach is infinite if any lies on the far side of a tangent plane.
    """
    x, y = grid.from_center(lon_deg, lat_deg)
    return np.nan_to_num([-x, -y, x, y], nan=np.inf, posinf=np.inf).max(axis=1, initial=0)


def enclosing(grid: FlatGrid, reach: np.ndarray, keep_center: bool) -> FlatGrid:
    """Resize `grid` to the smallest that holds data of this `reach`. With `keep_center` it stays symmetric."""
    if not np.all(reach < 1e12):
        raise GridError("The data lie too far apart for one TAN map.")
    reach = np.floor(np.maximum(reach, 0) + 0.5 + 1e-6).astype(int)
    left, below, right, above = np.tile(np.maximum(reach[:2], reach[2:]), 2) if keep_center else reach
    shape = int(below + above + 1), int(left + right + 1)
    return replace(grid, shape=shape, center_pixel=(float(left), float(below)))


def _checked(grid: FlatGrid) -> FlatGrid:
    if grid.projection == "tan":
        return grid
    latitude, (lon_step, lat_step) = abs(grid.center_deg[1]), grid.steps_deg
    too_high = latitude > _HIGHEST_CAR_CENTRE_DEG or latitude + lat_step * (grid.shape[0] - 1) / 2 > 90
    if too_high or -lon_step * (grid.shape[1] - 1) > 360:
        raise GridError(
            f"A CAR map of {grid.shape[1]} × {grid.shape[0]} pixels about latitude {grid.center_deg[1]:g}° would pass "
            "or wrap round a pole."
        )
    return grid
