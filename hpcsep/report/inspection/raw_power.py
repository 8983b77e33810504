"""The uncalibrated power of a unit that cannot be reduced, in a form small enough to draw."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

_MOST_CHANNELS, _MOST_BLOCKS = 256, 1000


@dataclass(frozen=True)
class RawPower:
    """Means over blocks of channels and samples, in the file's own unit. NaN marks a block with nothing finite."""

    power: np.ndarray  # (sideband, block of channels, block of samples)
    seconds: float
    frequency_ghz: np.ndarray  # (sideband, channel)

    @classmethod
    def of(cls, sidebands: Iterable[np.ndarray], seconds: float, frequency_ghz: np.ndarray) -> "RawPower":
        """From each sideband's (channel, sample) power in a scan of this length."""
        means = []
        for power in sidebands:
            is_finite = np.isfinite(power)
            total, count = _block_sums(np.where(is_finite, power, 0)), _block_sums(is_finite)
            means.append(total / np.where(count > 0, count, np.nan))
        return cls(np.array(means), seconds, frequency_ghz)


def _block_sums(values: np.ndarray) -> np.ndarray:
    for axis, most in ((1, _MOST_BLOCKS), (0, _MOST_CHANNELS)):
        length = values.shape[axis]
        values = np.add.reduceat(values, np.arange(0, length, -(-length // most)), axis, float)
    return values
