"""Glitches and jumps: edges in time that are sharper than the beam lets any source be."""

import numpy as np

from hpcsep.model.flags import SampleFlag
from hpcsep.numerics.series import MAD_TO_SIGMA, median, robust_sigma, running_median, runs

_LONGEST_GLITCH_SECONDS = 1.0
_SETTLING_SECONDS = 0.5
_GUARD_SAMPLES = 1
# A Gaussian of height A and width s samples bends its steps by at most 0.69 A / s³; this allows twice as much.
_BEAM_SHARPNESS = 1.4
_MOST_SKY_LEAK = 0.7
_SIDE_SAMPLES = 5
_MOST_GAPS = 200
_LEAST_STEP = 1e-6  # float32 rounding


def _sharp_steps(series: np.ndarray, adjacent: np.ndarray) -> tuple[np.ndarray, float]:
    """Each step less the trend of its neighbours, and their robust rms."""
    steps = np.diff(series) * adjacent
    some = steps[adjacent][:: max(steps.size // 1500, 1)]
    sigma = MAD_TO_SIGMA * median(np.abs(some)) if some.size > 16 else np.inf
    return (steps - running_median(steps)) * adjacent, max(sigma, _LEAST_STEP)


def _local_range(total: np.ndarray, places: np.ndarray, reach: int) -> np.ndarray:
    windows = total[:, np.clip(places[:, None] + np.arange(-reach, reach + 2), 0, total.shape[1] - 1)]
    return np.ptp(windows, axis=2).max(axis=0)


def _mark(flags: np.ndarray, jumps: set[int], steps: np.ndarray, edges: np.ndarray, rate_hz: float) -> None:
    """An edge that a like one undoes soon bounds a glitch; any other is a jump."""
    longest, done = max(round(_LONGEST_GLITCH_SECONDS * rate_hz), 2), -1
    for edge in edges.tolist():
        if edge <= done:
            continue
        near = np.arange(max(edge - 2, done + 1), min(edge + longest + 1, steps.size))
        undoing = near[steps[near] / steps[edge] < -0.6]
        if undoing.size:
            partner = int(undoing[np.argmin(np.abs(undoing - edge))])
            first, done = min(edge, partner), max(edge, partner)
            flags[max(first + 1 - _GUARD_SAMPLES, 0) : done + 1 + _GUARD_SAMPLES] |= np.uint8(SampleFlag.GLITCH)
        elif not flags[edge : edge + 2].all():
            done = edge + max(round(_SETTLING_SECONDS * rate_hz), 2)
            flags[max(edge - _GUARD_SAMPLES, 0) : done + 1] |= np.uint8(SampleFlag.JUMP)
            jumps.add(edge + 1)
            done = edge


def find_glitches(
    total: np.ndarray, gain: np.ndarray, adjacent: np.ndarray, beam_samples: float, rate_hz: float, threshold: float
) -> tuple[np.ndarray, list[int]]:
    """Find one feed's glitches and jumps: steps in power that are too sharp for a source crossing the beam.

    Parameters
    ----------
    total, gain : ndarray (sideband, sample)
        Each sideband's fractional power, and the part of it that is not continuum.
    adjacent : ndarray (sideband, sample − 1)
        Whether each step joins two good samples.
    beam_samples : float
        The beam's σ in samples, at the scan's top speed.
    threshold : float
        The least significance of a step, in units of the robust rms of the steps.

    Returns
    -------
    flags : ndarray (sample,)
        A `SampleFlag` for each sample.
    jumps : list of int
        The samples at which a new level starts.
    """
    flags, jumps = np.zeros(total.shape[1], np.uint8), set[int]()
    sky_bound = _BEAM_SHARPNESS / beam_samples**3
    # Differences between sidebands are free of the shared gain, and so show far smaller faults of one sideband.
    others = [*zip(gain, adjacent, strict=True)]
    others += [(row, adjacent.all(axis=0)) for row in total - total.mean(axis=0) if len(total) > 1]
    watched = [(*pair, sky_bound) for pair in zip(total, adjacent, strict=True)]
    watched += [(*pair, min(sky_bound, _MOST_SKY_LEAK)) for pair in others]
    reach = int(np.clip(2 * beam_samples + 1, 3, 50))
    for series, joined, bound in watched:
        steps, sigma = _sharp_steps(series, joined)
        edges = np.flatnonzero(np.abs(steps) > threshold * sigma)
        if edges.size:
            sharp = np.abs(steps[edges]) > threshold * sigma + bound * _local_range(total, edges, reach)
            _mark(flags, jumps, steps, edges[sharp], rate_hz)
    return flags, sorted(jumps)


def hidden_jumps(total: np.ndarray, gain: np.ndarray, flagged: np.ndarray, threshold: float) -> list[int]:
    """Find jumps in level that happened during `flagged` stretches, and return the first sample after each.

    The other arguments are those of `find_glitches`.
    """
    mean, good, jumps = total.mean(axis=0), np.flatnonzero(~flagged), []
    series = np.vstack([gain, total - mean, mean])
    for start, stop in runs(flagged)[:_MOST_GAPS]:
        place = int(np.searchsorted(good, start))
        if not _SIDE_SAMPLES <= place <= good.size - _SIDE_SAMPLES:
            continue
        before, after = good[place - _SIDE_SAMPLES : place], good[place : place + _SIDE_SAMPLES]
        steps = np.abs(np.median(series[:, after], axis=1) - np.median(series[:, before], axis=1))
        lag = min(stop - start + _SIDE_SAMPLES, good.size // 2)
        some = np.arange(0, good.size - lag, good.size // 500 + 1)
        usual = [max(robust_sigma(row[good[some + lag]] - row[good[some]]), _LEAST_STEP) for row in series[:-1]]
        if np.any(steps[:-1] > threshold * np.array(usual) + steps[-1] / 2):
            jumps.append(stop)
    return jumps
