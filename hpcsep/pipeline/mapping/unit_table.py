"""The scans' records boiled down to columns, so that a season's cuts and splits are a few array operations."""

import sys
from array import array
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from hpcsep.errors import JobError
from hpcsep.io.exclusions import Exclusion, parse_exclusions
from hpcsep.io.stamps import content_stamp
from hpcsep.io.user_table import UserTable, parse_user_table
from hpcsep.job import Job
from hpcsep.job.loading import read_text
from hpcsep.job.variables import columns_of, unknown_name
from hpcsep.mapmaking.streams import FLAG_BITS
from hpcsep.model.observation import Site
from hpcsep.model.records import ScanRecord, UnitRecord
from hpcsep.model.statistics import (
    MEASURED_STATISTICS,
    SCAN_STATISTICS,
    SIDEBAND_STATISTICS,
    STATISTICS,
    TRUST_STATISTICS,
)
from hpcsep.pipeline.mapping.hours import Hours
from hpcsep.store.migrations import current_record

# These columns are always gathered. Any other number of a `UnitRecord` that `STATISTICS` names is gathered if it is
# asked for, and `DERIVED_COLUMNS`, below, holds those that are computed.
_SCAN_COLUMNS = ("mjd_middle", "seconds", "n_samples", "sample_rate_hz")
_UNIT_COLUMNS = ("ra_deg", "dec_deg", "az_deg", "el_deg", "fit_chi2", "weather_k")
_SIDEBAND_COLUMNS = ("tsys_k", "gain_information")
_SET_ELEVATION_DEG = -1.0  # a body lower than this is behind the horizon


@dataclass(frozen=True)
class UnitTable:
    """The statistics of a season's scans, units and sidebands, in columns that `column` gives by name.

    `scans` and `units` are structured arrays. The units are those that were reduced, in the order of their scans.
    """

    level2: list[str]
    sources: list[str]  # per scan
    sites: list[Site]  # per scan
    scan_instruments: list[str]
    scans: np.ndarray
    units: np.ndarray
    sidebands: dict[str, np.ndarray]  # each (unit, sideband), 0 where there is none
    skipped_separation: np.ndarray  # (unit,)
    excluded_sidebands: np.ndarray  # (unit,) bits
    scan_numbers: np.ndarray  # (scan, 3): obsid, scan_number and shared_pca_modes
    own: UserTable | None = None
    _derived: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, job: Job, records: Iterable[ScanRecord], hours: Hours, also: Collection[str] = ()) -> "UnitTable":
        """Make the table with the columns that the job cuts and splits on, those in `also`, and the user's own."""
        return cls.collect(records, hours, wanted_columns(job, also)).for_job(job, also)

    def for_job(self, job: Job, also: Collection[str] = ()) -> "UnitTable":
        """Return this table with the user's own columns and exclusions.

        Raises `JobError` if the job or `also` names a column that neither hpcsep nor the user's table has.
        """
        path = job.cuts.table
        own = parse_user_table(read_text(path, "table of statistics"), path) if path else None
        if unknown := wanted_columns(job, also).difference(STATISTICS, own.texts if own else ()):
            raise JobError(f"{job.path}: {unknown_name(min(unknown), own.texts if own else ())}")
        table = replace(self, own=own)
        for exclusion in _exclusions_within_scans(job):
            table._exclude(exclusion)
        return table

    def _exclude(self, exclusion: Exclusion) -> None:
        obsid, number = self.scan_numbers[:, :2].T
        named = (exclusion.first_obsid <= obsid) & (obsid <= exclusion.last_obsid) & np.isin(number, [*exclusion.scans])
        bits = sum(1 << sideband for sideband in range(FLAG_BITS) if sideband in (exclusion.sidebands or [sideband]))
        for scan in np.flatnonzero(named):
            for unit in range(*np.searchsorted(self.unit_scan, [scan, scan + 1])):
                if exclusion.covers(obsid[scan], self.unit_feed[unit], number[scan]):
                    self.excluded_sidebands[unit] |= bits

    @classmethod
    def collect(cls, records: Iterable[ScanRecord], hours: Hours, also: Collection[str] = ()) -> "UnitTable":
        """Make a table from the scans' records, with the usual columns and those named in `also`.

        Units that failed get no row, and their time is entered in `hours`.
        """
        wanted = [name for name in STATISTICS if name in also and name not in (*DERIVED_COLUMNS, *_SCAN_COLUMNS)]
        of_trust = list(TRUST_STATISTICS) if TRUST_STATISTICS.keys() & wanted else []
        of_units = dict.fromkeys(
            [*_UNIT_COLUMNS, *of_trust, *(name for name in wanted if name not in SIDEBAND_STATISTICS)]
        )
        of_sidebands = [*_SIDEBAND_COLUMNS, *(name for name in wanted if name in SIDEBAND_STATISTICS)]
        level2, sources = list[str](), list[str]()
        scans, units, by_sideband = array("d"), array("f"), {name: _Rows() for name in of_sidebands}
        sites, instruments, known = list[Site](), list[str](), dict[Site, Site]()
        skipped, excluded, numbers = array("B"), array("L"), array("q")
        for record in map(current_record, records):
            assert record.site
            sites.append(known.setdefault(record.site, record.site))  # one object for all the scans of a site
            instruments.append(sys.intern(record.instrument))
            for unit in record.units:
                if unit.done:
                    units.extend((len(level2), unit.feed, *(getattr(unit, name) for name in of_units)))
                    for name, rows in by_sideband.items():
                        rows.append(_by_sideband(unit, name)[:FLAG_BITS])
                    skipped.append(bool(unit.separation_skipped))
                    excluded.append(sum(1 << sideband for sideband in unit.excluded_sidebands))
                else:
                    hours.add(f"failed: {unit.cause or 'unknown'}", unit.feed, record.seconds)
            level2.append(record.level2)
            sources.append(record.source)
            numbers.extend((record.obsid, record.scan, record.pca_modes))
            scans.extend(getattr(record, name) for name in _SCAN_COLUMNS)
        scan_table = np.array(scans).view([(name, "f8") for name in _SCAN_COLUMNS])
        unit_table = np.array(units).view([(name, "f4") for name in ("scan", "feed", *of_units)])
        if of_trust:  # Release 0.1.0 recorded only `fit_chi2`, and the others' defaults must not pass for values.
            is_unmeasured = (unit_table["plain_chi2"] == 0) & (unit_table["fit_chi2"] > 0)
            for name in of_trust:
                unit_table[name][is_unmeasured] = np.nan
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
            np.array(numbers).reshape(-1, 3),
        )

    @property
    def instruments(self) -> set[str]:
        """The names of the instruments that took the scans."""
        return set(self.scan_instruments)

    def taken_by(self, instrument: str) -> np.ndarray:
        """Tell for each unit whether this instrument took it."""
        return np.array([name == instrument for name in self.scan_instruments], bool)[self.unit_scan]

    @cached_property
    def unit_scan(self) -> np.ndarray:
        """The place of each unit's scan in the table."""
        return self.units["scan"].astype(np.int32)

    @cached_property
    def unit_feed(self) -> np.ndarray:
        """Each unit's feed number."""
        return self.units["feed"].astype(np.int16)

    def column(self, name: str) -> np.ndarray:
        """Return the column `name`, as (unit,) or (unit, sideband). It is NaN where there is no value."""
        if name in DERIVED_COLUMNS:
            if name not in self._derived:
                self._derived[name] = DERIVED_COLUMNS[name](self)
            return self._derived[name]
        if self.own and name in self.own.texts and name not in STATISTICS:
            keys = {"obsid": self.column("obsid"), "scan": self.column("scan_number"), "feed": self.unit_feed}
            keys = {key: values[:, None] for key, values in keys.items()}
            values = self.own.look_up(name, keys | {"sideband": np.arange(self.live.shape[1])})
            return values if "sideband" in self.own.keys else values[:, 0]
        if name in _SCAN_COLUMNS:
            return self.per_unit(name)
        return self.sidebands[name] if name in self.sidebands else self.units[name]

    @cached_property
    def live(self) -> np.ndarray:
        """Whether each (unit, sideband) holds data. A unit that gives no Tsys has all its sidebands."""
        live = self.column("tsys_k") > 0
        live[~live.any(axis=1)] = True
        return live

    def per_unit(self, scan_column: str) -> np.ndarray:
        """Return a column of `scans` as (unit,)."""
        return self.scans[scan_column][self.unit_scan]

    def by_unit(self, name: str) -> np.ndarray:
        """Return a column as (unit,), with the mean over a unit's live sidebands if it has a value for each."""
        if (values := self.column(name)).ndim == 1:
            return values
        known = self.live & ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            return np.sum(values, axis=1, where=known) / known.sum(axis=1)

    def describes_scans(self, name: str) -> bool:
        """Tell whether the column describes whole scans, and not single feeds."""
        return name in SCAN_STATISTICS if name in STATISTICS or not self.own else "feed" not in self.own.keys

    def require(self, name: str, values: np.ndarray) -> None:
        """Raise `JobError` if every one of these `values` of the column `name` is missing."""
        if not np.isnan(values).all():
            return
        if self.own and name not in STATISTICS:
            raise JobError(f"{self.own.path} gives {name} for none of these scans. Check its obsids, scans and feeds.")
        raise JobError(
            f"No scan has a value of {name}: its filter is off, or release 0.1.0 made this Level 2. "
            "Choose another column, or reduce the data again."
        )

    def site_column(self, name: str) -> np.ndarray:
        """Return the attribute `name` of each unit's `Site`."""
        return np.array([getattr(site, name) for site in self.sites])[self.unit_scan]

    def source_names(self, kept: np.ndarray) -> list[str]:
        """Return the names of the sources of the `kept` units, the most often observed first."""
        counts = Counter(self.sources[scan] for scan in np.unique(self.unit_scan[kept]))
        return sorted(counts, key=lambda name: (-counts[name], name))

    def body(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a body's RA, Dec and elevation in degrees at each unit, interpolated from its places on the hour."""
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


def wanted_columns(job: Job, also: Collection[str] = ()) -> set[str]:
    """Return the names of the columns that the job cuts and splits on, and those in `also`."""
    return {*job.cuts.min, *job.cuts.max, *columns_of(job.map.splits), *also}


def _exclusions_within_scans(job: Job) -> list[Exclusion]:
    """Return the exclusions that name only some feeds or sidebands of a scan, which is still reduced whole."""
    path = job.input.exclude
    exclusions = parse_exclusions(read_text(path, "exclusion list"), path) if path else []
    return [each for each in exclusions if each.scans and (each.feeds or each.sidebands)]


def selection_files(job: Job) -> dict[str, Any]:
    """Return what the user's table and exclusion list add to the job's cuts and splits, for the maps' digest."""
    stamps: dict[str, Any] = {"table": content_stamp(job.cuts.table, "cuts.table")} if job.cuts.table else {}
    if exclusions := _exclusions_within_scans(job):
        stamps["exclusions"] = [
            [each.first_obsid, each.last_obsid, *map(sorted, (each.scans, each.feeds, each.sidebands))]
            for each in exclusions
        ]
    return stamps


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


def _by_sideband(unit: UnitRecord, name: str) -> list[float]:
    if name in MEASURED_STATISTICS:
        return unit.statistics.get(name) or [np.nan] * max(len(unit.tsys_k), 1)
    return getattr(unit, name)


def _solar_hours(table: UnitTable) -> np.ndarray:
    return (24 * table.column("mjd_middle") + table.site_column("longitude_deg") / 15) % 24


def _sidereal_hours(table: UnitTable) -> np.ndarray:
    """Return local sidereal time from the linear term of Greenwich mean sidereal time, which is good to a second."""
    greenwich = 18.697374558 + 24.06570982441908 * (table.column("mjd_middle") - 51544.5)
    return (greenwich + table.site_column("longitude_deg") / 15) % 24


def _parallactic_deg(table: UnitTable) -> np.ndarray:
    az, el, latitude = np.radians([table.column("az_deg"), table.column("el_deg"), table.site_column("latitude_deg")])
    return np.degrees(np.arctan2(-np.sin(az), np.tan(latitude) * np.cos(el) - np.sin(el) * np.cos(az)))


def _distance_deg(table: UnitTable, body: str) -> np.ndarray:
    """Return the distance from each unit's pointing to a body, or infinity once that has set."""
    from hpcsep.numerics.astrometry import separation_deg

    ra, dec, elevation = table.body(body)
    distance = separation_deg(table.column("ra_deg"), table.column("dec_deg"), ra, dec)
    return np.where(elevation < _SET_ELEVATION_DEG, np.inf, distance)


def _gain_information(table: UnitTable) -> np.ndarray:
    """Return the gain information by sideband. A unit that skipped separation needs none, so it gets infinity."""
    return np.where(table.skipped_separation[:, None], np.inf, table.column("gain_information"))


DERIVED_COLUMNS: dict[str, Callable[[UnitTable], np.ndarray]] = {
    "obsid": lambda table: table.scan_numbers[table.unit_scan, 0],
    "scan_number": lambda table: table.scan_numbers[table.unit_scan, 1],
    "shared_pca_modes": lambda table: table.scan_numbers[table.unit_scan, 2],
    "solar_hours": _solar_hours,
    "sidereal_hours": _sidereal_hours,
    "rising": lambda table: (table.column("az_deg") % 360 < 180).astype(int),
    "parallactic_deg": _parallactic_deg,
    "moon_el_deg": lambda table: table.body("moon")[2],
    "sun_el_deg": lambda table: table.body("sun")[2],
    "sun_distance_deg": lambda table: _distance_deg(table, "sun"),
    "moon_distance_deg": lambda table: _distance_deg(table, "moon"),
    "sideband_gain_information": _gain_information,
    "feed_gain_information": lambda table: _gain_information(table).sum(axis=1),
}
