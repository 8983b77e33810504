"""The noise of a cross-spectrum, measured on the differences between the parts, where the sky cancels."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from hpcsep.analysis.spectra.cross import Cells, Modes, Plane, Scratch
from hpcsep.analysis.spectra.rings import Rings

_POOLED_MODES = 200  # a level from this many independent modes is good to 7%


@dataclass(frozen=True)
class Noise:
    """The parts' noise covariance in a cell is its `level` times its ring's `shape`."""

    level: np.ndarray  # (ring, wavenumber)
    level_with_outliers: np.ndarray  # the same, but as measured in cells that stand far above their ring
    shape: np.ndarray  # (ring, part, part)


def measure_noise(
    rings: Rings, pairs: np.ndarray, scratch: Scratch, planes: Iterable[Plane], cells: Cells, mode_weight: np.ndarray
) -> Noise:
    """Measure the noise on each part's difference from the weighted mean of all parts in each voxel.

    The weights need be right only up to a factor. The first four arguments are those of `Modes`, and the last two come
    from `Modes.cells`.
    """
    in_mean = np.zeros(pairs.shape)  # the covariance that white noise loses with the mean

    def differences() -> Iterator[Plane]:
        for plane in planes:
            values, weights = (np.array(each) for each in zip(*plane, strict=True))
            shares = weights / np.maximum(weights.sum(axis=0), np.finfo(np.float32).tiny)
            values = np.where(weights > 0, values, 0)
            in_mean[:] += weights.reshape(len(pairs), -1) @ shares.reshape(len(pairs), -1).T
            yield zip(values - np.sum(shares * values, axis=0), weights, strict=True)

    modes = Modes(rings, pairs, scratch, differences())
    in_mean /= modes.overlap
    expected = modes.plane_weight.sum() / modes.overlap - np.trace(in_mean)
    level, shape = np.zeros(cells.n_modes.shape), np.zeros((len(cells.n_modes), *pairs.shape))
    for ring, covariance in enumerate(modes.covariances(mode_weight)):
        level[ring] = np.einsum("kpp->k", covariance).real / expected
        # Every wavenumber counts alike, so that a ripple at a few of them does not set the shape.
        shape[ring] = in_mean + np.mean(covariance.real / np.maximum(level[ring], 1e-300)[:, None, None], axis=0)
    return Noise(*_pooled(level, cells), shape)


def _pooled(level: np.ndarray, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Average neighbouring cells, since an error from a few modes would follow their own fluctuation.

    A ripple that differs between the parts would raise the level in its cells until it hid itself. So no cell counts
    for more than twice its ring's median, beyond what chance allows.
    """
    independent = cells.n_modes[:, 1] / np.maximum(cells.correlation.sum(axis=1), 1)
    most = (np.median(level, axis=1) * (2 + 8 / np.sqrt(independent)))[:, None]
    clipped = np.minimum(level, most)
    relative = clipped / np.maximum(clipped.mean(axis=1, keepdims=True), 1e-300)
    along = np.maximum(np.average(relative, axis=0, weights=independent), 1e-6)  # what the filters do in all rings
    widths = np.minimum(_POOLED_MODES / independent, 2 * level.shape[1]).astype(int) | 1
    pooled = np.array(
        [
            along * uniform_filter1d(row, width) / uniform_filter1d(along, width)
            for row, width in zip(clipped, widths, strict=True)
        ]
    )
    return pooled, np.where(level > most, level, pooled)
