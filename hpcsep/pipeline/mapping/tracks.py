"""Where each feed looked when its power was recorded, and the stretches in which that is unknown or on a planet."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hpcsep.analysis.corrections import Corrections
from hpcsep.calibration.pointing import frozen_pointing
from hpcsep.calibration.timing import delayed
from hpcsep.job import Job
from hpcsep.model.constants import SECONDS_PER_DAY
from hpcsep.model.flags import SampleFlag
from hpcsep.model.observation import Site
from hpcsep.numerics import astrometry
from hpcsep.pipeline.mapping.geometry import Field
from hpcsep.pipeline.mapping.selection import ScanShare

FROZEN = "frozen pointing"
NEAR_PLANET = "near "
_NO_POINTING = "flagged"
_DAILY_MOTION_DEG = 1.5  # No planet moves further in half a day.
_EPHEMERIS_ERROR_ARCMIN = 1.5


@dataclass(frozen=True)
class FeedTrack:
    """One feed's corrected pointing in one scan. The arrays run over its samples."""

    sky_deg: tuple[np.ndarray, np.ndarray]  # in the map's frame
    az_deg: np.ndarray
    el_deg: np.ndarray
    lost: dict[str, np.ndarray]  # by cause, the samples to leave out


def feed_tracks(
    job: Job,
    field: Field,
    corrections: Corrections,
    share: ScanShare,
    angles_deg: np.ndarray,
    flags: np.ndarray,
    mjd: np.ndarray,
) -> list[FeedTrack]:
    """Correct one scan's recorded pointing, and find the samples in which it is frozen, unknown or near a planet.

    Parameters
    ----------
    field
        Gives the map's frame, and any body that is tracked.
    corrections
        The lag and the pointing offsets to apply.
    share
        The scan, and the feeds to which the arrays belong.
    angles_deg
        RA, Dec, azimuth and elevation from Level 2, as (feed, 4, sample).
    flags, mjd
        Level 2's flags (feed, sideband, sample) and times (sample,).

    Returns
    -------
    list of FeedTrack
        One for each feed.
    """
    seconds, tracks = (mjd - mjd[0]) * SECONDS_PER_DAY, []
    planets = _planets_near(job, field, angles_deg[:, 0], angles_deg[:, 1], mjd, share.site)
    for feed, angles, its_flags in zip(share.feeds, angles_deg, flags, strict=True):
        lost = {FROZEN: frozen_pointing(angles, seconds)}
        if lag_seconds := corrections.timing(feed, share.mjd).lag_seconds:
            trusted = ~lost[FROZEN] & (its_flags[0] & SampleFlag.POINTING == 0)
            angles, known = delayed(angles, seconds, trusted, lag_seconds)
            lost[_NO_POINTING] = ~known
        ra, dec = corrections.repoint(feed, mjd, angles[0], angles[1], angles[2], angles[3], share.site)
        for name, place in planets.items():
            lost[NEAR_PLANET + name.title()] = astrometry.separation_deg(ra, dec, *place) < _mask_deg(job)
        lost = {cause: where for cause, where in lost.items() if where.any()}
        tracks.append(FeedTrack(field.to_frame(ra, dec, mjd, share.site), angles[2], angles[3], lost))
    return tracks


def _mask_deg(job: Job) -> float:
    return (job.map.planet_mask_beams * job.beam_arcmin + _EPHEMERIS_ERROR_ARCMIN) / 60


@lru_cache(maxsize=4096)
def _planets_at_noon(day: int) -> np.ndarray:
    """Return RA and Dec in degrees, as (2, planet), in the middle of this MJD."""
    return np.array([astrometry.body_icrs(name, day + 0.5)[:2] for name in astrometry.PLANETS]).T


def _planets_near(
    job: Job, field: Field, ra_deg: np.ndarray, dec_deg: np.ndarray, mjd: np.ndarray, site: Site
) -> dict[str, astrometry.Angles]:
    """The place at each sample of the planets that the scan may meet, but for any that it was meant to observe."""
    if not job.map.planet_mask_beams:
        return {}
    middle = ra_deg[0, mjd.size // 2], dec_deg[0, mjd.size // 2]
    some = slice(None, None, mjd.size // 64 + 1)
    reach_deg = 1.2 * astrometry.separation_deg(ra_deg[:, some], dec_deg[:, some], *middle).max() + _mask_deg(job)
    distance_deg = astrometry.separation_deg(*middle, *_planets_at_noon(int(mjd[mjd.size // 2])))
    meant = " ".join([field.target or "", *field.sources]).lower()
    return {
        name: astrometry.body_icrs(name, mjd, site)[:2]
        for name, distance in zip(astrometry.PLANETS, distance_deg, strict=True)
        if distance < reach_deg + _DAILY_MOTION_DEG and name not in meant
    }
