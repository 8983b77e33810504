"""The pipeline's FITS maps, held against the sky that was simulated."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpcsep.simulation.truth import Truth

_DEEP_SHARE = 0.25  # of the median weight


@dataclass(frozen=True)
class ComparedMap:
    """Arrays are (plane, y, x) or (y, x), and 0 where unobserved."""

    kelvin: np.ndarray
    truth_k: np.ndarray
    weight: np.ndarray
    pixel_arcmin: float

    @classmethod
    def read(cls, path: Path, truth: Truth) -> "ComparedMap":
        from astropy.io import fits
        from astropy.wcs import WCS

        with fits.open(path) as hdus:
            kelvin, weight = (np.nan_to_num(np.asarray(hdus[name].data, float)) for name in ("MAP", "WEIGHT"))
            pixel_arcmin = WCS(hdus["MAP"].header).celestial.proj_plane_pixel_scales()[1].to_value("arcmin")
        return cls(kelvin, truth.on_map(path) * (weight > 0), weight, float(pixel_arcmin))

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
        return self.kelvin - self.truth_k

    @property
    def rms_error_k(self) -> float:
        return float(np.sqrt(np.average(self.error_k**2, weights=self.weight)))

    @property
    def deep(self) -> np.ndarray:
        """Where the map is not at its ragged edge."""
        return self.weight > _DEEP_SHARE * np.median(self.weight[self.weight > 0])

    def shown(self, image: np.ndarray) -> np.ndarray:
        """A (y, x) image, blank outside the deep part and cut to it symmetrically."""
        rows, columns = (np.flatnonzero(self.deep.any(axis=axis)) for axis in (1, 0))
        top, left = min(rows[0], len(image) - 1 - rows[-1]), min(columns[0], image.shape[1] - 1 - columns[-1])
        return np.where(self.deep, image, np.nan)[top : len(image) - top, left : image.shape[1] - left]
