"""What became of each scan and unit: small records that status, cuts and the report work from."""

from dataclasses import dataclass, field
from typing import Any

from hpcsep.model.observation import Site, site_from_json


@dataclass
class UnitRecord:
    """What became of one unit, which is one scan of one feed.

    Lists of measurements run over the sidebands in the file's order, with 0 for a lost sideband.
    """

    feed: int
    failure: str = ""  # why the whole unit is unusable; empty if it is done
    cause: str = ""  # the failure's kind in a word or two, for adding up
    notes: list[str] = field(default_factory=list)  # partial losses and fallbacks, in words
    lost_share: dict[str, float] = field(default_factory=dict)  # of the unit's channels × samples, by cause
    ra_deg: float = 0.0  # mean pointing
    dec_deg: float = 0.0
    az_deg: float = 0.0
    el_deg: float = 0.0
    tsys_k: list[float] = field(default_factory=list)  # median over the channels
    gain_information: list[float] = field(default_factory=list)  # z of docs/separation.md, for channels of 1.95 MHz
    leak: list[float] = field(default_factory=list)  # share of the continuum that a wrong Tsys put into the gain
    leak_error: list[float] = field(default_factory=list)
    noise_ratio: list[float] = field(default_factory=list)  # white noise over the radiometer equation's
    fit_chi2: float = 0.0  # per degree of freedom of block means, after the three terms and any patterns
    weather_k: float = 0.0  # rms of the continuum on time scales above 10 s, airmass apart
    vane_events: list[int] = field(default_factory=list)  # 0 opening, 1 closing
    vane_age_seconds: float = 0.0  # from the scan's middle to the nearest event used
    tsys_errors: dict[str, float] = field(default_factory=dict)  # fractional, by origin
    iterations: int = 0
    residual: float = 0.0
    stop_reason: str = "direct"
    converged: bool = True
    pca_modes: int = 0  # removed from this feed alone
    excluded_sidebands: list[int] = field(default_factory=list)  # reduced, but excluded by the job since
    separation_skipped: str = ""  # why the gain was not fitted, though the job asked for it
    statistics: dict[str, list[float]] = field(default_factory=dict)  # see `MEASURED_STATISTICS`
    plain_chi2: float = 0.0  # `fit_chi2` after the three terms alone
    mode_rms: list[float] = field(default_factory=list)  # of each gain mode, as a fraction; the strongest is first
    slow_patterns: int = 0  # those that may be sky: they are kept out of the gain, and stay in the data
    shaped_share: float = 0.0  # of the gain's variance, the part that is in the modes
    noise_k: list[float] = field(default_factory=list)  # per sample of the mean; a geometric mean over the octaves
    unseparated_noise_k: list[float] = field(default_factory=list)  # the same with no gain taken out
    fallback: str = ""  # why less than the fitted gain was subtracted
    doubt: str = ""  # why the separated data may be wrong

    @property
    def done(self) -> bool:
        """Whether the unit was reduced, and so has data in Level 2."""
        return not self.failure

    @property
    def fell_back(self) -> bool:
        """Whether less than the fitted gain was subtracted."""
        return bool(self.fallback)

    @property
    def in_doubt(self) -> bool:
        """Whether the separated data may be wrong."""
        return bool(self.doubt)

    def seconds_by_outcome(self, seconds: float) -> dict[str, float]:
        """The unit's length in `seconds`, shared among "usable", "flagged: <cause>" and "failed: <cause>"."""
        if not self.done:
            return {f"failed: {self.cause or 'unknown'}": seconds}
        flagged = {f"flagged: {cause}": share * seconds for cause, share in self.lost_share.items()}
        return flagged | {"usable": seconds - sum(flagged.values())}


@dataclass
class ScanRecord:
    """What became of one scan, with a `UnitRecord` for every feed that was tried."""

    level1: str  # the input file's path
    level2: str  # relative to the output directory; the name holds a digest of all that the content depends on
    obsid: int
    scan: int  # from 1, in order of time
    source: str
    scan_type: str
    mjd_start: float
    seconds: float
    n_samples: int
    sample_rate_hz: float
    units: list[UnitRecord] = field(default_factory=list)
    pca_modes: int = 0  # removed across the feeds
    instrument: str = ""  # empty, like the site, only in version 1; see `hpcsep.store.migrations`
    site: Site | None = None
    speed_deg_per_s: float = 0.0  # of the beam on the sky, typical of the observation; 0 if it is not known

    @property
    def mjd_middle(self) -> float:
        """The UTC MJD of the middle of the scan."""
        return self.mjd_start + self.seconds / 2 / 86400

    def to_json(self) -> dict[str, Any]:
        """Return the record as a dict that JSON can hold."""
        return vars(self) | {"units": [vars(unit) for unit in self.units]}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "ScanRecord":
        """Rebuild a record from the dict of `to_json`."""
        nested: dict[str, Any] = {"units": [UnitRecord(**unit) for unit in fields["units"]]}
        nested["site"] = site_from_json(fields.get("site"))
        return cls(**fields | nested)
