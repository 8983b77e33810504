"""Which channels misbehave. No test looks at Tsys itself: its spikes are what the fit lives on."""

import numpy as np

from hpcsep.calibration.blocks import Blocks
from hpcsep.model.flags import ChannelFlag
from hpcsep.numerics.series import median

_STUCK_RATIO = 0.05
_CALM_RATIO = 1.25
_BURST_SIGMAS = 14.0
_WANDERING_SHARE = 0.3  # of the blocks, beyond 3.5σ; a line on the sky is crossed too briefly to count
# The share of its power by which one channel may stand out for a while: more than any line on the sky, if lines are
# what is wanted, and otherwise just more than the curvature of a bright source's spectrum.
_MOST_WITH_LINES, _MOST_WITHOUT = 0.1, 0.003
_ROUNDS = 6


def noise_flags(blocks: Blocks, level: np.ndarray, used: np.ndarray, noise_ratio: float) -> np.ndarray:
    """Flag the channels whose white noise is absent, or above their sideband's always or in bursts."""
    flags = np.zeros(used.size, np.uint16)
    variances = blocks.variances[used] / (level[used, None] ** 2).astype(np.float32)
    # Glitches and bright sources raise all channels, and unequally, so those blocks say nothing about a channel.
    some = np.sort(variances[:: max(len(variances) // 48, 1)].T)
    common = some[:, some.shape[1] // 2]
    if not np.any(common > 0):
        return flags
    usual = np.sort(common[common > 0])[int(0.3 * np.count_nonzero(common))]
    scatter = np.sqrt(3 / blocks.length)  # of one block's variance
    calm = variances[:, (common > 0) & (common <= usual * (_CALM_RATIO + scatter / 2))]
    mean, highest = calm.mean(axis=1), calm.max(axis=1)
    typical = median(mean)
    noisy = mean > typical * max(noise_ratio**2, 1 + 7 * scatter / np.sqrt(calm.shape[1]))
    bursts = highest > np.maximum(typical, calm.min(axis=1)) * (1 + _BURST_SIGMAS * scatter)
    steady = highest < mean * (1 + 5 * scatter)
    kinds = [mean < _STUCK_RATIO * typical, noisy & steady, bursts | noisy]
    flags[used] = np.select(kinds, [ChannelFlag.DEAD, ChannelFlag.NOISY, ChannelFlag.INTERFERENCE])
    return flags


def _unexplained(relative: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Block means less the model, and less all that follows the band in time, as bright sky does if Tsys is off."""
    spectra = np.linalg.qr(shapes.T)[0].astype(np.float32)
    terms = spectra.T @ relative
    courses = np.linalg.qr(np.vstack([np.ones_like(terms[0]), terms]).T)[0]
    residual = relative - spectra @ terms
    residual -= (residual @ courses) @ courses.T
    return residual


def drift_flags(
    blocks: Blocks, level: np.ndarray, used: np.ndarray, shapes: np.ndarray, keep_lines: bool
) -> tuple[np.ndarray, float]:
    """Flag the channels that wander on their own, and give the white variance that the rest's misfit amounts to.

    `shapes` (term, channel) are the spectra of the model's terms.
    """
    flags, kept, misfit = np.zeros(used.size, np.uint16), np.flatnonzero(used), 0.0
    scale = (1 / level).astype(np.float32)
    n_blocks = blocks.means.shape[1]
    for _ in range(_ROUNDS if n_blocks > 7 else 0):
        if kept.size <= 2 * len(shapes):
            break
        squares = np.square(_unexplained(blocks.means[kept] * scale[kept, None] - 1, shapes[:, kept]))
        some = kept[:: max(kept.size // 16, 1)]
        white = max(median(blocks.variances[some] * scale[some, None] ** 2) / blocks.length, 1e-14)
        power = squares.mean(axis=1)
        misfit = power.mean() * blocks.length * kept.size / (kept.size - len(shapes)) * n_blocks / (n_blocks - 4)
        usual = max(white, median(power))
        wandering = np.count_nonzero(squares > 3.5**2 * usual, axis=1) > _WANDERING_SHARE * n_blocks
        strong = squares.max(axis=1) > max((_MOST_WITH_LINES if keep_lines else _MOST_WITHOUT) ** 2, 64 * usual)
        if not (suspect := wandering | strong).any():
            break
        # The worst go first, since their misfit spills into the other channels, the spikes most of all.
        worst = suspect & (power >= power[suspect].max() / 10)
        flags[kept[worst]] = np.where(wandering[worst], ChannelFlag.CORRELATED, ChannelFlag.INTERFERENCE)
        kept = kept[~worst]
    return flags, float(misfit)
