"""What a job's cuts do to the units (one feed in one scan) of one observation."""

from dataclasses import dataclass

from hpcsep.job import Job
from hpcsep.model.records import ScanRecord, UnitRecord
from hpcsep.pipeline.mapping.cuts import apply_cuts
from hpcsep.pipeline.mapping.hours import Hours
from hpcsep.pipeline.mapping.unit_table import UnitTable


@dataclass(frozen=True)
class CutUnits:
    """The sidebands of one observation that pass a job's cuts, and why each feed lost data."""

    kept_sidebands: dict[tuple[int, int], int]  # as bits, by scan and feed, for the units that are done
    causes: dict[int, list[str]]  # by feed: what lost any of its data, failures included

    @classmethod
    def of(cls, job: Job, records: list[ScanRecord]) -> "CutUnits":
        """Apply the job's cuts to `records`, the scans of one observation."""
        hours = Hours()
        catalogue, kept = UnitTable.of(job, records, hours), {}
        if catalogue.units.size:
            scans = [records[index].scan for index in catalogue.unit_scan]
            units = zip(scans, catalogue.unit_feed.tolist(), strict=True)
            kept = dict(zip(units, apply_cuts(job, catalogue, hours, is_sample=True)[0].tolist(), strict=True))
        lost, feeds = hours.to_json()["lost"], {unit.feed for record in records for unit in record.units}
        return cls(kept, {feed: [cause for cause in lost if str(feed) in lost[cause]["by_feed"]] for feed in feeds})

    def dropped_sidebands(self, scan: int, unit: UnitRecord) -> list[int]:
        """Return the sidebands of a unit that the reduction kept and the cuts drop."""
        bits = self.kept_sidebands[scan, unit.feed]
        return [sideband for sideband, kelvin in enumerate(unit.tsys_k) if kelvin > 0 and not bits >> sideband & 1]
