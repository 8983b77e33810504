"""Faults between the beam and its recorded pointing, and what only some observations see."""

import numpy as np

from hpcsep.numerics.astrometry import Angles, displaced, offsets_deg
from hpcsep.simulation.draws import generator
from hpcsep.simulation.telescope import Schedule, feed_offset_deg, target_deg

_RESPONSE_NODES = 8


def delays(schedule: Schedule) -> list[tuple[float, float]]:
    """Return the delays in seconds by which the power trails the pointing, each with its share of the response."""
    settings = schedule.settings
    nodes, shares = np.polynomial.laguerre.laggauss(_RESPONSE_NODES if settings.time_constant_seconds else 1)
    return list(zip(settings.lag_seconds + settings.time_constant_seconds * nodes, shares, strict=True))


def beam_deg(schedule: Schedule, feed: int, seconds: np.ndarray) -> Angles:
    """Return the true azimuth and elevation of a feed's beam, with the errors that the file does not record."""
    settings, offset = schedule.settings, feed_offset_deg(feed)
    az, el = displaced(*schedule.boresight_deg(seconds), offset.real, offset.imag)
    if settings.rising_azimuth_arcsec:
        az = az + (np.gradient(np.unwrap(az, period=360)) > 0) * settings.rising_azimuth_arcsec / 3600
    across, up = settings.pointing_offset_arcmin.get(feed, (0.0, 0.0))
    return displaced(az, el, across / 60, up / 60)


def as_recorded(schedule: Schedule, angle_deg: np.ndarray) -> np.ndarray:
    """Return an angle (sample,) as the file records it: held at its last value while the record is frozen."""
    if schedule.index or not schedule.settings.frozen_pointing_seconds:
        return angle_deg
    start, stop = np.searchsorted(schedule.seconds, schedule.scans_s[0, 0] + schedule.settings.frozen_pointing_seconds)
    held = angle_deg.copy()
    held[start:stop] = held[start : start + 1]
    return held


def sidelobe_k(schedule: Schedule, ra_deg: np.ndarray, dec_deg: np.ndarray) -> np.ndarray:
    """Return the Sun's far sidelobes at these positions.

    They cross the field as straight fringes, and stay put during one observation.
    """
    settings = schedule.settings
    east, north = offsets_deg(ra_deg, dec_deg, *target_deg(settings, schedule.start_mjd))
    angle, phase = generator(settings.seed, "sidelobe", schedule.index).uniform(0, 2 * np.pi, 2)
    cycles = (east * np.cos(angle) + north * np.sin(angle)) / settings.sidelobe_period_deg
    return settings.sidelobe_k[schedule.index + 1] * np.sin(2 * np.pi * cycles + phase)
