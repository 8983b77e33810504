"""What a Level-1 file holds, as far as its metadata tell."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class ScanSpan:
    number: int  # from 1, in order of time
    start: int  # samples of the file
    stop: int
    mjd_start: float
    mjd_stop: float
    scan_type: str

    @property
    def n_samples(self) -> int:
        return self.stop - self.start


@dataclass(frozen=True)
class VaneEvent:
    start: int
    stop: int
    hot_k: float  # 0 if no thermometer gave a credible reading
    thermometer: str


@dataclass(frozen=True)
class Observation:
    obsid: int
    source: str
    engineering: bool
    feeds: list[int]  # the sky feeds, by number
    n_sidebands: int
    n_channels: int
    n_samples: int
    sample_rate_hz: float
    mjd_start: float
    chunk_samples: int  # 0 if the power is stored contiguously
    scans: list[ScanSpan]
    vanes: list[VaneEvent]
    notes: list[str] = field(default_factory=list)  # oddities that were worked around

    def seconds(self, scan: ScanSpan) -> float:
        return scan.n_samples / self.sample_rate_hz

    def unit_bytes(self, scan: ScanSpan) -> int:
        """The raw size of one feed's scan."""
        return 4 * self.n_sidebands * self.n_channels * scan.n_samples

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"scans": [vars(s) for s in self.scans], "vanes": [vars(v) for v in self.vanes]}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Observation":
        scans, vanes = [ScanSpan(**s) for s in fields["scans"]], [VaneEvent(**v) for v in fields["vanes"]]
        nested: dict[str, Any] = {"scans": scans, "vanes": vanes}
        return cls(**fields | nested)
