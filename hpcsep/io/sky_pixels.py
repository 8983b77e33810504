"""Where the pixels of other people's maps lie on the sky: a FITS projection, or HEALPix.

A header that cannot be placed raises ValueError with the cause, which the reader puts in its message.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from astropy.wcs import WCS

Pair = tuple[np.ndarray, np.ndarray]

_CYLINDRICAL = ("CAR", "CEA", "MER", "CYP", "")  # With no projection code, both coordinates are linear.
_HEALPIX_FRAMES = {
    "galactic": ("g", "gal", "galactic"),
    "icrs": ("c", "q", "cel", "celestial", "equ", "equatorial", "icrs", "fk5", "j2000"),
    "barycentricmeanecliptic": ("e", "ecl", "ecliptic"),
}


def _from_icrs(frame: Any, ra_deg: np.ndarray, dec_deg: np.ndarray) -> Pair:
    if isinstance(frame, str) and frame == "icrs":
        return ra_deg, dec_deg
    from astropy.coordinates import SkyCoord

    where = SkyCoord(ra_deg, dec_deg, unit="deg").transform_to(frame).spherical
    return where.lon.deg, where.lat.deg


def _to_icrs(frame: Any, lon_deg: np.ndarray, lat_deg: np.ndarray) -> Pair:
    from astropy.coordinates import SkyCoord

    where = SkyCoord(lon_deg, np.clip(lat_deg, -90, 90), unit="deg", frame=frame).icrs
    return where.ra.deg, where.dec.deg


def _frame(wcs: WCS) -> Any:
    """Astropy's frame, or its name. Astropy itself takes ecliptic axes for equatorial ones."""
    from astropy.coordinates import BarycentricMeanEcliptic
    from astropy.time import Time
    from astropy.wcs.utils import wcs_to_celestial_frame

    kind, system = wcs.wcs.ctype[wcs.wcs.lng][:4].rstrip("-"), wcs.wcs.radesys
    if kind in ("GLON", "SLON"):
        return "galactic" if kind == "GLON" else "supergalactic"
    if kind not in ("RA", "ELON"):
        raise ValueError(f"its axis {wcs.wcs.ctype[wcs.wcs.lng]} is in no frame that is fixed on the sky")
    if system not in ("", "ICRS", "FK5", "FK4", "FK4-NO-E"):
        raise ValueError(f"its frame, RADESYS = {system}, is not one of ICRS, FK5 and FK4")
    if kind == "ELON":
        year = np.nan_to_num(wcs.wcs.equinox, nan=2000.0)
        return BarycentricMeanEcliptic(equinox=Time(year, format="byear" if system.startswith("FK4") else "jyear"))
    return "icrs" if system in ("", "ICRS") else wcs_to_celestial_frame(wcs)


class ProjectedPixels:
    """An image of `shape` (rows, columns) with a two-axis `wcs`, whose longitude may be either axis."""

    def __init__(self, wcs: WCS, shape: tuple[int, ...]) -> None:
        self._wcs, self._shape, self._frame = wcs.deepcopy(), shape, _frame(wcs)
        self._wcs.wcs.set()
        self.pixel_arcmin = 60 * float(np.sqrt(abs(np.linalg.det(wcs.pixel_scale_matrix))))
        self.code = wcs.wcs.ctype[wcs.wcs.lng][5:8].strip("-")
        # A cylindrical image may run any distance from its reference pixel. This is one turn of it, in (x, y).
        self._turn: np.ndarray | None = None
        if self.code in _CYLINDRICAL:
            radius = {m: value for _, m, value in wcs.wcs.get_pv()}.get(2, 1.0) if self.code == "CYP" else 1.0
            self._turn = np.linalg.inv(wcs.pixel_scale_matrix)[:, wcs.wcs.lng] * 360 * radius
        self._wcs.wcs.bounds_check(self._turn is None, True)

    def to_pixel(self, ra_deg: np.ndarray, dec_deg: np.ndarray) -> Pair:
        """Return the column and row (from 0) of ICRS positions, or NaN where the projection does not reach."""
        world = _from_icrs(self._frame, ra_deg, dec_deg)[:: -1 if self._wcs.wcs.lng else 1]
        if self._wcs.has_distortion:
            # Far from the image the distortion's inverse diverges, and can land anywhere.
            plain = np.array(self._wcs.wcs_world2pix(*world, 0))
            bent = np.array(self._wcs.all_world2pix(*world, 0, quiet=True))
            x, y = np.where(np.hypot(*(bent - plain)) < max(self._shape) / 4, bent, np.nan)
        else:
            x, y = self._wcs.wcs_world2pix(*world, 0)
        return self._turned_towards(x, y, (np.array(self._shape[::-1]) - 1) / 2)

    def _turned_towards(self, x: np.ndarray, y: np.ndarray, pixel: np.ndarray) -> Pair:
        """Move points by whole turns of a cylindrical projection, to lie as near to `pixel` as they can."""
        if (turn := self._turn) is None:
            return x, y
        turns = np.round(((x - pixel[0]) * turn[0] + (y - pixel[1]) * turn[1]) / (turn @ turn))
        return x - turns * turn[0], y - turns * turn[1]

    def to_icrs(self, x: np.ndarray, y: np.ndarray) -> Pair:
        """Return the ICRS right ascension and declination, in degrees, of columns `x` and rows `y`."""
        x, y = self._turned_towards(x, y, self._wcs.wcs.crpix - 1)
        return _to_icrs(self._frame, *self._wcs.all_pix2world(x, y, 0)[:: -1 if self._wcs.wcs.lng else 1])

    def neighbours(self, ra_deg: np.ndarray, dec_deg: np.ndarray) -> Pair:
        """Return the four pixels about each ICRS position and their bilinear weights, both (4, point).

        The pixels are indices into the flattened image, and a weight is 0 beyond it.
        """
        x, y = (np.nan_to_num(axis, nan=-2).clip(-2, 1e9) for axis in self.to_pixel(ra_deg, dec_deg))
        column, row = np.floor(x) + np.array([[0], [1], [0], [1]]), np.floor(y) + np.array([[0], [0], [1], [1]])
        weight = (1 - np.abs(x - column)) * (1 - np.abs(y - row))
        for axis, (place, size) in enumerate(zip((column, row), self._shape[::-1], strict=True)):
            if self._turn is not None and abs(abs(self._turn[axis]) - size) < 0.5:  # The image's two ends meet.
                place %= size
            weight *= (place >= 0) & (place < size)
        return np.where(weight > 0, row * self._shape[1] + column, 0).astype(np.int64), weight


class HealpixPixels:
    """A HEALPix map. `numbers` lists, rising, the pixels that a partial map holds, and is None for a whole sky."""

    code = "HEALPix"

    def __init__(self, nside: int, ordering: str, frame: str, numbers: np.ndarray | None) -> None:
        if ordering.upper() not in ("RING", "NEST", "NESTED"):
            raise ValueError(f"its HEALPix ORDERING is {ordering or 'missing'}, where RING or NESTED is needed")
        frames = [name for name, spellings in _HEALPIX_FRAMES.items() if frame.lower() in spellings]
        if not frames:
            raise ValueError(f"its HEALPix frame, COORDSYS, is {frame or 'missing'}, where G, C or E is needed")
        if nside < 1 or nside & (nside - 1):
            raise ValueError(f"its NSIDE is {nside}, which is not a power of 2")
        self._nside, self._frame, self._numbers = nside, frames[0], numbers
        self._order = "ring" if ordering.upper() == "RING" else "nested"
        self.pixel_arcmin = 60 * float(np.degrees(np.sqrt(np.pi / 3) / nside))

    def to_pixel(self, ra_deg: np.ndarray, dec_deg: np.ndarray) -> Pair:
        """Raise TypeError, since a HEALPix map has no rows and columns."""
        raise TypeError("A HEALPix map has no rows and columns. Use `sample` or `neighbours`.")

    def to_icrs(self, x: np.ndarray, y: np.ndarray) -> Pair:
        """Return the ICRS centres of the stored pixels nearest to the indices `x`. `y` is not used."""
        from astropy_healpix import healpix_to_lonlat

        places = np.round(x).astype(np.int64)
        numbers = places if self._numbers is None else self._numbers[places]
        lon, lat = healpix_to_lonlat(numbers, self._nside, order=self._order)
        return _to_icrs(self._frame, lon.deg, lat.deg)

    def neighbours(self, ra_deg: np.ndarray, dec_deg: np.ndarray) -> Pair:
        """Return the four pixels about each ICRS position and their bilinear weights, both (4, point).

        The pixels are indices among those stored, and a weight is 0 for one that a partial map leaves out.
        """
        from astropy.units import deg
        from astropy_healpix import bilinear_interpolation_weights

        lon, lat = _from_icrs(self._frame, ra_deg, dec_deg)
        numbers, weight = bilinear_interpolation_weights(lon % 360 * deg, lat * deg, self._nside, order=self._order)
        if self._numbers is None:
            return numbers, weight
        places = np.searchsorted(self._numbers, numbers).clip(max=self._numbers.size - 1)
        return places, weight * (self._numbers[places] == numbers)
