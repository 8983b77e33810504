"""The scans and feeds that are to be reduced."""

from dataclasses import dataclass, field
from pathlib import Path

from hpcsep.model.observation import Observation, ScanSpan
from hpcsep.model.provenance import digest


def observation_key(file_name: str, observation: Observation) -> str:
    """Names an observation's products. It survives moving the file, and changing its data."""
    traits = [file_name, round(observation.mjd_start * 1440), observation.feeds, *filter(None, [observation.section])]
    return f"{observation.obsid:07d}-{digest(traits, 6)}"


@dataclass(frozen=True)
class Work:
    """What a job takes of one observation. Each pair of a scan and a feed is a unit."""

    path: str
    identity: list[int]  # the file's size and modification time, to notice a change while the job runs
    observation: Observation
    scans: list[ScanSpan]
    feeds: list[int]
    excluded_sidebands: dict[int, list[int]] = field(default_factory=dict)  # by feed
    fingerprint: str = ""  # of the file's content
    first_name: str = ""  # the file's name when it was first catalogued, if it has been renamed since
    is_archived: bool = False  # the file is no longer among the inputs, so nothing can be reduced from it
    redo: tuple[int, ...] = ()  # scans to reduce again although they have a Level-2 file

    @property
    def key(self) -> str:
        return observation_key(self.first_name or Path(self.path).name, self.observation)

    @property
    def n_units(self) -> int:
        return len(self.scans) * len(self.feeds)

    @property
    def feed_seconds(self) -> float:
        return len(self.feeds) * sum(map(self.observation.seconds, self.scans))

    @property
    def raw_bytes(self) -> int:
        return len(self.feeds) * sum(map(self.observation.unit_bytes, self.scans))
