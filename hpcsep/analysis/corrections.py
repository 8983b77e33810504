"""Applying dated corrections to Level 2 as it is loaded. They are linear between dates, and level beyond the ends."""

from collections.abc import Sequence

import numpy as np

from hpcsep.calibration.timing import Timing
from hpcsep.io.corrections import Correction
from hpcsep.model.observation import Site


class Corrections:
    """The flux factors, pointing offsets and timing of any feed at any date.

    A feed that has no entry keeps its flux and its pointing, and takes the timing of the other feeds.
    """

    def __init__(self, entries: Sequence[Correction] = (), timing: Timing | None = None) -> None:
        """`timing` holds for all the data, in place of the entries' own."""
        self._timing = timing
        self.entries = sorted(entries, key=lambda entry: entry.mjd)
        self._flux: dict[int, list[Correction]] = {}
        self._pointing: dict[int, list[Correction]] = {}
        self._timed = [each for each in self.entries if (each.lag_seconds, each.time_constant_seconds) != (None, None)]
        self._timed_by_feed: dict[int, list[Correction]] = {}
        for entry in self._timed:
            self._timed_by_feed.setdefault(entry.feed, []).append(entry)
        for entry in self.entries:
            if entry.flux_factor:
                self._flux.setdefault(entry.feed, []).append(entry)
            if entry.offset_arcmin is not None:
                self._pointing.setdefault(entry.feed, []).append(entry)

    def flux_factors(self, feed: int, mjd: float, frequency_ghz: np.ndarray) -> np.ndarray:
        """Return the factor by which to multiply the feed's data at each frequency."""
        shares = _shares(self._flux.get(feed, []), mjd)
        factors = [share * np.interp(frequency_ghz, each.frequency_ghz, each.flux_factor) for each, share in shares]
        return np.sum(factors, axis=0) if factors else np.ones(len(frequency_ghz))

    def offset_arcmin(self, feed: int, mjd: float) -> np.ndarray:
        """Return what to add to the feed's recorded pointing, in azimuth × cos elevation and in elevation."""
        shares = _shares(self._pointing.get(feed, []), mjd)
        return sum((share * np.array(each.offset_arcmin) for each, share in shares), np.zeros(2))

    @property
    def has_timing(self) -> bool:
        """Whether any entry holds a lag or a time constant."""
        return any(each.lag_seconds or each.time_constant_seconds for each in self._timed)

    def timing(self, feed: int, mjd: float) -> Timing:
        """Return the feed's lag and time constant at this date."""
        if self._timing is not None:
            return self._timing
        shares = _shares(self._timed_by_feed.get(feed, self._timed), mjd)
        return Timing(
            sum(share * (each.lag_seconds or 0.0) for each, share in shares),
            sum(share * (each.time_constant_seconds or 0.0) for each, share in shares),
        )

    def repoint(
        self,
        feed: int,
        mjd: np.ndarray,
        ra_deg: np.ndarray,
        dec_deg: np.ndarray,
        az_deg: np.ndarray,
        el_deg: np.ndarray,
        site: Site,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Right ascension and declination, moved by the feed's offset."""
        if feed not in self._pointing:
            return ra_deg, dec_deg
        from hpcsep.numerics import astrometry

        # Only the change is computed here, so the recorded positions keep their refraction and pointing model.
        moved = astrometry.displaced(az_deg, el_deg, *self.offset_arcmin(feed, float(mjd.mean())) / 60)
        before, after = (astrometry.horizontal_to_icrs(*angles, mjd, site) for angles in ((az_deg, el_deg), moved))
        return astrometry.displaced(ra_deg, dec_deg, *astrometry.offsets_deg(*after, *before))


def _shares(entries: list[Correction], mjd: float) -> list[tuple[Correction, float]]:
    if not entries:
        return []
    place = float(np.interp(mjd, [entry.mjd for entry in entries], np.arange(len(entries))))
    before = int(place)
    return [(entries[before], 1 - (place - before)), (entries[min(before + 1, len(entries) - 1)], place - before)]
