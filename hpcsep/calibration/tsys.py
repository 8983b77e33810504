"""Calibration by a vane: Tsys = (T_hot − T_CMB) / (P_hot / P_sky − 1)."""

from dataclasses import dataclass

import numpy as np

from hpcsep.calibration.calibrator import Calibrator, SystemTemperature
from hpcsep.calibration.vane import HotLoad
from hpcsep.model.constants import CMB_K, SECONDS_PER_DAY
from hpcsep.model.observation import ScanSpan
from hpcsep.numerics.series import median

_MIN_TSYS_K = 3.0
_LEAST_OF_MEDIAN = 0.3  # spikes only ever raise Tsys; a deep dip is a fault, and would take all the weight
_MOST_DRIFT = 0.1  # real events differ by up to 2%


def _median(values: np.ndarray) -> float:
    return median(values[np.isfinite(values)])


def _agreeing(first: HotLoad, last: HotLoad, ratios: list[float]) -> list[HotLoad]:
    """Both events, unless the gain stepped between them or the vane covered the feed only partly in one."""
    change = np.log(ratios[1] / ratios[0])
    if abs(change) < _MOST_DRIFT:
        return [first, last]
    if abs(change - np.log(last.contrast / first.contrast)) < _MOST_DRIFT / 2:  # the sky's power stayed the same
        return [last if change > 0 else first]
    return [first if abs(np.log(ratios[0] / first.contrast)) < abs(np.log(ratios[1] / last.contrast)) else last]


def _interpolated(first: np.ndarray, last: np.ndarray, share: float) -> tuple[np.ndarray, float]:
    """Hot power between two events, and their drift. A channel that only one has follows the others' drift."""
    drift = _median(last / first)
    if np.isnan(drift):
        return np.fmax(first, last), 0.0
    first, last = np.where(np.isnan(first), last / drift, first), np.where(np.isnan(last), first * drift, last)
    consistent = np.abs(last / first / drift - 1) < _MOST_DRIFT
    return np.where(consistent, first + share * (last - first), np.nan), abs(drift - 1)


def system_temperature(
    loads: list[HotLoad],
    sideband: int,
    mjd: float,
    scan_seconds: float,
    channel_hz: float,
    sky_power: np.ndarray,
    least_ratio: float = 2.1,
) -> SystemTemperature | None:
    """Find one sideband's Tsys from the first and the last event in which the vane covered it.

    The power on the vane is interpolated linearly in time. If the two events disagree, only the more credible one is
    used.

    Parameters
    ----------
    loads : list of HotLoad
        The vane events, in order of time.
    mjd, scan_seconds : float
        The middle of the scan, and its length.
    channel_hz : float
        The width of a channel.
    sky_power : ndarray (channel,)
        The scan's usual power.
    least_ratio : float
        The vane counts as covering the sideband if it raises the power by more than this factor.

    Returns
    -------
    SystemTemperature or None
        None if no event is usable, or if the typical Tsys is below 3 K.
    """
    with np.errstate(all="ignore"):
        ratios = {load.event: _median(load.power[sideband] / sky_power) for load in loads}
        used = [load for load in loads if ratios[load.event] > least_ratio]
        if not used:
            return None
        if len(used) > 1:
            used = _agreeing(used[0], used[-1], [ratios[used[0].event], ratios[used[-1].event]])
        first, last = used[0], used[-1]
        share = float(np.clip((mjd - first.mjd) / (last.mjd - first.mjd), 0, 1)) if last.mjd > first.mjd else 0.0
        power, drift = _interpolated(first.power[sideband], last.power[sideband], share)
        step_k = first.kelvin + share * (last.kelvin - first.kelvin) - CMB_K
        kelvin = step_k / (power / sky_power - 1)
    typical_k = _median(np.where(kelvin > 0, kelvin, np.nan))
    if not typical_k > _MIN_TSYS_K:
        return None
    lever = 1 + typical_k / step_k  # of a fractional error in either power
    errors = {
        "thermometer": max(load.kelvin_error for load in used) / step_k,
        "vane noise": lever
        * float(np.hypot((1 - share) / first.seconds**0.5, share / last.seconds**0.5))
        / channel_hz**0.5,
        "sky noise": lever / (channel_hz * scan_seconds) ** 0.5,
        "gain drift": lever * drift / 2,
    }
    return SystemTemperature(
        np.where(np.isfinite(kelvin) & (kelvin > _LEAST_OF_MEDIAN * typical_k), kelvin, 0),
        [load.event for load in used],
        min(abs(mjd - load.mjd) for load in used) * SECONDS_PER_DAY,
        errors,
        errors["vane noise"],
    )


@dataclass(frozen=True)
class VaneCalibrator(Calibrator):
    """Calibrates with a vane. `loads` are in order of time, and `channel_hz` is each sideband's channel width."""

    loads: list[HotLoad]
    channel_hz: np.ndarray
    sample_rate_hz: float
    least_ratio: float
    expects_two: bool = False  # an observation usually opens and closes with an event, so a lone one is worth a note
    nearest: bool = False  # the events lie hours apart and the receiver is reset between them, so only one is used

    cause = "vane"

    @property
    def failure(self) -> str:  # type: ignore[override]
        """The reason that is given when a sideband cannot be calibrated."""
        return f"the vane did not cover it: no event has a steady power above {self.least_ratio:g} times the sky's"

    def system_temperature(self, sideband: int, scan: ScanSpan, level: np.ndarray) -> SystemTemperature | None:
        """Return Tsys at the middle of the scan, or None if no vane event is usable."""
        mjd, seconds = (scan.mjd_start + scan.mjd_stop) / 2, scan.n_samples / self.sample_rate_hz
        choices = [[load] for load in sorted(self.loads, key=lambda load: abs(load.mjd - mjd))]
        for loads in choices if self.nearest else [self.loads]:
            found = system_temperature(
                loads, sideband, mjd, seconds, float(self.channel_hz[sideband]), level, self.least_ratio
            )
            if found:
                return found
        return None

    def notes(self, events: list[int]) -> list[str]:
        """Return a note if only one vane event was usable where two were expected."""
        return [f"only vane event {events[0]} is usable"] if self.expects_two and len(events) == 1 else []
