"""The first pass over the big array: each channel's mean and noise in short blocks of time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcsep.numerics.jit import kernel
from hpcsep.numerics.series import cheapest_cover, mirror_sources

_CENTRAL_SHARE = 0.2


@kernel
def _block_moments(power: np.ndarray, length: int, means: np.ndarray, variances: np.ndarray) -> None:
    n_blocks, n_samples = means.shape[1], power.shape[1]
    for channel in range(len(power)):
        for block in range(n_blocks):
            start = block * length
            # Each sample is paired with the next, so that no step falls between two blocks.
            stop = n_samples - 1 if block == n_blocks - 1 else start + length
            here, following = power[channel, start:stop], power[channel, start + 1 : stop + 1]
            origin = here[0]
            total = squares = powerless = np.float32(0)
            for t in range(stop - start):
                step = following[t] - here[t]
                total += here[t] - origin
                squares += step * step
                powerless += np.float32(following[t] <= 0)
            means[channel, block] = np.nan if powerless or origin <= 0 else origin + np.float64(total) / (stop - start)
            variances[channel, block] = squares / np.float32(2 * (stop - start))


@dataclass(frozen=True)
class Blocks:
    """Each channel's mean power and white-noise variance in consecutive blocks of `length` samples.

    Both arrays are (channel, block). The mean is not finite where a block has a sample that is not finite and positive.
    """

    means: np.ndarray
    variances: np.ndarray  # white noise per sample, from the steps between neighbours
    length: int

    @classmethod
    def measure(cls, power: np.ndarray, length: int = 0) -> "Blocks":
        """Measure `power` (channel, sample) in blocks of `length` samples, which by default grows with the scan."""
        length = length or (128 if power.shape[1] > 3072 else 64 if power.shape[1] > 1024 else 16)
        means, variances = np.empty((2, len(power), max((power.shape[1] - 1) // length, 1)), np.float32)
        _block_moments(power, length, means, variances)
        return cls(means, variances, length)

    @cached_property
    def sound(self) -> np.ndarray:
        """Whether all of a channel's samples are finite and positive, as (channel,)."""
        with np.errstate(all="ignore"):
            return np.isfinite(self.means.sum(axis=1) + self.variances.sum(axis=1))

    def level(self, used: np.ndarray, median: bool) -> np.ndarray:
        """Each channel's level; 1 where it is not used.

        The median is the mean over the blocks that lie in the middle by the whole band's power. Unlike a median of
        each channel, it takes the same moments for all, so that the spectrum's shape stays true.
        """
        means = self.means[used]
        if median and used.any():
            order = np.argsort(1 / means.mean(axis=1) @ means, kind="stable")
            skipped = int(order.size * (1 - _CENTRAL_SHARE) / 2)
            means = means[:, order[skipped : order.size - skipped]]
        level = np.ones(used.size)
        level[used] = means.mean(axis=1, dtype=float)
        return level

    def level_noise(self, level: np.ndarray, used: np.ndarray, median: bool) -> float:
        """Return the typical white-noise error of a channel's `level`, as a fraction of it."""
        some = np.flatnonzero(used)[:: max(int(used.sum()) // 16, 1)]
        n_samples = self.means.shape[1] * self.length * (_CENTRAL_SHARE if median else 1)
        return float(np.sqrt(np.median(self.variances[some] / level[some, None] ** 2) / n_samples))


def find_dropouts(power: np.ndarray, suspect: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return masks of the channels and of the samples to leave out, so that all else is finite and positive.

    `power` is (channel, sample). Only the channels that are both `used` and `suspect` are searched.
    """
    bad = np.zeros((used.sum(), power.shape[1]), bool)
    for row, channel in enumerate(np.flatnonzero(used)):
        if suspect[channel]:
            bad[row] = ~((power[channel] > 0) & (power[channel] < 1e18))  # beyond that, float32 cannot square it
    dead = np.zeros(used.size, bool)
    dead[used], samples = cheapest_cover(bad)
    return dead, samples


def heal(power: np.ndarray, flagged: np.ndarray) -> None:
    """Overwrite the flagged samples of `power` (channel, sample) with good ones, so later steps can ignore flags."""
    targets, sources = mirror_sources(flagged)
    for start in range(0, len(power), 64):
        power[start : start + 64, targets] = power[start : start + 64, sources]
