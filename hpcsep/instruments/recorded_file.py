"""A raw file whose reader returns a `Recording`: its checks, its scans, and its feeds with their calibration."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import numpy as np

from hpcsep.calibration import timeline
from hpcsep.calibration.bands import channel_widths_ghz, sideband_edges_ghz
from hpcsep.errors import DataError, HpcsepError, TransientError
from hpcsep.instruments.base import UNKNOWN_DIODE, Instrument, RawFile, stated_calibrator
from hpcsep.instruments.limits import MAX_UNIT_BYTES, check_shape
from hpcsep.instruments.recorded_calibration import RecordedPower, calibrated
from hpcsep.instruments.recording import Diode, Recording, Vane
from hpcsep.job import Job
from hpcsep.job.selection import MAX_FEED_NUMBER, ScanType
from hpcsep.model.flags import ChannelFlag, SampleFlag
from hpcsep.model.observation import Observation, Site, VaneEvent
from hpcsep.numerics.buffers import Buffers
from hpcsep.numerics.quantities import plain
from hpcsep.numerics.series import runs, segment_slices
from hpcsep.reduction.feed import FeedData

_ANGLES = ("ra", "dec", "az", "el")
_CREDIBLE_MJD = (15000, 100000)  # 1900 to 2132


@contextmanager
def _reading(path: Path, instrument: Instrument) -> Iterator[None]:
    """A reader may be anyone's, so whatever it raises costs only this file."""
    try:
        yield
    except (HpcsepError, MemoryError):
        raise
    except (FileNotFoundError, PermissionError, TimeoutError) as error:
        raise TransientError(f"{path} cannot be read: {error}. Check its path and permissions.") from error
    except Exception as error:
        raise DataError(
            f"{path} cannot be read as {instrument.name} data ({type(error).__name__}: {error}). "
            "Copy the file again, or leave it out."
        ) from error


class RecordedFile(RawFile):
    """The `RawFile` of an instrument that defines `read`. It checks what that returns, and finds the scans."""

    def __init__(self, instrument: Instrument, path: Path) -> None:
        self._instrument, self._path = instrument, path
        with _reading(path, instrument):
            content = instrument.read(path)
            self._sections = dict(content) if isinstance(content, Mapping) else {"": content}
            if not self._sections or not all(isinstance(each, Recording) for each in self._sections.values()):
                raise TypeError("read() should return a Recording, or a mapping of names to recordings")

    def observations(self) -> list[Observation]:
        """Return one observation for each of the file's recordings."""
        with _reading(self._path, self._instrument):
            return [self._observation(name, _checked(self._path, each)) for name, each in self._sections.items()]

    def feed(self, observation: Observation, number: int, job: Job, buffers: Buffers) -> FeedData:
        """Return access to one feed of the observation's recording, as `RawFile.feed` describes."""
        with _reading(self._path, self._instrument):
            recording = _checked(self._path, self._sections[observation.section])
            return _RecordedFeed(self._path, self._instrument, recording, observation, number, job)

    def _observation(self, section: str, recording: Any) -> Observation:
        instrument, notes = self._instrument, list(recording.notes)
        mjd, n_mended = _times(recording)
        rate_hz = timeline.sample_rate_hz(mjd) if mjd.size > 1 else 1.0
        if not 1e-4 < rate_hz < 1e5 or not _CREDIBLE_MJD[0] < mjd[0] < _CREDIBLE_MJD[1]:
            raise ValueError("its times are not MJD that rise from sample to sample")
        notes += [f"{n_mended} absurd times were interpolated"] * bool(n_mended)
        if not (site := recording.site or instrument.site):
            raise ValueError("neither the Instrument nor its Recording has a site")
        if not (abs(site[0]) <= 360 and abs(site[1]) <= 90):
            raise ValueError(f"the site {tuple(site)} is not a longitude and a latitude in degrees")
        calibration, (_, n_sidebands, n_channels, _) = recording.calibration, recording.power.shape
        label, vanes = recording.scan.copy(), _vane_events(calibration, mjd.size)
        for event in vanes:
            label[event.start : event.stop] = 0
        stretches = [(each.start, each.stop) for each in segment_slices(label) if label[each.start]]
        scans = timeline.cut_scans(mjd, rate_hz, stretches, lambda _: recording.scan_type)
        if n_short := np.count_nonzero(label) - sum(scan.n_samples for scan in scans):
            notes.append(f"{n_short} samples lie in scans of under {timeline.MIN_SCAN_SAMPLES}, and are left out")
        if 4 * n_sidebands * n_channels * max((scan.n_samples for scan in scans), default=0) > MAX_UNIT_BYTES:
            raise DataError(f"{self._path} has a scan of over {MAX_UNIT_BYTES} bytes a feed. Average it.")
        given = {name: getattr(recording, f"{name}_deg") for name in _ANGLES}
        angles_deg = {
            name: each[0, timeline.typical_samples(scans)] for name, each in given.items() if each is not None
        }
        return Observation(
            obsid=int(mjd[0] * 1440) if recording.obsid is None else int(recording.obsid),
            source=str(recording.source),
            engineering=False,
            feeds=sorted(recording.feeds),
            n_sidebands=int(n_sidebands),
            n_channels=int(n_channels),
            n_samples=mjd.size,
            sample_rate_hz=rate_hz,
            mjd_start=float(mjd[0]),
            chunk_samples=0,
            scans=scans,
            vanes=vanes,
            notes=notes,
            instrument=instrument.name,
            section=section,
            speed_deg_per_s=timeline.scan_speed_deg_per_s(angles_deg, rate_hz),
            telescope=recording.telescope or instrument.name,
            site=Site(*map(float, site)),
            sideband_ghz=sideband_edges_ghz(recording.frequency_ghz, recording.channel_ghz),
            beam_arcmin=float(plain(recording.beam_arcmin or instrument.beam_arcmin, "arcmin", "beam_arcmin")),
            calibration=_kind_of(calibration, vanes),
        )


def _times(recording: Any) -> tuple[np.ndarray, int]:
    return timeline.mend_times(recording.mjd) if recording.mjd.size > 2 else (recording.mjd, 0)


def _vane_events(calibration: object, n_samples: int) -> list[VaneEvent]:
    if not isinstance(calibration, Vane):
        return []
    kelvin = np.broadcast_to(plain(calibration.kelvin, "K", "the vane's kelvin"), n_samples)
    spans = runs(np.broadcast_to(np.asarray(calibration.on, bool), n_samples))
    return [VaneEvent(a, b, float(np.nan_to_num(np.median(kelvin[a:b])).clip(0)), "the file") for a, b in spans]


def _kind_of(calibration: object, vanes: list[VaneEvent]) -> str:
    if isinstance(calibration, Vane):
        return "vane" if any(event.hot_k for event in vanes) else ""
    if isinstance(calibration, Diode):
        if calibration.on_power is None and (calibration.on is None or not np.ptp(np.asarray(calibration.on, int))):
            return ""
        return UNKNOWN_DIODE if calibration.kelvin is None else "diode"
    return "table" if calibration else ""


def _spread(values: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(f"{name} has the shape {np.shape(values)}, but the power needs {shape}") from None


def _checked(path: Path, recording: Recording) -> Recording:
    """Check a recording, and return it with plain arrays of their full shapes, in the units that their names say."""
    shape = tuple(recording.power.shape)
    if len(shape) != 4:
        raise ValueError(f"power has the shape {shape}, and should be (feed, sideband, channel, sample)")
    check_shape(path, shape)
    n_feeds, n_sidebands, n_channels, n_samples = shape
    mjd = np.asarray(getattr(getattr(recording.mjd, "utc", None), "mjd", recording.mjd))
    if mjd.shape != (n_samples,) or (mjd.dtype.kind == "f" and mjd.itemsize < 8):
        raise ValueError(f"mjd should be {n_samples} float64 values, not {mjd.dtype} of the shape {mjd.shape}")
    ghz = _spread(plain(recording.frequency_ghz, "GHz", "frequency_ghz"), shape[1:3], "frequency_ghz").astype(float)
    steps = np.diff(ghz)
    if not (np.all((ghz > 0) & (ghz < 1e4)) and np.all(np.all(steps > 0, axis=1) | np.all(steps < 0, axis=1))):
        raise ValueError("frequency_ghz is not in GHz, or not ordered within a sideband")
    if n_channels == 1 and recording.channel_ghz is None:
        raise ValueError("with one channel, channel_ghz must give its width")
    width = _spread(
        plain(recording.channel_ghz, "GHz", "channel_ghz") if n_channels == 1 else 1, shape[1:2], "channel_ghz"
    )
    if not np.all(width > 0):
        raise ValueError("channel_ghz should be positive")
    feeds = list(range(1, n_feeds + 1)) if recording.feeds is None else [int(feed) for feed in recording.feeds]
    if len(set(feeds)) != n_feeds or len(feeds) != n_feeds or not all(0 < feed <= MAX_FEED_NUMBER for feed in feeds):
        raise ValueError(f"feeds should be {n_feeds} different numbers from 1 to {MAX_FEED_NUMBER}, not {feeds}")
    if recording.scan_type not in get_args(ScanType):
        raise ValueError(f"scan_type should be one of {', '.join(get_args(ScanType))}, not {recording.scan_type!r}")
    arrays: dict[str, Any] = {"mjd": mjd.astype(float), "frequency_ghz": ghz, "feeds": feeds}
    arrays["channel_ghz"] = channel_widths_ghz(ghz, width)
    for name in (f"{angle}_deg" for angle in _ANGLES):
        if (given := getattr(recording, name)) is not None:
            arrays[name] = _spread(plain(given, "deg", name), (n_feeds, n_samples), name)
    if not ({"ra_deg", "dec_deg"} <= arrays.keys() or {"az_deg", "el_deg"} <= arrays.keys()):
        raise ValueError("it gives neither ra_deg and dec_deg nor az_deg and el_deg")
    masks = {"scan": (n_samples,), "off_track": (n_samples,), "bad_channels": (n_feeds, n_sidebands, n_channels)}
    for name, its_shape in masks.items():
        given = getattr(recording, name)
        arrays[name] = _spread(np.asarray(name == "scan" if given is None else given, int), its_shape, name)
    return replace(recording, **arrays)


class _RecordedFeed(FeedData):
    def __init__(
        self, path: Path, instrument: Instrument, recording: Any, observation: Observation, number: int, job: Job
    ) -> None:
        self._path, self._instrument, self._recording = path, instrument, recording
        self.observation, self.number, self._row = observation, number, recording.feeds.index(number)
        self.mjd, self.frequency_ghz = _times(recording)[0], recording.frequency_ghz
        self.channel_hz = 1e9 * recording.channel_ghz
        self.channel_flags = np.where(recording.bad_channels[self._row], ChannelFlag.FIXED_CUT, 0).astype(np.uint16)
        self._power = RecordedPower(recording.power, self._row)
        self._power, calibrator = calibrated(self._power, recording.calibration, self, job.calibration.diode_k)
        self.calibrator = calibrator or stated_calibrator(job, self.frequency_ghz.shape)

    def sidebands(self, samples: slice) -> Iterator[np.ndarray]:
        with _reading(self._path, self._instrument):
            power = self._power.read(samples)
        yield from power

    def recorded_angles_deg(self, samples: slice) -> dict[str, np.ndarray]:
        given = {name: getattr(self._recording, f"{name}_deg") for name in _ANGLES}
        return {name: np.array(angle[self._row, samples], float) for name, angle in given.items() if angle is not None}

    def sample_flags(self, samples: slice) -> np.ndarray:
        flags = np.where(self._recording.off_track[samples], SampleFlag.POINTING, 0)
        return (flags | np.where(self._power.switching(samples), SampleFlag.DIODE, 0)).astype(np.uint8)
