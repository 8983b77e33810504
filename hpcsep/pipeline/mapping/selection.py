"""Which units go into the maps, and which rank takes each."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcsep.errors import HpcsepError
from hpcsep.job import Job
from hpcsep.model.constants import SECONDS_PER_DAY
from hpcsep.model.observation import Site
from hpcsep.model.records import ScanRecord
from hpcsep.pipeline.mapping.cuts import apply_cuts
from hpcsep.pipeline.mapping.geometry import Field, survey_field
from hpcsep.pipeline.mapping.hours import Hours
from hpcsep.pipeline.mapping.splits import Split, job_splits
from hpcsep.pipeline.mapping.unit_table import UnitTable

_NEIGHBOURHOOD_DEG = 5.0


@dataclass(frozen=True)
class ScanShare:
    """The units of one scan that one rank takes."""

    level2: str
    site: Site
    mjd: float
    seconds: float
    n_samples: int
    sample_rate_hz: float
    units: np.ndarray  # places in the selection
    feeds: np.ndarray
    kept_sidebands: np.ndarray  # bits


@dataclass(frozen=True)
class MappedUnits:
    """The units that pass the cuts. Every rank holds this, at a few bytes for each unit.

    Units that are near on the sky are near in the list, so that a rank's share touches few pixels.
    """

    level2: list[str]
    sites: list[Site]
    scans: np.ndarray
    unit_scan: np.ndarray
    unit_feed: np.ndarray
    kept_sidebands: np.ndarray
    splits: list[Split]
    field: Field
    hours: Hours  # lost before any file is opened
    unset_cuts: list[dict[str, Any]]

    @property
    def unit_samples(self) -> np.ndarray:
        """The number of samples in each unit."""
        return self.scans["n_samples"][self.unit_scan].astype(np.int64)

    @property
    def n_scans(self) -> int:
        """The number of scans that have a unit in the selection."""
        return int(np.unique(self.unit_scan).size)

    def unit_ranks(self, n_ranks: int) -> np.ndarray:
        """Return the rank of each unit. Each rank gets a run of scans with about the same number of samples.

        A scan is never divided, because its feeds share their atmosphere.
        """
        firsts = np.flatnonzero(np.diff(self.unit_scan, prepend=-1))
        samples = np.add.reduceat(self.unit_samples + 1, firsts)
        ranks = (np.cumsum(samples) - samples / 2) * (n_ranks / samples.sum())
        return np.repeat(ranks.astype(np.int32), np.diff(firsts, append=self.unit_scan.size))

    def share(self, rank: int, n_ranks: int) -> list[ScanShare]:
        """Return the scans that one of `n_ranks` ranks is to map."""
        mine = np.flatnonzero(self.unit_ranks(n_ranks) == rank)
        groups = np.split(mine, np.flatnonzero(np.diff(self.unit_scan[mine])) + 1)
        return [self._scan_share(units) for units in groups if units.size]

    def _scan_share(self, units: np.ndarray) -> ScanShare:
        scan = self.unit_scan[units[0]]
        mjd, seconds, n_samples, rate_hz = self.scans[scan].tolist()
        by_unit = units, self.unit_feed[units], self.kept_sidebands[units]
        return ScanShare(self.level2[scan], self.sites[scan], mjd, seconds, int(n_samples), rate_hz, *by_unit)


def scan_seed(mjd_middle: float) -> int:
    """Return the number that labels a scan's streams and seeds their noise draws: its middle, in whole seconds."""
    return round(mjd_middle * SECONDS_PER_DAY)


def no_data(hours: Hours, remedy: str) -> HpcsepError:
    """Make the error for a job with nothing to map. It lists where the hours went, and ends with `remedy`."""
    return HpcsepError(f"There are no usable data to map. Lost, in feed-hours: {hours.in_words()}. {remedy}")


def select(job: Job, records: Iterable[ScanRecord]) -> MappedUnits:
    """Select the units of these scans that pass the job's cuts."""
    hours = Hours()
    return select_from(job, UnitTable.of(job, records, hours), hours)


def select_from(job: Job, table: UnitTable, hours: Hours) -> MappedUnits:
    """Select the units of the table that pass the job's cuts, and work out their splits and their field.

    The time of the others is entered in `hours`. Raises `HpcsepError` if none is left.
    """
    if not table.level2:
        raise HpcsepError(f"There are no reduced scans to map in {job.output.directory}. Run `hpcsep reduce` first.")
    if not table.units.size:
        raise no_data(hours, "`hpcsep status` gives the reason for each unit.")
    sidebands, unset_cuts = apply_cuts(job, table, hours)
    kept = np.flatnonzero(sidebands)
    if not kept.size:
        raise no_data(hours, "Loosen or remove those cuts in the job's [cuts] table.")

    scan, feed = table.unit_scan[kept], table.unit_feed[kept]
    neighbourhood = np.zeros(len(table.level2))
    neighbourhood[scan] = table.units["ra_deg"][kept] // _NEIGHBOURHOOD_DEG
    kept = kept[np.lexsort((feed, scan, table.scans["mjd_middle"][scan], neighbourhood[scan]))]
    by_unit = table.unit_scan[kept], table.unit_feed[kept], sidebands[kept]
    splits = job_splits(job, table, kept)
    field = survey_field(job, table, kept)
    return MappedUnits(table.level2, table.sites, table.scans, *by_unit, splits, field, hours, unset_cuts)
