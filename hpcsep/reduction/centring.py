"""Moving each band along the fitted slope, from the mean frequency of its good channels to the one on its label."""

from dataclasses import dataclass

import numpy as np

from hpcsep.reduction.condensed import Bins
from hpcsep.separation.summary import Summary


@dataclass(frozen=True)
class Centring:
    """The shifts that move each band to its nominal frequency, and the frequencies and weights that result."""

    shift_ghz: np.ndarray  # (bin,): the factor on the slope's series
    frequency_ghz: np.ndarray  # (band,): the frequency of the sky that the band then holds; 0 if it has no channel
    weight: np.ndarray  # (band,): 1/K² per sample, with the slope's noise counted

    @classmethod
    def of(cls, summary: Summary, bins: Bins, n_bands: int, wanted_ghz: np.ndarray | None) -> "Centring":
        """Work out the shifts that move the bands to `wanted_ghz` (band,).

        With None, nothing is moved. Nor is a bin whose sideband has too few channels to give a slope.
        """
        weight = np.bincount(bins.band, bins.weight, n_bands).astype(float)
        share = bins.weight / weight[bins.band]
        mean_ghz = np.bincount(bins.band, share * bins.frequency_ghz, n_bands)
        if wanted_ghz is None:
            return cls(np.zeros(share.size), mean_ghz, weight)
        slope_variance = summary.noise_variance[bins.sideband, 2]
        shift_ghz = np.where(np.isfinite(slope_variance), (wanted_ghz - mean_ghz)[bins.band], 0)
        slope_variance = np.nan_to_num(slope_variance, posinf=0)
        # The slope is fitted to the bin's own channels too, so their noises are correlated.
        covariance = summary.blend_slope_covariance[bins.sideband] + bins.shapes_k[:, 2] * slope_variance
        added = share**2 * shift_ghz * (shift_ghz * slope_variance + 2 * covariance)
        weight = weight / (1 + weight * np.bincount(bins.band, added, n_bands))
        return cls(shift_ghz, mean_ghz + np.bincount(bins.band, share * shift_ghz, n_bands), weight)
