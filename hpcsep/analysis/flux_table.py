"""From a finished map, its noise maps and a catalogue to the columns of a table of fluxes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import astuple
from typing import Any

import numpy as np

from hpcsep.analysis.photometry import Apertures, Measured, Photometer, Planes, Shape
from hpcsep.analysis.pixel_geometry import ARCMIN_PER_RADIAN, PixelGeometry
from hpcsep.analysis.spectral_index import fit_index
from hpcsep.errors import JobError
from hpcsep.io.map_reader import SkyMap
from hpcsep.io.source_catalogue import SourceCatalogue
from hpcsep.io.tables import Columns
from hpcsep.numerics.astrometry import icrs_to_galactic, separation_deg
from hpcsep.numerics.calibrators import beam_solid_angle_sr, jansky_per_kelvin

_WARNED_FLAGS = {
    "unobserved": "are not on the observed part of the map",
    "blended": "are within half a beam of another, so their fluxes include it",
    "unsettled": "have no Gaussian shape that fits near their listed place, so their fluxes are doubtful",
    "misfit": "leave more than noise when fitted, and their errors are raised to match. List their neighbours too",
}


def listed_sizes_arcmin(catalogue: SourceCatalogue) -> np.ndarray:
    """The FWHM of each source before the beam, from the column `size`; 0 where none is given."""
    sizes = catalogue.numbers("size", unit="arcmin")
    sizes = np.zeros(len(catalogue)) if sizes is None else np.where(np.isnan(sizes), 0, sizes)
    if (wrong := np.flatnonzero((sizes < 0) | (sizes > 600))).size:
        name, size = catalogue.names[wrong[0]], sizes[wrong[0]]
        raise JobError(f"{catalogue.path} gives {name} a size of {size:g}′. Give a FWHM from 0 to 600′, or none.")
    return sizes


def _planes(sky: SkyMap, noises: Sequence[SkyMap], is_interpolated: bool) -> Planes:
    assert sky.beam_arcmin is not None
    n_bands, observed = len(sky.map), np.zeros(sky.map[0].size, bool)
    for weight in sky.weight:
        observed |= weight.ravel() > 0
    places = np.flatnonzero(observed)
    pixels = places if sky.healpix_pixels is None else sky.healpix_pixels[places]
    per_kelvin = jansky_per_kelvin(sky.frequency_ghz, beam_solid_angle_sr(sky.beam_arcmin))[:, None]
    per_kelvin = np.ones_like(per_kelvin) if sky.unit == "K" else per_kelvin

    def read(some: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        layers = (sky.weight, sky.hits, sky.map, *(each.map for each in noises))
        values = np.nan_to_num(np.array([each.reshape(n_bands, -1)[:, places[some]] for each in layers], float))
        return values[2:] / per_kelvin, values[0] * per_kelvin**2, values[1]

    return Planes(PixelGeometry(sky.header, sky.map.shape[-1], pixels), sky.beam_arcmin, read, is_interpolated)


def _spectrum_columns(name: str, jansky: np.ndarray, frequency_ghz: np.ndarray, meaning: str) -> Columns:
    """`jansky` is (source, map or noise map, band)."""
    covariance = np.einsum("sma,smb->sab", jansky[:, 1:], jansky[:, 1:]) / (jansky.shape[1] - 1)
    error = np.sqrt(np.einsum("sbb->sb", covariance))
    index = np.full((2, len(jansky)), np.nan)
    for source, (flux, sigma) in enumerate(zip(jansky[:, 0], error, strict=True)):
        if (bands := sigma > 0).sum() > 1:
            correlation = covariance[source][bands][:, bands] / np.outer(sigma[bands], sigma[bands])
            fitted, *values = fit_index(flux[bands, None], sigma[bands, None] ** -2, frequency_ghz[bands], correlation)
            index[:, source] = np.ravel(values) if fitted.size else np.nan
    return {
        f"{name}_flux": (jansky[:, 0], "Jy", f"in each band, {meaning}"),
        f"{name}_error": (error, "Jy", "its standard error, from the noise maps"),
        f"{name}_covariance": (covariance, "Jy2", "between the bands"),
        f"{name}_index": (index[0], "", "of flux density against frequency, if it is detected at 5 sigma"),
        f"{name}_index_error": (index[1], "", "its standard error"),
    }


def flux_table(
    sky: SkyMap,
    noises: Sequence[SkyMap],
    catalogue: SourceCatalogue,
    apertures: Apertures,
    is_interpolated: bool = True,
) -> tuple[Columns, dict[str, Any]]:
    """Measure the flux density of each listed source in each band, by a Gaussian fit and in an aperture.

    Parameters
    ----------
    sky : SkyMap
        The finished map.
    noises : sequence of SkyMap
        Draws of its noise, which give the errors.
    is_interpolated : bool
        Whether the map-maker modelled the sky within pixels.

    Returns
    -------
    columns : dict
        The values, unit and meaning of each column, with a row for each source.
    meta : dict
        The table's metadata, with its `warnings`.
    """
    planes = _planes(sky, noises, is_interpolated)
    lon, lat = planes.where.from_icrs(catalogue.ra_deg, catalogue.dec_deg)
    listed = [Shape(*map(float, each)) for each in zip(lon, lat, listed_sizes_arcmin(catalogue), strict=True)]
    found = Photometer(planes, listed, apertures).measure()

    frequency_ghz = sky.effective_ghz
    to_jansky = jansky_per_kelvin(frequency_ghz, ARCMIN_PER_RADIAN**-2)
    fit_lon, fit_lat, size = np.transpose([astuple(each.shape) for each in found])
    fit_ra, fit_dec = planes.where.to_icrs(fit_lon, fit_lat)
    glon, glat = icrs_to_galactic(catalogue.ra_deg, catalogue.dec_deg)

    def each_ones(name: str) -> np.ndarray:
        return np.array([getattr(each, name) for each in found])

    columns: Columns = {
        "name": (np.array(catalogue.names), "", "from the catalogue, or else its row number"),
        "ra": (catalogue.ra_deg, "deg", "as listed, ICRS"),
        "dec": (catalogue.dec_deg, "deg", "as listed, ICRS"),
        "glon": (glon, "deg", "as listed"),
        "glat": (glat, "deg", "as listed"),
        "flags": (np.array([",".join(each.flags) or "ok" for each in found]), "", "what to beware of"),
        **_spectrum_columns("fit", each_ones("fitted") * to_jansky, frequency_ghz, "of a fitted Gaussian"),
        "fit_ra": (fit_ra, "deg", "fitted if the source is bright, and else as listed"),
        "fit_dec": (fit_dec, "deg", "likewise"),
        "fit_offset": (60 * separation_deg(lon, lat, fit_lon, fit_lat), "arcmin", "from the listed position"),
        "fit_size": (size, "arcmin", "FWHM before the beam; fitted if it differs plainly from the listed one"),
        "fit_chi2": (each_ones("chi2"), "", "the squared residuals, over those of the noise maps"),
        **_spectrum_columns("aperture", each_ones("aperture") * to_jansky, frequency_ghz, "less the annulus's sky"),
        "aperture_radius": (each_ones("radius_arcmin"), "arcmin", "of the aperture"),
        "aperture_share": (each_ones("enclosed"), "", "of the flux, in the worst band; it is corrected for"),
    }
    meta = {"frequency_ghz": frequency_ghz.tolist(), "beam_arcmin": planes.beam_arcmin.tolist()}
    return columns, meta | {"noise_maps": len(noises), "warnings": catalogue.warnings + _warnings(planes, found)}


def _warnings(planes: Planes, found: list[Measured]) -> list[str]:
    counts = Counter(flag for each in found for flag in each.flags)
    warnings = [
        f"{counts[flag]} of the {len(found)} sources (flag {flag}) {meaning}."
        for flag, meaning in _WARNED_FLAGS.items()
        if counts[flag]
    ]
    if (pixel_arcmin := np.sqrt(planes.where.area_arcmin2.max())) > 0.7 * planes.beam_arcmin.min():
        warnings.append(f"Pixels of {pixel_arcmin:.3g}′ are too coarse for a Gaussian fit. Lower map.pixel_arcmin.")
    return warnings
