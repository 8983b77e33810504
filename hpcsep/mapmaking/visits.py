"""The compressed offset × pixel matrix.

A visit is a run of samples with one pixel and one offset. The solver needs only each visit's weight and mean, so an
iteration costs a pass over the visits and never touches a sample.
"""

from dataclasses import dataclass

import numpy as np

from hpcsep.numerics.jit import kernel


@dataclass(frozen=True)
class Visits:
    """One rank's visits, in order of offset."""

    starts: np.ndarray  # (offset + 1,) uint64: each offset's first visit
    pixel: np.ndarray  # (visit,) uint32
    weight: np.ndarray  # (visit,) float64
    n_pixels: int

    @property
    def n_offsets(self) -> int:
        """The number of this rank's offsets, including those without a visit."""
        return self.starts.size - 1

    def bin(self, values: np.ndarray) -> np.ndarray:
        """Return each pixel's weighted sum of `values` (visit,)."""
        sums = np.zeros(self.n_pixels)
        _bin(self.pixel, self.weight, values, sums)
        return sums

    def bin_offsets(self, offsets: np.ndarray) -> np.ndarray:
        """Return Pᵀ N⁻¹ F a: each pixel's weighted sum of `offsets` (offset,)."""
        sums = np.zeros(self.n_pixels)
        _bin_offsets(self.starts, self.pixel, self.weight, offsets, sums)
        return sums

    def scan(self, sky: np.ndarray) -> np.ndarray:
        """Return Fᵀ N⁻¹ P m: each offset's weighted sum of the map `sky` (pixel,)."""
        sums = np.empty(self.n_offsets)
        _scan(self.starts, self.pixel, self.weight, sky, sums)
        return sums

    def weigh_residual(self, values: np.ndarray, sky: np.ndarray) -> np.ndarray:
        """Turn `values` into N⁻¹ (values − P m) in place, and return each offset's sum of that."""
        sums = np.empty(self.n_offsets)
        _weigh_residual(self.starts, self.pixel, self.weight, sky, values, sums)
        return sums

    def sum_by_offset(self, values: np.ndarray) -> np.ndarray:
        """Return each offset's plain sum of `values` (visit,)."""
        return sum_ranges(values, self.starts)

    def repeat(self, offsets: np.ndarray) -> np.ndarray:
        """Return F a: each visit's value of `offsets` (offset,)."""
        values = np.empty(self.pixel.size)
        _repeat(self.starts, np.asarray(offsets, float), values)
        return values


def sum_ranges(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Sum `values` between consecutive `starts`. An empty range gives 0."""
    sums = np.empty(starts.size - 1)
    _sum_ranges(np.asarray(values, float), starts.astype(np.uint64, copy=False), sums)
    return sums


def inverse(values: np.ndarray) -> np.ndarray:
    """Return 1 / values, with 0 wherever they are not positive."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > 0)


@kernel
def _sum_ranges(values: np.ndarray, starts: np.ndarray, sums: np.ndarray) -> None:
    for index in range(sums.size):
        total = 0.0
        for item in range(starts[index], starts[index + 1]):
            total += values[item]
        sums[index] = total


@kernel
def _bin(pixel: np.ndarray, weight: np.ndarray, values: np.ndarray, sums: np.ndarray) -> None:
    for visit in range(pixel.size):
        sums[pixel[visit]] += weight[visit] * values[visit]


@kernel
def _bin_offsets(
    starts: np.ndarray, pixel: np.ndarray, weight: np.ndarray, offsets: np.ndarray, sums: np.ndarray
) -> None:
    for offset in range(offsets.size):
        value = offsets[offset]
        for visit in range(starts[offset], starts[offset + 1]):
            sums[pixel[visit]] += weight[visit] * value


@kernel
def _scan(starts: np.ndarray, pixel: np.ndarray, weight: np.ndarray, sky: np.ndarray, sums: np.ndarray) -> None:
    for offset in range(sums.size):
        total = 0.0
        for visit in range(starts[offset], starts[offset + 1]):
            total += weight[visit] * sky[pixel[visit]]
        sums[offset] = total


@kernel
def _repeat(starts: np.ndarray, offsets: np.ndarray, values: np.ndarray) -> None:
    for offset in range(offsets.size):
        value = offsets[offset]
        for visit in range(starts[offset], starts[offset + 1]):
            values[visit] = value


@kernel
def _weigh_residual(
    starts: np.ndarray, pixel: np.ndarray, weight: np.ndarray, sky: np.ndarray, values: np.ndarray, sums: np.ndarray
) -> None:
    for offset in range(sums.size):
        total = 0.0
        for visit in range(starts[offset], starts[offset + 1]):
            weighted = weight[visit] * (values[visit] - sky[pixel[visit]])
            values[visit] = weighted
            total += weighted
        sums[offset] = total
