"""From the parts of a cube to its cross-spectrum, corrected for the beam, the voxel, the filters and mode mixing."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcsep.analysis.spectra import binning
from hpcsep.analysis.spectra.beam import Beam
from hpcsep.analysis.spectra.cross import (
    CellPower,
    Cells,
    Modes,
    NoOverlapError,
    Plane,
    Scratch,
    cell_power,
    pair_indices,
)
from hpcsep.analysis.spectra.limits import Spectrum, chi_square
from hpcsep.analysis.spectra.losses import Losses
from hpcsep.analysis.spectra.mixing import Mixing
from hpcsep.analysis.spectra.noise import Noise, measure_noise
from hpcsep.analysis.spectra.rings import Rings

Cubes = Any  # [part][plane] gives a (y, x) array, so the planes may be read or made only when they are asked for
_MICROKELVIN_SQUARED = 1e12
_FEWEST_WAVES = 1.0  # across the field


class NoModesError(ValueError):
    """The masks, the bins and the least response leave no mode."""


@dataclass(frozen=True)
class Survey:
    """What a cube's voxels are, and how they respond to the sky."""

    pixel_arcmin: float
    plane_ghz: float
    middle_ghz: float
    scales: binning.Scales
    beam: Beam
    line_width_kms: float = 0.0
    losses: Losses | None = None

    @property
    def voxel_mpc3(self) -> float:
        """The comoving volume of one voxel at the middle of the cube."""
        return (self.pixel_arcmin * self.scales.mpc_per_arcmin) ** 2 * self.plane_ghz * self.scales.mpc_per_ghz


@dataclass(frozen=True)
class Bins:
    """Which modes are used, and how they are averaged. The fields are those of the job's [spectrum]."""

    bins: int = 12
    k_edges: Sequence[float] | None = None
    k_masks: Sequence[Sequence[float]] = ()
    least_response: float = 0.03
    unmix: bool = True


@dataclass(frozen=True)
class PairSpectra:
    """The spectrum of each pair of parts that overlap, in the bins and units of the whole."""

    parts: np.ndarray  # (pair, 2): the indices of its two parts
    power: np.ndarray  # (pair, bin)
    noise_error: np.ndarray  # (pair, bin)
    chi2_of_zero: np.ndarray  # (pair,)


@dataclass(frozen=True)
class CrossSpectrum(Spectrum):
    """A `Spectrum`, with what it was made from."""

    pairs: PairSpectra
    cylinder: dict[str, np.ndarray] = field(repr=False)  # the columns of spectrum/cylindrical.ecsv
    voxel_mpc3: float


def estimate(
    maps: Cubes, weights: Cubes, pairs: np.ndarray, survey: Survey, bins: Bins, scratch: Scratch | None = None
) -> CrossSpectrum:
    """Estimate a cube's power spectrum from the cross-spectra of its parts.

    Parameters
    ----------
    maps, weights : (part, plane, y, x)
        Each part's cube in K, and its inverse variance. They may be read lazily, and each plane is read twice.
    pairs : ndarray (part, part)
        1 for the parts whose noise is independent, and which are therefore crossed.
    survey : Survey
        The voxels, the beam and the transfer function.
    bins : Bins
        Which modes are used, and how they are averaged.
    scratch : (part, plane, mode), optional
        Room for the Fourier modes, which are otherwise kept in memory.

    Returns
    -------
    CrossSpectrum

    Raises
    ------
    NoOverlapError
        If no voxel is seen by both parts of any pair.
    NoModesError
        If no usable mode is left.
    """
    n_parts, n_planes = len(pairs), len(weights[0])
    rings = Rings.around(weights[0][0].shape, survey.pixel_arcmin, survey.beam.fwhm_arcmin)
    if scratch is None:
        scratch = np.empty((n_parts, n_planes, rings.slices[-1].stop), np.complex64)
    # Weights near 1 keep their products within float32.
    first_seen = (most for part in range(n_parts) for plane in range(n_planes) if (most := weights[part][plane].max()))
    scale = 1 / float(next(first_seen, 1))

    def planes() -> Iterator[Plane]:
        for plane in range(n_planes):
            yield [(maps[part][plane], (scale * weights[part][plane]).astype(np.float32)) for part in range(n_parts)]

    modes = Modes(rings, pairs, scratch, planes())
    if not modes.has_overlap:
        raise NoOverlapError("No voxel is seen by two independent parts.")
    measured = cell_power(modes, survey.beam, survey.plane_ghz)
    mode_weight = modes.cells(survey.beam, survey.plane_ghz)[1]
    noise = measure_noise(rings, pairs, scratch, planes(), measured.cells, mode_weight)
    return _Binner(modes, mode_weight, measured, noise, survey, bins).spectrum()


def _responses(cells: Cells, survey: Survey, losses: Losses | None, bins: Bins) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's whole response, which is 0 if the cell is not used, and the filters' part of it."""
    place, kept = (cells.cycles_per_arcmin, cells.cycles_per_ghz), np.ones(cells.n_modes.shape)
    planes = binning.channel_window(cells.cycles_per_ghz, survey.plane_ghz, survey.middle_ghz, survey.line_width_kms)
    response = cells.response[:, None] * planes
    if losses:
        kept = np.nan_to_num(losses.kept.ravel()[losses.bins_of(*place)])
        response *= kept * losses.trusted(*place)
    response[response < bins.least_response] = 0
    across, along = survey.scales.across(place[0]), survey.scales.along(place[1])
    for first, last, low, high in bins.k_masks:
        response[np.ix_((first <= across) & (across < last), (low <= along) & (along < high))] = 0
    if bins.k_edges is not None:
        k = np.hypot(across[:, None], along)
        response[(k < bins.k_edges[0]) | (k >= bins.k_edges[-1])] = 0
    if not response.any():
        raise NoModesError(f"No mode inside the bins and outside the masks keeps {bins.least_response:g} of its power.")
    return response, kept


def _slope(k: np.ndarray, power: np.ndarray, error: np.ndarray) -> float:
    """Return the slope of the best power law. Where nothing is detected it stays near -1, that of a constant kP(k)."""
    slopes, error = np.linspace(-3, 0, 13), np.maximum(error, 1e-100)
    models = k ** slopes[:, None] / error
    detection = np.maximum(models @ (power / error), 0) / np.linalg.norm(models, axis=1)
    return float(slopes[np.argmax(detection**2 - (slopes + 1) ** 2)])


class _Binner:
    """Averages the cells' power and errors over bins."""

    def __init__(
        self, modes: Modes, mode_weight: np.ndarray, measured: CellPower, noise: Noise, survey: Survey, bins: Bins
    ) -> None:
        self.modes, self.mode_weight, self.measured, self.noise = modes, mode_weight, measured, noise
        self.survey, self.bins, self.cells = survey, bins, measured.cells
        self.losses = survey.losses and survey.losses.pooled()
        self.response, self.kept = _responses(self.cells, survey, self.losses, bins)
        self.across = survey.scales.across(self.cells.cycles_per_arcmin)[:, None]
        self.along = survey.scales.along(self.cells.cycles_per_ghz)
        self.unit = _MICROKELVIN_SQUARED * survey.voxel_mpc3
        self.paired_noise = modes.pairs @ noise.shape
        # One mode's standard deviation at a noise level of 1, in each ring.
        self.scatter = np.sqrt(np.einsum("rpq,rqp->r", self.paired_noise, self.paired_noise).clip(0) / 4)[:, None]

    def _factors(self, bands: binning.Bandpowers) -> np.ndarray:
        """(bin, ring, wavenumber): from the cells' raw power to the bins' in µK² Mpc³."""
        return self.unit * bands.shares / np.where(self.response > 0, self.response, 1)

    def _covariance(
        self, factors: np.ndarray, scatter: np.ndarray, correlation: np.ndarray | None = None
    ) -> np.ndarray:
        correlation = self.cells.correlation if correlation is None else correlation
        return binning.binned_covariance(factors * scatter / np.sqrt(self.cells.n_modes), correlation)

    def _transfer_error(self, bands: binning.Bandpowers) -> np.ndarray:
        """Return the transfer function's fractional error in each bin, taken as fully correlated within the bin."""
        if not self.losses:
            return np.zeros(bands.power.size)
        error = self.losses.error.ravel()[self.losses.bins_of(self.cells.cycles_per_arcmin, self.cells.cycles_per_ghz)]
        return bands.mean(np.nan_to_num(error) / np.where(self.response > 0, self.kept, 1))

    def spectrum(self) -> CrossSpectrum:
        cell_k, modes, noise = np.hypot(self.across, self.along), self.modes, self.noise
        # Waves as long as the field are both filtered and mixed, so their transfer function depends on the sky's slope.
        least_k = self.survey.scales.across(np.array(_FEWEST_WAVES / modes.width_arcmin))
        response = self.response * (cell_k >= least_k) if self.losses and self.bins.unmix else self.response
        if not response.any():
            raise NoModesError(f"The field is too small to measure the power below k = {least_k:.2g} /Mpc.")
        if self.bins.k_edges is None:
            label, edges = binning.sphere(cell_k, response > 0, self.bins.bins)
        else:
            label, edges = np.digitize(cell_k, self.bins.k_edges) - 1, np.array(self.bins.k_edges, float)
        bands = binning.bandpowers(self.measured, response, label)
        k, factors = bands.mean(cell_k), self._factors(bands)
        mixing = Mixing.of(modes, self.cells, self.mode_weight, self.survey.beam, self.survey.scales, self.kept)
        if self.bins.unmix:
            # Weights from the measured noise would follow the data.
            errors = np.sqrt(np.diag(self._covariance(factors, np.ones(1))))
            factors = np.tensordot(mixing.unmixing(bands.shares, k, errors), factors, 1)

        # A bin's sample variance depends on the power that reaches it from other k, and so on the spectrum's slope.
        slope = _slope(k, bands.power, bands.error)
        sky, own = self.response / self.unit * mixing.seen(mixing.k**slope), k[:, None, None] ** slope
        sky_correlation = modes.sky_correlation(self.mode_weight)
        with_noise = np.einsum("rpq,qp->r", self.paired_noise, modes.pairs @ modes.overlaps / modes.overlap) / 2
        mixed = np.sqrt(sky * noise.level * with_noise.clip(0)[:, None])
        of_noise = np.minimum(self.measured.scatter, self.scatter * noise.level)
        of_sky = np.sqrt(self.measured.scatter**2 - of_noise**2)
        return CrossSpectrum(
            k=k,
            k_edges=edges[bands.bins[:, None] + np.arange(2)],
            power=np.sum(factors * self.measured.power, axis=(1, 2)),
            response=bands.response,
            n_modes=bands.n_modes.astype(int),
            transfer_error=self._transfer_error(bands),
            covariance=self._covariance(factors, of_noise) + self._covariance(factors, of_sky, sky_correlation),
            noise_covariance=self._covariance(factors, self.scatter * noise.level),
            outlier_covariance=self._covariance(factors, self.scatter * noise.level_with_outliers),
            mixed_covariance=self._covariance(
                factors / own**0.5, mixed, (sky_correlation + self.cells.correlation) / 2
            ),
            sky_covariance=self._covariance(factors / own, sky, sky_correlation),
            pairs=self._pairs(factors),
            cylinder=self._cylinder(),
            voxel_mpc3=self.survey.voxel_mpc3,
        )

    def _pairs(self, factors: np.ndarray) -> PairSpectra:
        modes, (first, second) = self.modes, pair_indices(self.modes.pairs)
        assert self.measured.pair_power is not None
        share = modes.overlaps[first, second] / modes.overlap
        seen = share > 1e-6 * share.max()
        first, second, share = first[seen], second[seen], share[seen]
        power = np.tensordot(self.measured.pair_power[seen], factors, ((1, 2), (1, 2))) / share[:, None]
        # Each pair has a part of the whole variance: its overlap, times its parts' noise against their weights.
        total = np.maximum(modes.plane_weight.sum(axis=1), 1e-300)
        noisiness = np.einsum("rpp->pr", self.noise.shape) * modes.overlap / total[:, None]
        uniform = total @ modes.pairs @ total / 4 / modes.overlap**2
        scatters = np.sqrt(uniform * noisiness[first] * noisiness[second] / share[:, None])
        terms = factors * self.noise.level / np.sqrt(self.cells.n_modes)
        by_ring = np.tensordot(terms, terms, (2, 2)) * self.cells.correlation[:, None]
        covariances = np.array([np.tensordot(by_ring @ scatter, scatter, (1, 0)) for scatter in scatters])
        chi2 = np.array([chi_square(*each) for each in zip(power, covariances, strict=True)])
        return PairSpectra(np.column_stack([first, second]), power, np.sqrt(np.einsum("pbb->pb", covariances)), chi2)

    def _cylinder(self) -> dict[str, np.ndarray]:
        cylinder, scales = binning.Cylinder.of(self.cells, self.bins.bins), self.survey.scales
        bands = binning.bandpowers(self.measured, self.response, cylinder.label)
        columns = {"k_perp": bands.mean(self.across), "k_par": bands.mean(self.along)}
        columns["k_perp_low"], columns["k_perp_high"] = scales.across(cylinder.per_arcmin[bands.bins]).T
        columns["k_par_low"], columns["k_par_high"] = scales.along(cylinder.per_ghz[bands.bins]).T
        return columns | {
            "power": self.unit * bands.power,
            "error": self.unit * bands.error,
            "noise_error": np.sqrt(np.diag(self._covariance(self._factors(bands), self.scatter * self.noise.level))),
            "transfer_error": self._transfer_error(bands),
            "response": bands.response,
            "modes": bands.n_modes.astype(int),
        }
