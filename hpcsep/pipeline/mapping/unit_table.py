"""The scans' records boiled down to columns, so that a season's cuts and splits are a few array operations."""

import sys
from array import array
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcsep.mapmaking.streams import FLAG_BITS
from hpcsep.model.observation import Site
from hpcsep.model.records import ScanRecord
from hpcsep.pipeline.mapping.hours import Hours
from hpcsep.store.migrations import current_record

# Any number that a `ScanRecord` or a `UnitRecord` holds becomes a column by being named here. `DERIVED_COLUMNS`, below,
# holds those that are computed.
_SCAN_COLUMNS = ("mjd_middle", "seconds", "n_samples", "sample_rate_hz")
_UNIT_COLUMNS = ("ra_deg", "dec_deg", "el_deg", "fit_chi2", "weather_k")
_SIDEBAND_COLUMNS = ("tsys_k", "gain_information")
_SET_ELEVATION_DEG = -1.0  # a body lower than this is behind the horizon


@dataclass(frozen=True)
class UnitTable:
    """`scans` and `units` are structured arrays. Units are those that are done, in the order of their scans."""

    level2: list[str]
    sources: list[str]  # per scan
    sites: list[Site]  # per scan
    scan_instruments: list[str]
    scans: np.ndarray
    units: np.ndarray
    sidebands: dict[str, np.ndarray]  # each (unit, sideband), 0 where there is none
    skipped_separation: np.ndarray  # (unit,)
    excluded_sidebands: np.ndarray  # (unit,) bits

    @classmethod
    def collect(cls, records: Iterable[ScanRecord], hours: Hours) -> "UnitTable":
        """Units that failed are entered in `hours`."""
        level2, sources = list[str](), list[str]()
        scans, units, by_sideband = array("d"), array("f"), {name: _Rows() for name in _SIDEBAND_COLUMNS}
        sites, instruments, known = list[Site](), list[str](), dict[Site, Site]()
        skipped, excluded = array("B"), array("L")
        for record in map(current_record, records):
            assert record.site
            sites.append(known.setdefault(record.site, record.site))  # one object for all the scans of a site
            instruments.append(sys.intern(record.instrument))
            for unit in record.units:
                if unit.done:
                    units.extend((len(level2), unit.feed, *(getattr(unit, name) for name in _UNIT_COLUMNS)))
                    for name, rows in by_sideband.items():
                        rows.append(getattr(unit, name)[:FLAG_BITS])
                    skipped.append(bool(unit.separation_skipped))
                    excluded.append(sum(1 << sideband for sideband in unit.excluded_sidebands))
                else:
                    hours.add(f"failed: {unit.cause or 'unknown'}", unit.feed, record.seconds)
            level2.append(record.level2)
            sources.append(record.source)
            scans.extend(getattr(record, name) for name in _SCAN_COLUMNS)
        scan_table = np.array(scans).view([(name, "f8") for name in _SCAN_COLUMNS])
        unit_table = np.array(units).view([(name, "f4") for name in ("scan", "feed", *_UNIT_COLUMNS)])
        n_sidebands = max(max(rows.lengths, default=0) for rows in by_sideband.values()) or FLAG_BITS
        sidebands = {name: rows.padded(n_sidebands) for name, rows in by_sideband.items()}
        return cls(
            level2,
            sources,
            sites,
            instruments,
            scan_table,
            unit_table,
            sidebands,
            np.array(skipped, bool),
            np.array(excluded, int),
        )

    @property
    def instruments(self) -> set[str]:
        return set(self.scan_instruments)

    def taken_by(self, instrument: str) -> np.ndarray:
        """Whether each unit is that instrument's."""
        return np.array([name == instrument for name in self.scan_instruments], bool)[self.unit_scan]

    @cached_property
    def unit_scan(self) -> np.ndarray:
        return self.units["scan"].astype(np.int32)

    @cached_property
    def unit_feed(self) -> np.ndarray:
        return self.units["feed"].astype(np.int16)

    def column(self, name: str) -> np.ndarray:
        """A value for each unit, or for each (unit, sideband)."""
        if name in DERIVED_COLUMNS:
            return DERIVED_COLUMNS[name](self)
        if name in _SCAN_COLUMNS:
            return self.scans[name][self.unit_scan]
        return self.sidebands[name] if name in self.sidebands else self.units[name]

    def source_names(self, kept: np.ndarray) -> list[str]:
        """Of the kept units, the most often observed first."""
        counts = Counter(self.sources[scan] for scan in np.unique(self.unit_scan[kept]))
        return sorted(counts, key=lambda name: (-counts[name], name))

    def body(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A body's right ascension, declination and elevation at each unit, from its positions on the hour."""
        from hpcsep.numerics import astrometry

        by_scan = np.empty((3, len(self.sites)))
        for site in set(self.sites):
            there = np.array([each == site for each in self.sites])
            mjd = self.scans["mjd_middle"][there]
            knots = np.union1d(np.floor(mjd * 24), np.floor(mjd * 24) + 1) / 24
            ra, dec, _ = astrometry.body_icrs(name, knots, site)
            angles = np.unwrap(ra, period=360), dec, astrometry.icrs_to_horizontal(ra, dec, knots, site)[1]
            by_scan[:, there] = [np.interp(mjd, knots, angle) for angle in angles]
        ra, dec, elevation = by_scan[:, self.unit_scan]
        return ra, dec, elevation


class _Rows:
    """Lists of unequal length, packed tightly: a season has millions."""

    def __init__(self) -> None:
        self._values, self.lengths = array("f"), array("B")

    def append(self, row: list[float]) -> None:
        self._values.extend(row)
        self.lengths.append(len(row))

    def padded(self, width: int) -> np.ndarray:
        rows = np.zeros((len(self.lengths), width), np.float32)
        rows[np.arange(width) < np.asarray(self.lengths)[:, None]] = self._values
        return rows


def _distance_deg(table: UnitTable, body: str) -> np.ndarray:
    """From each unit's pointing to a body, or infinite once that has set."""
    from hpcsep.numerics.astrometry import separation_deg

    ra, dec, elevation = table.body(body)
    distance = separation_deg(table.column("ra_deg"), table.column("dec_deg"), ra, dec)
    return np.where(elevation < _SET_ELEVATION_DEG, np.inf, distance)


def _gain_information(table: UnitTable) -> np.ndarray:
    """By sideband. A unit that skipped separation needs none, so it counts as having plenty."""
    return np.where(table.skipped_separation[:, None], np.inf, table.column("gain_information"))


DERIVED_COLUMNS: dict[str, Callable[[UnitTable], np.ndarray]] = {
    "sun_el_deg": lambda table: table.body("sun")[2],
    "sun_distance_deg": lambda table: _distance_deg(table, "sun"),
    "moon_distance_deg": lambda table: _distance_deg(table, "moon"),
    "sideband_gain_information": _gain_information,
    "feed_gain_information": lambda table: _gain_information(table).sum(axis=1),
}
