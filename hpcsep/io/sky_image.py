"""Any FITS map or cube, in any frame and projection or in HEALPix, as a sky in Rayleigh-Jeans kelvin."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from hpcsep.errors import JobError
from hpcsep.io.sky_files import StoredSky, find_sky
from hpcsep.io.sky_pixels import HealpixPixels, Pair, ProjectedPixels
from hpcsep.io.sky_units import header_beam_arcmin, header_frequency_ghz, is_stated, kelvin_per_unit
from hpcsep.model.constants import FWHM_PER_SIGMA
from hpcsep.numerics.astrometry import offsets_deg, use_offline_astropy

if TYPE_CHECKING:
    from astropy.wcs import WCS

_EVEN_SHAPE = 0.02  # Pixels whose sides differ by less than this across an image can be smoothed with one kernel.


@dataclass(frozen=True)
class SkyImage:
    """A sky from a file, in Rayleigh-Jeans K.

    Find positions through its methods, since astropy alone misplaces some valid headers.
    """

    planes_k: np.ndarray  # (plane, y, x), 0 where the file is blank; planes rise in frequency; HEALPix has one row
    edges_ghz: np.ndarray | None  # None for a map, which is what a file with one plane holds
    wcs: WCS | None  # of the two sky axes; None for HEALPix
    blank: np.ndarray | None = None  # like `planes_k`; None if nothing is blank
    frequency_ghz: np.ndarray | None = None  # of each plane, where it is known
    band_ghz: np.ndarray | None = None  # the two edges of a map that keeps a frequency axis of length 1
    beam_arcmin: float | None = None  # FWHM, where the header gives it
    unit: str = "K"  # what the values were converted from; empty if nothing named one
    notes: tuple[str, ...] = ()  # what had to be assumed, for the user to be told
    healpix: HealpixPixels | None = None

    @cached_property
    def _pixels(self) -> ProjectedPixels | HealpixPixels:
        return self.healpix or ProjectedPixels(self.wcs, self.planes_k.shape[1:])

    @property
    def pixel_arcmin(self) -> float:
        """The square root of a pixel's area, at the projection's reference point."""
        return self._pixels.pixel_arcmin

    def to_pixel(self, ra_deg: np.ndarray, dec_deg: np.ndarray) -> Pair:
        """Return the column and row (from 0) of ICRS positions. A HEALPix map has neither, and raises TypeError."""
        return self._pixels.to_pixel(ra_deg, dec_deg)

    def to_icrs(self, x: np.ndarray, y: np.ndarray) -> Pair:
        """Return the ICRS right ascension and declination, in degrees, of columns `x` and rows `y`."""
        return self._pixels.to_icrs(x, y)

    def neighbours(self, ra_deg: ArrayLike, dec_deg: ArrayLike) -> Pair:
        """Return the four pixels about each ICRS position, and their bilinear weights.

        Both are (4, point), and the pixels are indices into a flattened plane.

        A weight is 0 beyond the image, and for a position that is not finite.
        """
        ra, dec = (np.ravel(axis).astype(float) for axis in np.broadcast_arrays(ra_deg, dec_deg))
        is_sound = np.isfinite(ra) & (np.abs(dec) <= 90)
        places, weights = self._pixels.neighbours(np.where(is_sound, ra, 0), np.where(is_sound, dec, 0))
        return places, weights * is_sound

    def sample(self, ra_deg: ArrayLike, dec_deg: ArrayLike) -> np.ndarray:
        """Interpolate the sky at ICRS positions.

        The interpolation is bilinear, among the pixels that hold values, and needs half its weight from them.

        Parameters
        ----------
        ra_deg, dec_deg
            The positions, in arrays of any shape that broadcast together.

        Returns
        -------
        ndarray
            (plane, ...), the sky in K, with NaN where it is blank or beyond the image.
        """
        places, weights = self.neighbours(ra_deg, dec_deg)
        kelvin = np.full((len(self.planes_k), places.shape[1]), np.nan)
        for index, plane in enumerate(self.planes_k):
            used = weights if self.blank is None else weights * ~self.blank[index].ravel()[places]
            total = used.sum(axis=0)
            np.divide((used * plane.ravel()[places]).sum(axis=0), total, out=kelvin[index], where=total >= 0.5)
        return kelvin.reshape(len(kelvin), *np.broadcast_shapes(np.shape(ra_deg), np.shape(dec_deg)))

    @cached_property
    def sides_arcmin(self) -> np.ndarray | None:
        """A pixel's height and width on the sky; None for HEALPix, or if its shape changes across the image."""
        if self.healpix:
            return None
        y, x = np.multiply.outer(np.array(self.planes_k.shape[1:]) - 1, [0.5]) * [[1, 0, 0, 2, 2], [1, 0, 2, 0, 2]]
        here = self.to_icrs(x, y)
        steps = 60 * np.array([offsets_deg(*self.to_icrs(x + dx, y + dy), *here) for dx, dy in ((0, 1), (1, 0))])
        sides = np.hypot(steps[:, 0], steps[:, 1])
        skew = np.abs((steps[0] * steps[1]).sum(axis=0)) <= _EVEN_SHAPE * sides.prod(axis=0)
        return sides[:, 0] if skew.all() and np.all(np.abs(sides - sides[:, :1]) < _EVEN_SHAPE * sides) else None

    def smoothed(self, fwhm_arcmin: float, around: Pair | None = None) -> SkyImage:
        """Return this sky convolved with a Gaussian beam, with blanks counted as 0.

        Where `sides_arcmin` is None, only a patch is made, which holds the ICRS positions `around`.
        """
        from scipy.ndimage import gaussian_filter

        sigma_arcmin, image = fwhm_arcmin / FWHM_PER_SIGMA, self
        if (sides_arcmin := self.sides_arcmin) is None:
            if around is None:
                raise ValueError("A sky whose pixels differ in shape is smoothed in patches: give `around`.")
            step_arcmin = max(min(self.pixel_arcmin, sigma_arcmin) / 2, sigma_arcmin / 8)
            image, sides_arcmin = self._patch(*around, step_arcmin, 4 * sigma_arcmin), np.full(2, step_arcmin)
        planes_k = gaussian_filter(image.planes_k, (0, *(sigma_arcmin / sides_arcmin)), mode="constant")
        return replace(image, planes_k=planes_k)

    def _patch(self, ra_deg: np.ndarray, dec_deg: np.ndarray, step_arcmin: float, margin_arcmin: float) -> SkyImage:
        """A stereographic image, in which a round beam stays round, of the sky about some positions."""
        from astropy.wcs import WCS

        is_sound = np.isfinite(ra_deg) & (np.abs(dec_deg) <= 90)
        ra, dec = (axis[is_sound] if is_sound.any() else np.zeros(1) for axis in (ra_deg, dec_deg))
        middle = np.argmin(np.abs(dec - np.median(dec)))
        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.crval = ["RA---STG", "DEC--STG"], [ra[middle], dec[middle]]
        wcs.wcs.cdelt = [-step_arcmin / 60, step_arcmin / 60]
        track, margin = np.array(wcs.wcs_world2pix(ra, dec, 0)), np.ceil(margin_arcmin / step_arcmin) + 1
        wcs.wcs.crpix = wcs.wcs.crpix - np.floor(track.min(axis=1)) + margin
        y, x = np.indices((np.ptp(track, axis=1) + 2 * margin + 2).astype(int)[::-1])
        planes_k = np.nan_to_num(self.sample(*wcs.wcs_pix2world(x, y, 0))).astype(np.float32)
        return replace(self, planes_k=planes_k, wcs=wcs, blank=None, healpix=None)


def read_sky_image(
    path: Path,
    frequency_ghz: float | None = None,
    *,
    layer: str | None = None,
    unit: str | None = None,
    frame: str | None = None,
) -> SkyImage:
    """Read a FITS image, cube or HEALPix table, and convert it to Rayleigh-Jeans kelvin.

    Parameters
    ----------
    path
        The FITS file.
    frequency_ghz
        The frequency of a single map, in place of its header's. K_CMB and flux densities are converted at it.
    layer
        The extension or HEALPix column. By default it is the one named MAP, SCI, IMAGE or SIGNAL, or else the first.
    unit
        The unit, in place of the header's. With neither, the values are taken as K, and `notes` says so.
    frame
        "galactic", "icrs" or "ecliptic", for a HEALPix file that has no COORDSYS.

    Returns
    -------
    SkyImage
        The sky, whose `sample` gives its temperature at any position.

    Raises
    ------
    JobError
        With the file's name and the cause, if its values cannot be placed on the sky or converted.
    """
    use_offline_astropy()
    from astropy.io import fits
    from astropy.utils.exceptions import AstropyWarning

    try:
        with (
            warnings.catch_warnings(action="ignore", category=AstropyWarning),
            fits.open(path, do_not_scale_image_data=True) as hdus,
        ):
            return _in_kelvin(find_sky(hdus, layer, frame), frequency_ghz, unit)
    except (OSError, EOFError, ValueError, TypeError, LookupError, fits.VerifyError) as error:
        lines = [line for line in str(error).splitlines() if line.strip() and not line.startswith("ERROR")]
        cause = getattr(error, "strerror", None) or "".join(lines[:1]).rstrip(".")
        if "buffer is too small" in cause:
            cause = "it is cut short"
        remedy = "Give a FITS map or cube in K, with a WCS, or a HEALPix table."
        raise JobError(f"Cannot use {path} as a sky: {cause}. {remedy}") from None


def _in_kelvin(stored: StoredSky, given_ghz: float | None, unit: str | None) -> SkyImage:
    values, edges_ghz, notes = stored.values, stored.edges_ghz, stored.notes
    if edges_ghz is not None and edges_ghz[0] > edges_ghz[-1]:
        values, edges_ghz = values[::-1], edges_ghz[::-1]
    frequency_ghz = None if edges_ghz is None else (edges_ghz[1:] + edges_ghz[:-1]) / 2
    if len(values) == 1 and (given_ghz or frequency_ghz is None):
        map_ghz = given_ghz or header_frequency_ghz(stored.header)
        frequency_ghz = np.array([map_ghz]) if map_ghz else None
    unit, beam_arcmin = (unit or stored.unit).strip(), header_beam_arcmin(stored.header)
    if is_stated(unit):
        scale = kelvin_per_unit(unit, frequency_ghz, beam_arcmin, stored.pixels.pixel_arcmin)
        values *= scale.astype(np.float32).reshape(-1, 1, 1)
    else:
        unit = ""
        notes.append("it names no unit, and is taken to be in K")
    blank = np.isnan(values)
    values[blank] = 0
    is_map = len(values) == 1
    return SkyImage(
        planes_k=values,
        edges_ghz=None if is_map else edges_ghz,
        wcs=stored.wcs,
        blank=blank if blank.any() else None,
        frequency_ghz=frequency_ghz,
        band_ghz=edges_ghz if is_map else None,
        beam_arcmin=beam_arcmin,
        unit=unit,
        notes=tuple(notes),
        healpix=stored.pixels if isinstance(stored.pixels, HealpixPixels) else None,
    )
