"""Spectra and stacks of cubes that the user holds as arrays, without a file or a job."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hpcsep.analysis import stacking
from hpcsep.analysis.sky_response import losses_of
from hpcsep.analysis.spectra.beam import Beam
from hpcsep.analysis.spectra.binning import Scales
from hpcsep.analysis.spectra.cleaning import cleaning_losses
from hpcsep.analysis.spectra.cross import independent_pairs
from hpcsep.analysis.spectra.estimate import Bins, CrossSpectrum, Survey, estimate
from hpcsep.analysis.spectra.losses import Losses
from hpcsep.analysis.spectrum_tables import doubts
from hpcsep.analysis.stack_tables import places_in_cube
from hpcsep.io.tables import TRANSFER, Results, read_table
from hpcsep.job.signal import Spectrum as Settings
from hpcsep.numerics.quantities import plain, plain_number

Transfer = str | PathLike[str] | Results | None
Cleaning = Callable[[np.ndarray, np.ndarray], np.ndarray]
_CO_GHZ = Settings().rest_ghz


def cross_spectrum(
    maps: Any,
    weights: Any,
    labels: Sequence[Any] | None = None,
    *,
    pixel_arcmin: float,
    frequency_ghz: Any,
    beam: Beam | float,
    transfer: Transfer = None,
    clean: Cleaning | None = None,
    bins: int = 12,
    k_edges: Any = None,
    k_masks: Any = (),
    least_response: float = 0.03,
    unmix: bool = True,
    line_width_kms: float = 0.0,
    rest_ghz: float = _CO_GHZ,
    cosmology: str = "planck18",
) -> CrossSpectrum:
    """Estimate the power spectrum of a cube by cross-correlating parts of the data whose noise is independent.

    Parameters
    ----------
    maps, weights : array (part, plane, y, x)
        The cube of each part in K, and its inverse variance. NaN, a mask or a weight of 0 means no data.
    labels : sequence of tuples, optional
        A tuple for each part, such as (feed, half). Only parts that differ in every label are crossed. By default all
        are.
    pixel_arcmin : float
        The side of a pixel.
    frequency_ghz : array (plane,)
        The centres of the planes, evenly spaced.
    beam : Beam or float
        The beam, or the FWHM of a Gaussian one in arcmin.
    transfer : table or path, optional
        The result of `hpcsep.transfer`, which corrects for the signal that the pipeline removes.
    clean : callable, optional
        Your own filter: `clean(map, weight)` returns one part's cleaned cube. It is applied to each part. The signal
        that it removes is measured by adding a faint sky, and corrected for.
    bins, k_edges, k_masks, least_response, unmix, line_width_kms, rest_ghz, cosmology : optional
        The keys of the same names in a job's [spectrum] table. Wavenumbers are in 1/Mpc.

    Returns
    -------
    CrossSpectrum
        The spectrum and its errors, in µK² Mpc³. `limit` takes it as a field.

    Raises
    ------
    ValueError
        If the shapes or units are wrong, or no two parts differ in every label.
    """
    maps, weights, frequency_ghz = _cubes(maps, weights, frequency_ghz, "(part, plane, y, x)")
    k_edges = None if k_edges is None else plain(k_edges, "1/Mpc", "k_edges").tolist()
    given = {"bins": bins, "k_edges": k_edges, "k_masks": np.asarray(k_masks).tolist(), "unmix": unmix}
    settings = _settings(line_width_kms, rest_ghz, cosmology, least_response=least_response, **given)
    survey = _survey(plain_number(pixel_arcmin, "arcmin", "pixel_arcmin"), frequency_ghz, beam, settings)
    table = [tuple(np.atleast_1d(each).astype(str)) for each in (range(len(maps)) if labels is None else labels)]
    if len(table) != len(maps) or len({len(each) for each in table}) > 1:
        raise ValueError(f"labels should hold one tuple for each of the {len(maps)} parts, all of one length")
    if not (pairs := independent_pairs(table)).any():
        raise ValueError("A cross-spectrum needs two parts that differ in every label.")
    losses = _losses(transfer, "power")
    if clean:
        maps, own = cleaning_losses(clean, maps, weights, pairs, survey, settings.bins)
        losses = own.after(losses) if losses else own
    chosen = Bins(settings.bins, settings.k_edges, settings.k_masks, settings.least_response, settings.unmix)
    spectrum = estimate(maps, weights, pairs, replace(survey, losses=losses), chosen)
    for doubt in doubts(spectrum, of_limits=False):
        warnings.warn(doubt, stacklevel=2)
    return spectrum


def stack_cube(
    cube: Any,
    weight: Any,
    ra_deg: Any,
    dec_deg: Any,
    redshift: Any,
    *,
    wcs: Any,
    frequency_ghz: Any,
    beam: Beam | float,
    transfer: Transfer = None,
    width_kms: float = 900.0,
    randoms: int = 500,
    seed: int = 1,
    line_width_kms: float = 0.0,
    rest_ghz: float = _CO_GHZ,
    cosmology: str = "planck18",
) -> stacking.Stack:
    """Measure the mean line luminosity of sources by stacking a cube on their positions and redshifts.

    Parameters
    ----------
    cube, weight : array (plane, y, x)
        The cube in K, and its inverse variance. NaN, a mask or a weight of 0 means no data.
    ra_deg, dec_deg, redshift : array (source,)
        The ICRS position and the redshift of each source.
    wcs : astropy.wcs.WCS
        The cube's coordinates. Its pixels must be square.
    frequency_ghz, beam, transfer
        As for `cross_spectrum`.
    width_kms : float
        The planes within this width about each line are summed.
    randoms : int
        How many shifted copies of the catalogue give the error. At least 20 are needed.
    seed : int
        The seed of their random shifts.
    line_width_kms, rest_ghz, cosmology : optional
        The keys of the same names in a job's [spectrum] table.

    Returns
    -------
    Stack
        The mean `luminosity` and its `error` in K km/s pc², and the stacked profile.

    Raises
    ------
    ValueError
        If the shapes or units are wrong, or no source can be stacked.
    """
    cube, weight, frequency_ghz = _cubes(cube, weight, frequency_ghz, "(plane, y, x)")
    settings, width_kms = _settings(line_width_kms, rest_ghz, cosmology), plain_number(width_kms, "km/s", "width_kms")
    sources = [
        np.atleast_1d(plain(values, unit, name)).astype(float)
        for values, unit, name in ((ra_deg, "deg", "ra_deg"), (dec_deg, "deg", "dec_deg"), (redshift, "", "redshift"))
    ]
    if len({each.shape for each in sources}) > 1 or not (width_kms > 0 and randoms >= 20):
        raise ValueError("A stack needs a position and a redshift for each source, a width, and 20 or more randoms.")
    width, height = (side.to_value("arcmin") for side in wcs.celestial.proj_plane_pixel_scales())
    if abs(width / height - 1) > 0.01:
        raise ValueError(f"The pixels should be square, not {width:.3g}′ by {height:.3g}′.")
    survey = _survey(height, frequency_ghz, beam, settings, _losses(transfer, "amplitude"))
    places = places_in_cube(
        wcs, frequency_ghz, sources[0], sources[1], sources[2], settings.rest_ghz, settings.cosmology
    )
    return stacking.stack(cube, weight, places, survey, width_kms, randoms, seed)


def _cubes(kelvin: Any, weight: Any, frequency_ghz: Any, axes: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As plain arrays with rising frequencies, and with 0 in both where a voxel has no data."""
    kelvin, weight = plain(kelvin, "K", "the map"), plain(weight, "1/K2", "the weight")
    frequency_ghz = plain(frequency_ghz, "GHz", "frequency_ghz").astype(float)
    if kelvin.ndim != axes.count(",") + 1 or weight.shape != kelvin.shape or min(kelvin.shape[-3:]) < 4:
        raise ValueError(
            f"The map and its weight should both be {axes}, with 4 or more voxels along each axis of the cube, "
            f"not {kelvin.shape} and {weight.shape}."
        )
    steps = np.diff(frequency_ghz.ravel())
    if frequency_ghz.shape != kelvin.shape[-3:-2] or not (steps[0] and np.allclose(steps, steps[0], 0.01, 0)):
        raise ValueError(
            f"frequency_ghz should hold the centres of the {kelvin.shape[-3]} planes, evenly spaced. "
            "Keep a bad plane, with a weight of 0."
        )
    if np.any(weight < 0):
        raise ValueError("The weights should not be negative.")
    sound, order = np.isfinite(kelvin) & np.isfinite(weight) & (weight > 0), np.argsort(frequency_ghz)
    kelvin, weight = (np.where(sound, each, 0)[..., order, :, :] for each in (kelvin, weight))
    return kelvin.astype(float), weight.astype(float), frequency_ghz[order]


def _settings(line_width_kms: Any, rest_ghz: Any, cosmology: str, **more: Any) -> Settings:
    """Checked as a job's are. Pydantic's error is a ValueError that names the argument."""
    line_width_kms, rest_ghz = (
        plain_number(line_width_kms, "km/s", "line_width_kms"),
        plain_number(rest_ghz, "GHz", "rest_ghz"),
    )
    return Settings.model_validate(
        {"line_width_kms": line_width_kms, "rest_ghz": rest_ghz, "cosmology": cosmology} | more
    )


def _survey(
    pixel_arcmin: float, frequency_ghz: np.ndarray, beam: Any, settings: Settings, losses: Losses | None = None
) -> Survey:
    if not 0 < frequency_ghz[0] < frequency_ghz[-1] < settings.rest_ghz:
        raise ValueError(f"frequency_ghz should be in GHz, and below the line's rest_ghz of {settings.rest_ghz:g}.")
    beam = beam if isinstance(beam, Beam) else Beam(plain_number(beam, "arcmin", "beam"))
    if not 0 < beam.fwhm_arcmin / 30 < pixel_arcmin < 9 * beam.fwhm_arcmin:
        raise ValueError(
            f"A beam of {beam.fwhm_arcmin:g}′ does not suit pixels of {pixel_arcmin:g}′. Give both in arcmin."
        )
    middle_ghz, plane_ghz = float(frequency_ghz.mean()), float(np.diff(frequency_ghz).mean())
    scales = Scales.of(settings.cosmology, settings.rest_ghz, middle_ghz)
    return Survey(pixel_arcmin, plane_ghz, middle_ghz, scales, beam, settings.line_width_kms, losses)


def _losses(transfer: Transfer, column: str) -> Losses | None:
    return losses_of(read_table(Path(transfer), TRANSFER) if isinstance(transfer, str | PathLike) else transfer, column)
