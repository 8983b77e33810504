"""Finding COMAP's scans and vane events on the spectrometer's clock, from its feature bits and its tracker."""

import numpy as np

from hpcsep.calibration.timeline import cut_scans
from hpcsep.instruments.comap import telescope
from hpcsep.model.observation import ScanSpan
from hpcsep.numerics.series import runs

MIN_VANE_SECONDS = 2.0  # a shorter flag is a stray
_SCANNING = 1
_VANE_MARGIN_SECONDS = 1.0
_ANY_SCAN_BIT = sum(telescope.SCAN_TYPE_BITS.values()) | telescope.ENGINEERING_BIT

Readings = tuple[np.ndarray, np.ndarray]  # times (MJD, rising) and values


def as_bits(values: np.ndarray) -> np.ndarray:
    """Convert stored feature words to int64, with 0 for any that is not finite or is out of range."""
    return np.where(np.isfinite(values) & (values > 0) & (values < 2.0**62), values, 0).astype(np.int64)


def _neighbours(mjd: np.ndarray, readings: Readings) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The readings before and after each sample, and whether the log covers that sample."""
    times, values = readings
    if times.size < 2:
        return np.zeros(mjd.size), np.zeros(mjd.size), np.zeros(mjd.size, bool)
    after, slack = np.searchsorted(times, mjd, "right"), 2 * np.median(np.diff(times))
    covered = (mjd > times[0] - slack) & (mjd < times[-1] + slack)
    return values[np.maximum(after - 1, 0)], values[np.minimum(after, times.size - 1)], covered


def merged_features(mjd: np.ndarray, own: np.ndarray | None, logged: Readings) -> np.ndarray:
    """Return the feature bits of each sample at the times `mjd`.

    They are the spectrometer's `own`. If those are absent, or never show the vane or a scan, the bits that housekeeping
    has `logged` are taken for that.
    """
    before, _, covered = _neighbours(mjd, logged)
    borrowed = as_bits(before) * covered
    if own is None:
        return borrowed
    features = as_bits(own)
    for bits in (telescope.VANE_BIT, _ANY_SCAN_BIT):
        if not np.any(features & bits):
            features |= borrowed & bits
    return features


def find_vanes(features: np.ndarray, rate_hz: float) -> list[tuple[int, int]]:
    """Return the (start, stop) samples of each vane event, with a margin for the lag between the clocks."""
    events: list[tuple[int, int]] = []
    margin = round(_VANE_MARGIN_SECONDS * rate_hz)
    for start, stop in runs(features & telescope.VANE_BIT):
        events.append((events.pop()[0] if events and start - events[-1][1] <= 2 * margin else start, stop))
    long = [(start, stop) for start, stop in events if stop - start >= MIN_VANE_SECONDS * rate_hz]
    return [(max(start - margin, 0), min(stop + margin, features.size)) for start, stop in long]


def _scanning(mjd: np.ndarray, features: np.ndarray, tracker: Readings) -> np.ndarray:
    by_features = (features & _ANY_SCAN_BIT) > 0
    if not np.any(tracker[1]):
        return by_features
    before, after, covered = _neighbours(mjd, tracker)
    if not np.any(tracker[1] == _SCANNING):
        return np.zeros(mjd.size, bool)
    return np.where(covered, (before == _SCANNING) & (after == _SCANNING), by_features)


def _scan_type(features: np.ndarray) -> str:
    some = features[:: max(features.size // 100, 1)]
    return next((name for name, bit in telescope.SCAN_TYPE_BITS.items() if np.mean((some & bit) > 0) > 0.5), "other")


def find_scans(
    mjd: np.ndarray, rate_hz: float, features: np.ndarray, tracker: Readings, vanes: list[tuple[int, int]]
) -> list[ScanSpan]:
    """Return the scans, which are the runs of the tracker's status 1 outside the vane events.

    Where the tracker says nothing, the feature bits decide.
    """
    scanning = _scanning(mjd, features, tracker)
    for start, stop in vanes:
        scanning[start:stop] = False
    return cut_scans(mjd, rate_hz, runs(scanning), lambda samples: _scan_type(features[samples]))
