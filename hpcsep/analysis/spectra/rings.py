"""The Fourier modes of a map, in rings of equal wavelength."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from hpcsep.analysis.spectra.beam import Beam
from hpcsep.model.constants import FWHM_PER_SIGMA

_MOST_RINGS = 48
_ALIASES = np.arange(-3, 4)[:, None]


def log_edges(n_steps: int, most_bins: int) -> np.ndarray:
    """Whole numbers from 0 to `n_steps` that part the steps 1, 2, ... into bins about even in their logarithm."""
    return np.unique(np.round(np.geomspace(1, n_steps + 1, most_bins + 1)).astype(int)) - 1


def ring_bins(edges_per_arcmin: np.ndarray, most_bins: int) -> np.ndarray:
    """Which of the rings' edges part them into bins about even in the logarithm of the wavelength."""
    steps = np.log(edges_per_arcmin / edges_per_arcmin[0])
    return np.unique(np.abs(steps[:, None] - np.linspace(0, steps[-1], most_bins + 1)).argmin(axis=0))


def beam_and_pixel(shape: tuple[int, int], beam_pixels: float) -> np.ndarray:
    """The power that is left of a white sky, aliases included, in the modes of a real FFT."""
    sigma = beam_pixels / FWHM_PER_SIGMA
    rows, columns = (
        np.sum(np.sinc(cycles + _ALIASES) ** 2 * np.exp(-((2 * np.pi * sigma * (cycles + _ALIASES)) ** 2)), axis=0)
        for cycles in (fft.fftfreq(shape[0]), fft.rfftfreq(shape[1]))
    )
    return np.outer(rows, columns)


@dataclass(frozen=True)
class Rings:
    """The Fourier modes of a padded map, sorted into rings of similar wavelength.

    One of each conjugate pair of modes below the Nyquist frequency is kept, and the mean is left out.
    """

    shape: tuple[int, int]  # of the padded map
    pixel_arcmin: float

    @classmethod
    def around(cls, shape: tuple[int, int], pixel_arcmin: float, beam_arcmin: float) -> "Rings":
        """Make the rings for a map of this shape, padded so that the beam does not wrap from one edge to the other."""
        margin = int(np.ceil(2 * beam_arcmin / pixel_arcmin)) + 2
        rows, columns = (fft.next_fast_len(side + margin, real=True) for side in shape)
        return cls((rows, columns), pixel_arcmin)

    @cached_property
    def _cycles(self) -> np.ndarray:
        along_y, along_x = fft.fftfreq(self.shape[0])[:, None], fft.rfftfreq(self.shape[1])
        return np.where((along_x > 0) | (along_y > 0), np.hypot(along_y, along_x), 0).ravel() / self.pixel_arcmin

    @cached_property
    def edges_per_arcmin(self) -> np.ndarray:
        """The edges of the rings, in cycles per arcmin."""
        side = max(self.shape)
        return (log_edges((side - 1) // 2, _MOST_RINGS) + 0.499) / side / self.pixel_arcmin

    @cached_property
    def _places(self) -> list[np.ndarray]:
        ring = np.digitize(self._cycles, self.edges_per_arcmin)
        return [np.flatnonzero(ring == index) for index in range(1, self.edges_per_arcmin.size)]

    @cached_property
    def _order(self) -> np.ndarray:
        return np.concatenate(self._places)

    @cached_property
    def slices(self) -> list[slice]:
        """For each ring, the slice that picks its modes out of the sorted ones."""
        stops = np.cumsum([each.size for each in self._places]).tolist()
        return [slice(start, stop) for start, stop in zip([0, *stops[:-1]], stops, strict=True)]

    @property
    def cycles_per_arcmin(self) -> np.ndarray:
        """The spatial frequency of each of the sorted modes."""
        return self._cycles[self._order]

    def white_power(self, beam: Beam) -> np.ndarray:
        """Return the power that the beam and the pixels leave of a white sky, in the modes of a real FFT."""
        if beam.profile is None:
            return beam.efficiency**2 * beam_and_pixel(self.shape, beam.fwhm_arcmin / self.pixel_arcmin)
        power, along_x = np.zeros((self.shape[0], self.shape[1] // 2 + 1)), fft.rfftfreq(self.shape[1]) + _ALIASES
        for y in (fft.fftfreq(self.shape[0]) + _ALIASES)[:, :, None]:
            for x in along_x:
                power += (np.sinc(y) * np.sinc(x) * beam.amplitude(np.hypot(y, x) / self.pixel_arcmin)) ** 2
        return power

    def transform(self, image: np.ndarray) -> np.ndarray:
        """Return the real FFT of an image, after padding it with zeros."""
        return fft.rfft2(image, self.shape)

    def select(self, transform: np.ndarray) -> np.ndarray:
        """Pick the sorted modes out of a result of `transform`."""
        return transform.ravel()[self._order]

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Sum values of the sorted modes over each ring."""
        return np.array([values[ring].sum() for ring in self.slices])

    def seen_through(self, power: np.ndarray, window_power: np.ndarray) -> np.ndarray:
        """Each mode's expected power once a field is multiplied by a window, on the scale of the field's own."""
        overlap = fft.irfft2(window_power, self.shape)
        return self.select(fft.rfft2(overlap / overlap[0, 0] * fft.irfft2(power, self.shape)).real)

    def patterns(self, mode_weight: np.ndarray) -> Iterator[np.ndarray]:
        """For each ring, the image of its weighted modes and their conjugates."""
        for places, ring in zip(self._places, self.slices, strict=True):
            plane = np.zeros((self.shape[0], self.shape[1] // 2 + 1))
            plane.ravel()[places] = mode_weight[ring]
            plane[1:, 0] += plane[:0:-1, 0]
            yield fft.irfft2(plane, self.shape, norm="forward")

    def covariance(self, mode_weight: np.ndarray, correlation: np.ndarray) -> np.ndarray:
        """Return the covariance (ring, ring) of the rings' weighted sums, for modes of unit variance.

        `correlation` gives the correlation of two modes by their separation in the Fourier plane.
        """
        overlap = fft.irfft2(correlation, self.shape).ravel()
        patterns = np.empty((len(self.slices), overlap.size), np.float32)
        for pattern, image in zip(patterns, self.patterns(mode_weight), strict=True):
            pattern[:] = image.ravel()
        return np.array([patterns @ (pattern * overlap).astype(np.float32) for pattern in patterns], float) / 2
