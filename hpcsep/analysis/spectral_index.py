"""A power law across the bands, pixel by pixel."""

import numpy as np

from hpcsep.mapmaking import statistics
from hpcsep.mapmaking.visits import inverse

MIN_SIGNIFICANCE = 5.0


def without_empty_sky(maps: np.ndarray, weight: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """`maps`, which are (band, pixel), less the level and gradient of the sky between the sources.

    That sky is seldom quite empty. Every band is fitted on the same pixels with the same weights, so that what they
    lose has its spectrum. A level found in each band alone would bend the index of all that is faint.
    """
    typical = weight.sum(axis=0) / np.count_nonzero(weight, axis=0)
    sky = np.sum(maps * weight, axis=0) / weight.sum(axis=0)
    for _ in range(4):
        shares = statistics.empty_sky_weight(sky, typical)
        sky -= statistics.tilt(sky, shares, positions)
    return np.array(
        [each - statistics.tilt(each, shares * (seen > 0), positions) for each, seen in zip(maps, weight, strict=True)]
    )


def band_correlation(noise: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Estimate the correlation (band, band) of the bands' errors from one draw of their `noise` (band, pixel).

    The bands share their atmosphere, and much of their gain.
    """
    whitened = noise * np.sqrt(weight)
    seen = (weight > 0).astype(float)
    squares = whitened**2 @ seen.T
    correlation = whitened @ whitened.T * inverse(np.sqrt(squares * squares.T))
    np.fill_diagonal(correlation, 1)
    values, vectors = np.linalg.eigh(correlation)
    return (vectors * np.maximum(values, 1e-3)) @ vectors.T


def fit_index(
    maps: np.ndarray, weight: np.ndarray, frequency_ghz: np.ndarray, correlation: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit a power law, brightness ∝ frequency^index, to each pixel that is detected at 5σ.

    The fit ignores the correlation of the bands' noise, which would make it fragile. The errors allow for it.

    Parameters
    ----------
    maps, weight : ndarray (band, pixel)
        The brightness and its inverse variance, which is 0 where a band is missing.
    frequency_ghz : ndarray (band,)
    correlation : ndarray (band, band)
        The correlation of the bands' errors.

    Returns
    -------
    pixels, index, error : ndarray
        The numbers of the pixels that could be fitted, and the index of each with its standard error.
    """
    root = np.sqrt(weight)
    total_variance = np.sum(root * (correlation @ root), axis=0)
    bright = np.sum(weight * maps, axis=0) > MIN_SIGNIFICANCE * np.sqrt(total_variance)
    pixels = np.flatnonzero(bright & (np.count_nonzero(weight, axis=0) > 1))
    data, root = (maps[:, pixels] * root[:, pixels]).astype(float), root[:, pixels].astype(float)
    log_frequency = np.log(frequency_ghz / frequency_ghz.mean())[:, None]

    index = np.zeros(pixels.size)
    for _ in range(20):  # Gauss-Newton, with the amplitude solved exactly at each index
        shape = root * np.exp(index * log_frequency)
        norm = np.sum(shape**2, axis=0)
        lever = log_frequency - np.sum(shape**2 * log_frequency, axis=0) / norm
        slope = shape * lever * np.sum(shape * data, axis=0) / norm
        estimator = slope * inverse(np.sum(slope**2, axis=0))
        step = np.sum(estimator * data, axis=0)
        index += np.clip(step, -1, 1)
    error = np.sqrt(np.sum(estimator * (correlation @ estimator), axis=0))
    settled = np.abs(step) < 0.01 * error + 1e-6
    return pixels[settled], index[settled], error[settled]
