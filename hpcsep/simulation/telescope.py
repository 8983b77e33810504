"""When an observation happens, when its vane is in, and where its feeds point."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np

from hpcsep.errors import JobError
from hpcsep.instruments.comap import telescope
from hpcsep.instruments.comap.telescope import SITE
from hpcsep.model.constants import SECONDS_PER_DAY
from hpcsep.numerics import astrometry, calibrators
from hpcsep.simulation.draws import generator
from hpcsep.simulation.settings import Settings

VANE_SECONDS = 22.0
_SLEW_SECONDS = 5.0
_MARGIN_SECONDS = 1.0
_CLOCK_STRETCH = 1.0000125  # the real step is 20.00025 ms
_MJD_ZERO = datetime(1858, 11, 17)
_LOWEST_ELEVATION_DEG = 10.0
_HOUR_ANGLES_DEG = (35.0, 27.0, 42.0, 20.0)
_FEED_PITCH_DEG = 12.04 / 60
_VANE_STOWED_DEG, _VANE_IN_DEG = 220.0, 66.0


def to_datetime(mjd: float) -> datetime:
    """Convert an MJD to a UTC date and time, with no time zone attached."""
    return _MJD_ZERO + timedelta(days=mjd)


def to_mjd(when: datetime) -> float:
    """Convert a date and time to an MJD. One without a time zone is taken as UTC."""
    naive = when.astimezone(UTC).replace(tzinfo=None) if when.tzinfo else when
    return (naive - _MJD_ZERO) / timedelta(days=1)


def feed_offset_deg(feed: int) -> complex:
    """Return a feed's offset from the axis, across (real part) and along (imaginary part) elevation.

    Six feeds form a hexagon about feed 1, and twelve more lie about that.
    """
    if feed in (1, telescope.BLIND_FEED):
        return 0j
    turns, pitches = ((feed - 2) / 6, 1.0) if feed < 8 else ((feed - 8) / 12, (2.0, np.sqrt(3))[feed % 2])
    return complex(_FEED_PITCH_DEG * pitches * np.exp(2j * np.pi * turns))


def target_deg(settings: Settings, mjd: np.ndarray | float) -> astrometry.Angles:
    """Return the right ascension and declination of the field's centre at each time."""
    if name := calibrators.calibrator_name(settings.source):
        return calibrators.position_deg(name, mjd, SITE)
    return np.full(np.shape(mjd), settings.center_deg[0]), np.full(np.shape(mjd), settings.center_deg[1])


@dataclass(frozen=True)
class Schedule:
    """The timeline of one observation: a vane event, scans with slews between them, and a second vane event.

    `index` counts the observations from 0. Times in seconds count from the observation's start.
    """

    settings: Settings
    index: int

    @property
    def obsid(self) -> int:
        """The observation's number in its file."""
        return self.settings.first_obsid + self.index

    @property
    def sample_rate(self) -> float:
        """The true sample rate in Hz, which is a little below the nominal one, as COMAP's is."""
        return self.settings.sample_rate_hz / _CLOCK_STRETCH

    @property
    def scans_s(self) -> np.ndarray:
        """The start and stop of each scan, with shape (scan, 2)."""
        step = self.settings.scan_seconds + _SLEW_SECONDS
        starts = _MARGIN_SECONDS + VANE_SECONDS + _SLEW_SECONDS + step * np.arange(self.settings.scans)
        return starts[:, None] + [0, self.settings.scan_seconds]

    @property
    def vanes_s(self) -> np.ndarray:
        """The start and stop of the vane's flag in each event, with shape (event, 2)."""
        return np.array([[_MARGIN_SECONDS], [self.scans_s[-1, 1] + _SLEW_SECONDS]]) + np.array([0, VANE_SECONDS])

    @property
    def length_s(self) -> float:
        """The length of the whole observation."""
        return float(self.vanes_s[1, 1] + _MARGIN_SECONDS)

    @property
    def seconds(self) -> np.ndarray:
        """The time of each sample of the spectrometer."""
        return np.arange(int(self.length_s * self.sample_rate)) / self.sample_rate

    @property
    def start_mjd(self) -> float:
        """The start: from `start_times`, or else such that the field rises and sets in alternate observations."""
        if self.settings.start_times:
            return to_mjd(self.settings.start_times[self.index])
        first_day = to_mjd(datetime.combine(self.settings.start_date, datetime.min.time()))
        day = first_day + self.index * self.settings.days_apart
        ra, dec = target_deg(self.settings, day)
        wanted_deg = self._hour_angle_deg(float(dec)) * (1 if self.index % 2 else -1)
        wait = (wanted_deg - astrometry.hour_angle_deg(ra, dec, day, SITE)) % 360 / 360 * astrometry.SIDEREAL_DAY
        return round((day + float(wait)) * SECONDS_PER_DAY - self.length_s / 2) / SECONDS_PER_DAY

    def _hour_angle_deg(self, dec_deg: float) -> float:
        if not (elevations := self.settings.elevations_deg):
            return _HOUR_ANGLES_DEG[self.index // 2 % len(_HOUR_ANGLES_DEG)]
        el, dec, latitude = np.radians([elevations[self.index % len(elevations)], dec_deg, SITE.latitude_deg])
        cosine = (np.sin(el) - np.sin(latitude) * np.sin(dec)) / (np.cos(latitude) * np.cos(dec))
        if abs(cosine) > 1:
            raise JobError(
                f"A field at declination {dec_deg:.1f}° never stands at an elevation of {np.degrees(el):g}°: it keeps "
                f"between {abs(dec_deg + SITE.latitude_deg) - 90:.0f}° and {90 - abs(dec_deg - SITE.latitude_deg):.0f}°"
                ". Change elevations_deg."
            )
        return float(np.degrees(np.arccos(cosine)))

    def mjd(self, seconds: np.ndarray) -> np.ndarray:
        """Convert times since the start to UTC MJD."""
        return self.start_mjd + seconds / SECONDS_PER_DAY

    def features(self, seconds: np.ndarray) -> np.ndarray:
        """Return COMAP's feature bits at these times: the vane's during its events, and else the pattern's."""
        return np.where(
            _within(seconds, self.vanes_s), telescope.VANE_BIT, telescope.SCAN_TYPE_BITS[self.settings.pattern]
        )

    def tracker_status(self, seconds: np.ndarray) -> np.ndarray:
        """Return 1 while scanning, 2 while slewing, and 0 while the telescope waits for the vane."""
        observing = (seconds >= self.vanes_s[0, 1]) & (seconds < self.vanes_s[1, 0])
        return 2 * observing - _within(seconds, self.scans_s)

    def vane_angle_deg(self, seconds: np.ndarray) -> np.ndarray:
        """Return the vane's angle at these times, which is 220° when it is stowed and 66° when it is in."""
        moments = self.vanes_s[:, :1] + np.array([2.0, 7.5, 10.5, 16.0])
        return np.interp(seconds, moments.ravel(), 2 * [_VANE_STOWED_DEG, _VANE_IN_DEG, _VANE_IN_DEG, _VANE_STOWED_DEG])

    def vane_cover(self, feed: int, seconds: np.ndarray) -> np.ndarray:
        """Return the share of a feed's beam that the vane fills at these times.

        Its edge reaches feeds 15 to 17 first, and 8 to 10 last.
        """
        towards_hinge = (feed_offset_deg(feed) * np.exp(-1.25j * np.pi)).real / (2 * _FEED_PITCH_DEG)
        covered_below_deg = 107 + 35 * towards_hinge
        return np.clip(1 - (self.vane_angle_deg(seconds) - covered_below_deg) / 18, 0, 1)

    def boresight_deg(self, seconds: np.ndarray) -> astrometry.Angles:
        """Return the azimuth and elevation of the telescope's axis at these times."""
        settings, scans = self.settings, self.scans_s
        phases = generator(settings.seed, "pattern", self.index).uniform(0, 2 * np.pi, 2)
        sweep = seconds * settings.speed_deg_per_s / settings.throw_deg
        followed_s, up = seconds, np.sin(0.7236 * sweep + phases[1])
        if settings.pattern == "raster":
            up = np.interp(seconds, scans.ravel(), np.resize([-1, 1, 1, -1], scans.size))
        elif settings.pattern == "constant-elevation":  # wait where the field will be at mid-scan
            followed_s, up = np.interp(seconds, scans.ravel(), scans.mean(axis=1).repeat(2)), np.zeros_like(seconds)
        mjd = self.mjd(followed_s)
        az, el = astrometry.icrs_to_horizontal(*target_deg(settings, mjd), mjd, SITE)
        el = el + settings.throw_deg * up
        if not _LOWEST_ELEVATION_DEG < el.min() <= el.max() < 89:
            raise JobError(
                f"Observation {self.index + 1} would span elevations of {el.min():.0f}° to {el.max():.0f}°, outside "
                f"{_LOWEST_ELEVATION_DEG:.0f}° to 89°. Choose another field, other times, or shorter observations."
            )
        return (az + settings.throw_deg * np.sin(sweep + phases[0]) / np.cos(np.radians(el))) % 360, el


def _within(seconds: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    return np.searchsorted(intervals.ravel(), seconds, side="right") % 2 == 1
