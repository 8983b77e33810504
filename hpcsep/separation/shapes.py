"""The spectral shapes of gain, continuum and slope in one sideband, and the estimators that follow from them.

Normalised data are d = g + (dT + s·ν̄)/Tsys + n. With Z the projection that removes the two 1/Tsys shapes, the gain
information is z = 1ᵀZ1, and y = 1ᵀZd / z is the gain without a prior.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

MIN_CHANNELS = 3
# A Tsys that is flat to float32 rounding holds no information on the gain.
_FLAT_TSYS = 1e-11
# The share of z that noise in Tsys makes is also the share of the continuum that would be taken for gain.
_MOST_NOISE_SHARE = 0.02


@dataclass(frozen=True)
class SpectralShapes:
    """One sideband's three spectral shapes, the channel weights that measure them, and its gain information `z`.

    Every array is zero in the channels that are not used.
    """

    shapes: np.ndarray  # (3, channel): gain, continuum per K, slope per K/GHz
    estimators: np.ndarray  # (3, channel): y, and the continuum and slope if there were no gain
    z: float

    @classmethod
    def build(
        cls, tsys_k: np.ndarray, frequency_ghz: np.ndarray, used: np.ndarray, tsys_noise: float = 0.0
    ) -> "SpectralShapes":
        """Work out the shapes and their estimators from a sideband's Tsys.

        Parameters
        ----------
        tsys_k, frequency_ghz
            Each channel's system temperature and frequency. ν̄ is measured from the mean of all the frequencies, so
            masks do not move the continuum's reference.
        used
            True for each channel that is to be fitted.
        tsys_noise
            The fractional error of a channel's Tsys. Structure that this could make is no information on the gain.

        Returns
        -------
        SpectralShapes
            Without gain information, `z` and the estimator of y are 0. With too few channels, all of it is 0.
        """
        shapes, estimators = np.zeros((2, 3, used.size))
        if used.sum() < min(MIN_CHANNELS, used.size):
            return cls(shapes, estimators, 0.0)
        shapes[0, used] = 1
        shapes[1, used] = 1 / tsys_k[used]
        shapes[2] = shapes[1] * (frequency_ghz - frequency_ghz.mean())
        estimators[1:] = np.linalg.pinv(shapes[1:] @ shapes[1:].T, hermitian=True) @ shapes[1:]
        unique_to_gain = shapes[0] - (estimators[1:] @ shapes[0]) @ shapes[1:]
        z = float(unique_to_gain @ unique_to_gain)
        if z < max(_FLAT_TSYS, tsys_noise**2 / _MOST_NOISE_SHARE) * used.sum():
            return cls(shapes, estimators, 0.0)
        estimators[0] = unique_to_gain / z
        return cls(shapes, estimators, z)

    @cached_property
    def basis(self) -> np.ndarray:
        """Orthonormal spectra that span the three shapes, as (used channel, 3)."""
        return np.ascontiguousarray(np.linalg.qr(self.shapes[:, self.used].T)[0])

    @cached_property
    def used(self) -> np.ndarray:
        """Whether each channel is in use."""
        return self.shapes[0] > 0

    @property
    def gain_as_sky(self) -> np.ndarray:
        """The continuum (K) and slope (K/GHz) that a gain of 1 passes for."""
        return self.estimators[1:] @ self.shapes[0]

    @property
    def unique_to_gain(self) -> np.ndarray:
        """Z1: the part of a gain change that no continuum can imitate."""
        return self.estimators[0] * self.z

    @property
    def cosines(self) -> np.ndarray:
        """The cosines (3, 3) of the angles between the three shapes, which say how alike they are."""
        unit = self.shapes / np.linalg.norm(self.shapes, axis=1, keepdims=True)
        return unit @ unit.T
