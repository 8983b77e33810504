"""Positions on the sky, seen from a site and with no network. Angles are in degrees and times are UTC MJD.

The conversions call ERFA, as astropy does, but skip astropy's import and its parsing of the IERS tables, which cost
every rank a second. They leave out refraction, and agree with astropy within 1″.
"""

from __future__ import annotations

import warnings
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import erfa
import numpy as np
from erfa import ufunc  # returns a status where `erfa` itself would warn of a year beyond the leap-second table
from numpy.typing import ArrayLike

from hpcsep.model.observation import Site

if TYPE_CHECKING:
    from astropy.coordinates import EarthLocation

Angles = tuple[np.ndarray, np.ndarray]

PLANETS = {"mercury": 1, "venus": 2, "mars": 4, "jupiter": 5, "saturn": 6, "uranus": 7, "neptune": 8}
BODIES = ("sun", "moon", *PLANETS)
SIDEREAL_DAY = 0.99726957  # in solar days
_EARTH_CENTRE = Site(0.0, 0.0, -6378137.0)
_KNOTS_PER_DAY = 288  # only the Earth's rotation changes by more than 0.01″ in five minutes


@cache
def use_offline_astropy() -> None:
    """Stop astropy from downloading anything, and from warning that its tables are old.

    Call this before using astropy's times or coordinates.
    """
    from astropy.utils import data, iers

    data.conf.allow_internet = False
    iers.conf.auto_download = False
    iers.conf.auto_max_age = None
    iers.conf.iers_degraded_accuracy = "ignore"
    warnings.filterwarnings("ignore", message=".*dubious year", category=erfa.ErfaWarning)
    warnings.filterwarnings("ignore", message="Tried to get polar motions")
    warnings.filterwarnings("ignore", category=iers.IERSStaleWarning)


def site_location(site: Site) -> EarthLocation:
    """Return the site as an astropy `EarthLocation`. This also takes astropy offline."""
    use_offline_astropy()
    from astropy.coordinates import EarthLocation

    return EarthLocation.from_geodetic(*site)


@cache
def _ut1_minus_utc_seconds(day: int) -> float:
    """Look up UT1 − UTC in astropy's table, which has one line of fixed length a day. It is 0 beyond it."""
    from astropy_iers_data import IERS_A_FILE

    with Path(IERS_A_FILE).open("rb") as table:
        first = table.readline()
        table.seek(max(day - int(float(first[7:15])), 0) * len(first))
        line = table.readline()
    return float(line[58:68]) if line[58:68].strip() and float(line[7:15]) == day else 0.0


def _astrometry_at(knots_mjd: np.ndarray, site: Site) -> np.ndarray:
    ut1 = np.array([_ut1_minus_utc_seconds(int(day)) for day in knots_mjd])
    place = np.radians(site.longitude_deg), np.radians(site.latitude_deg), site.height_m
    return ufunc.apco13(erfa.DJM0, knots_mjd, ut1, *place, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)[0]


def _astrometry(mjd: ArrayLike, site: Site) -> np.ndarray:
    """Return ERFA's parameters at each time: those of the nearest knot, with the Earth turned on from there."""
    times = np.asarray(mjd, float)
    finite = np.isfinite(times).ravel()
    knots, nearest = np.unique(np.round(np.where(finite, times.ravel(), 5e4) * _KNOTS_PER_DAY), return_inverse=True)
    knots /= _KNOTS_PER_DAY
    parameters = _astrometry_at(knots, site)[nearest]
    parameters["eral"] += 2 * np.pi * (times.ravel() - knots[nearest]) / SIDEREAL_DAY
    return parameters.reshape(times.shape)


def _radians(*angles_deg: ArrayLike) -> list[np.ndarray]:
    return [np.radians(np.asarray(angle, float)) for angle in angles_deg]


def _degrees(longitude: np.ndarray, latitude: np.ndarray) -> Angles:
    return np.degrees(longitude) % 360, np.degrees(latitude)


def icrs_to_horizontal(ra_deg: ArrayLike, dec_deg: ArrayLike, mjd: ArrayLike, site: Site) -> Angles:
    """Return the azimuth (east of north) and elevation of ICRS positions, seen from the site."""
    parameters = _astrometry(mjd, site)
    azimuth, zenith, *_ = ufunc.atioq(*ufunc.atciqz(*_radians(ra_deg, dec_deg), parameters), parameters)
    return _degrees(azimuth, np.pi / 2 - zenith)


def horizontal_to_icrs(az_deg: ArrayLike, el_deg: ArrayLike, mjd: ArrayLike, site: Site) -> Angles:
    """Return the ICRS right ascension and declination of directions at the site."""
    parameters = _astrometry(mjd, site)
    azimuth, elevation = _radians(az_deg, el_deg)
    return _degrees(*ufunc.aticq(*erfa.atoiq("A", azimuth, np.pi / 2 - elevation, parameters), parameters))


def hour_angle_deg(ra_deg: ArrayLike, dec_deg: ArrayLike, mjd: ArrayLike, site: Site) -> np.ndarray:
    """Return the hour angle of ICRS positions, from -180 to 180. It is negative while they rise."""
    parameters = _astrometry(mjd, site)
    return np.degrees(ufunc.atioq(*ufunc.atciqz(*_radians(ra_deg, dec_deg), parameters), parameters)[2])


def icrs_to_galactic(ra_deg: ArrayLike, dec_deg: ArrayLike) -> Angles:
    """Return the Galactic longitude (0 to 360) and latitude of ICRS positions."""
    return _degrees(*ufunc.icrs2g(*_radians(ra_deg, dec_deg)))


def galactic_to_icrs(longitude_deg: ArrayLike, latitude_deg: ArrayLike) -> Angles:
    """Return the ICRS right ascension (0 to 360) and declination of Galactic positions."""
    return _degrees(*ufunc.g2icrs(*_radians(longitude_deg, latitude_deg)))


def separation_deg(lon_deg: ArrayLike, lat_deg: ArrayLike, other_lon: ArrayLike, other_lat: ArrayLike) -> np.ndarray:
    """Return the great-circle distance between two sets of positions, which are in the same frame."""
    return np.degrees(ufunc.seps(*_radians(lon_deg, lat_deg, other_lon, other_lat)))


def offsets_deg(lon_deg: ArrayLike, lat_deg: ArrayLike, center_lon: ArrayLike, center_lat: ArrayLike) -> Angles:
    """Return how far points lie east and north of a centre, in the zenithal equidistant projection."""
    lon, lat, lon0, lat0 = _radians(lon_deg, lat_deg, center_lon, center_lat)
    along = np.cos(lat) * np.cos(lon - lon0)
    east, north = np.cos(lat) * np.sin(lon - lon0), np.sin(lat) * np.cos(lat0) - along * np.sin(lat0)
    distance = np.arctan2(np.hypot(east, north), np.sin(lat) * np.sin(lat0) + along * np.cos(lat0))
    stretch = np.degrees(1 / np.sinc(distance / np.pi))
    return east * stretch, north * stretch


def displaced(center_lon: ArrayLike, center_lat: ArrayLike, east_deg: ArrayLike, north_deg: ArrayLike) -> Angles:
    """Return the longitude and latitude at offsets from a centre. This is the inverse of `offsets_deg`."""
    lon0, lat0, east, north = _radians(center_lon, center_lat, east_deg, north_deg)
    distance = np.hypot(east, north)
    shrink = np.sinc(distance / np.pi)
    along = np.cos(distance) * np.cos(lat0) - north * shrink * np.sin(lat0)
    up = np.cos(distance) * np.sin(lat0) + north * shrink * np.cos(lat0)
    return _degrees(lon0 + np.arctan2(east * shrink, along), np.arctan2(up, np.hypot(along, east * shrink)))


def _barycentric_au(body: str, tt_mjd: np.ndarray) -> np.ndarray:
    from_sun, earth, _ = ufunc.epv00(erfa.DJM0, tt_mjd)
    if body == "moon":
        return earth["p"] + ufunc.moon98(erfa.DJM0, tt_mjd)["p"]
    sun = earth["p"] - from_sun["p"]
    return sun if body == "sun" else sun + ufunc.plan94(erfa.DJM0, tt_mjd, PLANETS[body])[0]["p"]


def body_icrs(body: str, mjd: ArrayLike, site: Site | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the ICRS right ascension, declination and distance (au) of one of `BODIES`, seen from the site.

    Without a site it is seen from the Earth's centre. This is astropy's built-in ephemeris, which for Jupiter may be
    off by up to about 1.3′.
    """
    if body.lower() not in BODIES:
        raise ValueError(f"no ephemeris for {body!r}: choose from {', '.join(BODIES)}")
    times = np.asarray(mjd, float)
    knots = np.floor(times[np.isfinite(times)] * _KNOTS_PER_DAY)
    knots = np.unique(np.concatenate([knots, knots + 1, [0.0] * (not knots.size)])) / _KNOTS_PER_DAY
    tt_day, tt_fraction, _ = ufunc.taitt(*ufunc.utctai(erfa.DJM0, knots)[:2])
    tt_mjd = tt_day - erfa.DJM0 + tt_fraction
    observer, light_days = _astrometry_at(knots, site or _EARTH_CENTRE)["eb"], np.zeros(knots.size)
    for _ in range(3):
        towards = _barycentric_au(body.lower(), tt_mjd - light_days) - observer
        light_days = np.linalg.norm(towards, axis=-1) / erfa.DC
    ra, dec, distance_au = ufunc.p2s(np.stack([np.interp(times, knots, axis) for axis in towards.T], axis=-1))
    return *_degrees(ra, dec), distance_au


def body_horizontal(body: str, mjd: ArrayLike, site: Site) -> Angles:
    """Return the azimuth and elevation of one of `BODIES`, seen from the site."""
    return icrs_to_horizontal(*body_icrs(body, mjd, site)[:2], mjd, site)
