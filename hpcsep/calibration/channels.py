"""Which channels misbehave. None is flagged for its Tsys, since spikes in Tsys help to tell gain from continuum."""

from collections.abc import Callable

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
_SPIKE_TRAVEL = 0.5  # in channels: a spike that wanders this far is still no fault
_STEEP_FLANK = 5.0  # times the usual step in Tsys between channels
_CLOSE_CORRELATION, _LEAST_PARTNER = 0.6, 0.25  # of another flank's course with a channel's, and its relative size
_SKY_CELLS, _SKY_VISITS = 10, 40  # across a scan's extent; the stretches of time whose visits to a cell are compared
_LEAST_REPEATING_SHARE = 0.3
_ROUNDS = 6


def noise_flags(blocks: Blocks, level: np.ndarray, used: np.ndarray, noise_ratio: float) -> np.ndarray:
    """Flag the channels whose white noise is absent, or above their sideband's always or in bursts.

    `noise_ratio` is the highest rms allowed, relative to the median channel's. The result is a `ChannelFlag` for each
    channel.
    """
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


def _spike_allowance(continuum_shape: np.ndarray) -> np.ndarray:
    """The fraction by which each channel's power changes as the spikes of Tsys slide, given 1/Tsys."""
    steps = np.abs(np.diff(np.log(np.abs(continuum_shape)), prepend=np.nan, append=np.nan))
    steps = np.where(steps > _STEEP_FLANK * median(steps[1:-1]), steps, 0)
    steps = np.maximum(steps[1:], steps[:-1])
    return _SPIKE_TRAVEL * np.convolve(steps, np.ones(5), "same") / 2  # a spike's feet move too


def _moves_with_spikes(residual: np.ndarray, continuum_shape: np.ndarray, suspects: np.ndarray) -> np.ndarray:
    """Which `suspects` are on a spike, and move against its other flank or together with another spike.

    `residual` is (channel, block). A faulty channel also moves the distant spikes, through the fit, but against itself.
    """
    allowed = _spike_allowance(continuum_shape)
    flanks, rms = np.flatnonzero(allowed), np.sqrt(np.mean(residual**2, axis=1)) + 1e-30
    correlation = residual[suspects] @ residual[flanks].T / residual.shape[1] / np.outer(rms[suspects], rms[flanks])
    is_near = np.abs(suspects[:, None] - flanks) <= max(4, len(residual) // 40)
    partners = np.where(is_near, -correlation, correlation) > _CLOSE_CORRELATION
    partners &= rms[flanks] > _LEAST_PARTNER * rms[suspects, None]
    return partners.any(axis=1) & (rms[suspects] < allowed[suspects])


def follows_the_sky(power: np.ndarray, angles_deg: dict[str, np.ndarray], suspects: np.ndarray) -> np.ndarray:
    """Tell which of the channels numbered `suspects` stand out alike at each visit to a place on the sky.

    Such a channel holds a spectral line, and is not faulty. `power` is (channel, sample), and `angles_deg` holds `ra`
    and `dec`.
    """
    n_samples = power.shape[1]
    cell = np.zeros(n_samples, int)
    for angle in (np.unwrap(angles_deg["ra"], period=360), angles_deg["dec"]):
        cell = cell * _SKY_CELLS + ((angle - angle.min()) / (np.ptp(angle) or 1) * (_SKY_CELLS - 1e-6)).astype(int)
    visits, visit = np.unique(cell * _SKY_VISITS + np.arange(n_samples) * _SKY_VISITS // n_samples, return_inverse=True)
    cell, counts = visits // _SKY_VISITS, np.bincount(visit)
    elsewhen = np.bincount(cell, counts)[cell] - counts
    others = np.setdiff1d(np.arange(0, len(power), max(len(power) // 32, 1)), suspects)
    with np.errstate(all="ignore"):
        band = np.nanmedian(power[others] / power[others].mean(axis=1, keepdims=True), axis=0)
    design = np.array([np.ones(visits.size), np.bincount(visit, np.nan_to_num(band)) / counts]).T
    following = np.zeros(suspects.size, bool)
    for index, channel in enumerate(suspects):
        means = np.bincount(visit, power[channel]) / counts
        means -= design @ np.linalg.lstsq(design, means, rcond=None)[0]
        foretold = (np.bincount(cell, means * counts)[cell] - means * counts) / np.maximum(elsewhen, 1)
        weight = counts * (elsewhen > 0)
        following[index] = weight @ (means - foretold) ** 2 < (1 - _LEAST_REPEATING_SHARE) * (weight @ means**2)
    return following


def drift_flags(
    blocks: Blocks,
    level: np.ndarray,
    used: np.ndarray,
    shapes: np.ndarray,
    keep_lines: bool,
    on_sky: Callable[[np.ndarray], np.ndarray] | None = None,
) -> tuple[np.ndarray, float]:
    """Flag the channels that wander on their own, after gain, continuum and slope are fitted out.

    The flanks of Tsys spikes that shift a little in frequency are spared.

    Parameters
    ----------
    level, used : ndarray (channel,)
        Each channel's usual power, and whether it is still in use.
    shapes : ndarray (term, channel)
        The spectra of gain, continuum and slope.
    keep_lines : bool
        Let a channel stand out for a while as far as a line on the sky can.
    on_sky : callable, optional
        Takes channel numbers, and tells which of them follow the sky. Those are spared too.

    Returns
    -------
    flags : ndarray (channel,)
        A `ChannelFlag` for each channel.
    misfit : float
        The fractional variance per sample of white noise that would leave as large a residual as the other channels do.
    """
    flags, kept, misfit = np.zeros(used.size, np.uint16), np.flatnonzero(used), 0.0
    scale = (1 / level).astype(np.float32)
    n_blocks = blocks.means.shape[1]
    for _ in range(_ROUNDS if n_blocks > 7 else 0):
        if kept.size <= 2 * len(shapes):
            break
        residual = _unexplained(blocks.means[kept] * scale[kept, None] - 1, shapes[:, kept])
        squares = np.square(residual)
        some = kept[:: max(kept.size // 16, 1)]
        white = max(median(blocks.variances[some] * scale[some, None] ** 2) / blocks.length, 1e-14)
        power = squares.mean(axis=1)
        misfit = power.mean() * blocks.length * kept.size / (kept.size - len(shapes)) * n_blocks / (n_blocks - 4)
        usual = max(white, median(power))
        wandering = np.count_nonzero(squares > 3.5**2 * usual, axis=1) > _WANDERING_SHARE * n_blocks
        most = max((_MOST_WITH_LINES if keep_lines else _MOST_WITHOUT) ** 2, 64 * usual)
        strong = squares.max(axis=1) > most
        if (suspects := np.flatnonzero(wandering | strong)).size:
            spared = suspects[_moves_with_spikes(residual, shapes[1, kept], suspects)]
            wandering[spared] = strong[spared] = False
        if on_sky and (doubtful := np.flatnonzero(wandering & ~strong)).size:
            wandering[doubtful] = ~on_sky(kept[doubtful])
        if not (suspect := wandering | strong).any():
            break
        # The worst go first, since their misfit spills into the other channels, the spikes most of all.
        worst = suspect & (power >= power[suspect].max() / 10)
        flags[kept[worst]] = np.where(wandering[worst], ChannelFlag.CORRELATED, ChannelFlag.INTERFERENCE)
        kept = kept[~worst]
    return flags, float(misfit)
