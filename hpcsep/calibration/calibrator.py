"""The interface of the calibration methods, and the simplest of them: numbers that the file or the job states."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from hpcsep.model.observation import ScanSpan


@dataclass(frozen=True)
class SystemTemperature:
    """One sideband's Tsys in one scan: the temperature that the scan's level of power stands for."""

    kelvin: np.ndarray  # (channel,); 0 where there is no calibration
    events: list[int]  # the vane or diode events that it rests on
    age_seconds: float  # from the scan's middle to the nearest of them
    errors: dict[str, float]  # fractional and per channel, by origin
    channel_noise: float = 0.0  # the fractional error that is independent from channel to channel


class Calibrator(ABC):
    """Turns the power of one feed into temperatures."""

    cause = "no calibration"  # why a sideband is lost when `system_temperature` gives None, in a word or two
    failure = "it has no calibration"  # the same, in full

    @abstractmethod
    def system_temperature(self, sideband: int, scan: ScanSpan, level: np.ndarray) -> SystemTemperature | None:
        """Return one sideband's Tsys during a scan, or None if it cannot be calibrated.

        `level` (channel,) is the scan's usual power, which is NaN in the channels that are not used.
        """

    def notes(self, events: list[int]) -> list[str]:
        """Return what the user should know about data that were calibrated with these vane or diode events."""
        return []


@dataclass(frozen=True)
class TableCalibrator(Calibrator):
    """Calibrates with stated `values` (sideband, channel): Tsys in K, or K per count if `per_count` is set."""

    values: np.ndarray
    per_count: bool = False
    note: str = ""

    failure = "its stated temperatures are not positive"

    def system_temperature(self, sideband: int, scan: ScanSpan, level: np.ndarray) -> SystemTemperature | None:
        """Return the stated Tsys, or the stated gain times `level`, or None if none of it is positive."""
        kelvin = positive_or_zero(self.values[sideband] * (level if self.per_count else 1.0))
        return SystemTemperature(kelvin, [], 0.0, {}) if kelvin.any() else None

    def notes(self, events: list[int]) -> list[str]:
        """Return the note that came with the values, if there is one."""
        return [self.note] * bool(self.note)


def positive_or_zero(kelvin: np.ndarray) -> np.ndarray:
    """Set the temperatures that are not finite and positive to 0, which means uncalibrated."""
    return np.where(np.isfinite(kelvin) & (kelvin > 0), kelvin, 0.0)
