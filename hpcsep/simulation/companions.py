"""What an observer of the simulated sky would have from elsewhere: a list of its sources, and a map with its level."""

from pathlib import Path

import numpy as np

from hpcsep.io.atomic import whole_file
from hpcsep.model.constants import FWHM_PER_SIGMA
from hpcsep.numerics.calibrators import beam_solid_angle_sr, jansky_per_kelvin
from hpcsep.simulation.fields import REFERENCE_GHZ
from hpcsep.simulation.truth import Truth

SOURCES_NAME, OUTSIDE_MAP_NAME = "sources.csv", "outside.fits"


def source_list(truth: Truth) -> str:
    """Return the continuum sources as CSV, with their true flux density at 30 GHz and its spectral index.

    The text is empty if there are none.
    """
    rows = []
    for number, placed in enumerate(truth.sources, 1):
        source = placed.source
        if source.line_ghz is None:
            jansky = source.peak_k * jansky_per_kelvin(REFERENCE_GHZ, beam_solid_angle_sr(placed.fwhm_arcmin))
            place = f"{placed.ra_deg:.6f},{placed.dec_deg:.6f},{source.size_arcmin:g}"
            rows.append(f"source{number},{place},{jansky:.6g},{source.index + 2:g}\n")
    return "".join(["name,ra,dec,size_arcmin,true_jy,true_index\n", *rows]) if rows else ""


def write_outside_map(path: Path, truth: Truth, fwhm_arcmin: float) -> None:
    """Write the true sky at 30 GHz as FITS, as a telescope with a wider Gaussian beam would map it.

    The map covers the field and two such beams beyond it.
    """
    from astropy.io import fits
    from astropy.wcs import WCS
    from scipy.ndimage import gaussian_filter

    settings, step_arcmin = truth.settings, truth.settings.beam_arcmin / 2
    sigma = np.sqrt(fwhm_arcmin**2 - settings.beam_arcmin**2) / FWHM_PER_SIGMA / step_arcmin
    margin = int(4 * sigma) + 1
    half = int((60 * (1.5 * settings.throw_deg + 0.7) + 2 * fwhm_arcmin) / step_arcmin)
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], truth.center_deg, [half + 1] * 2
    wcs.wcs.cdelt = [-step_arcmin / 60, step_arcmin / 60]
    y, x = np.indices((2 * (half + margin) + 1,) * 2) - margin
    ra_deg, dec_deg = wcs.wcs_pix2world(x, y, 0)
    kelvin = truth.sky_k(ra_deg, dec_deg, REFERENCE_GHZ + np.array([-0.01, 0.01]))[0]
    header = wcs.to_header()
    header.update(BUNIT="K_RJ", BMAJ=fwhm_arcmin / 60, BMIN=fwhm_arcmin / 60, FREQ=(1e9 * REFERENCE_GHZ, "[Hz]"))
    smoothed = gaussian_filter(kelvin, sigma)[margin:-margin, margin:-margin].astype(np.float32)
    with whole_file(path) as temporary:
        fits.writeto(temporary, smoothed, header, checksum=True, overwrite=True)
