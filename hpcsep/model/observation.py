"""What a raw file holds, as far as its metadata tell."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

# Each polarisation has an amplifier of its own, and so counts as a feed: 1001 is the second polarisation of feed 1.
POLARISATION_STEP = 1000


def feed_number(horn: int, polarisation: int = 0) -> int:
    """Number one polarisation of one horn as a feed of its own.

    Parameters
    ----------
    horn
        The horn, counted from 1.
    polarisation
        Its polarisation, counted from 0.

    Returns
    -------
    int
        The horn's number plus 1000 for each step of polarisation, as jobs and reports name the feed.
    """
    return horn + POLARISATION_STEP * polarisation


class Site(NamedTuple):
    """Where a telescope stands.

    Parameters
    ----------
    longitude_deg, latitude_deg
        Its geodetic longitude and latitude in degrees. East and north are positive.
    height_m
        Its height in metres.
    """

    longitude_deg: float
    latitude_deg: float
    height_m: float


@dataclass(frozen=True)
class ScanSpan:
    """Where one scan lies in a raw file: from sample `start` up to, but not including, sample `stop`."""

    number: int  # from 1, in order of time
    start: int  # samples of the file
    stop: int
    mjd_start: float
    mjd_stop: float
    scan_type: str

    @property
    def n_samples(self) -> int:
        """The number of time samples in the scan."""
        return self.stop - self.start


@dataclass(frozen=True)
class VaneEvent:
    """One use of the calibration vane, from sample `start` up to `stop`, with the vane's temperature in K."""

    start: int
    stop: int
    hot_k: float  # 0 if no thermometer gave a credible reading
    thermometer: str


@dataclass(frozen=True)
class Observation:
    """The metadata of one raw file, or of one section of a file that holds several sources or set-ups."""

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
    instrument: str = ""  # the name of the `Instrument` that reads it
    section: str = ""
    telescope: str = ""  # as people call it
    site: Site | None = None
    sideband_ghz: list[list[float]] = field(default_factory=list)  # each sideband's lower and upper edge
    beam_arcmin: float = 0.0  # FWHM at the middle frequency; 0 if it is not known
    calibration: str = ""  # what the file offers: "vane", "diode", "table", "diode of unknown temperature" or nothing
    speed_deg_per_s: float = 0.0  # of the beam on the sky while it scans; 0 if it is not known

    def seconds(self, scan: ScanSpan) -> float:
        """Return the length of a scan, as its number of samples over the sample rate."""
        return scan.n_samples / self.sample_rate_hz

    def unit_bytes(self, scan: ScanSpan) -> int:
        """Return the size of one feed's raw spectra in a scan, as float32."""
        return 4 * self.n_sidebands * self.n_channels * scan.n_samples

    def to_json(self) -> dict[str, Any]:
        """Return the metadata as a dict that JSON can hold."""
        return vars(self) | {"scans": [vars(s) for s in self.scans], "vanes": [vars(v) for v in self.vanes]}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Observation":
        """Rebuild the metadata from the dict of `to_json`."""
        scans, vanes = [ScanSpan(**s) for s in fields["scans"]], [VaneEvent(**v) for v in fields["vanes"]]
        nested: dict[str, Any] = {"scans": scans, "vanes": vanes, "site": site_from_json(fields.get("site"))}
        return cls(**fields | nested)


def site_from_json(numbers: list[float] | None) -> Site | None:
    """Rebuild a site from its stored longitude, latitude and height, or return None if there are none."""
    return Site(*numbers) if numbers else None
