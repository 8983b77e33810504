"""The scans and feeds that are to be reduced."""

from dataclasses import dataclass, field
from pathlib import Path

from hpcsep.model.observation import Observation, ScanSpan
from hpcsep.model.provenance import digest


def observation_key(file_name: str, observation: Observation) -> str:
    """Return the name under which an observation's products are stored.

    It stays the same when the raw file is moved, or its data are changed.
    """
    traits = [file_name, round(observation.mjd_start * 1440), observation.feeds, *filter(None, [observation.section])]
    return f"{observation.obsid:07d}-{digest(traits, 6)}"


@dataclass(frozen=True)
class Work:
    """The scans and feeds that a job takes of one observation. Each pair of a scan and a feed is called a unit."""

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
        """The name under which the observation's products are stored."""
        return observation_key(self.first_name or Path(self.path).name, self.observation)

    @property
    def n_units(self) -> int:
        """The number of selected scans times the number of selected feeds."""
        return len(self.scans) * len(self.feeds)

    @property
    def feed_seconds(self) -> float:
        """The length of the selected scans, summed over the selected feeds."""
        return len(self.feeds) * sum(map(self.observation.seconds, self.scans))

    @property
    def raw_bytes(self) -> int:
        """The size of the selected raw spectra, as float32."""
        return len(self.feeds) * sum(map(self.observation.unit_bytes, self.scans))
