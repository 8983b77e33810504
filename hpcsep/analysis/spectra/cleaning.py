"""The signal that a filter on cubes removes, measured by passing the cubes through it with and without a faint sky."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from hpcsep.analysis.spectra.binning import Cylinder
from hpcsep.analysis.spectra.cross import Modes
from hpcsep.analysis.spectra.estimate import Survey
from hpcsep.analysis.spectra.losses import Losses
from hpcsep.analysis.spectra.rings import Rings
from hpcsep.analysis.spectra.transfer import cube_sums

_SHARE_OF_NOISE = 0.1  # too faint to change which modes a filter finds
_REALISATIONS = 8


def cleaning_losses(
    clean: Callable[[np.ndarray, np.ndarray], np.ndarray],
    maps: np.ndarray,
    weights: np.ndarray,
    pairs: np.ndarray,
    survey: Survey,
    most_bins: int,
) -> tuple[np.ndarray, Losses]:
    """Apply `clean(map, weight)` to each part of `maps` (part, plane, y, x), and measure the signal that it removes.

    It returns the cleaned maps, and the share of the cross-power that is kept in up to `most_bins` bins along each axis
    of k.
    """

    def cleaned(cubes: np.ndarray) -> np.ndarray:
        found = np.array(
            [clean(cube.copy(), weight.copy()) for cube, weight in zip(cubes, weights, strict=True)], float
        )
        if found.shape != maps.shape or not np.isfinite(found[weights > 0]).all():
            raise ValueError(f"clean should return a cube of {maps.shape[1:]} that is finite wherever there is weight.")
        return np.where(weights > 0, found, 0)

    n_parts, n_planes, n_y, n_x = maps.shape
    rings, scaled = (
        Rings.around((n_y, n_x), survey.pixel_arcmin, survey.beam.fwhm_arcmin),
        weights / (weights.max() or 1),
    )

    def modes(cubes: np.ndarray) -> Modes:
        scratch = np.empty((n_parts, n_planes, rings.slices[-1].stop), np.complex64)
        planes = (zip(cubes[:, plane], scaled[:, plane], strict=True) for plane in range(n_planes))
        return Modes(rings, pairs, scratch, planes)

    plain, rng, sums = cleaned(maps), np.random.default_rng(1), []
    # The weights need not be on the noise's scale, so the noise is taken from the cleaned maps.
    rms_k = _SHARE_OF_NOISE * np.sqrt(np.sum(scaled * plain**2) / max(scaled.sum(), 1) / n_parts) or 1e-6
    amplitude = np.sqrt(rings.white_power(survey.beam))
    for _ in range(_REALISATIONS):
        white = fft.rfft2(rng.standard_normal((n_planes, *rings.shape)))
        sky = fft.irfft2(amplitude * white, rings.shape)[:, :n_y, :n_x]
        sky = (weights > 0) * sky / sky.std()
        found = (cleaned(maps + rms_k * sky) - plain) / rms_k
        cells, power, _ = cube_sums(modes(found), modes(sky), survey.beam, survey.plane_ghz)
        sums.append(power)
    bins = Cylinder.of(cells, most_bins)
    return plain, Losses.from_rows(bins.per_arcmin, bins.per_ghz, *sum(sums[1:], sums[0]).ratios(bins.label))
