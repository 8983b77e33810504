"""Series as sums of cosines, in octaves.

The cosine transform mirrors a series at its ends, so drifts do not spill into high frequencies, and its coefficients
are real. The square of one is the power |DFT|²/N at its frequency.
"""

import numpy as np

from hpcsep.numerics.fft import padded_length


def to_cosines(series: np.ndarray) -> np.ndarray:
    """Float32 (series, coefficient) of (series, sample), less the means. Coefficient k of n is at k / 2n cycles."""
    from scipy.fft import dct

    n_samples = series.shape[1]
    padded = np.empty((len(series), padded_length(n_samples) if n_samples > 256 else n_samples), np.float32)
    np.subtract(series, series.mean(axis=1, keepdims=True), out=padded[:, :n_samples], casting="same_kind")
    padded[:, n_samples:] = padded[:, n_samples - 1 :: -1][:, : padded.shape[1] - n_samples]
    return dct(padded, norm="ortho", overwrite_x=True)


def from_cosines(coefficients: np.ndarray, n_samples: int) -> np.ndarray:
    """The inverse of `to_cosines`."""
    from scipy.fft import idct

    return idct(coefficients, norm="ortho")[:, :n_samples]


def octaves(n_coefficients: int, least: int) -> list[slice]:
    """Rising octaves without the constant. The first takes in all below it, and has about `least` or more."""
    edges = [n_coefficients]
    while edges[0] // 2 >= least:
        edges.insert(0, edges[0] // 2)
    return [slice(start, stop) for start, stop in zip([1, *edges], edges, strict=False)]


def octave_power(coefficients: np.ndarray, bands: list[slice]) -> np.ndarray:
    """(octave, series, series): the mean products. The first octave is tilted, lest its slowest drift outweigh all."""
    tilt = np.arange(bands[0].start, bands[0].stop, dtype=float)
    pieces = [coefficients[:, band].astype(float) for band in bands]
    pieces[0] *= tilt / np.sqrt(np.mean(tilt**2))
    return np.array([piece @ piece.T / piece.shape[1] for piece in pieces])
