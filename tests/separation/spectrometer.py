"""A small spectrometer that is not COMAP, and dense solves of its data that share no code with the product."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import toeplitz

SIGMA = 0.005


def power_law(n, power_at_1hz, slope, rate, rng):
    frequency = np.fft.rfftfreq(4 * n, 1 / rate)
    amplitude = np.append(0, np.sqrt(power_at_1hz * frequency[1:] ** slope))
    return np.fft.irfft(np.fft.rfft(rng.standard_normal(4 * n)) * amplitude)[:n]


@dataclass
class Feed:
    data: np.ndarray
    tsys: np.ndarray
    ghz: np.ndarray
    gain: np.ndarray
    continuum: np.ndarray
    slope: np.ndarray


def observe(
    seed, n=3000, channels=128, sidebands=4, rate=50.0, power=SIGMA**2, slope=-1.0, own=0.0, sky=None, spike=40
):
    """`sky` is the continuum in K, the same at every frequency."""
    rng = np.random.default_rng(seed)
    ghz = 26 + 2 * np.arange(sidebands)[:, None] + np.linspace(0, 2, channels, endpoint=False)
    tsys = 40 + 4 * np.sin(ghz * 1.7)
    for row in tsys:
        row[rng.choice(channels, max(channels // 24, 1), replace=False)] += spike * rng.uniform(0.5, 1.5)
    shared = power_law(n, (1 - own) * power, slope, rate, rng)
    gain = np.array([shared + power_law(n, own * power, slope, rate, rng) for _ in range(sidebands)])
    continuum = np.tile(np.zeros(n) if sky is None else sky, (sidebands, 1))
    data = gain[:, None] + continuum[:, None] / tsys[..., None] + SIGMA * rng.standard_normal((sidebands, channels, n))
    return Feed(data, tsys, ghz, gain, continuum, np.zeros_like(gain))


def covariance(prior, n, rate):
    """By direct summation of the power law, flat below a quarter of the scan's lowest frequency."""
    frequency = np.abs(np.fft.fftfreq(8 * n, 1 / rate))
    power = prior.power_at_1hz * np.maximum(frequency, rate / (4 * n)) ** prior.slope
    return toeplitz(np.cos(2 * np.pi * np.outer(np.arange(n), np.fft.fftfreq(8 * n))) @ power / (8 * n))


def dense_fit(feed, good, term_covariance):
    """The posterior mean of (term, sideband, sample) from every channel's data. A free term has a huge variance."""
    n_sidebands, _, n = feed.data.shape
    normal, right = np.zeros((3, n_sidebands, n, 3, n_sidebands, n)), np.zeros((3, n_sidebands, n))
    for band in range(n_sidebands):
        tsys, offset = feed.tsys[band], feed.ghz[band] - feed.ghz[band].mean()
        shapes = np.array([np.ones(tsys.size), 1 / tsys, offset / tsys])
        for t in np.flatnonzero(good):
            normal[:, band, t, :, band, t] = shapes @ shapes.T / SIGMA**2
            right[:, band, t] = shapes @ feed.data[band, :, t] / SIGMA**2
    size = right.size
    return np.linalg.solve(normal.reshape(size, size) + np.linalg.inv(term_covariance), right.ravel()).reshape(
        right.shape
    )
