"""The linear filter that the paper compares with: a straight line across the band, fitted to each sample."""

import numpy as np

SPIKE_EXCESS_K = 5.0
_SPIKE_WINDOW_GHZ = 0.3


def line_shapes(frequency_ghz: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return a constant and a tilt per GHz, as (2, channel), with zeros in the channels that are not used."""
    return np.stack([np.ones(used.size), frequency_ghz - frequency_ghz.mean()]) * used


def line_estimators(frequency_ghz: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return the weights (2, channel) that give the least-squares amplitudes of `line_shapes` from a spectrum."""
    return np.linalg.pinv(line_shapes(frequency_ghz, used).T) * used


def find_spikes(tsys_k: np.ndarray, frequency_ghz: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Mark the used channels whose Tsys stands more than 5 K above its running median."""
    from scipy.ndimage import median_filter

    window = round(_SPIKE_WINDOW_GHZ / np.abs(np.diff(frequency_ghz)).mean())
    spikes = np.zeros(used.size, bool)
    spikes[used] = tsys_k[used] - median_filter(tsys_k[used], max(window, 5) | 1, mode="reflect") > SPIKE_EXCESS_K
    return spikes
