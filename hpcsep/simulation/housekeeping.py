"""All of a Level-1 file that is the same for every feed."""

import numpy as np

import hpcsep
from hpcsep.instruments.comap import telescope
from hpcsep.instruments.comap.writer import Level1Header
from hpcsep.simulation.draws import generator
from hpcsep.simulation.environment import air_k
from hpcsep.simulation.receiver import SIDEBAND_GHZ, channel_ghz
from hpcsep.simulation.telescope import Schedule, feed_offset_deg, to_datetime

_RATE_HZ = 2.0
_DRIVE_RATE_HZ = 10.0
_ZERO_CELSIUS_K = 273.15


def level1_header(schedule: Schedule) -> Level1Header:
    """Return the times, frequencies, attributes and housekeeping of an observation's Level-1 file."""
    settings, seconds = schedule.settings, schedule.seconds
    drive_s = np.arange(0, schedule.length_s, 1 / _DRIVE_RATE_HZ)
    azimuth, elevation = schedule.boresight_deg(drive_s)
    offsets = np.array([feed_offset_deg(feed) for feed in settings.feeds])
    return Level1Header(
        feeds=np.array(settings.feeds),
        mjd=schedule.mjd(seconds),
        frequency_ghz=channel_ghz(settings.channels),
        attributes={
            "obsid": str(schedule.obsid),
            "source": settings.source,
            "comment": "simulated",
            "features": telescope.SCAN_TYPE_BITS[settings.pattern],
            "utc_start": f"{to_datetime(schedule.start_mjd):%Y-%m-%d-%H:%M:%S}",
            "telescope": "COMAP Pathfinder",
            "instrument": "hpcsep simulator",
            "version": hpcsep.__version__,
            "level": 1,
            "nchan": settings.channels,
            "bw": SIDEBAND_GHZ,
            "tsamp": 1 / schedule.sample_rate,
        },
        datasets={
            "spectrometer/features": schedule.features(seconds),
            "spectrometer/pixel_pointing/pixel_xoffset": offsets.real,
            "spectrometer/pixel_pointing/pixel_yoffset": offsets.imag,
            "pointing/MJD": schedule.mjd(drive_s),
            "pointing/azActual": azimuth,
            "pointing/elActual": elevation,
        }
        | {f"hk/{name}": values for name, values in _sensors(schedule).items()},
    )


def _sensors(schedule: Schedule) -> dict[str, np.ndarray]:
    settings = schedule.settings
    seconds = np.arange(-2, schedule.length_s + 2, 1 / _RATE_HZ)
    rng = generator(settings.seed, "sensors", schedule.index)
    utc = schedule.mjd(seconds + settings.housekeeping_lag_seconds)
    celsius, angle_deg = air_k(schedule) - _ZERO_CELSIUS_K, schedule.vane_angle_deg(seconds)

    def reading(value: float, scatter: float) -> np.ndarray:
        return rng.normal(value, scatter, seconds.size).astype(np.float32)

    def thermometer() -> np.ndarray:
        """In hundredths of a degree Celsius, and in steps of 0.2."""
        return (20 * np.round(reading(celsius, 0.1) / 0.2)).astype(np.int32)

    clocks = ("array/frame", "array/weather", "antenna0/vane", "antenna0/deTracker", "antenna0/env")
    return {
        **{f"{group}/utc": utc for group in clocks},
        "array/frame/features": schedule.features(seconds),
        "antenna0/deTracker/lissajous_status": schedule.tracker_status(seconds).astype(np.int32),
        "antenna0/vane/angle": np.round(100 * angle_deg).astype(np.int32),
        "antenna0/vane/state": (angle_deg < 180).astype(np.int32),
        **{f"antenna0/vane/{name}": thermometer() for name in ("Tvane", "Tshroud", "Tambient")},
        "antenna0/env/ambientLoadTemp": thermometer(),
        "array/weather/airTemperature": reading(celsius, 0.05),
        "array/weather/dewPointTemp": reading(celsius - (2 if settings.clouds_k else 18), 0.1),
        "array/weather/relativeHumidity": reading(0.88 if settings.clouds_k else 0.28, 0.005),
        "array/weather/pressure": reading(876, 0.1),
        "array/weather/rainToday": reading(0, 0),
        "array/weather/windSpeed": np.abs(reading(3, 0.7)),
        "array/weather/windDirection": reading(170, 10),
        "antenna0/cryostat/pressure": reading(1e-6, 1e-8),
        **{f"antenna0/cryostat/temp{number}": reading(15 + 8 * number, 0.02) for number in range(1, 7)},
    }
