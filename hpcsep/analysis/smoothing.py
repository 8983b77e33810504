"""Widening a map's Gaussian beam, over the observed pixels alone and on any grid."""

from collections.abc import Callable

import numpy as np

from hpcsep.analysis.pixel_geometry import PixelGeometry, gaussian_weights, unit_vectors
from hpcsep.mapmaking.grid import FlatGrid, Grid
from hpcsep.model.constants import FWHM_PER_SIGMA

_LEAST_SIGMA_PIXELS = 0.8  # A narrower Gaussian, sampled on the pixels, no longer has its own width.
_SERIES_TERMS = 8

Blur = Callable[[np.ndarray], np.ndarray]


class Smoother:
    """Convolves values at a grid's `pixels` with a Gaussian of `fwhm_arcmin`, which may be well under a pixel.

    Matching neighbouring bands takes such kernels. They are made as a fractional power of a blur K that the pixels do
    resolve: K^p is the binomial series in K − 1, which converges because K's transfer function lies between 0 and 1.
    """

    def __init__(self, grid: Grid, pixels: np.ndarray, fwhm_arcmin: float) -> None:
        self._sigma = fwhm_arcmin / FWHM_PER_SIGMA / grid.pixel_arcmin
        self._density: np.ndarray | float = 1.0  # of pixels on the sky, over that at the grid's centre
        if isinstance(grid, FlatGrid):
            step_sigma = max(self._sigma, _LEAST_SIGMA_PIXELS)
            self._blur = _flat_blur(grid, pixels, step_sigma)
            self._density = _stretch(grid, pixels // grid.shape[1])
        else:
            step_sigma, where = _LEAST_SIGMA_PIXELS, PixelGeometry(grid.header(), 0, pixels)
            vectors = unit_vectors(where.lon_deg, where.lat_deg)
            matrix = gaussian_weights(vectors, vectors, step_sigma * grid.pixel_arcmin) / (2 * np.pi * step_sigma**2)
            self._blur = matrix.dot
        self._power = (self._sigma / step_sigma) ** 2
        self._coverage = self._blur(np.ones(pixels.size, np.float32))

    def _step(self, values: np.ndarray) -> np.ndarray:
        return self._blur(values) / self._coverage

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the smoothed `values`, of which there is one for each of the pixels."""
        n_steps, fraction = divmod(self._power, 1)
        for _ in range(int(n_steps)):
            values = self._step(values)
        term = values
        for order in range(_SERIES_TERMS if fraction else 0):
            term = (self._step(term) - term) * ((fraction - order) / (order + 1))
            values = values + term
        return values.astype(np.float32)

    def variance(self, variance: np.ndarray) -> np.ndarray:
        """Return the variance of each pixel of a smoothed map, given the `variance` of its independent pixels before.

        The kernel's square is taken as the pixel's own share, plus the rest spread as the blur is.
        """
        transfer = np.exp(-0.5 * (self._sigma * np.pi * (np.arange(4096) + 0.5) / 4096) ** 2)
        own, total = transfer.mean() ** 4, np.mean(transfer**2) ** 2
        nearby = self._step(variance) if self._power <= 1 else self(variance)
        return (own * variance + (total - own) * nearby / self._coverage / self._density).astype(np.float32)


def _stretch(grid: FlatGrid, rows: np.ndarray) -> np.ndarray:
    """How many pixels of each row are as wide as one at the centre. CAR's narrow towards the poles."""
    if grid.projection != "car":
        return np.ones(rows.size)
    lat_deg = grid.center_deg[1] + (rows - grid.center_pixel[1]) * grid.steps_deg[1]
    return np.cos(np.radians(grid.center_deg[1])) / np.cos(np.radians(lat_deg)).clip(1e-2)


def _flat_blur(grid: FlatGrid, pixels: np.ndarray, sigma_pixels: float) -> Blur:
    from scipy.ndimage import gaussian_filter1d

    rows, columns = np.divmod(pixels, grid.shape[1])
    y, x = rows - rows.min(), columns - columns.min()
    stretch = np.exp(np.log(_stretch(grid, np.arange(rows.min(), rows.max() + 1))).round(2))

    def blur(values: np.ndarray) -> np.ndarray:
        image = np.zeros((stretch.size, x.max() + 1), np.float32)
        image[y, x] = values
        for each in np.unique(stretch):
            image[stretch == each] = gaussian_filter1d(image[stretch == each], sigma_pixels * each, mode="constant")
        return gaussian_filter1d(image, sigma_pixels, axis=0, mode="constant")[y, x]

    return blur
