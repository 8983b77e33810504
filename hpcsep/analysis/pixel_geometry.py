"""Where a map's pixels lie on the sphere and how large they are, for flat and HEALPix grids alike."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcsep.numerics import astrometry

ARCMIN_PER_RADIAN = 60 * np.degrees(1.0)


def unit_vectors(lon_deg: np.ndarray, lat_deg: np.ndarray) -> np.ndarray:
    """Return the unit vectors (point, 3) of positions, with which a k-d tree finds neighbours on the sphere."""
    lon, lat = np.radians(lon_deg), np.radians(lat_deg)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


class PixelGeometry:
    """The positions and areas of some pixels of a grid. `lon_deg` and `lat_deg` are in the grid's own frame."""

    def __init__(self, header: Mapping[str, Any], n_columns: int, pixels: np.ndarray) -> None:
        """`header` has the grid's FITS cards. `pixels` are numbered along rows of `n_columns`, or as nested HEALPix."""
        if "NSIDE" in header:
            from astropy_healpix import healpix_to_lonlat

            self.is_galactic = header["COORDSYS"] == "G"
            lon, lat = (angle.deg for angle in healpix_to_lonlat(pixels, header["NSIDE"], order="nested"))
            area = np.full(pixels.size, np.pi / 3 * (ARCMIN_PER_RADIAN / header["NSIDE"]) ** 2)
        else:
            from astropy.wcs import WCS

            self.is_galactic = header["CTYPE1"].startswith("GLON")
            keys = [f"{key}{axis}" for axis in (1, 2) for key in ("CTYPE", "CRVAL", "CRPIX", "CDELT")]
            wcs = WCS({key: header[key] for key in (*keys, "LONPOLE")})
            lon, lat = wcs.wcs_pix2world(pixels % n_columns, pixels // n_columns, 0)
            if header["CTYPE1"].endswith("CAR"):
                shrinking = np.cos(np.radians(lat))
            else:
                shrinking = (unit_vectors(lon, lat) @ unit_vectors(header["CRVAL1"], header["CRVAL2"])) ** 3
            area = 3600 * abs(header["CDELT1"] * header["CDELT2"]) * shrinking
        self.lon_deg: np.ndarray = lon
        self.lat_deg: np.ndarray = lat
        self.area_arcmin2: np.ndarray = area

    def to_icrs(self, lon_deg: np.ndarray, lat_deg: np.ndarray) -> astrometry.Angles:
        """Convert positions in the grid's frame to right ascension and declination."""
        return astrometry.galactic_to_icrs(lon_deg, lat_deg) if self.is_galactic else (lon_deg, lat_deg)

    def from_icrs(self, ra_deg: np.ndarray, dec_deg: np.ndarray) -> astrometry.Angles:
        """Convert right ascension and declination to positions in the grid's frame."""
        return astrometry.icrs_to_galactic(ra_deg, dec_deg) if self.is_galactic else (ra_deg, dec_deg)


def gaussian_weights(centres: np.ndarray, points: np.ndarray, sigma_arcmin: float) -> Any:
    """A sparse matrix (centre, point) of Gaussians of height 1, cut at 4σ, from the unit vectors of each."""
    from scipy import sparse
    from scipy.spatial import KDTree

    sigma, tree, blocks = sigma_arcmin / ARCMIN_PER_RADIAN, KDTree(centres), []
    for first in range(0, len(points), 1 << 17):  # The list of pairs is three times the size of the matrix.
        some = points[first : first + (1 << 17)]
        pairs = KDTree(some).sparse_distance_matrix(tree, 4 * sigma, output_type="ndarray")
        heights = np.exp(-0.5 * (pairs["v"] / sigma) ** 2).astype(np.float32)
        places = pairs["i"].astype(np.int32), pairs["j"].astype(np.int32)
        blocks.append(sparse.csr_array((heights, places), (len(some), len(centres))))
    return sparse.vstack(blocks, format="csr").T
