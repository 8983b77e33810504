"""The spectral patterns that come and go in what the three-term fit leaves of one sideband.

They are the singular vectors of the residual's block means that stand above white noise. A pattern may be shaped gain,
a line, or continuum seen through a wrong Tsys; `hpcsep.separation.modes` tells which.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcsep.separation.shapes import SpectralShapes

_MOST_BLOCKS = 128
_MOST_PATTERNS = 48
_ABOVE_NOISE = 1.1  # times the largest singular value of white noise
_LEAST_SPARE_CHANNELS = 4
# Blocks can show no more patterns than there are of them, so they are cut finer once this share of them is taken.
_CROWDED_SHARE = 0.25
_FINER = 4
_USUAL_BLOCKS = 64
_SAMPLED_BLOCKS, _SAMPLED_LENGTH = 8, 128


@dataclass(frozen=True)
class Patterns:
    spectra: np.ndarray  # (pattern, channel): orthonormal, and orthogonal to the three terms
    own_noise: np.ndarray  # (pattern, block): what a pattern's series gains from the noise that it was found in
    block_samples: int
    plain_chi2: float  # per degree of freedom of the block means, after the three terms
    chi2: float  # after the patterns too

    @classmethod
    def none(cls, n_channels: int, chi2: float = 0.0) -> "Patterns":
        return cls(np.zeros((0, n_channels)), np.zeros((0, 1)), 1, chi2, chi2)

    def unbiased(self, series: np.ndarray) -> np.ndarray:
        """`series` (pattern, sample) are the spectra applied to the samples that the blocks were made of."""
        block = np.minimum(np.arange(series.shape[1]) // self.block_samples, self.own_noise.shape[1] - 1)
        return series - self.own_noise.astype(series.dtype).take(block, axis=1)


def block_means(data: np.ndarray, length: int) -> np.ndarray:
    """(channel, block) of (channel, sample). Samples beyond the last whole block are left out."""
    n_blocks = data.shape[1] // length
    return data[:, : n_blocks * length].reshape(len(data), n_blocks, length) @ np.full(length, 1 / length, data.dtype)


def residual_of(means: np.ndarray, templates: SpectralShapes) -> np.ndarray:
    """Normalised `means` (used channel, block), less the three terms and each channel's mean."""
    basis = templates.basis.astype(means.dtype)
    residual = means - (means @ np.full(means.shape[1], 1 / means.shape[1], means.dtype))[:, None]
    residual -= basis @ (basis.T @ residual)
    return residual


def find_patterns(
    means: np.ndarray, length: int, templates: SpectralShapes, sigma: float, remeasure: Callable[[int], np.ndarray]
) -> Patterns:
    """Search normalised `means` (used channel, block) of `length` samples, whose white noise per sample is `sigma`.

    `remeasure` gives the means for another length. It is called only for data with a great many patterns.
    """
    if (merged := -(-means.shape[1] // _MOST_BLOCKS)) > 1:
        means, length = block_means(means, merged), length * merged
    found = _search(means, length, templates, sigma)
    if len(found.spectra) > _CROWDED_SHARE * means.shape[1] and length >= _FINER:
        return _search(remeasure(length // _FINER), length // _FINER, templates, sigma)
    return found


def patterns_in(
    data: np.ndarray, templates: SpectralShapes, sigma: float, good: np.ndarray
) -> tuple[Patterns, np.ndarray]:
    """The patterns in normalised `data` (channel, sample), and their unbiased series, which are 0 where not `good`."""
    if not (templates.used.any() and good.any()):
        return Patterns.none(len(data)), np.zeros((0, good.size))
    kept = data if templates.used.all() and good.all() else data[np.ix_(templates.used, good)]
    kept = kept if kept.dtype == np.float32 else kept.astype(float, copy=False)
    length = max(kept.shape[1] // _USUAL_BLOCKS, 1)
    found = find_patterns(block_means(kept, length), length, templates, sigma, lambda finer: block_means(kept, finer))
    series = np.zeros((len(found.spectra), good.size))
    series[:, good] = found.unbiased(found.spectra[:, templates.used].astype(kept.dtype) @ kept)
    return found, series


def sampled_chi2(
    data: np.ndarray, templates: SpectralShapes, sigma: float, good: np.ndarray, wrong_tsys: bool
) -> float:
    """`Patterns.plain_chi2` from a few blocks of `data`. With `wrong_tsys`, what follows the band's mean is allowed."""
    samples, n_channels = np.flatnonzero(good), int(templates.used.sum()) - len(templates.shapes)
    if samples.size < _SAMPLED_BLOCKS or n_channels < _LEAST_SPARE_CHANNELS:
        return 0.0
    parts = [part[:_SAMPLED_LENGTH] for part in np.array_split(samples, _SAMPLED_BLOCKS)]
    length = parts[-1].size
    blocks = (data[:, p[0] : p[0] + length] if p[-1] - p[0] < p.size else data[:, p[:length]] for p in parts)
    with np.errstate(invalid="ignore", over="ignore"):
        means = np.array([np.einsum("ct->c", block) for block in blocks], float).T[templates.used] / length
    residual = residual_of(means, templates)
    if wrong_tsys:
        course = means.mean(axis=0) - means.mean()
        residual -= np.outer(residual @ course, course / max(course @ course, 1e-60))
    return float(np.sum(residual**2) * length / (sigma**2 * n_channels * (_SAMPLED_BLOCKS - 1 - wrong_tsys)))


def _search(means: np.ndarray, length: int, templates: SpectralShapes, sigma: float) -> Patterns:
    n_channels, n_blocks = len(means) - len(templates.shapes), means.shape[1] - 1
    if n_channels < _LEAST_SPARE_CHANNELS or n_blocks < 3:
        return Patterns.none(templates.used.size)
    residual, white = residual_of(means, templates), sigma**2 / length
    tall = residual if len(residual) >= residual.shape[1] else residual.T
    gram = (tall.T @ tall).astype(float) / white
    plain_chi2 = float(np.trace(gram)) / (n_channels * n_blocks)
    least = (_ABOVE_NOISE * (np.sqrt(n_channels) + np.sqrt(n_blocks))) ** 2
    try:  # This succeeds only if no eigenvalue reaches the threshold, and is far quicker than finding them.
        np.linalg.cholesky(least * np.eye(len(gram)) - gram)
    except np.linalg.LinAlgError:
        power, vectors = np.linalg.eigh(gram)
    else:
        return Patterns.none(templates.used.size, plain_chi2)

    # Rounding makes false patterns beside a very strong one.
    above = int(np.sum(power > max(least, 1e-6 * power[-1])))
    count = min(above, _MOST_PATTERNS, n_channels // 2, n_blocks // 2)
    power, vectors = power[::-1][:count], vectors[:, ::-1][:, :count].astype(residual.dtype)
    found = (tall @ vectors if tall is residual else vectors).astype(float)
    found -= templates.basis @ (templates.basis.T @ found)
    found /= np.linalg.norm(found, axis=0)
    spectra = np.zeros((count, templates.used.size))
    spectra[:, templates.used] = found.T
    own_noise = (found.T.astype(residual.dtype) @ residual) * (n_channels / power)[:, None]
    chi2 = (np.trace(gram) - power.sum()) / ((n_channels - count) * (n_blocks - count))
    return Patterns(spectra, own_noise, length, plain_chi2, max(float(chi2), 0.0))
