"""Real FFTs along the last axis, on FFTW plans that are made once and reused."""

import threading
import time
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyfftw

# Few lengths per octave keep the plans few; small prime factors keep them fast.
_LADDER = (8, 9, 10, 12, 14, 15, 16)


@dataclass
class Planning:
    """What this process has spent on making plans."""

    plans: int = 0
    seconds: float = 0.0


planning = Planning()


def padded_length(n_samples: int) -> int:
    """Return the shortest fast FFT length that holds `n_samples`. It is at least 16, and else at most 20% longer."""
    octave = 2 ** max(int(n_samples - 1).bit_length() - 4, 1)
    return next(step * octave for step in _LADDER if step * octave >= n_samples)


class RealTransform:
    """Forward and inverse transforms of one length. Inputs are left alone, and every result is a new array."""

    def __init__(self, length: int, dtype: type[np.floating]) -> None:
        started = time.perf_counter()
        self.length = length
        self._series = pyfftw.empty_aligned(length, dtype)
        self._modes = pyfftw.empty_aligned(length // 2 + 1, np.result_type(dtype, np.complex64))
        # Estimated plans take no time to make, and round alike on every rank.
        flags = ("FFTW_ESTIMATE", "FFTW_DESTROY_INPUT")
        self._forward = pyfftw.FFTW(self._series, self._modes, flags=flags)
        self._inverse = pyfftw.FFTW(self._modes, self._series, direction="FFTW_BACKWARD", flags=flags)
        planning.plans += 1
        planning.seconds += time.perf_counter() - started

    def forward(self, series: np.ndarray) -> np.ndarray:
        """Return the Fourier modes of `series` (..., sample), which is padded with zeros to the plan's length."""
        modes = np.empty((*series.shape[:-1], self._modes.size), self._modes.dtype)
        for row in np.ndindex(series.shape[:-1]):
            self._load(series[row])
            modes[row] = self._modes
        return modes

    def inverse(self, modes: np.ndarray, n_samples: int | None = None) -> np.ndarray:
        """Return the first `n_samples` of the series that has these `modes` (..., mode), or all of it."""
        series = np.empty((*modes.shape[:-1], self.length if n_samples is None else n_samples), self._series.dtype)
        for row in np.ndindex(modes.shape[:-1]):
            self._modes[:] = modes[row]
            self._unload(series[row])
        return series

    def convolve(self, series: np.ndarray, response: np.ndarray) -> np.ndarray:
        """Filter each row of `series` (row, sample), padded with zeros, by a `response` from `as_response`.

        The result has the shape and type of `series`.
        """
        filtered = np.empty_like(series)
        for source, target in zip(series, filtered, strict=True):
            self._load(source)
            self._modes.view(self._series.dtype)[:] *= response
            self._inverse.execute()
            target[:] = self._series[: target.size]
        return filtered

    def as_response(self, factors: np.ndarray) -> np.ndarray:
        """Put a filter's real `factors`, one for each mode, into the form that `convolve` takes."""
        response = np.empty((factors.size, 2), self._series.dtype)
        response[:, 0] = response[:, 1] = factors / self.length
        return response.ravel()

    def _load(self, series: np.ndarray) -> None:
        self._series[: series.size] = series
        self._series[series.size :] = 0
        self._forward.execute()

    def _unload(self, out: np.ndarray) -> None:
        self._inverse.execute()
        np.multiply(self._series[: out.size], 1 / self.length, out=out)


@lru_cache(maxsize=48)
def _plan(length: int, dtype: np.dtype, _thread: int) -> RealTransform:
    return RealTransform(length, dtype.type)


def transform(min_length: int, dtype: type[np.floating] = np.float64) -> RealTransform:
    """Return a transform of at least `min_length` samples. Each thread has its own, and they are cached."""
    return _plan(padded_length(min_length), np.dtype(dtype), threading.get_ident())
