"""Grids on the sky. Each gives a position's pixel, its place in that pixel, and the header that says the same."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

Frame = Literal["icrs", "galactic"]
Located = tuple[np.ndarray, np.ndarray, np.ndarray]  # the pixel or -1, and x and y within it, from -0.5 to 0.5

_HEALPIX_ARCMIN = 60 * np.degrees(np.sqrt(np.pi / 3))  # a pixel's side at nside 1


@dataclass(frozen=True)
class FlatGrid:
    """Rows of pixels, with longitude falling along them. CAR has square pixels at the centre's latitude."""

    frame: Frame
    projection: Literal["tan", "car"]
    center_deg: tuple[float, float]
    pixel_arcmin: float
    shape: tuple[int, int]  # rows, columns
    center_pixel: tuple[float, float]  # x and y of `center_deg`, from 0

    @property
    def n_pixels(self) -> int:
        """The number of pixels in one plane."""
        return self.shape[0] * self.shape[1]

    @property
    def steps_deg(self) -> tuple[float, float]:
        """The steps in longitude and latitude from one pixel to the next, which FITS calls CDELT."""
        stretch = 1 / np.cos(np.radians(self.center_deg[1])) if self.projection == "car" else 1.0
        return float(-stretch * self.pixel_arcmin / 60), self.pixel_arcmin / 60

    def from_center(self, lon_deg: np.ndarray, lat_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return x and y from the centre, in pixels. They are NaN on the far side of a tangent plane."""
        lon_deg, lat_deg = np.asarray(lon_deg, float) - self.center_deg[0], np.asarray(lat_deg, float)
        if self.projection == "car":
            east, north = (lon_deg + 180) % 360 - 180, lat_deg - self.center_deg[1]
        else:
            lon, lat, lat0 = np.radians(lon_deg), np.radians(lat_deg), np.radians(self.center_deg[1])
            sin_lat, cos_lat = np.sin(lat), np.cos(lat)
            along = cos_lat * np.cos(lon)
            depth = sin_lat * np.sin(lat0) + along * np.cos(lat0)
            scale = np.degrees(1) / np.where(depth > 1e-9, depth, np.nan)
            east, north = cos_lat * np.sin(lon) * scale, (sin_lat * np.cos(lat0) - along * np.sin(lat0)) * scale
        return east / self.steps_deg[0], north / self.steps_deg[1]

    def locate(self, lon_deg: np.ndarray, lat_deg: np.ndarray) -> Located:
        """Return each position's pixel, or -1 off the grid, and its x and y within that pixel, from -0.5 to 0.5."""
        x, y = self.from_center(lon_deg, lat_deg)
        x, y = x + self.center_pixel[0], y + self.center_pixel[1]
        column, row = np.floor(x + 0.5), np.floor(y + 0.5)
        inside = (column >= 0) & (column < self.shape[1]) & (row >= 0) & (row < self.shape[0])
        pixel = np.where(inside, row * self.shape[1] + column, -1).astype(np.int64)
        return pixel, np.where(inside, x - column, 0), np.where(inside, y - row, 0)

    def neighbours(self, pixels: np.ndarray) -> np.ndarray:
        """Return the neighbours (pixel, 4) at lower and higher x, then at lower and higher y; -1 beyond the edge."""
        (n_rows, n_columns), (row, column) = self.shape, np.divmod(pixels, self.shape[1])
        inside = np.stack([column > 0, column < n_columns - 1, row > 0, row < n_rows - 1], axis=1)
        return np.where(inside, pixels[:, None] + np.array([-1, 1, -n_columns, n_columns]), -1)

    def positions(self, pixels: np.ndarray) -> np.ndarray:
        """Return the column and the row of each pixel, as (2, pixel)."""
        return np.array(np.divmod(pixels, self.shape[1])[::-1], np.float32)

    def header(self) -> dict[str, Any]:
        """Return the FITS cards of the two celestial axes."""
        names = ("RA--", "DEC-") if self.frame == "icrs" else ("GLON", "GLAT")
        reference_deg, reference_pixel = list(self.center_deg), [each + 1 for each in self.center_pixel]
        if self.projection == "car":  # rows are parallels only if the reference lies on the equator
            reference_pixel[1] -= reference_deg[1] / self.steps_deg[1]
            reference_deg[1] = 0.0
        cards: dict[str, Any] = {}
        for axis in (0, 1):
            values = {"CTYPE": f"{names[axis]}-{self.projection.upper()}", "CUNIT": "deg"}
            numbers = {"CRVAL": reference_deg[axis], "CRPIX": reference_pixel[axis], "CDELT": self.steps_deg[axis]}
            cards |= {f"{key}{axis + 1}": value for key, value in values.items()}
            cards |= {f"{key}{axis + 1}": float(value) for key, value in numbers.items()}
        cards["LONPOLE"] = 180.0 if self.projection == "tan" else 0.0
        return cards | ({"RADESYS": "ICRS"} if self.frame == "icrs" else {})


@dataclass(frozen=True)
class HealpixGrid:
    """Nested HEALPix, over the whole sky or the box of `size_deg` about the centre."""

    frame: Frame
    nside: int
    center_deg: tuple[float, float]
    size_deg: tuple[float, float] | None = None

    @staticmethod
    def nearest_nside(pixel_arcmin: float) -> int:
        """Return the power of two whose pixels' side is nearest in ratio to `pixel_arcmin`."""
        return 2 ** max(round(np.log2(_HEALPIX_ARCMIN / pixel_arcmin)), 0)

    @property
    def pixel_arcmin(self) -> float:
        """The side of a square with a pixel's area."""
        return float(_HEALPIX_ARCMIN / self.nside)

    @property
    def n_pixels(self) -> int:
        """The number of pixels on the whole sky, or an estimate of the number in the box."""
        in_box = np.inf if self.size_deg is None else np.prod(self.size_deg) * (60 / self.pixel_arcmin) ** 2 + 1
        return int(min(12 * self.nside**2, in_box))

    def locate(self, lon_deg: np.ndarray, lat_deg: np.ndarray) -> Located:
        """Return each position's pixel, or -1 outside the box, and its x and y within that pixel, from -0.5 to 0.5."""
        from astropy import units
        from astropy_healpix import lonlat_to_healpix

        lon, lat = (np.nan_to_num(np.asarray(angle, float)) for angle in (lon_deg, lat_deg))
        inside = np.isfinite(lon_deg) & (np.abs(lat_deg) <= 90)
        if self.size_deg:
            inside &= np.abs((lon - self.center_deg[0] + 180) % 360 - 180) * np.cos(np.radians(lat)) <= (
                self.size_deg[0] / 2
            )
            inside &= np.abs(lat - self.center_deg[1]) <= self.size_deg[1] / 2
        angles = lon % 360 * units.deg, np.clip(lat, -90, 90) * units.deg
        pixel, x, y = lonlat_to_healpix(*angles, self.nside, return_offsets=True, order="nested")
        return np.where(inside, pixel, -1), x - 0.5, y - 0.5

    def neighbours(self, pixels: np.ndarray) -> np.ndarray:
        """Return the four pixels (pixel, 4) that share an edge with each, in the order of `FlatGrid.neighbours`."""
        from astropy_healpix import neighbours

        with np.errstate(invalid="ignore"):  # some pixels lack a corner neighbour
            return neighbours(pixels, self.nside, order="nested")[[0, 4, 6, 2]].T.astype(np.int64)

    def positions(self, pixels: np.ndarray) -> np.ndarray:
        """Return the offsets (2, pixel) of the pixels' centres from `center_deg`, in units of a pixel's side."""
        from astropy_healpix import healpix_to_lonlat

        from hpcsep.numerics.astrometry import offsets_deg

        lon, lat = healpix_to_lonlat(pixels, self.nside, order="nested")
        return np.array(offsets_deg(lon.deg, lat.deg, *self.center_deg), np.float32) * (60 / self.pixel_arcmin)

    def header(self) -> dict[str, Any]:
        """Return the FITS cards that describe the HEALPix scheme."""
        system = "C" if self.frame == "icrs" else "G"
        return {"PIXTYPE": "HEALPIX", "ORDERING": "NESTED", "NSIDE": self.nside, "COORDSYS": system}


Grid = FlatGrid | HealpixGrid
