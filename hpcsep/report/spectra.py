"""Spectra of Tsys and of the noise, from a sample of the Level-2 files."""

import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcsep.errors import DataError
from hpcsep.io.level2 import open_scan

_MOST_CHANNELS = 1024  # No more than these are drawn of each sideband.
_DATASETS = ("feeds", "frequency_ghz", "tsys_k", "channel_flags", "spectrum_hz", "spectrum_before", "spectrum_after")


@dataclass(frozen=True)
class SampledSpectra:
    """The Tsys and noise spectra of a sample of scans. NaN stands where no scan has a value."""

    n_scans: int
    frequency_ghz: np.ndarray  # (sideband, channel), of the commonest grid
    tsys_k: dict[int, np.ndarray]  # by feed: the median over the scans
    tsys_change: dict[int, np.ndarray]  # by feed: the rms between scans of Tsys over its sideband's median
    noise_hz: np.ndarray
    noise_before: np.ndarray  # (3, bin): quartiles over scans, feeds and sidebands, in K²/Hz
    noise_after: np.ndarray


def sample_spectra(paths: list[Path]) -> SampledSpectra | None:
    """The spectra of these Level-2 files, or None if none can be read. The map stage tells of damaged files."""
    scans = [scan for scan in map(_read, paths) if scan]
    if not scans:
        return None
    grid = Counter(scan["frequency_ghz"].tobytes() for scan in scans).most_common(1)[0][0]
    alike = [scan for scan in scans if scan["frequency_ghz"].tobytes() == grid]
    by_feed = defaultdict(list)
    for scan in alike:
        for feed, kelvin in zip(scan["feeds"].tolist(), scan["tsys_k"], strict=True):
            by_feed[feed].append(kelvin)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # masked channels are NaN throughout
        tsys_k = {feed: np.nanmedian(each, axis=0) for feed, each in sorted(by_feed.items())}
        shapes = {feed: each / np.nanmedian(each, axis=2, keepdims=True) for feed, each in sorted(by_feed.items())}
        change = {feed: np.nanstd(each, 0, ddof=1) / np.nanmean(each, 0) for feed, each in shapes.items()}
        before, after = (
            np.nanquantile(np.concatenate([scan[name] for scan in scans]), [0.25, 0.5, 0.75], axis=0)
            for name in ("spectrum_before", "spectrum_after")
        )
    change = {feed: each for feed, each in change.items() if np.any(each > 0)}
    return SampledSpectra(len(scans), alike[0]["frequency_ghz"], tsys_k, change, scans[0]["spectrum_hz"], before, after)


def _read(path: Path) -> dict[str, np.ndarray] | None:
    try:
        with open_scan(path) as file:
            scan, rate_hz = {name: file[name][()] for name in _DATASETS}, file.record.sample_rate_hz
    except (DataError, OSError, KeyError, ValueError, RuntimeError):
        return None
    channels = slice(None, None, -(-scan["tsys_k"].shape[-1] // _MOST_CHANNELS))
    is_used = (scan.pop("channel_flags") == 0) & (scan["tsys_k"] > 0)
    scan["tsys_k"] = np.where(is_used, scan["tsys_k"], np.nan)[..., channels].copy()
    scan["frequency_ghz"] = scan["frequency_ghz"][:, channels].copy()
    for name in ("spectrum_before", "spectrum_after"):
        power = scan[name].reshape(-1, scan["spectrum_hz"].size)
        scan[name] = np.where(power > 0, 2 * power / rate_hz, np.nan)
    return scan
