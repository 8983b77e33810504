"""What the single-dish formats share: known antennas, observation numbers and bands that overlap."""

from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from hpcsep.model.constants import SECONDS_PER_DAY

_WAVELENGTH_AT_1_GHZ_M = 0.299792458
_TAPER = 1.2  # the FWHM in units of wavelength over diameter, for the usual illumination


class Dish(NamedTuple):
    """An antenna's name and diameter, from which its beam is estimated."""

    name: str
    diameter_m: float = 0.0  # 0 if it is not known

    def beam_arcmin(self, frequency_ghz: np.ndarray) -> float:
        """Return the FWHM midway between the lowest and highest frequency, or 0 if the diameter is not known."""
        wavelength_m = 2 * _WAVELENGTH_AT_1_GHZ_M / (frequency_ghz.min() + frequency_ghz.max())
        return float(60 * np.degrees(_TAPER * wavelength_m / self.diameter_m)) if self.diameter_m else 0.0


GREEN_BANK = Dish("Green Bank Telescope", 100.0)
_DISHES = {
    "SRT": Dish("Sardinia Radio Telescope", 64.0),
    "MEDICINA": Dish("Medicina", 32.0),
    "NOTO": Dish("Noto", 32.0),
    "NRAO_GBT": GREEN_BANK,
    "GBT": GREEN_BANK,
}


def dish_named(name: str) -> Dish:
    """Return the antenna that a file's header names. An unknown one has a diameter of 0."""
    return _DISHES.get(name.strip().upper(), Dish(name.strip()))


def obsid_at(mjd: float) -> int:
    """Return the UTC date and time as one number, such as 20140603091116.

    It includes the seconds, because subscans start only seconds apart.
    """
    return int(f"{datetime(1858, 11, 17) + timedelta(seconds=round(mjd * SECONDS_PER_DAY, 3)):%Y%m%d%H%M%S}")


def repeated_channels(frequency_ghz: np.ndarray, width_ghz: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Mark the channels whose frequency another sideband of the same feed holds, with wider channels or earlier.

    Both carry the same noise, so mapping both would understate the errors. `frequency_ghz` is (sideband, channel),
    `width_ghz` is a channel's width by sideband, and `usable` and the result are (feed, sideband, channel).
    """
    repeated = np.zeros(usable.shape, bool)
    order = np.argsort(-width_ghz, kind="stable")
    for place, sideband in enumerate(order):
        for other in order[:place]:
            for feed in np.flatnonzero(usable[:, other].any(axis=1)):
                held, half = frequency_ghz[other][usable[feed, other]], width_ghz[other] / 2
                ghz = frequency_ghz[sideband]
                repeated[feed, sideband] |= (ghz > held.min() - half) & (ghz < held.max() + half)
    return repeated & usable
