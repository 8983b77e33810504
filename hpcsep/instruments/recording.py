"""A raw file's content as plain arrays: what a small reader returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import ArrayLike

from hpcsep.model.observation import Site


@dataclass(frozen=True)
class Diode:
    """Calibration by a noise diode. Give either `on` or `on_power`.

    Parameters
    ----------
    kelvin
        The diode's temperature: a number, or an array that broadcasts to (feed, sideband, channel). With None, the job
        must give `calibration.diode_k`.
    on
        (sample,), true while the diode is on. Its power is measured at the switches, and taken out of those samples.
    on_power
        The power with the diode on, for a spectrometer that stores both phases of each sample. It has the shape of
        `Recording.power`, which then holds the phase with the diode off. The mean of the two is mapped.
    """

    kelvin: ArrayLike | None
    on: ArrayLike | None = None
    on_power: Any = None


@dataclass(frozen=True)
class Vane:
    """Calibration by an absorber that covers the feeds from time to time.

    Parameters
    ----------
    kelvin
        The absorber's physical temperature: a number, or one for each sample.
    on
        (sample,), true while it covers the feeds.
    """

    kelvin: ArrayLike
    on: ArrayLike


@dataclass(frozen=True)
class KnownTsys:
    """Calibration by a system temperature that is known already.

    Parameters
    ----------
    kelvin
        The system temperature at the usual level of power. It broadcasts to (feed, sideband, channel).
    """

    kelvin: ArrayLike


@dataclass(frozen=True)
class KnownGain:
    """Calibration by a gain that is known already.

    Parameters
    ----------
    kelvin_per_count
        The temperature that one count of power stands for. It broadcasts to (feed, sideband, channel).
    """

    kelvin_per_count: ArrayLike


@dataclass(frozen=True, kw_only=True)
class Recording:
    """The samples of one source in one set-up, as `Instrument.read` returns them.

    Arrays with astropy units are converted, and masked values count as missing.

    Parameters
    ----------
    mjd
        (sample,), the UTC time at the middle of each sample, as float64.
    frequency_ghz
        (sideband, channel), the centres of the channels. They may rise or fall within a sideband.
    power
        (feed, sideband, channel, sample), total power in any linear unit, with NaN where it is missing. It may be
        anything that has a `shape` and gives `power[feed, :, :, start:stop]`, such as a memory map, so that a large
        file is never read whole. Each polarisation is a feed of its own: see `feed_number`.
    calibration
        How power becomes kelvins. Without it, the job must give `calibration.tsys_k`.
    ra_deg, dec_deg, az_deg, el_deg
        The pointing, each (feed, sample), or (sample,) for all feeds. Give RA and Dec (ICRS), azimuth and elevation, or
        both.
    scan
        (sample,), a whole number that changes between scans and is 0 outside them. By default all is one scan.
    off_track
        (sample,), true where the pointing is not to be trusted.
    bad_channels
        True for channels that must never be used. It broadcasts to (feed, sideband, channel).
    channel_ghz
        The width of a channel in each sideband. It is needed only if there is one channel.
    feeds
        The number of each feed. By default they are 1, 2, 3 and so on.
    source
        The name of the source or field.
    scan_type
        One of the choices of the job's `input.scan_types`.
    obsid
        The observation's number. By default it is the minutes from MJD 0 to the first sample.
    telescope, site, beam_arcmin
        The telescope's name, its place and its beam's FWHM. By default they are those of the `Instrument`.
    notes
        Oddities that the reader worked around, which are shown to the user.
    """

    mjd: ArrayLike
    frequency_ghz: ArrayLike
    power: Any
    calibration: Diode | Vane | KnownTsys | KnownGain | None = None
    ra_deg: ArrayLike | None = None
    dec_deg: ArrayLike | None = None
    az_deg: ArrayLike | None = None
    el_deg: ArrayLike | None = None
    scan: ArrayLike | None = None
    off_track: ArrayLike | None = None
    bad_channels: ArrayLike | None = None
    channel_ghz: ArrayLike | None = None
    feeds: Sequence[int] | None = None
    source: str = ""
    scan_type: str = "other"
    obsid: int | None = None
    telescope: str = ""
    site: Site | None = None
    beam_arcmin: float = 0.0
    notes: Sequence[str] = field(default_factory=list)
