"""From cells to bins in comoving wavenumber, corrected for all that the sky has lost."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcsep.analysis.spectra.cross import CellPower, Cells
from hpcsep.analysis.spectra.rings import log_edges, ring_bins
from hpcsep.model.constants import FWHM_PER_SIGMA, LIGHT_KMS

_ALIASES = np.arange(-200, 201)[:, None]


def cosmology_named(name: str) -> Any:
    """Return astropy's cosmology of this name in lower case, such as "planck18"."""
    from astropy import cosmology

    return getattr(cosmology, {each.lower(): each for each in cosmology.available}[name])


@dataclass(frozen=True)
class Scales:
    """Comoving lengths at the middle of a cube."""

    redshift: float
    mpc_per_arcmin: float
    mpc_per_ghz: float

    @classmethod
    def of(cls, cosmology_name: str, rest_ghz: float, middle_ghz: float) -> "Scales":
        """Work out the scales where a line of `rest_ghz` is seen at `middle_ghz`."""
        model, redshift = cosmology_named(cosmology_name), rest_ghz / middle_ghz - 1
        across = model.comoving_transverse_distance(redshift).to_value("Mpc") * np.radians(1 / 60)
        along = LIGHT_KMS / model.H(redshift).to_value("km/(s Mpc)") * rest_ghz / middle_ghz**2
        return cls(redshift, float(across), float(along))

    def across(self, cycles_per_arcmin: np.ndarray) -> np.ndarray:
        """Convert spatial frequencies on the sky to comoving wavenumbers in 1/Mpc."""
        return 2 * np.pi * cycles_per_arcmin / self.mpc_per_arcmin

    def along(self, cycles_per_ghz: np.ndarray) -> np.ndarray:
        """Convert cycles per GHz to comoving wavenumbers along the line of sight, in 1/Mpc."""
        return 2 * np.pi * cycles_per_ghz / self.mpc_per_ghz


def channel_window(cycles_per_ghz: np.ndarray, plane_ghz: float, middle_ghz: float, line_kms: float) -> np.ndarray:
    """The power after averaging into planes, over the sky's at the same k, for lines of this FWHM at random places.

    The average damps a wave by sinc², but folds shorter waves onto it. For narrow lines the two cancel exactly.
    """
    sigma_planes = line_kms / LIGHT_KMS * middle_ghz / plane_ghz / FWHM_PER_SIGMA
    cycles = cycles_per_ghz * plane_ghz
    shares = np.sinc(cycles + _ALIASES) ** 2
    damping = np.exp(-((2 * np.pi * sigma_planes) ** 2) * ((cycles + _ALIASES) ** 2 - cycles**2))
    return np.sum(shares * damping, axis=0) / shares.sum(axis=0)


@dataclass(frozen=True)
class Cylinder:
    """Bins of whole cells, across and along the line of sight. They are numbered along frequency first."""

    label: np.ndarray  # (ring, wavenumber)
    per_arcmin: np.ndarray  # (bin, 2): the edges, in cycles
    per_ghz: np.ndarray

    @classmethod
    def of(cls, cells: Cells, most_bins: int) -> "Cylinder":
        """Group the cells into at most `most_bins` bins along each axis, about evenly in log k."""
        n_rings, n_wavenumbers = cells.n_modes.shape
        across, along = ring_bins(cells.edges_per_arcmin, most_bins), log_edges(n_wavenumbers, most_bins)
        ring_bin, wavenumber_bin = np.digitize(range(n_rings), across) - 1, np.digitize(range(n_wavenumbers), along) - 1
        rows, columns = np.divmod(np.arange((across.size - 1) * (along.size - 1))[:, None], along.size - 1)
        per_ghz = np.maximum(along - 0.5, 0) * cells.cycles_per_ghz[1]
        label = ring_bin[:, None] * (along.size - 1) + wavenumber_bin
        return cls(label, cells.edges_per_arcmin[across][rows + np.arange(2)], per_ghz[columns + np.arange(2)])


def look_up(cells: Cells, per_arcmin: np.ndarray, per_ghz: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(ring, wavenumber): the value of the bin that holds each cell; 0 where none does, or it has no value."""
    found = np.zeros(cells.n_modes.shape)
    for (first, last), (low, high), value in zip(per_arcmin, per_ghz, np.nan_to_num(values), strict=True):
        rings = (first <= cells.cycles_per_arcmin) & (cells.cycles_per_arcmin < last)
        found[np.ix_(rings, (low <= cells.cycles_per_ghz) & (cells.cycles_per_ghz < high))] = value
    return found


def sphere(k: np.ndarray, usable: np.ndarray, n_bins: int) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's bin, and the bins' edges, evenly in log k over the usable cells."""
    edges = np.geomspace(k[usable].min() / 1.001, k[usable].max() * 1.001, n_bins + 1)
    return np.digitize(k, edges) - 1, edges


@dataclass(frozen=True)
class Bandpowers:
    """The power in the bins that have any usable cell. `bins` holds their numbers."""

    bins: np.ndarray
    power: np.ndarray
    covariance: np.ndarray  # (bin, bin)
    response: np.ndarray  # what the raw power was divided by
    n_modes: np.ndarray
    shares: np.ndarray  # (bin, ring, wavenumber): each cell's part in each bin's estimate

    @property
    def error(self) -> np.ndarray:
        """The standard error of each bin's power."""
        return np.sqrt(np.diag(self.covariance))

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Average `values` (ring, wavenumber) over each bin, with the weights that its power has."""
        return np.sum(self.shares * values, axis=(1, 2))


def binned_covariance(errors: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Return the bins' covariance, from each cell's term in each bin's error and from the rings' correlation.

    `errors` is (bin, ring, wavenumber), and `correlation` is (ring, ring).
    """
    return np.tensordot(errors, correlation @ errors, ((1, 2), (1, 2)))


def bandpowers(measured: CellPower, response: np.ndarray, label: np.ndarray) -> Bandpowers:
    """The least-squares power of each bin, where a cell has `response` times it. A response of 0 leaves a cell out.

    The weights take the noise as white. Weights from the measured noise would follow the data, and bias the result.
    """
    cells, bins = measured.cells, np.unique(label[response > 0])
    inside = (label == bins[:, None, None]) & (response > 0)
    factors = inside * cells.n_modes * response
    factors /= np.sum(factors * response, axis=(1, 2), keepdims=True)
    covariance = binned_covariance(factors * measured.scatter / np.sqrt(cells.n_modes), cells.correlation)
    power, n_modes = np.sum(factors * measured.power, axis=(1, 2)), np.sum(inside * cells.n_modes, axis=(1, 2))
    return Bandpowers(bins, power, covariance, 1 / factors.sum(axis=(1, 2)), n_modes, factors * response)
