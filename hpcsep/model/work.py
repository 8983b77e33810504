"""The scans and feeds that are to be reduced."""

from dataclasses import dataclass, field
from pathlib import Path

from hpcsep.model.observation import Observation, ScanSpan
from hpcsep.model.provenance import digest


@dataclass(frozen=True)
class Work:
    """What a job takes of one observation. Each pair of a scan and a feed is a unit."""

    path: str
    identity: list[int]
    observation: Observation
    scans: list[ScanSpan]
    feeds: list[int]
    excluded_sidebands: dict[int, list[int]] = field(default_factory=dict)  # by feed

    @property
    def key(self) -> str:
        """Names the file's products. It survives moving the file, and changing its data."""
        start_minute = round(self.observation.mjd_start * 1440)
        traits = [Path(self.path).name, start_minute, self.observation.feeds, *filter(None, [self.observation.section])]
        return f"{self.observation.obsid:07d}-{digest(traits, 6)}"

    @property
    def n_units(self) -> int:
        return len(self.scans) * len(self.feeds)

    @property
    def feed_seconds(self) -> float:
        return len(self.feeds) * sum(map(self.observation.seconds, self.scans))

    @property
    def raw_bytes(self) -> int:
        return len(self.feeds) * sum(map(self.observation.unit_bytes, self.scans))
