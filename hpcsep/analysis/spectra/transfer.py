"""How much of an injected sky comes out, as ratios of sums over Fourier modes.

The errors come from the scatter of the modes about the ratio, so one realisation is enough to have them.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hpcsep.analysis.spectra.beam import Beam
from hpcsep.analysis.spectra.cross import Cells, Modes, folded
from hpcsep.analysis.spectra.rings import Rings
from hpcsep.mapmaking.statistics import tilt


def _moments(found: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Summed over the last axis, with the five moments in its place."""
    found, given = found.astype(float), given.astype(float)
    return np.stack([each.sum(axis=-1) for each in (found, given, found**2, found * given, given**2)], axis=-1)


@dataclass(frozen=True)
class RatioSums:
    """Sums over each cell's modes, from which the ratio of the found signal f to the given signal g follows.

    They are Σf, Σg, Σf², Σfg and Σg². The last three give the error, and allow for neighbouring modes being alike.
    """

    moments: np.ndarray  # (ring, column, 5)

    @classmethod
    def of(cls, moments: np.ndarray, correlation: np.ndarray) -> "RatioSums":
        """Take the sums, scaling their squares in place for the rings' `correlation`, which is that of `Cells`."""
        moments[..., 2:] *= np.maximum(correlation.sum(axis=1), 1)[:, None, None]
        return cls(moments)

    def __add__(self, other: "RatioSums") -> "RatioSums":
        return RatioSums(self.moments + other.moments)

    def ratios(self, label: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ratio and its error in each bin of cells; NaN where nothing was injected."""
        found, given, ff, fg, gg = (np.bincount(label.ravel(), each) for each in self.moments.reshape(-1, 5).T)
        given = np.where(given > 1e-9 * given.max(), given, np.nan)
        ratio = found / given
        return ratio, np.sqrt(np.maximum(ff - 2 * ratio * fg + ratio**2 * gg, 0)) / given


def cube_sums(
    found: Modes, given: Modes, beam_arcmin: Beam | float, plane_ghz: float
) -> tuple[Cells, RatioSums, RatioSums]:
    """Compare the cube that was `found` with the sky that was `given`. Both have the same parts and weights.

    It returns the cells, the sums for the ratio of power, and those for the ratio of amplitude. Power is measured
    exactly as the spectrum is, so that the ratio holds for filters that mix modes, too.
    """
    cells, weight = given.cells(beam_arcmin, plane_ghz)
    power, amplitude = np.zeros((2, *cells.n_modes.shape, 5))
    for (ring, some, out), (_, _, put) in zip(found.pieces(), given.pieces(), strict=True):
        share = weight[some] / weight[found.rings.slices[ring]].mean() * cells.response[ring]
        power[ring] += folded(_moments(found.paired(out) * share, given.paired(put) * share))
        out, put = out.sum(axis=0), put.sum(axis=0)
        amplitude[ring] += folded(_moments((out * put.conj()).real * share, np.abs(put) ** 2 * share))
    return cells, RatioSums.of(power, cells.correlation), RatioSums.of(amplitude, cells.correlation)


def _levelled(sky: np.ndarray, weight: np.ndarray) -> np.ndarray:
    seen, flat = weight > 0, np.zeros(sky.shape)
    flat[seen] = sky[seen] - tilt(sky[seen], weight[seen], np.array(np.nonzero(seen), np.float32))
    return flat


def map_sums(rings: Rings, planes: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> RatioSums:
    """Return the sums for the ratio of amplitude by ring and plane, from each plane's found sky, given sky and weight.

    Level and gradient are taken out of both: offsets and airmass leave them loose, and they would spill into all rings.
    """
    count, columns = rings.sums(np.ones(rings.slices[-1].stop)), []
    for found, given, weight in planes:
        moments = np.zeros((count.size, 1, 5))
        if weight.any():
            weight = weight / weight.mean(dtype=float)
            out, put = (rings.select(rings.transform(weight * _levelled(sky, weight))) for sky in (found, given))
            products, squares = (out * put.conj()).real, np.abs(put) ** 2
            moments[:, 0] = [_moments(products[ring], squares[ring]) for ring in rings.slices]
            window = np.abs(rings.transform(weight**2)) ** 2
            covariance = rings.covariance(np.ones(out.size), window / window[0, 0])
            moments = RatioSums.of(moments, covariance / np.sqrt(np.outer(count, count))).moments
        columns.append(moments)
    return RatioSums(np.hstack(columns))
