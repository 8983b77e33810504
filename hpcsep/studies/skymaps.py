"""The pipeline's FITS maps, held against the sky that was simulated."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpcsep.io.map_reader import read_map
from hpcsep.simulation.truth import Truth

_DEEP_SHARE = 0.25  # of the median weight
_SHOWN_SHARE = 0.97


@dataclass(frozen=True)
class ComparedMap:
    """A map with the true sky on the same pixels. Arrays are (plane, y, x) or (y, x), and 0 where unobserved."""

    kelvin: np.ndarray
    truth_k: np.ndarray
    weight: np.ndarray
    pixel_arcmin: float

    @classmethod
    def read(cls, path: Path, truth: Truth) -> "ComparedMap":
        """Read a map in K on a flat grid, and put the simulated sky on its pixels."""
        found = read_map(path)
        kelvin, weight = (np.nan_to_num(np.asarray(layer, float)) for layer in (found.map, found.weight))
        return cls(kelvin, truth.on_map(path) * (weight > 0), weight, 60 * found.header["CDELT2"])

    def averaged(self) -> "ComparedMap":
        """The weighted mean over the planes."""
        weight = self.weight.sum(axis=0)
        share = self.weight / np.where(weight > 0, weight, 1)
        return ComparedMap(np.sum(self.kelvin * share, 0), np.sum(self.truth_k * share, 0), weight, self.pixel_arcmin)

    def levelled(self) -> "ComparedMap":
        """A (y, x) map with the truth's offset and gradient, which scans cannot tell from the atmosphere's."""
        design = np.stack([np.ones(self.weight.shape), *np.indices(self.weight.shape)], axis=-1)
        seen = self.weight > 0
        root = np.sqrt(self.weight[seen])
        plane = np.linalg.lstsq(design[seen] * root[:, None], self.error_k[seen] * root, rcond=None)[0]
        return replace(self, kelvin=(self.kelvin - design @ plane) * seen)

    @property
    def error_k(self) -> np.ndarray:
        """The map less the true sky."""
        return self.kelvin - self.truth_k

    @property
    def rms_error_k(self) -> float:
        """The rms of the error, weighted by the map's weights."""
        return float(np.sqrt(np.average(self.error_k**2, weights=self.weight)))

    @property
    def deep(self) -> np.ndarray:
        """Where the map is not at its ragged edge."""
        return self.weight > _DEEP_SHARE * np.median(self.weight[self.weight > 0])

    def plane(self, index: int) -> "ComparedMap":
        """Return one frequency plane as a (y, x) map."""
        return ComparedMap(self.kelvin[index], self.truth_k[index], self.weight[index], self.pixel_arcmin)

    def error_power(self, scales_arcmin: np.ndarray, half_width_arcmin: float) -> np.ndarray:
        """Return the power in K² of a (y, x) map's error, within a factor of 1.25 of each of these wavelengths.

        It is measured in a tapered square about the map's centre.
        """
        half = round(half_width_arcmin / self.pixel_arcmin)
        rows, columns = (slice(length // 2 - half, length // 2 + half) for length in self.kelvin.shape)
        taper = np.sin(np.pi * (np.arange(2 * half) + 0.5) / (2 * half))
        window = np.outer(taper, taper) * (self.weight[rows, columns] > 0)
        patch = self.error_k[rows, columns] - np.average(self.error_k[rows, columns], weights=window)
        power = np.abs(np.fft.fft2(patch * window)) ** 2 / np.sum(window**2)
        axis = np.fft.fftfreq(2 * half, self.pixel_arcmin)
        cycles = np.hypot(axis[:, None], axis) * scales_arcmin[:, None, None]
        return np.array([power[(each > 1 / 1.25) & (each < 1.25)].mean() for each in cycles])

    def shown(self, image: np.ndarray) -> np.ndarray:
        """The largest square of a (y, x) image about its centre that is nearly all deep; NaN where unobserved."""
        deep, (n_y, n_x) = self.deep, image.shape
        squares = (
            np.s_[n_y // 2 - half : (n_y + 1) // 2 + half, n_x // 2 - half : (n_x + 1) // 2 + half]
            for half in range(min(n_y, n_x) // 2, 0, -1)
        )
        square = next((each for each in squares if deep[each].mean() > _SHOWN_SHARE), np.s_[:, :])
        return np.where(self.weight > 0, image, np.nan)[square]
