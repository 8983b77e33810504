"""The scans' records boiled down to columns, so that a season's cuts and splits are a few array operations."""

from array import array
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcsep.model.observation import Site
from hpcsep.model.records import ScanRecord
from hpcsep.pipeline.mapping.hours import Hours
from hpcsep.store.migrations import current_record

MAX_SIDEBANDS = 8  # a byte holds a sample's flags
_SCAN_COLUMNS = ("mjd_middle", "seconds", "n_samples", "sample_rate_hz")
_UNIT_COLUMNS = ("ra_deg", "dec_deg", "el_deg", "fit_chi2", "weather_k")


@dataclass(frozen=True)
class UnitTable:
    """`scans` and `units` are structured arrays. Units are those that are done, in the order of their scans."""

    level2: list[str]
    sources: list[str]  # per scan
    sites: list[Site]  # per scan
    instruments: set[str]
    scans: np.ndarray
    units: np.ndarray
    tsys_k: np.ndarray  # (unit, sideband), 0 where there is none
    gain_information: np.ndarray

    @classmethod
    def collect(cls, records: Iterable[ScanRecord], hours: Hours) -> "UnitTable":
        """Units that failed are entered in `hours`."""
        level2, sources = list[str](), list[str]()
        scans, units, by_sideband = array("d"), array("f"), array("f")
        blank = [0.0] * MAX_SIDEBANDS
        sites, instruments, known = list[Site](), set[str](), dict[Site, Site]()
        for record in map(current_record, records):
            assert record.site
            sites.append(known.setdefault(record.site, record.site))  # one object for all the scans of a site
            instruments.add(record.instrument)
            for unit in record.units:
                if unit.done:
                    units.extend((len(level2), unit.feed, *(getattr(unit, name) for name in _UNIT_COLUMNS)))
                    for values in (unit.tsys_k, unit.gain_information):
                        by_sideband.extend((values + blank)[:MAX_SIDEBANDS])
                else:
                    hours.add(f"failed: {unit.cause or 'unknown'}", unit.feed, record.seconds)
            level2.append(record.level2)
            sources.append(record.source)
            scans.extend(getattr(record, name) for name in _SCAN_COLUMNS)
        scan_table = np.array(scans).view([(name, "f8") for name in _SCAN_COLUMNS])
        unit_table = np.array(units).view([(name, "f4") for name in ("scan", "feed", *_UNIT_COLUMNS)])
        sidebands = np.asarray(by_sideband).reshape(-1, 2, MAX_SIDEBANDS)
        return cls(level2, sources, sites, instruments, scan_table, unit_table, sidebands[:, 0], sidebands[:, 1])

    @cached_property
    def unit_scan(self) -> np.ndarray:
        return self.units["scan"].astype(np.int32)

    @cached_property
    def unit_feed(self) -> np.ndarray:
        return self.units["feed"].astype(np.int16)

    def per_unit(self, scan_column: str) -> np.ndarray:
        return self.scans[scan_column][self.unit_scan]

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
