"""One feed's power while the vane covers it."""

from dataclasses import dataclass

import numpy as np

from hpcsep.numerics.series import median, robust_sigma, running_median, runs

_PLATEAU_TOLERANCE = 0.03
_SETTLING_SECONDS = 0.2
_MIN_HOT_SECONDS = 0.3
_WATCHED_CHANNELS = 48
_UNSTEADY_RATIO = 4.0  # of a channel's scatter to the typical one's


@dataclass(frozen=True)
class HotLoad:
    """One feed's power during one vane event, with the vane's temperature and the event's time and duration."""

    power: np.ndarray  # (sideband, channel); NaN where it could not be measured
    kelvin: float
    kelvin_error: float
    mjd: float
    seconds: float
    contrast: float  # the hot power over that of the sky beside it
    event: int  # 0 for the file's first


def total_power(power: np.ndarray) -> np.ndarray:
    """Reduce `power` (sideband, channel, sample) to one relative series (sample,) that shows the vane come and go.

    It is a median over channels, so a few bad ones do not matter. It is 0 in dropouts.
    """
    rows = power.reshape(-1, power.shape[-1])
    rows = rows[len(rows) // _WATCHED_CHANNELS // 2 :: max(len(rows) // _WATCHED_CHANNELS, 1) | 1]
    rows = np.where(np.isfinite(rows) & (rows > 0), rows, 0).astype(float)
    rows = rows[np.mean(rows > 0, axis=1) > 0.3]
    if not len(rows):
        return np.zeros(power.shape[-1])
    # The upper half follows the vane even if some sidebands never see it.
    rows /= rows.mean(axis=1, keepdims=True)
    swing = rows.std(axis=1)
    following = np.sort(rows[swing >= median(swing) / 2].T)
    return following[:, following.shape[1] // 2]


def hot_samples(band: np.ndarray, rate_hz: float) -> np.ndarray:
    """Return the indices of the samples in which the vane covers the feed, or none if they are too few.

    `band` comes from `total_power`. The vane's swing, its overshoot and spikes are left out.
    """
    valid, least = band > 0, max(round(_MIN_HOT_SECONDS * rate_hz), 2)
    if valid.sum() < 2 * least:
        return np.zeros(0, int)
    smooth = running_median(band)
    ranked = np.sort(smooth[valid])
    middle = (ranked[ranked.size // 20] + ranked[-2 * least]) / 2
    plateau = median(ranked[ranked >= middle])
    hot, settling = np.zeros(band.size, bool), round(_SETTLING_SECONDS * rate_hz)
    for start, stop in runs(np.abs(smooth - plateau) <= _PLATEAU_TOLERANCE * plateau):
        hot[start + settling : max(stop - settling, 0)] = True
    if hot.any():
        hot &= np.abs(band - median(band[hot])) <= max(5 * robust_sigma(band[hot]), 1e-6 * plateau)
    return np.flatnonzero(hot) if hot.sum() >= least else np.zeros(0, int)


def contrast(band: np.ndarray, hot: np.ndarray) -> float:
    """Return the mean power of the `hot` samples over that of the sky, taken as the 5th percentile of `band`."""
    return float(band[hot].mean() / np.quantile(band[band > 0], 0.05))


def hot_power(power: np.ndarray, hot: np.ndarray) -> np.ndarray:
    """Return the mean power (sideband, channel) over the `hot` samples, with NaN in dead or unsteady channels."""
    means = np.empty(power.shape[:2])
    for sideband, rows in enumerate(power):
        window = rows[:, hot[0] : hot[-1] + 1] if hot[-1] - hot[0] < hot.size else rows[:, hot]
        with np.errstate(all="ignore"):
            mean, lowest, highest = window.mean(axis=1).astype(float), window.min(axis=1), window.max(axis=1)
            for channel in np.flatnonzero(~np.isfinite(mean) | (lowest <= 0)):
                sound = window[channel, np.isfinite(window[channel]) & (window[channel] > 0)]
                sound = sound if sound.size > 0.3 * hot.size else np.array([np.nan])
                mean[channel], lowest[channel], highest[channel] = sound.mean(), sound.min(), sound.max()
            scatter = (highest - lowest) / mean
        measured = np.isfinite(scatter)
        if measured.any():
            measured &= scatter <= _UNSTEADY_RATIO * max(median(scatter[measured]), 1e-6)
        means[sideband] = np.where(measured, mean, np.nan)
    return means
