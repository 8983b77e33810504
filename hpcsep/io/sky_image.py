"""Any FITS map or cube, as a sky to observe."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hpcsep.errors import JobError
from hpcsep.numerics.astrometry import use_offline_astropy

if TYPE_CHECKING:
    from astropy.io.fits import Header
    from astropy.wcs import WCS

_KELVIN_PER_UNIT = {"": 1.0, "k": 1.0, "kelvin": 1.0, "mk": 1e-3, "uk": 1e-6}


@dataclass(frozen=True)
class SkyImage:
    planes_k: np.ndarray  # (plane, y, x), 0 where the file is blank; planes rise in frequency
    edges_ghz: np.ndarray | None  # None for a map
    wcs: WCS  # of the two sky axes

    def to_pixel(self, ra_deg: np.ndarray, dec_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from astropy.coordinates import SkyCoord

        return self.wcs.world_to_pixel(SkyCoord(ra_deg, dec_deg, unit="deg"))

    def to_icrs(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        where = self.wcs.pixel_to_world(x, y).icrs
        return where.ra.deg, where.dec.deg


def read_sky_image(path: Path) -> SkyImage:
    """The extension MAP, or else the first image. Its first two axes must be the sky's."""
    use_offline_astropy()
    from astropy.io import fits
    from astropy.wcs import WCS, FITSFixedWarning

    try:
        with fits.open(path) as hdus, warnings.catch_warnings(action="ignore", category=FITSFixedWarning):
            images = [hdu for hdu in hdus if hdu.is_image and hdu.header.get("NAXIS", 0) >= 2]
            if not images:
                raise ValueError("it holds no image")
            hdu = next((image for image in images if image.name == "MAP"), images[0])
            wcs, data = WCS(hdu.header), np.asarray(hdu.data, np.float32)
            if {wcs.wcs.lng, wcs.wcs.lat} != {0, 1}:
                raise ValueError("its first two axes are not sky coordinates")
            planes = np.nan_to_num(data, posinf=0, neginf=0).reshape(-1, *data.shape[-2:]) * _kelvin(hdu.header)
            edges_ghz = _edges_ghz(wcs, data.shape)
    except (OSError, ValueError, TypeError) as error:
        cause = getattr(error, "strerror", None) or str(error).strip().splitlines()[0].rstrip(".")
        raise JobError(f"Cannot use {path} as a sky: {cause}. Give a FITS map or cube in K, with a WCS.") from None
    if edges_ghz is not None and edges_ghz[0] > edges_ghz[-1]:
        planes, edges_ghz = planes[::-1], edges_ghz[::-1]
    return SkyImage(planes, edges_ghz, wcs.celestial)


def _kelvin(header: Header) -> float:
    unit = str(header.get("BUNIT", "")).strip()
    if (scale := _KELVIN_PER_UNIT.get(unit.lower().removesuffix("_rj"))) is None:
        raise ValueError(f"its unit is {unit}")
    return scale


def _edges_ghz(wcs: WCS, shape: tuple[int, ...]) -> np.ndarray | None:
    n_planes = int(np.prod(shape[:-2]))
    has_axis = 0 <= wcs.wcs.spec < len(shape)
    if n_planes != (shape[-1 - wcs.wcs.spec] if has_axis else 1):
        raise ValueError("it has an axis that is neither sky nor frequency")
    return wcs.spectral.pixel_to_world(np.arange(n_planes + 1) - 0.5).to_value("GHz") if has_axis else None
