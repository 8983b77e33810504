"""The spectral patterns that come and go in what the three-term fit leaves of one sideband.

They are the singular vectors of the residual's block means that stand above white noise. A pattern may be shaped gain,
a line, or continuum seen through a wrong Tsys; `hpcsep.separation.pattern_fit` tells which.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hpcsep.separation.shapes import SpectralShapes

_MOST_BLOCKS = 128
_MOST_PATTERNS = 48
_ABOVE_NOISE = 1.1  # times the largest singular value of white noise
_LEAST_SPARE_CHANNELS = 4
# Blocks can show no more patterns than there are of them, so they are cut finer once this share of them is taken,
# or this many are found: more are then likely to lie just under the noise.
_CROWDED_SHARE = 0.25
_MANY = 8
_FINER = 4
_NOISE_SAMPLES = 2048
_MEDIAN_SQUARED_STEP = 0.91  # of white noise with a variance of 1
_LEAST_NOISE_SHARE = 0.25
_USUAL_BLOCKS = 64
_SAMPLED_BLOCKS, _SAMPLED_LENGTH = 8, 128


@dataclass(frozen=True)
class Patterns:
    """The patterns found in one sideband, and how well its data are fitted without and with them."""

    spectra: np.ndarray  # (pattern, channel): orthonormal, and orthogonal to the three terms
    own_noise: np.ndarray  # (pattern, block): what a pattern's series gains from the noise that it was found in
    block_samples: int
    plain_chi2: float  # per degree of freedom of the block means, after the three terms
    chi2: float  # after the patterns too

    @classmethod
    def none(cls, n_channels: int, chi2: float = 0.0) -> "Patterns":
        """Return the result for a sideband without patterns."""
        return cls(np.zeros((0, n_channels)), np.zeros((0, 1)), 1, chi2, chi2)

    def with_true_noise(self, series: np.ndarray, sigma: float, templates: SpectralShapes) -> tuple["Patterns", float]:
        """Correct the white noise `sigma` for the patterns, whose changes from sample to sample were counted in it.

        `series` has the shape (pattern, sample). Returns these patterns with their figures rescaled, and the new σ.
        """
        if not len(series):
            return self, sigma
        n_channels = templates.used.sum() - len(templates.shapes)
        steps = np.diff(series[:, :_NOISE_SAMPLES]) ** 2
        middle = np.sort(steps)[:, steps.shape[1] // 2] / _MEDIAN_SQUARED_STEP
        variance = (n_channels * sigma**2 - middle.sum()) / (n_channels - len(series))
        factor = float(np.clip(variance / sigma**2, _LEAST_NOISE_SHARE, 1))
        rescaled = replace(self, own_noise=self.own_noise * factor, chi2=self.chi2 / factor)
        return replace(rescaled, plain_chi2=self.plain_chi2 / factor), sigma * factor**0.5

    def unbiased(self, series: np.ndarray) -> np.ndarray:
        """Return `series` (pattern, sample) less the noise that they gain because the patterns were fitted to it.

        `series` must be the spectra applied to the same samples that the blocks were made of.
        """
        block = np.minimum(np.arange(series.shape[1]) // self.block_samples, self.own_noise.shape[1] - 1)
        return series - self.own_noise.astype(series.dtype).take(block, axis=1)


def block_means(data: np.ndarray, length: int) -> np.ndarray:
    """Average `data` (channel, sample) in blocks of `length` samples. Those after the last whole block are unused."""
    n_blocks = data.shape[1] // length
    return data[:, : n_blocks * length].reshape(len(data), n_blocks, length) @ np.full(length, 1 / length, data.dtype)


def residual_of(means: np.ndarray, templates: SpectralShapes) -> np.ndarray:
    """Return normalised `means` (used channel, block) less the three terms and each channel's mean."""
    basis = templates.basis.astype(means.dtype)
    residual = means - (means @ np.full(means.shape[1], 1 / means.shape[1], means.dtype))[:, None]
    residual -= basis @ (basis.T @ residual)
    return residual


def find_patterns(
    means: np.ndarray, length: int, templates: SpectralShapes, sigma: float, remeasure: Callable[[int], np.ndarray]
) -> Patterns:
    """Search one sideband's block means for spectral patterns that stand above white noise.

    Parameters
    ----------
    means
        The normalised data averaged in blocks, as (used channel, block).
    length
        The number of samples in a block.
    templates
        The shapes of gain, continuum and slope, which are fitted out first.
    sigma
        The fractional white noise per channel and sample.
    remeasure
        Gives the means for another block length. It is called only for data with many patterns.

    Returns
    -------
    Patterns
        The patterns, strongest first. There may be none.
    """
    if (merged := -(-means.shape[1] // _MOST_BLOCKS)) > 1:
        means, length = block_means(means, merged), length * merged
    found = _search(means, length, templates, sigma)
    if len(found.spectra) > min(_CROWDED_SHARE * means.shape[1], _MANY) and length >= _FINER:
        return _search(remeasure(length // _FINER), length // _FINER, templates, sigma, by_ripples=True)
    return found


def patterns_in(
    data: np.ndarray, templates: SpectralShapes, sigma: float, good: np.ndarray
) -> tuple[Patterns, np.ndarray, float]:
    """Find the patterns in normalised `data` (channel, sample), using the `good` samples.

    Returns the patterns, their unbiased series (pattern, sample), and the white noise without them.
    """
    if not (templates.used.any() and good.any()):
        return Patterns.none(len(data)), np.zeros((0, good.size)), sigma
    kept = data if templates.used.all() and good.all() else data[np.ix_(templates.used, good)]
    kept = kept if kept.dtype == np.float32 else kept.astype(float, copy=False)
    length = max(kept.shape[1] // _USUAL_BLOCKS, 1)
    found = find_patterns(block_means(kept, length), length, templates, sigma, lambda finer: block_means(kept, finer))
    series = np.zeros((len(found.spectra), good.size))
    seen = found.spectra[:, templates.used].astype(kept.dtype) @ kept
    found, sigma = found.with_true_noise(seen, sigma, templates)
    series[:, good] = found.unbiased(seen)
    return found, series, sigma


def without_patterns(
    data: np.ndarray, templates: SpectralShapes, sigma: float, good: np.ndarray, wrong_tsys: bool
) -> tuple[Patterns, np.ndarray, float]:
    """Return what `patterns_in` does, but seek no pattern, as in the paper. Chi-square still tells of any."""
    return Patterns.none(len(data), _sampled_chi2(data, templates, sigma, good, wrong_tsys)), np.zeros((0, 0)), sigma


def _sampled_chi2(
    data: np.ndarray, templates: SpectralShapes, sigma: float, good: np.ndarray, wrong_tsys: bool
) -> float:
    """Estimate `Patterns.plain_chi2` from a few blocks. With `wrong_tsys`, what follows the band's mean is allowed."""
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


def _search(
    means: np.ndarray, length: int, templates: SpectralShapes, sigma: float, by_ripples: bool = False
) -> Patterns:
    """Search the block means once. `by_ripples` confines that to the cosines across the band that exceed the noise."""
    n_channels, n_blocks = len(means) - len(templates.shapes), means.shape[1] - 1
    if n_channels < _LEAST_SPARE_CHANNELS or n_blocks < 3:
        return Patterns.none(templates.used.size)
    residual, white = residual_of(means, templates), sigma**2 / length
    total = float(np.vdot(residual, residual)) / white
    if by_ripples:
        from scipy.fft import dct, idct

        ripples = dct(residual, axis=0, norm="ortho")
        excess = np.convolve(np.sum(ripples**2, axis=1) / (white * n_blocks) - 1, [0.25, 0.5, 0.25], "same")
        active = excess > 2 * np.sqrt(1 / n_blocks)
        active[: 2 * len(templates.shapes)] = True  # the three terms have taken some of these ripples' noise
        n_searched = min(int(active.sum()), n_channels)
        power, vectors = _above_noise(ripples[active], white, n_searched)
        found = np.zeros((len(residual), power.size))
        found[active] = vectors
        found = idct(found, axis=0, norm="ortho")
    else:
        n_searched, (power, found) = n_channels, _above_noise(residual, white, n_channels)

    count = min(power.size, _MOST_PATTERNS, n_channels // 2, n_blocks // 2)
    if not count:
        return Patterns.none(templates.used.size, total / (n_channels * n_blocks))
    power, found = power[:count], found[:, :count]
    found = np.linalg.qr(found - templates.basis @ (templates.basis.T @ found))[0]
    spectra = np.zeros((count, templates.used.size))
    spectra[:, templates.used] = found.T
    own_noise = (found.T.astype(residual.dtype) @ residual) * (n_searched / power)[:, None]
    chi2 = (total - power.sum()) / (n_channels * n_blocks - count * (n_searched + n_blocks - count))
    return Patterns(spectra, own_noise, length, total / (n_channels * n_blocks), max(float(chi2), 0.0))


def _above_noise(residual: np.ndarray, white: float, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The squared singular values, over `white`, that noise in `n_rows` rows cannot explain, and their left vectors."""
    tall = residual if len(residual) >= residual.shape[1] else residual.T
    gram = (tall.T @ tall).astype(float) / white
    least = (_ABOVE_NOISE * (np.sqrt(n_rows) + np.sqrt(residual.shape[1] - 1))) ** 2
    # This succeeds only if no eigenvalue reaches the threshold, and is far quicker than finding them.
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(least * np.eye(len(gram)) - gram)
        return np.zeros(0), np.zeros((len(residual), 0))
    power, vectors = np.linalg.eigh(gram)
    above = np.flatnonzero(power > max(least, 1e-6 * power[-1]))[::-1]  # rounding makes false ones beside a strong one
    vectors = vectors[:, above].astype(residual.dtype)
    return power[above], (tall @ vectors if tall is residual else vectors).astype(float)
