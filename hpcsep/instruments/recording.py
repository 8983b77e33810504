"""A raw file's content as plain arrays: what a small reader returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import ArrayLike

from hpcsep.model.observation import Site


@dataclass(frozen=True)
class Diode:
    """A noise diode. Give either `on` or `on_power`.

    `kelvin` is its temperature: a number, or an array that broadcasts to (feed, sideband, channel). With None, the job
    must give `calibration.diode_k`.

    `on` (sample,) is true while it is on. Its power is measured at the switches, and taken out of those samples.
    `on_power` is for a spectrometer that stores both phases of each sample. It has the shape of `Recording.power`,
    which then holds the phase with the diode off, and the mean of the two is mapped.
    """

    kelvin: ArrayLike | None
    on: ArrayLike | None = None
    on_power: Any = None


@dataclass(frozen=True)
class Vane:
    """An absorber at `kelvin` (a number, or one for each sample) that covers the feeds where `on` (sample,) is true."""

    kelvin: ArrayLike
    on: ArrayLike


@dataclass(frozen=True)
class KnownTsys:
    """The system temperature at the usual level of power. It broadcasts to (feed, sideband, channel)."""

    kelvin: ArrayLike


@dataclass(frozen=True)
class KnownGain:
    """The temperature that one count of power stands for. It broadcasts to (feed, sideband, channel)."""

    kelvin_per_count: ArrayLike


@dataclass(frozen=True, kw_only=True)
class Recording:
    """Samples of one source in one set-up. Arrays with astropy units are converted, and masked values are missing.

    `power` is total power in any linear unit, (feed, sideband, channel, sample), with NaN where it is missing. It may
    be anything that has a `shape` and gives `power[feed, :, :, start:stop]`, such as a memory map, so that a large
    file is never read whole. Each polarisation is a feed of its own: see `feed_number`.

    Give RA and Dec (ICRS), azimuth and elevation, or both; each is (feed, sample), or (sample,) for all feeds.
    """

    mjd: ArrayLike  # (sample,) UTC at the middle of each sample, float64
    frequency_ghz: ArrayLike  # (sideband, channel): the channels' centres
    power: Any
    calibration: Diode | Vane | KnownTsys | KnownGain | None = None
    ra_deg: ArrayLike | None = None
    dec_deg: ArrayLike | None = None
    az_deg: ArrayLike | None = None
    el_deg: ArrayLike | None = None
    scan: ArrayLike | None = None  # (sample,): a label that changes between scans, 0 outside them; else all is one scan
    off_track: ArrayLike | None = None  # (sample,): true where the pointing is not to be trusted
    bad_channels: ArrayLike | None = None  # true for channels never to use; broadcasts to (feed, sideband, channel)
    channel_ghz: ArrayLike | None = None  # a channel's width, by sideband; needed only if there is one channel
    feeds: Sequence[int] | None = None  # their numbers; else 1, 2, 3...
    source: str = ""
    scan_type: str = "other"  # one of the job's `input.scan_types`
    obsid: int | None = None  # else the minutes from MJD 0 to the first sample
    telescope: str = ""  # else the instrument's name
    site: Site | None = None  # else the instrument's
    beam_arcmin: float = 0.0  # FWHM; else the instrument's
    notes: Sequence[str] = field(default_factory=list)  # oddities that the reader worked around, for the user
