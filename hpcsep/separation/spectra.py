"""Cross-spectra in logarithmic bins: all that the prior fit and self-calibration need of a scan."""

from dataclasses import dataclass

import numpy as np

from hpcsep.numerics import fft
from hpcsep.separation.summary import Summary

BIN_EDGES_HZ = 2.0 ** np.arange(-10, 6.01, 1 / 3)
BIN_CENTRES_HZ = np.sqrt(BIN_EDGES_HZ[1:] * BIN_EDGES_HZ[:-1])
_TAPER_SHARE = 0.05
_MIN_SAMPLES = 16


def scan_bins_hz(n_samples: int, sample_rate_hz: float) -> np.ndarray:
    """Return bin edges that run from a scan's lowest frequency to its highest, about three to the octave."""
    return np.geomspace(0.75 * sample_rate_hz / n_samples, 0.501 * sample_rate_hz, 3 * n_samples.bit_length())


def binned_spectra(
    series: np.ndarray, segments: list[slice], sample_rate_hz: float, edges_hz: np.ndarray = BIN_EDGES_HZ
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Measure the cross-spectra of some time series in bins of frequency.

    Parameters
    ----------
    series
        The data, as (series, sample).
    segments
        The unbroken runs of samples, which are tapered and transformed apart. Those under 16 samples are skipped.
    sample_rate_hz, edges_hz
        The sample rate, and the edges of the bins.

    Returns
    -------
    frequency_hz, n_modes
        Each bin's mean frequency and number of independent Fourier modes. Both are 0 for an empty bin.
    power
        Re(DFT × DFT*) / N of each pair of series, as (bin, series, series).
    """
    n_bins = len(edges_hz) - 1
    frequency_sum, n_modes, power = np.zeros(n_bins), np.zeros(n_bins), np.zeros((n_bins, len(series), len(series)))
    for segment in segments:
        piece = series[:, segment]
        n_samples = piece.shape[1]
        if n_samples < _MIN_SAMPLES:
            continue
        taper, ramp = np.ones(n_samples), max(int(_TAPER_SHARE * n_samples), 1)
        taper[:ramp] = taper[: -ramp - 1 : -1] = np.sin(0.5 * np.pi * (np.arange(ramp) + 0.5) / ramp) ** 2
        transform = fft.transform(n_samples)
        modes = transform.forward((piece - piece.mean(axis=1, keepdims=True)) * taper).view(float)
        frequency_hz = np.fft.rfftfreq(transform.length, 1 / sample_rate_hz)
        edges, energy = np.searchsorted(frequency_hz, edges_hz), taper @ taper
        for index in np.flatnonzero(np.diff(edges)):
            start, stop = edges[index : index + 2]
            power[index] += modes[:, 2 * start : 2 * stop] @ modes[:, 2 * start : 2 * stop].T / transform.length
        independent = np.diff(edges) * energy / transform.length
        n_modes += independent
        frequency_sum += independent * (edges[:-1] + edges[1:] - 1) / 2 * frequency_hz[1]
    divisor = np.where(n_modes > 0, n_modes, 1)
    return frequency_sum / divisor, n_modes, power / divisor[:, None, None]


@dataclass(frozen=True)
class GainSpectra:
    """The cross-spectra of one unit's y (gain without a prior) and x (gain plus continuum), in that order."""

    frequency_hz: np.ndarray  # (bin,)
    n_modes: np.ndarray  # (bin,)
    power: np.ndarray  # (bin, 2 × sideband, 2 × sideband)
    noise_variance: np.ndarray  # (2, sideband), inf for a sideband without gain information
    z: np.ndarray  # (sideband,)
    sample_rate_hz: float

    @classmethod
    def measure(cls, summary: Summary, segments: list[slice] | None = None) -> "GainSpectra":
        """Measure the cross-spectra of a summary over its unbroken `segments`, or by default over the whole scan."""
        rate_hz = summary.sample_rate_hz
        edges_hz = scan_bins_hz(summary.good.shape[1], rate_hz)
        series = np.concatenate([summary.plain_gain, summary.blend])
        frequency_hz, n_modes, power = binned_spectra(series, segments or [slice(None)], rate_hz, edges_hz)
        filled = n_modes > 0
        # A sideband that is mostly filled-in gaps would repeat the same few samples.
        trusted = summary.informative & (summary.good.mean(axis=1) > 0.3)
        variance = np.where(trusted, [summary.noise_variance[:, 0], summary.blend_variance], np.inf)
        share = summary.good[trusted].mean() if trusted.any() else 1.0
        return cls(frequency_hz[filled], n_modes[filled] * share, power[filled], variance, summary.z, rate_hz)

    @property
    def live(self) -> np.ndarray:
        """Whether each sideband has gain information and enough unflagged samples to be fitted."""
        return np.isfinite(self.noise_variance[0])

    def gain_without_leak(self, leak: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cross-spectra (bin, sideband, sideband) and white variance of (y − leak × x) / (1 − leak)."""
        combine = np.hstack([np.eye(leak.size), -np.diag(leak)]) / (1 - leak[:, None])
        y_variance, x_variance = self.noise_variance
        return combine @ self.power @ combine.T, variance_without_leak(y_variance, x_variance, leak)


def variance_without_leak(y_variance: np.ndarray, x_variance: np.ndarray, leak: np.ndarray) -> np.ndarray:
    """Return the white variance of (y − leak × x) / (1 − leak), the gain once the leak is taken out."""
    return (y_variance + leak**2 * np.where(np.isfinite(x_variance), x_variance, 0)) / (1 - leak) ** 2
