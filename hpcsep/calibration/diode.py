"""Calibration by a noise diode: Tsys = T_diode × level / (P_on − P_off)."""

from dataclasses import dataclass

import numpy as np

from hpcsep.calibration.calibrator import Calibrator, SystemTemperature, positive_or_zero
from hpcsep.model.constants import SECONDS_PER_DAY
from hpcsep.model.observation import ScanSpan
from hpcsep.numerics.series import median

_LONGEST_SIDE_SECONDS = 1.0  # further from a switch, the gain and the sky have drifted
_LEAST_SIGNIFICANCE = 5.0
_NOTABLE_ERROR = 0.05


@dataclass(frozen=True)
class DiodeEvent:
    """What the diode added to the power during one stretch of time."""

    step: np.ndarray  # (sideband, channel), in counts; NaN where it could not be measured
    weight: float  # of this event among the others: the number of on-off pairs of samples
    mjd: float
    error: np.ndarray  # (sideband,): the fractional error of the step's mean over the channels


def switch_sides(on: np.ndarray, rate_hz: float) -> list[tuple[slice, slice]]:
    """For each switch of the diode, the samples beside it that are on, and those that are off.

    The two samples at a switch may be partly on, so they are passed over wherever that leaves any.
    """
    bounds = [0, *(np.flatnonzero(np.diff(on.astype(int))) + 1).tolist(), on.size]
    longest, sides = max(round(_LONGEST_SIDE_SECONDS * rate_hz), 1), []
    for start, switch, stop in zip(bounds, bounds[1:], bounds[2:], strict=False):
        shortest = min(switch - start, stop - switch)
        guard = int(shortest > 2)
        length = min(longest, shortest - 2 * guard)
        before, after = slice(switch - guard - length, switch - guard), slice(switch + guard, switch + guard + length)
        sides.append((after, before) if on[switch] else (before, after))
    return sides


def diode_event(steps: np.ndarray, noise_per_step: np.ndarray, n_pairs: int, mjd: float) -> DiodeEvent:
    """Combine measurements `steps` (measurement, sideband, channel) of the diode's power.

    Each has an error of `noise_per_step` (sideband,) counts in its mean over the channels, unless they scatter more.
    Measurements that a source, a glitch or a dropout has spoilt are left out.
    """
    step, error = np.full(steps.shape[1:], np.nan), np.full(steps.shape[1], np.inf)
    for sideband, rows in enumerate(steps.swapaxes(0, 1)):
        live = np.mean(np.isfinite(rows), axis=0) > 0.5
        rows = rows[np.isfinite(rows[:, live]).all(axis=1)]
        if not (live.any() and len(rows)):
            continue
        totals = rows[:, live].mean(axis=1)
        departure = np.abs(totals - median(totals))
        scatter = max(1.4826 * median(departure), noise_per_step[sideband])
        kept = departure <= max(5 * scatter, departure.min())
        step[sideband, live] = rows[kept][:, live].mean(axis=0)
        if (mean := totals[kept].mean()) > 0:
            error[sideband] = scatter / np.sqrt(kept.sum()) / mean
    return DiodeEvent(step, n_pairs, mjd, error)


class DiodeCalibrator(Calibrator):
    """Calibrates with a noise diode of known temperature.

    The diode's spectrum is averaged over all events, since one channel of one event is noisy. Its strength, which
    follows the gain, is interpolated in time between the events.
    """

    cause = "diode"
    failure = "the noise diode adds no significant power to it"

    def __init__(self, events: list[DiodeEvent], diode_k: np.ndarray, sample_noise: np.ndarray) -> None:
        """`events` are in order of time, and `diode_k` is (sideband, channel).

        `sample_noise` (sideband,) is the fractional white noise of one channel in one sample.
        """
        self._events, self._diode_k, self._sample_noise = events, diode_k, sample_noise
        self._worst_error = 0.0

    def system_temperature(self, sideband: int, scan: ScanSpan, level: np.ndarray) -> SystemTemperature | None:
        """Return Tsys at the middle of the scan, or None if no event shows the diode at 5σ."""
        numbers = [n for n, event in enumerate(self._events) if event.error[sideband] < 1 / _LEAST_SIGNIFICANCE]
        if not numbers:
            return None
        events, mjd = [self._events[number] for number in numbers], (scan.mjd_start + scan.mjd_stop) / 2
        steps, times = np.array([event.step[sideband] for event in events]), np.array([event.mjd for event in events])
        weights = np.array([event.weight for event in events])[:, None] * np.isfinite(steps)
        with np.errstate(all="ignore"):
            spectrum = np.nansum(steps * weights, axis=0) / weights.sum(axis=0)
            counted = np.isfinite(steps) & np.isfinite(level)
            strengths = np.sum(steps, axis=1, where=counted) / np.sum(spectrum * counted, axis=1, where=counted)
            kelvin = positive_or_zero(self._diode_k[sideband] * level / (spectrum * np.interp(mjd, times, strengths)))
        if not kelvin.any():
            return None
        nearest = int(np.argmin(np.abs(times - mjd)))
        error = float(events[nearest].error[sideband])
        self._worst_error = max(self._worst_error, error)
        age_seconds = abs(times[nearest] - mjd) * SECONDS_PER_DAY
        lever = median((kelvin / self._diode_k[sideband])[kelvin > 0])
        noise = lever * self._sample_noise[sideband] * np.sqrt(2 / sum(event.weight for event in events))
        return SystemTemperature(kelvin, [numbers[nearest]], float(age_seconds), {"diode noise": error}, float(noise))

    def notes(self, events: list[int]) -> list[str]:
        """Return a note if any scale found since the last call is uncertain by more than 5%."""
        error, self._worst_error = self._worst_error, 0.0
        return [f"the noise diode fixes the scale only to {error:.0%}"] * (error > _NOTABLE_ERROR)
