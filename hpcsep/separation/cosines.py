"""Time series as sums of cosines, and their power in octaves of frequency.

The cosine transform mirrors a series at its ends, so drifts do not spill into high frequencies, and its coefficients
are real. The square of one is the power |DFT|²/N at its frequency.
"""

import numpy as np

from hpcsep.numerics.fft import padded_length


def to_cosines(series: np.ndarray) -> np.ndarray:
    """Return the cosine transform, float32 (series, coefficient), of `series` (series, sample) less their means.

    Long series are padded to a length that transforms fast. Coefficient k of n is at k / 2n cycles per sample.
    """
    from scipy.fft import dct

    n_samples = series.shape[1]
    padded = np.empty((len(series), padded_length(n_samples) if n_samples > 256 else n_samples), np.float32)
    np.subtract(series, series.mean(axis=1, keepdims=True), out=padded[:, :n_samples], casting="same_kind")
    padded[:, n_samples:] = padded[:, n_samples - 1 :: -1][:, : padded.shape[1] - n_samples]
    return dct(padded, norm="ortho", overwrite_x=True)


def from_cosines(coefficients: np.ndarray, n_samples: int) -> np.ndarray:
    """Undo `to_cosines`, but for the means, and return the first `n_samples` of each series."""
    from scipy.fft import idct

    return idct(coefficients, norm="ortho")[:, :n_samples]


def octaves(n_coefficients: int, least: int) -> list[slice]:
    """Divide the coefficients, but for the constant, into octaves from low frequencies to high.

    The first octave takes in all that lies below it, and has about `least` coefficients or more.
    """
    edges = [n_coefficients]
    while edges[0] // 2 >= least:
        edges.insert(0, edges[0] // 2)
    return [slice(start, stop) for start, stop in zip([1, *edges], edges, strict=False)]


def octave_power(coefficients: np.ndarray, bands: list[slice]) -> np.ndarray:
    """Return the cross-power (octave, series, series): the mean product of the coefficients in each of `bands`.

    The first octave is weighted by frequency, so that its slowest drift does not outweigh all the rest.
    """
    tilt = np.arange(bands[0].start, bands[0].stop, dtype=float)
    pieces = [coefficients[:, band].astype(float) for band in bands]
    pieces[0] *= tilt / np.sqrt(np.mean(tilt**2))
    return np.array([piece @ piece.T / piece.shape[1] for piece in pieces])
