"""Samples whose pointing cannot be trusted, and how fast the beam crosses the sky."""

import numpy as np

from hpcsep.model.constants import FWHM_PER_SIGMA
from hpcsep.numerics.series import runs

_FASTEST_DEG_PER_S = 10.0  # the drives reach 1°/s; a scan near the zenith is no faster on the sky
_LEAST_SPEED_DEG = 1e-4
_TURN_SAMPLES = 2  # The sense of a sweep is taken over this many samples each way, to ride over the encoder's jitter.
_LEAP_STEPS = 2.5  # of the scan's fastest usual step
_LONGEST_STILL_SECONDS = 2.0


def _steps_deg(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    east = np.diff(longitude)
    east -= 360 * np.rint(east / 360)
    return np.hypot(east * np.cos(np.radians(latitude[1:], dtype=np.float32)), np.diff(latitude))


def _astray(longitude: np.ndarray, latitude: np.ndarray, breaks: np.ndarray, rate_hz: float) -> np.ndarray:
    """The stretches that the telescope would have had to leap to, and back from."""
    steps = _steps_deg(longitude, latitude)
    steps[breaks - 1] = 0
    leaps = np.flatnonzero(steps > max(_FASTEST_DEG_PER_S / rate_hz, 0.5)) + 1
    astray = np.zeros(longitude.size, bool)
    if leaps.size:
        stretch = np.searchsorted(leaps, np.arange(longitude.size), "right")
        home = stretch == np.argmax(np.bincount(stretch))
        centre = longitude[home][home.sum() // 2], latitude[home][home.sum() // 2]
        east = ((longitude - centre[0] + 180) % 360 - 180) * np.cos(np.radians(centre[1]))
        distance = np.hypot(east, latitude - centre[1])
        typical = np.bincount(stretch, distance) / np.bincount(stretch)
        astray = ((typical > 2 * distance[home].max() + 1) | (np.bincount(stretch) < 4))[stretch]
    return astray


def bad_pointing(angles_deg: dict[str, np.ndarray], breaks: np.ndarray, rate_hz: float) -> np.ndarray:
    """Return a mask of the samples whose `ra`, `dec`, `az` or `el` is out of range, or an impossible leap away.

    `breaks` are the samples that follow a gap in time, across which the telescope may have moved far.
    """
    ra, dec, az, el = (angles_deg[name] for name in ("ra", "dec", "az", "el"))
    bad = ~((el > 0) & (el <= 90) & (np.abs(dec) <= 90) & (np.abs(ra) <= 720) & (np.abs(az) <= 720))
    kept = np.flatnonzero(~bad)
    if kept.size > 1:
        apart = np.flatnonzero((np.diff(kept) > 1) | np.isin(kept[1:], breaks)) + 1
        for longitude, latitude in ((ra, dec), (az, el)):
            bad[kept] |= _astray(longitude[kept], latitude[kept], apart, rate_hz)
    return bad


def frozen_pointing(angles_deg: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """The samples that repeat an earlier position while the telescope has moved on.

    `angles_deg` (4, sample) are right ascension, declination, azimuth and elevation. A pair of them is frozen if it
    stands still and then leaps. No telescope stands still against both the sky and the ground, so that needs no leap.
    """
    repeats = (angles_deg[:, 1:] == angles_deg[:, :-1]).reshape(2, 2, -1).all(axis=1)
    frozen = np.zeros(seconds.size, bool)
    for still, pair in zip(repeats, angles_deg.reshape(2, 2, -1), strict=True):
        if not np.any(still[1:] & still[:-1]) or still.all():
            continue
        speed = _steps_deg(*pair.astype(float)) / np.maximum(np.diff(seconds), np.median(np.diff(seconds)))
        leap = _LEAP_STEPS * np.quantile(speed[~still], 0.9)
        for start, stop in runs(still):
            if stop - start > 1 and stop < still.size and speed[stop] > leap:
                frozen[start + 1 : stop + 1] = True
    for start, stop in runs(repeats.all(axis=0)):
        if seconds[stop] - seconds[start] > _LONGEST_STILL_SECONDS:
            frozen[start + 1 : stop + 1] = True
    return frozen


def beam_samples(ra_deg: np.ndarray, dec_deg: np.ndarray, beam_arcmin: float) -> float:
    """Return how many samples the beam takes to move by its σ at the scan's top speed. `beam_arcmin` is the FWHM."""
    steps = _steps_deg(ra_deg, dec_deg)
    fastest = np.quantile(steps[:: max(steps.size // 1000, 1)], 0.98)
    return float(beam_arcmin / 60 / FWHM_PER_SIGMA / max(fastest, _LEAST_SPEED_DEG))


def azimuth_rises(az_deg: np.ndarray) -> np.ndarray:
    """Whether the telescope is turning towards greater azimuth, which is to the right."""
    padded = np.pad(az_deg, _TURN_SAMPLES, "edge")
    return (padded[2 * _TURN_SAMPLES :] - padded[: -2 * _TURN_SAMPLES] + 180) % 360 > 180


def near_turns(az_deg: np.ndarray, n_samples: int) -> np.ndarray:
    """The samples within `n_samples` of a reversal in azimuth."""
    unwrapped, lag = np.unwrap(az_deg, period=360), max(n_samples // 5, 1)  # the lag rides over the encoder's jitter
    direction = np.sign(unwrapped[lag:] - unwrapped[:-lag])
    moving = np.flatnonzero(direction)
    near = np.zeros(az_deg.size, bool)
    for turn in moving[1:][np.diff(direction[moving]) != 0] + lag // 2:
        near[max(turn - n_samples, 0) : turn + n_samples + 1] = True
    return near


def mean_angle_deg(angle_deg: np.ndarray) -> float:
    """The mean of angles that may wrap at 360°."""
    first = angle_deg[0]
    return float((first + np.mean((angle_deg - first + 180) % 360 - 180)) % 360)
