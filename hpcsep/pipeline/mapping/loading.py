"""One rank's share of Level 2: its pointing as streams, and its planes one at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from hpcsep.analysis.corrections import Corrections
from hpcsep.calibration.pointing import azimuth_rises
from hpcsep.calibration.timing import joined_samples, sharpen
from hpcsep.errors import DataError, TransientError
from hpcsep.io.level2 import Level2File, checked_scan
from hpcsep.job import Job
from hpcsep.mapmaking.framing import reach_of
from hpcsep.mapmaking.grid import FlatGrid, Grid
from hpcsep.mapmaking.streams import ALL_FLAGGED, FLAG_BITS, PlaneData, Streams, StreamsBuilder
from hpcsep.mapmaking.visits import inverse
from hpcsep.model.spectral_axis import SpectralAxis
from hpcsep.pipeline.mapping.geometry import Field
from hpcsep.pipeline.mapping.hours import USED, Hours
from hpcsep.pipeline.mapping.selection import ScanShare, scan_seed
from hpcsep.pipeline.mapping.spectral import BandTally
from hpcsep.pipeline.mapping.spool import PlaneSpool, scratch_folder
from hpcsep.pipeline.mapping.tracks import FeedTrack, feed_tracks
from hpcsep.store.damage import note_damage
from hpcsep.store.usage import Usage

BANDS = "bands"
TERMS = {"gain": "gain", "continuum": "continuum_k", "slope": "slope_k_per_ghz", "residual": "residual_k"}
OFF_GRID = "off the grid"
_TERM_VARIANCE = 1e-18  # the terms come with no noise level, so theirs is measured with next to no floor
_ANGLES = ("ra_deg", "dec_deg", "az_deg", "el_deg")


@dataclass(frozen=True)
class _Planes:
    """How one scan's stored values enter the planes of one quantity. Arrays are (feed, plane)."""

    factors: np.ndarray
    sideband: np.ndarray
    variance: np.ndarray

    def of(self, plane: int) -> np.ndarray:
        """(3, feed): the three for one plane; zeros if this scan has fewer planes than others."""
        if plane >= self.factors.shape[1]:
            return np.zeros((3, len(self.factors)))
        return np.array([self.factors[:, plane], self.sideband[:, plane], self.variance[:, plane]], float)


@dataclass(frozen=True)
class _Scan:
    """What is kept of a file besides its pointing. Arrays start with the feeds of the share."""

    share: ScanShare
    rows: np.ndarray
    variance: np.ndarray  # (feed, band), 0 for a band that is lost
    band_sideband: np.ndarray
    sideband_ghz: np.ndarray
    planes: dict[str, _Planes] = field(default_factory=dict)  # by quantity


@dataclass(frozen=True)
class _Pointing:
    tracks: list[FeedTrack]
    flags: np.ndarray  # (feed, sample) bits of the sidebands
    segment: np.ndarray
    lost: list[dict[str, np.ndarray]]  # per feed and cause, the earlier flags of the samples that it took


def _read_pointing(file: Level2File, scan: _Scan) -> list[np.ndarray]:
    recorded = [*(file.read(name, scan.rows.tolist()) for name in (*_ANGLES, "segment", "flags")), file.read("mjd")]
    if any(each.shape[-1] != scan.share.n_samples for each in recorded):
        raise ValueError("its time streams differ in length")
    return recorded


class Loader:
    """Reads one rank's Level-2 files. Call `streams` first, and then `planes`.

    Each file is opened once, or twice if the map's extent is to follow the data. A damaged file is left out and named
    in `unreadable`, and `hours` says what became of every sample.
    """

    def __init__(self, job: Job, shares: list[ScanShare], field: Field, corrections: Corrections, usage: Usage) -> None:
        self._job, self._shares, self._field, self._corrections, self._usage = job, shares, field, corrections, usage
        self._scans: list[_Scan] = []
        self._spools: dict[str, PlaneSpool] = {}
        self._goes_right: list[np.ndarray] = []
        self._smoothed: dict[int, float] = {}  # by stream, its time constant in samples
        self.hours, self.tally = Hours(), BandTally(job)
        self.unreadable: dict[str, str] = {}

    @property
    def units(self) -> np.ndarray:
        """Each stream's place in the selection."""
        return np.concatenate([np.empty(0, int), *(scan.share.units for scan in self._scans)])

    @property
    def sideband_ghz(self) -> list[float]:
        """The mean frequencies of the first scan's sidebands, in rising order. It is empty if no scan was read."""
        return sorted(self._scans[0].sideband_ghz.tolist()) if self._scans else []

    @property
    def goes_right(self) -> np.ndarray:
        """Whether the azimuth rises at each sample; empty unless a split asks for it."""
        return np.concatenate([np.empty(0, bool), *self._goes_right])

    def reach(self, grid: FlatGrid) -> np.ndarray:
        """Read the pointing, and return how many pixels it reaches from the grid's centre, to -x, -y, +x and +y."""
        reach = np.zeros(4)
        for _, pointing in self._readable(on_record=False):
            for track, flags in zip(pointing.tracks, pointing.flags, strict=True):
                lon, lat = track.sky_deg
                reach = np.maximum(reach, reach_of(grid, lon[flags != ALL_FLAGGED], lat[flags != ALL_FLAGGED]))
        return reach

    def streams(self, grid: Grid) -> Streams:
        """Read the files, and return their pointing and flags on `grid`. Their data are set aside for `planes`."""
        n_samples, job = sum(share.n_samples * share.feeds.size for share in self._shares), self._job
        builder, n_streams = StreamsBuilder(grid, n_samples), 0
        n_planes = {BANDS: job.bands.count} | (dict.fromkeys(TERMS, FLAG_BITS) if job.map.terms else {})
        self._spools = {name: PlaneSpool(count, n_samples, scratch_folder(job)) for name, count in n_planes.items()}
        for scan, pointing in self._readable(on_record=True):
            self._scans.append(scan)
            seed = scan_seed(scan.share.mjd)
            for row, flags in enumerate(pointing.flags):
                track = pointing.tracks[row]
                angles = track.sky_deg, (track.az_deg, track.el_deg)
                if any("left-right" in split for split in job.map.splits):
                    self._goes_right.append(azimuth_rises(track.az_deg))
                if seconds := self._corrections.timing(scan.share.feeds[row], scan.share.mjd).time_constant_seconds:
                    self._smoothed[n_streams] = seconds * scan.share.sample_rate_hz
                n_streams += 1
                on_grid = builder.add(*angles, flags, pointing.segment[row], scan.share.sample_rate_hz, seed)
                self._count_hours(scan, row, flags, on_grid, pointing.lost[row])
        self._streams = builder.finish()
        return self._streams

    def planes(self, quantity: str, wanted: list[int]) -> Iterator[tuple[int, PlaneData]]:
        """Yield the number and the data of each `wanted` plane of `quantity`, which is `BANDS` or a key of `TERMS`.

        Flux corrections are applied, and any time constant is undone. The planes share one buffer, so each is valid
        only until the next is asked for.
        """
        values = np.empty(sum(scan.share.n_samples * scan.rows.size for scan in self._scans), np.float32)
        for plane in wanted:
            by_scan = [scan.planes[quantity].of(plane) for scan in self._scans]
            factors, sideband, variance = np.hstack([np.empty((3, 0)), *by_scan])
            self._spools[quantity].fill(plane, factors, values)
            flag_bit = (1 << sideband.astype(int)).astype(np.uint16)
            for stream, constant in self._smoothed.items():
                samples = self._streams.samples(stream)
                good = self._streams.flags[samples] & flag_bit[stream] == 0
                segment = np.searchsorted(self._streams.breaks[stream], np.arange(good.size), "right")
                sharpen(values[samples], joined_samples(good, segment), constant)
            yield plane, PlaneData(values, flag_bit, variance)

    def _spool(self, file: Level2File, scan: _Scan) -> None:
        """Put the scan's bands, and its terms if they are to be mapped, where `planes` will find them."""
        share, bands, n_sidebands = scan.share, self._job.bands, scan.sideband_ghz.size

        def flux_factors(frequency_ghz: np.ndarray) -> np.ndarray:
            return np.array(
                [self._corrections.flux_factors(feed, share.mjd, frequency_ghz) for feed in share.feeds], "f4"
            )

        factors = flux_factors(SpectralAxis.of(bands).centres_ghz)
        scan.planes[BANDS] = _Planes(factors, scan.band_sideband, scan.variance * factors**2)
        for values in file.rows("data_k", scan.rows.tolist()):
            self._spools[BANDS].add(values)
        rising = np.argsort(scan.sideband_ghz)
        for term in TERMS if self._job.map.terms else ():
            factors = flux_factors(scan.sideband_ghz) * (file.read("gain_to_k")[scan.rows] if term == "gain" else 1)
            is_live = np.any((scan.band_sideband[:, None] == rising[:, None]) & (scan.variance[:, None] > 0), axis=2)
            scan.planes[term] = _Planes(
                factors[:, rising], np.tile(rising, (scan.rows.size, 1)), _TERM_VARIANCE * is_live
            )
            for values in file.rows(TERMS[term], scan.rows.tolist()):
                if values.shape != (n_sidebands, share.n_samples):
                    raise ValueError(f"`{TERMS[term]}` has rows of the shape {values.shape}, unlike its record")
                self._spools[term].add(values[rising])
        self.tally.add(file, scan.rows, inverse(scan.variance), scan.band_sideband)

    def _readable(self, on_record: bool) -> Iterator[tuple[_Scan, _Pointing]]:
        """Each sound file's pointing. With `on_record` its data are spooled too, and a damaged file is noted."""
        for share in self._shares:
            try:
                with self._usage.io(), checked_scan(self._job.output.directory / share.level2) as file:
                    scan = self._describe(file, share)
                    recorded = _read_pointing(file, scan)
                    if on_record:
                        self._spool(file, scan)
                    self._usage.io_bytes += file.bytes_read
            except DataError as error:
                if on_record:
                    self._leave_out(share, error)
            else:
                yield scan, self._pointing(recorded, scan)

    def _leave_out(self, share: ScanShare, error: DataError) -> None:
        for spool in self._spools.values():
            spool.truncate(self.units.size)
        self.unreadable[share.level2] = str(error)
        self.hours.add_many("unreadable Level 2", share.feeds, np.full(share.feeds.size, share.seconds))
        if not isinstance(error, TransientError):
            note_damage(self._job.output.directory, share.level2, str(error))

    def _describe(self, file: Level2File, share: ScanShare) -> _Scan:
        feeds = file.read("feeds").tolist()
        rows = np.array([feeds.index(feed) for feed in share.feeds])
        if file["data_k"].shape != (len(feeds), self._job.bands.count, share.n_samples):
            raise ValueError(f"`data_k` has the shape {file['data_k'].shape}, unlike its record and the job's bands")
        weight, sideband = (file.read(name)[rows] for name in ("weight", "band_sideband"))
        sideband_ghz = file.read("frequency_ghz").mean(axis=1)
        sideband = np.where(weight > 0, sideband, 0)
        if not 0 <= sideband.min() <= sideband.max() < sideband_ghz.size <= FLAG_BITS:
            raise ValueError(f"its bands do not fit its sidebands, or it has more than {FLAG_BITS}")
        return _Scan(share, rows, inverse(weight).astype(np.float32), sideband.astype(np.int8), sideband_ghz)

    def _pointing(self, recorded: list[np.ndarray], scan: _Scan) -> _Pointing:
        ra, dec, az, el, segment, flags, mjd = recorded
        unused = ~scan.share.kept_sidebands | np.uint16(ALL_FLAGGED << flags.shape[1] & ALL_FLAGGED)
        bits = np.repeat(unused[:, None], mjd.size, axis=1)
        for sideband in range(flags.shape[1]):
            bits |= (flags[:, sideband] != 0) * np.uint16(1 << sideband)
        angles, lost = np.stack([ra, dec, az, el], axis=1), list[dict[str, np.ndarray]]()
        tracks = feed_tracks(self._job, self._field, self._corrections, scan.share, angles, flags, mjd)
        for track, its_bits in zip(tracks, bits, strict=True):
            lost.append({})
            for cause, where in track.lost.items():
                lost[-1][cause], its_bits[where] = its_bits[where], ALL_FLAGGED
        return _Pointing(tracks, bits, segment, lost)

    def _count_hours(
        self, scan: _Scan, row: int, flags: np.ndarray, on_grid: np.ndarray, lost: dict[str, np.ndarray]
    ) -> None:
        """Enter one stream's time in the hours. A sample counts by the share of the bands in which it is good."""
        share, sidebands = scan.share, np.arange(scan.sideband_ghz.size)
        live_bands = np.bincount(scan.band_sideband[row], scan.variance[row] > 0, sidebands.size)

        def good_share(its_flags: np.ndarray) -> float:
            counts = [np.count_nonzero(its_flags & 1 << sideband == 0) for sideband in sidebands.tolist()]
            return float(live_bands @ counts / scan.variance.shape[1] / flags.size)

        shares = {USED: good_share(flags[on_grid]), OFF_GRID: good_share(flags[~on_grid])}
        shares |= {cause: good_share(earlier) for cause, earlier in lost.items()}
        # What the cuts took is on record already.
        is_cut = share.kept_sidebands[row] >> sidebands & 1 == 0
        uncut = 1 - is_cut.sum() / max(np.count_nonzero(is_cut | (live_bands > 0)), 1)
        total = sum(shares.values())
        scale = min(uncut / total, 1) if total else 1
        for cause, fraction in shares.items():
            self.hours.add(cause, share.feeds[row], share.seconds * fraction * scale)
        self.hours.add("flagged", share.feeds[row], share.seconds * (uncut - total * scale))
