"""The vane's temperature, from whichever thermometer was in use and is credible."""

from collections.abc import Mapping

import numpy as np

from hpcsep.instruments.comap.features import Readings
from hpcsep.model.constants import SECONDS_PER_DAY

AIR = "airTemperature"
# The vane's own sensor is quantised to 0.2 K; the others only stand near the vane.
UNCERTAINTY_K = {"Tvane": 0.2, "ambientLoadTemp": 0.2, "Tshroud": 2.0, AIR: 5.0}

_ZERO_CELSIUS_K = 273.15
_CREDIBLE_CELSIUS = (-20.0, 50.0)
_MOST_FROM_AIR_K = 38.0
_NEAREST_SECONDS = 600.0
_TVANE_FITTED_MJD = 58712.03706  # 2019-08-17


def usual_thermometer(mjd: float) -> str:
    """Return the name of the thermometer that measured the vane on this date."""
    return "Tvane" if mjd > _TVANE_FITTED_MJD else "ambientLoadTemp"


def _celsius_near(readings: Readings, scale: float, mjd_start: float, mjd_stop: float) -> float:
    """The median of the credible readings in the interval, or else the nearest one; NaN if there is none."""
    times, celsius = readings[0], readings[1] * scale
    credible = (celsius > _CREDIBLE_CELSIUS[0]) & (celsius < _CREDIBLE_CELSIUS[1])
    distance = np.maximum(mjd_start - times[credible], times[credible] - mjd_stop).clip(0) * SECONDS_PER_DAY
    if not distance.size or distance.min() > _NEAREST_SECONDS:
        return np.nan
    return float(np.median(celsius[credible][distance == distance.min()]))


def vane_temperature(readings: Mapping[str, Readings], mjd_start: float, mjd_stop: float) -> tuple[float, str]:
    """Return the vane's temperature in K during an event, and the name of the thermometer that gave it.

    `readings` holds the times and raw values of each thermometer, by name. The result is (0, "") if none is credible.
    """
    air = _celsius_near(readings[AIR], 1.0, mjd_start, mjd_stop)
    if np.isnan(air):  # some copies hold the weather in hundredths
        air = _celsius_near(readings[AIR], 0.01, mjd_start, mjd_stop) if np.any(readings[AIR][1] > 100) else air
    for name in (usual_thermometer(mjd_start), "Tshroud"):
        celsius = _celsius_near(readings[name], 0.01, mjd_start, mjd_stop)
        unplugged = not readings[name][1].any() and abs(air) > 3
        if np.isfinite(celsius) and not abs(celsius - air) > _MOST_FROM_AIR_K and not unplugged:
            return celsius + _ZERO_CELSIUS_K, name
    return (air + _ZERO_CELSIUS_K, AIR) if np.isfinite(air) else (0.0, "")
