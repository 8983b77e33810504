"""The spectrometer's clock: its rate, its faults and gaps, and the scans on it."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from hpcsep.model.constants import SECONDS_PER_DAY
from hpcsep.model.observation import ScanSpan

MIN_SCAN_SAMPLES = 32
MAX_SCAN_SECONDS = 1260.0  # longer ones are cut into equal pieces, which bounds a rank's memory

_TYPICAL_SAMPLES = 4096
_GAP_STEPS = 1.5
_SPLITTING_GAP_SECONDS = 60.0


def mend_times(mjd: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the times with lone absurd ones replaced by interpolation, and the number that were replaced."""
    sound = np.isfinite(mjd) & (mjd > 0)
    if sound.sum() < 3:
        return np.zeros(mjd.size), mjd.size
    sound &= np.abs(mjd - np.median(mjd[sound][:: max(mjd.size // 1000, 1)])) < 2
    index = np.flatnonzero(sound)
    before, here, after = mjd[index[:-2]], mjd[index[1:-1]], mjd[index[2:]]
    sound[index[1:-1][(before < after) & ((here < before) | (here > after))]] = False
    if sound.all():
        return mjd, 0
    index = np.flatnonzero(sound)
    step, samples = np.median(np.diff(mjd[index]) / np.diff(index)), np.arange(mjd.size)
    return np.interp(samples, index, mjd[index] - step * index) + step * samples, int(mjd.size - index.size)


def sample_rate_hz(mjd: np.ndarray) -> float:
    """Return the sample rate, or 0 if the clock stands still.

    It comes from the mean of the steps near the median step, so that gaps do not count.
    """
    steps = np.diff(mjd)
    if not steps.size or not (median := np.median(steps)) > 0:
        return 0.0
    usual = steps[np.abs(steps - median) <= median / 2]
    return float(1 / (SECONDS_PER_DAY * (usual.mean() if usual.size else median)))


def gap_starts(mjd: np.ndarray, rate_hz: float) -> np.ndarray:
    """Return the indices of the samples that follow a gap in time, or a step back."""
    steps = np.diff(mjd) * SECONDS_PER_DAY * rate_hz
    return np.flatnonzero((steps > _GAP_STEPS) | (steps < 0)) + 1


def repeated(mjd: np.ndarray) -> np.ndarray:
    """Return a mask of the samples whose time is no later than that of some earlier sample."""
    return np.append(False, mjd[1:] <= np.maximum.accumulate(mjd)[:-1])


def cut_scans(
    mjd: np.ndarray, rate_hz: float, stretches: list[tuple[int, int]], scan_type: Callable[[slice], str]
) -> list[ScanSpan]:
    """Make scans from the (start, stop) samples of each stretch of scanning.

    A stretch is cut at long pauses and to a bounded length, and pieces that are too short are dropped. `scan_type`
    names the pattern of a slice of samples.
    """
    pauses = np.flatnonzero(np.abs(np.diff(mjd)) * SECONDS_PER_DAY > _SPLITTING_GAP_SECONDS) + 1
    scans: list[ScanSpan] = []
    for first, last in stretches:
        for begin, end in pairwise([first, *pauses[(pauses > first) & (pauses < last)].tolist(), last]):
            n_pieces = int((end - begin - 1) / rate_hz / MAX_SCAN_SECONDS) + 1
            for start, stop in pairwise(np.linspace(begin, end, n_pieces + 1).round().astype(int).tolist()):
                if stop - start >= MIN_SCAN_SAMPLES:
                    times = float(mjd[start]), float(mjd[stop - 1])
                    scans.append(ScanSpan(len(scans) + 1, start, stop, *times, scan_type(slice(start, stop))))
    return scans


def typical_samples(scans: list[ScanSpan]) -> slice:
    """A stretch of the longest scan that is enough to show how the telescope moves."""
    longest = max(scans, key=lambda scan: scan.n_samples, default=None)
    return slice(longest.start, min(longest.stop, longest.start + _TYPICAL_SAMPLES)) if longest else slice(0, 0)


def scan_speed_deg_per_s(angles_deg: dict[str, np.ndarray], rate_hz: float) -> float:
    """The beam's median speed, from `ra` and `dec` or else from `az` and `el`; 0 if they do not tell."""
    for lon, lat in (("ra", "dec"), ("az", "el")):
        if lon in angles_deg and lat in angles_deg:
            with np.errstate(invalid="ignore"):
                east = ((np.diff(angles_deg[lon]) + 180) % 360 - 180) * np.cos(np.radians(angles_deg[lat][1:]))
                steps = np.hypot(east, np.diff(angles_deg[lat]))
            return float(np.median(steps[np.isfinite(steps)]) * rate_hz) if np.isfinite(steps).any() else 0.0
    return 0.0
