"""Random numbers that depend on what they are for, never on who draws them or in which order."""

import zlib

import numpy as np
from scipy import fft

REFERENCE_RATE_HZ = 50.0


def generator(seed: int, purpose: str, *indices: int) -> np.random.Generator:
    """Return a random generator of its own for each seed, `purpose` and set of indices, such as a feed."""
    key = (zlib.crc32(purpose.encode()), *indices)
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))


def red_noise(
    rng: np.random.Generator,
    n_samples: int,
    sample_rate: float,
    power_at_1hz: float,
    slope: float,
    flat_below_hz: float = 0.0,
) -> np.ndarray:
    """Draw a series of zero mean with the power spectrum |DFT|²/N = power_at_1hz × f^slope.

    `sample_rate` is in Hz. The spectrum is flat below `flat_below_hz`. The series is cut from a longer one, so that its
    end does not join its start.
    """
    if not power_at_1hz:
        return np.zeros(n_samples)
    length = fft.next_fast_len(3 * n_samples, real=True)
    frequency_hz = np.maximum(fft.rfftfreq(length, 1 / sample_rate)[1:], flat_below_hz)
    modes = rng.standard_normal((frequency_hz.size, 2)) @ [1, 1j]
    modes *= np.sqrt(length / 2 * power_at_1hz * frequency_hz**slope)
    series = fft.irfft(np.append(0, modes), length)[:n_samples]
    return series - series.mean()


def wander(rng: np.random.Generator, n_samples: int, sample_rate: float, seconds: float, slope: float) -> np.ndarray:
    """Draw red noise of unit rms, whose spectrum is flat for periods over `seconds`."""
    series = red_noise(rng, n_samples, sample_rate, 1.0, slope, 1 / seconds)
    return series / series.std()
