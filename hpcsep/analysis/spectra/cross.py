"""Cross-spectra of the parts of a cube, summed into cells: a ring on the sky by one wavenumber along frequency.

With F = FFT(weight × map), the estimate is Σ Re(Fₚ F_q*) over the pairs whose noise is independent, divided by what a
white sky would give through the same weights. It has no noise bias, and is optimal where noise dominates.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from hpcsep.analysis.spectra.beam import Beam
from hpcsep.analysis.spectra.rings import Rings

PIECE_VALUES = 1 << 22

Scratch = Any  # complex64 (part, plane, mode) that can be sliced, such as an array or a dataset on disk
Plane = Iterable[tuple[np.ndarray, np.ndarray]]  # each part's map and weight


class NoOverlapError(ValueError):
    """No voxel is seen by both parts of any pair."""


def independent_pairs(labels: list[tuple[str, ...]]) -> np.ndarray:
    """Return a matrix (part, part) that is 1 where two parts differ in every label, such as both feed and half."""
    table = np.array(labels)
    return np.all(table[:, None] != table, axis=2).astype(np.float32)


def _paired(modes: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Σ Re(Fₚ F_q*) over the pairs, each once, for contiguous complex64 `modes` (part, ...)."""
    real = modes.view(np.float32).reshape(len(modes), -1)
    products = np.einsum("pm,pm->m", real, pairs @ real)
    return (products[::2] + products[1::2]).reshape(modes.shape[1:]) / 2


def folded(values: np.ndarray) -> np.ndarray:
    """Add each negative wavenumber along the first axis to its positive one."""
    n = len(values)
    total = values[: n // 2 + 1].astype(np.result_type(values, float))
    total[1 : (n + 1) // 2] += values[: n // 2 : -1]
    return total


@dataclass(frozen=True)
class Cells:
    """Where the cells lie, and how the survey sees them."""

    edges_per_arcmin: np.ndarray  # (ring + 1,), in cycles
    cycles_per_arcmin: np.ndarray  # (ring,)
    cycles_per_ghz: np.ndarray  # (wavenumber,)
    n_modes: np.ndarray  # (ring, wavenumber)
    response: np.ndarray  # (ring,): of the beam and the pixel, as the weights blur it
    correlation: np.ndarray  # (ring, ring): the covariance of cells' means, as a multiple of independent modes'


class Modes:
    """The Fourier modes of the weighted parts of a cube, transformed a plane at a time so no cube is ever in memory.

    `pairs` (part, part) is 1 for the parts that are crossed. `planes` yields each part's map and weight for one plane
    after another, and the modes are kept in `scratch`.
    """

    def __init__(self, rings: Rings, pairs: np.ndarray, scratch: Scratch, planes: Iterable[Plane]) -> None:
        self.rings, self.pairs, self._scratch = rings, pairs, scratch
        self.n_planes = scratch.shape[1]
        windows = np.empty((len(pairs), rings.shape[0], rings.shape[1] // 2 + 1), np.complex64)
        self.window_power = np.zeros(windows.shape[1:])  # of the pairs' weights, summed over the planes
        self._sky_window_power = np.zeros(windows.shape[1:])  # of Σ wₚ w_q, the weight that a voxel's sky gets
        self.plane_weight = np.zeros((len(pairs), self.n_planes))
        self.overlaps = np.zeros(pairs.shape)  # Σ wₚ w_q over the voxels
        for index, plane in enumerate(planes):
            weights = []
            for part, (values, weight) in enumerate(plane):
                weighted = np.where(weight > 0, values, 0) * weight
                scratch[part, index] = rings.select(rings.transform(weighted))
                windows[part] = rings.transform(weight)
                weights.append(weight)
            flat = np.reshape(weights, (len(pairs), -1))
            self.window_power += _paired(windows, pairs)
            products = np.sum(flat * (pairs @ flat), axis=0, dtype=float).reshape(weights[0].shape) / 2
            self._sky_window_power += np.abs(rings.transform(products)) ** 2
            self.plane_weight[:, index] = windows[:, 0, 0].real
            self.overlaps += flat @ flat.T
        self.overlap = float(np.sum(self.overlaps * pairs) / 2)

    @property
    def has_overlap(self) -> bool:
        """Whether any voxel is seen by both parts of a pair, beyond the FFT's rounding."""
        return self.overlap > 1e-5 * np.abs(self.window_power).mean() > 0

    @property
    def width_arcmin(self) -> float:
        """The side of an evenly deep square that would measure the sky as well as this field does."""
        overlap = fft.irfft2(self._sky_window_power, self.rings.shape)
        return float(np.sqrt(overlap.sum() / overlap[0, 0])) * self.rings.pixel_arcmin

    def cells(self, beam_arcmin: Beam | float, plane_ghz: float) -> tuple[Cells, np.ndarray]:
        """The cells, and the weight of each mode in its ring: its response, summing to 1 over the ring."""
        rings = self.rings
        ideal = rings.white_power(Beam.of(beam_arcmin))
        response = np.maximum(rings.seen_through(ideal, self.window_power), 1e-12)
        count = rings.sums(np.ones(response.size))
        weight = response / np.repeat(rings.sums(response), count.astype(int))
        total_weight = self.plane_weight.sum(axis=1)
        uniform = total_weight @ self.pairs @ total_weight / 2 / self.n_planes
        covariance = rings.covariance(weight, self.window_power / uniform)
        cells = Cells(
            edges_per_arcmin=rings.edges_per_arcmin,
            cycles_per_arcmin=rings.sums(weight * rings.cycles_per_arcmin),
            cycles_per_ghz=fft.rfftfreq(self.n_planes, plane_ghz),
            n_modes=np.outer(count, folded(np.ones(self.n_planes))),
            response=rings.sums(weight * response),
            correlation=covariance * np.sqrt(np.outer(count, count)),
        )
        return cells, weight

    def sky_correlation(self, mode_weight: np.ndarray) -> np.ndarray:
        """Return what `Cells.correlation` is for noise, but for the sample variance of the sky."""
        count = self.rings.sums(np.ones(mode_weight.size))
        covariance = self.rings.covariance(mode_weight, self._sky_window_power * self.n_planes / self.overlap**2)
        return covariance * np.sqrt(np.outer(count, count))

    def covariances(self, mode_weight: np.ndarray) -> Iterator[np.ndarray]:
        """For each ring, (wavenumber, part, part): the weighted mean of Fₚ F_q* over each cell's modes."""
        products = np.zeros((self.n_planes, *self.pairs.shape), complex)
        for ring, some, piece in self.pieces():
            by_wavenumber = piece.transpose(1, 0, 2) * np.sqrt(mode_weight[some], dtype=np.float32)
            products += by_wavenumber @ by_wavenumber.conj().transpose(0, 2, 1)
            if some.stop == self.rings.slices[ring].stop:
                yield folded(products) / folded(np.ones(self.n_planes))[:, None, None]
                products[:] = 0

    def pieces(self) -> Iterator[tuple[int, slice, np.ndarray]]:
        """Yield the cube's 3-D transform in pieces of bounded size.

        Each piece is a ring's number, a slice of its modes, and their transform (part, wavenumber, mode), which is
        scaled to a voxel's variance.
        """
        step = max(PIECE_VALUES // (len(self.pairs) * self.n_planes), 1)
        for index, ring in enumerate(self.rings.slices):
            for first in range(ring.start, ring.stop, step):
                some = slice(first, min(first + step, ring.stop))
                yield index, some, fft.fft(self._scratch[:, :, some] * np.float32(self.overlap**-0.5), axis=1)

    def paired(self, modes: np.ndarray) -> np.ndarray:
        """Sum the cross-power of `modes` (part, ...) over the pairs of parts, counting each pair once."""
        return _paired(np.ascontiguousarray(modes), self.pairs)


@dataclass(frozen=True)
class CellPower:
    """The raw cross-power in each cell, in units of a voxel's variance: white noise of rms σ has the power σ²."""

    cells: Cells
    power: np.ndarray  # (ring, wavenumber), not corrected for anything
    scatter: np.ndarray  # (ring, wavenumber): the standard deviation of one mode's estimate
    pair_power: np.ndarray | None = None  # (pair, ring, wavenumber): each pair's term of `power`; see `pair_indices`


def pair_indices(pairs: np.ndarray) -> tuple[np.ndarray, ...]:
    """The first and the second part of each pair, which is listed once."""
    return np.nonzero(np.triu(pairs))


def cell_power(modes: Modes, beam_arcmin: Beam | float, plane_ghz: float) -> CellPower:
    """Measure the cross-power in each cell, and its scatter.

    The scatter is that of Gaussian modes with the parts' measured covariance C. Its square is ¼ tr(ACAC), where A is
    the matrix of the pairs.
    """
    cells, weight = modes.cells(beam_arcmin, plane_ghz)
    first, second = pair_indices(modes.pairs)
    pair_power, variance = np.zeros((first.size, *cells.n_modes.shape)), np.zeros(cells.n_modes.shape)
    for ring, covariance in enumerate(modes.covariances(weight)):
        pair_power[:, ring] = covariance[:, first, second].real.T
        mixed = modes.pairs @ covariance
        variance[ring] = np.einsum("kpq,kqp->k", mixed, mixed).real / 4
    return CellPower(cells, pair_power.sum(axis=0), np.sqrt(np.maximum(variance, 0)), pair_power)
