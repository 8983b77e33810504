"""The mean line luminosity of a catalogue's sources in a cube, with errors from random positions."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage
from scipy.special import ndtr

from hpcsep.analysis.spectra.binning import cosmology_named
from hpcsep.analysis.spectra.estimate import Cubes, Survey
from hpcsep.analysis.spectra.rings import Rings
from hpcsep.model.constants import FWHM_PER_SIGMA, LIGHT_KMS

_SUBPIXELS = 9
_PROFILE_PLANES = 10  # to each side of the line
_LEAST_SHARE = 0.5  # of a line, in planes that have data


class NoSourcesError(ValueError):
    """No source lies where the cube has data."""


@dataclass(frozen=True)
class Places:
    """Where sources lie in a cube. Whole numbers are the centres of voxels."""

    plane: np.ndarray
    y: np.ndarray
    x: np.ndarray
    luminosity_per_flux: np.ndarray  # K km/s pc², for 1 K arcmin² in one plane


@dataclass(frozen=True)
class Stack:
    """A stack's result. Luminosities are L′ in K km/s pc², corrected for the beam, the line's wings and the filters."""

    luminosity: float  # the weighted mean over the sources, less that of the random positions
    error: float  # the scatter of the random catalogues' stacks
    randoms: np.ndarray  # those stacks, less their mean
    kept: float  # the share of a line that the filters leave, which has been divided out
    source_luminosity: np.ndarray  # (source,): NaN where the cube has no data
    source_weight: np.ndarray  # (source,): they sum to 1
    velocity_kms: np.ndarray  # (offset,): of each plane from the lines' own
    profile: np.ndarray  # (offset,): the stacked luminosity in each such plane
    profile_error: np.ndarray

    @property
    def n_sources(self) -> int:
        """The number of sources that entered the stack."""
        return int(np.count_nonzero(self.source_weight))


def luminosity_per_flux(cosmology_name: str, rest_ghz: float, redshift: np.ndarray, plane_ghz: float) -> np.ndarray:
    """Return L′ = D_M² / (1 + z) × ∫ T dv dΩ in K km/s pc², for a flux of 1 K arcmin² in one plane."""
    model = cosmology_named(cosmology_name)
    pc_per_arcmin = model.comoving_transverse_distance(redshift).to_value("pc") * np.radians(1 / 60)
    return pc_per_arcmin**2 * LIGHT_KMS * plane_ghz / rest_ghz


def stack(
    cube: Cubes, weight: Cubes, places: Places, survey: Survey, width_kms: float, n_randoms: int, seed: int = 1
) -> Stack:
    """Fit the beam to each source in each plane, and sum the planes within `width_kms` about its line.

    A random catalogue is the true one moved as a whole, round the cube's edges, so that it keeps the sources'
    clustering.

    Parameters
    ----------
    cube, weight : (plane, y, x)
        The cube in K, and its inverse variance.
    places : Places
        Where the sources lie in the cube.
    survey : Survey
        The voxels and the beam. Its `losses` are the transfer function of the amplitude.
    n_randoms, seed : int
        How many random catalogues give the error, and the seed of their shifts.

    Returns
    -------
    Stack

    Raises
    ------
    NoSourcesError
        If no source, or too few random catalogues, lie where the cube has data.
    """
    plane_kms = LIGHT_KMS * survey.plane_ghz / survey.middle_ghz
    photometry = _Photometry(cube, weight, survey, max(round((width_kms / plane_kms - 1) / 2), 0))
    shape = np.array(photometry.flux.shape)[:, None]
    where = np.array([places.plane, places.y, places.x], float)
    inside = np.all((where >= -0.5) & (where < shape - 0.5), axis=0)
    where, scale = where[:, inside], places.luminosity_per_flux[inside] / photometry.kept
    values, inverse_variance = photometry.luminosities(where, scale)
    if not (total := inverse_variance.sum()):
        raise NoSourcesError("No source lies where the cube has data.")

    rng, sums = np.random.default_rng(seed), []
    for _ in range(n_randoms):
        moved = (where + 0.5 + rng.random((3, 1)) * shape) % shape - 0.5
        found, weights = photometry.luminosities(moved, scale)
        sums.append([found @ weights, weights.sum()])
    products, totals = np.transpose(sums)
    if np.count_nonzero(totals) < n_randoms / 10:
        raise NoSourcesError("The cube has too few data for random positions to give an error.")
    background = products.sum() / totals.sum()
    # Each random stack is brought to the depth of the true one.
    randoms = (products - background * totals)[totals > 0] / np.sqrt(totals[totals > 0] * total)
    error = float(np.sqrt(randoms @ randoms / (randoms.size - 1)))

    offsets = np.arange(-_PROFILE_PLANES, _PROFILE_PLANES + 1)
    flux, flux_weight = photometry.sample(where, offsets)
    flux_weight = flux_weight / scale**2 * (inverse_variance > 0)
    depth = np.where(flux_weight.any(axis=1), flux_weight.sum(axis=1), np.nan)
    source_luminosity, source_weight = np.full(inside.size, np.nan), np.zeros(inside.size)
    source_luminosity[inside] = np.where(inverse_variance > 0, values - background, np.nan)
    source_weight[inside] = inverse_variance / total
    return Stack(
        luminosity=float(values @ inverse_variance / total - background),
        error=error,
        randoms=randoms,
        kept=photometry.kept,
        source_luminosity=source_luminosity,
        source_weight=source_weight,
        velocity_kms=-plane_kms * offsets[::-1],
        profile=(np.sum(flux * scale * flux_weight, axis=1) / depth - background / photometry.aperture.size)[::-1],
        profile_error=(error * np.sqrt(total / depth))[::-1],
    )


class _Photometry:
    """The flux in K arcmin² of a point source at the centre of every voxel, by weighted least squares."""

    def __init__(self, cube: Cubes, weight: Cubes, survey: Survey, reach_planes: int) -> None:
        self.aperture = np.arange(-reach_planes, reach_planes + 1)
        plane_kms = LIGHT_KMS * survey.plane_ghz / survey.middle_ghz
        self._sigma_planes = max(survey.line_width_kms / plane_kms / FWHM_PER_SIGMA, 1e-6)
        images = _source_images(survey)
        kernel = images[_SUBPIXELS // 2, _SUBPIXELS // 2]
        self._off_centre = np.tensordot(images, kernel) / np.sum(kernel**2)  # the flux found of a source off centre
        self.flux, self.weight = np.zeros((2, len(weight), *weight[0].shape), np.float32)
        for plane in range(len(weight)):
            own = np.asarray(weight[plane], float)
            weighted = np.where(own > 0, cube[plane], 0) * own
            depth = ndimage.correlate(own, kernel**2, mode="constant")
            seen = ndimage.maximum_filter(own, 3) > 0  # a flux from the beam's far wings alone would be wild
            self.flux[plane, seen] = ndimage.correlate(weighted, kernel, mode="constant")[seen] / depth[seen]
            self.weight[plane] = seen * depth
        self.weight /= self.weight.max() or 1
        self.kept = self._kept(survey)

    def _shares(self, offsets: np.ndarray, from_centre: np.ndarray) -> np.ndarray:
        """(offset, source): the share of each line in each plane."""
        distance = offsets[:, None] - from_centre
        return ndtr((distance + 0.5) / self._sigma_planes) - ndtr((distance - 0.5) / self._sigma_planes)

    def sample(self, where: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(offset, source) twice: the flux and its weight, this many planes from each place (3, source)."""
        voxel = np.minimum(np.floor(where + 0.5).astype(int), np.array(self.flux.shape)[:, None] - 1)
        within = np.clip(((where - voxel + 0.5) * _SUBPIXELS).astype(int), 0, _SUBPIXELS - 1)
        response, planes = self._off_centre[within[1], within[2]], voxel[0] + offsets[:, None]
        places = planes % len(self.flux), voxel[1], voxel[2]
        return self.flux[places] / response, self.weight[places] * response**2 * (planes == places[0])

    def luminosities(self, where: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the luminosity at each place, and its inverse variance up to a factor."""
        flux, weight = self.sample(where, self.aperture)
        seen = weight > 0
        share = np.sum(seen * self._shares(self.aperture, where[0] - np.floor(where[0] + 0.5)), axis=0)
        most = self._shares(self.aperture, np.zeros(1)).sum()
        usable, factor = share > _LEAST_SHARE * most, scale / np.maximum(share, 1e-9)
        variance = np.sum(seen / np.where(seen, weight, 1), axis=0) * factor**2
        return np.sum(flux * seen, axis=0) * factor * usable, usable / np.where(usable, variance, 1)

    def _kept(self, survey: Survey) -> float:
        """The transfer function's mean over the modes, weighted by the source's part in the estimate."""
        if not survey.losses:
            return 1.0
        n_planes, rings = len(self.flux), Rings.around(self.flux.shape[1:], survey.pixel_arcmin, 0)
        along_x, cycles = fft.rfftfreq(rings.shape[1]), np.abs(fft.fftfreq(n_planes))
        per_arcmin = np.hypot(fft.fftfreq(rings.shape[0])[:, None], along_x).ravel() / survey.pixel_arcmin
        across = (rings.white_power(survey.beam) * np.where(along_x > 0, 2, 1)).ravel()
        offsets = np.arange(-_PROFILE_PLANES, _PROFILE_PLANES + 1)
        line = self._shares(offsets, np.linspace(-0.45, 0.45, 10)).mean(axis=1)
        along = np.cos(2 * np.pi * np.outer(cycles, offsets)) @ line
        along *= np.cos(2 * np.pi * np.outer(cycles, self.aperture)).sum(axis=1)
        losses = survey.losses
        share = np.outer(
            np.bincount(np.digitize(per_arcmin, losses.edges_per_arcmin[1:-1]), across, losses.kept.shape[0]),
            np.bincount(
                np.digitize(cycles / survey.plane_ghz, losses.edges_per_ghz[1:-1]), along, losses.kept.shape[1]
            ),
        )
        measured = np.isfinite(losses.kept)
        return float(np.average(losses.kept[measured], weights=share[measured]))


def _source_images(survey: Survey) -> np.ndarray:
    """(y in the pixel, x in the pixel, row, column): the map of a source of 1 K arcmin² in the middle pixel."""
    reach = int(np.ceil(1.2 * survey.beam.fwhm_arcmin / survey.pixel_arcmin))
    half = (reach + 1) * _SUBPIXELS
    steps = np.arange(-half, half + 1) * survey.pixel_arcmin / _SUBPIXELS
    fine = ndimage.uniform_filter(survey.beam.per_square_arcmin(np.hypot(steps[:, None], steps)), _SUBPIXELS)
    places = half + _SUBPIXELS * np.arange(-reach, reach + 1) - (np.arange(_SUBPIXELS) - _SUBPIXELS // 2)[:, None]
    return fine[places[:, None, :, None], places[None, :, None, :]]
