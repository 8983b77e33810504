"""One rank's share of Level 2: the pointing once, and the planes in batches."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcsep.analysis.corrections import Corrections
from hpcsep.errors import DataError
from hpcsep.io.level2 import Level2File, open_scan
from hpcsep.job import Job
from hpcsep.mapmaking.framing import reach_of
from hpcsep.mapmaking.grid import FlatGrid, Grid
from hpcsep.mapmaking.streams import ALL_FLAGGED, FLAG_BITS, PlaneData, Streams, StreamsBuilder
from hpcsep.mapmaking.visits import inverse
from hpcsep.pipeline.mapping.geometry import Field
from hpcsep.pipeline.mapping.hours import USED, Hours
from hpcsep.pipeline.mapping.selection import ScanShare
from hpcsep.store.damage import note_damage
from hpcsep.store.usage import Usage

BANDS = "bands"
TERMS = {"gain": "gain", "continuum": "continuum_k", "slope": "slope_k_per_ghz", "residual": "residual_k"}
OFF_GRID = "off the grid"
_TERM_VARIANCE = 1e-18  # the terms come with no noise level, so theirs is measured with next to no floor
_ANGLES = ("ra_deg", "dec_deg", "az_deg", "el_deg")


@dataclass(frozen=True)
class _Scan:
    """What is kept of a file besides its pointing. Arrays start with the feeds of the share."""

    share: ScanShare
    rows: np.ndarray
    variance: np.ndarray  # (feed, band), 0 for a band that is lost
    band_sideband: np.ndarray
    sideband_ghz: np.ndarray


@dataclass(frozen=True)
class _Pointing:
    sky_deg: list[tuple[np.ndarray, np.ndarray]]  # per feed
    az_deg: np.ndarray
    el_deg: np.ndarray
    flags: np.ndarray  # (feed, sample) bits of the sidebands
    segment: np.ndarray


class Loader:
    """A file that cannot be read when its pointing is wanted is left out, on record. Later, it is an error."""

    def __init__(self, job: Job, shares: list[ScanShare], field: Field, corrections: Corrections, usage: Usage) -> None:
        self._job, self._shares, self._field, self._corrections, self._usage = job, shares, field, corrections, usage
        self._scans: list[_Scan] = []
        self.hours = Hours()
        self.unreadable: dict[str, str] = {}

    @property
    def units(self) -> np.ndarray:
        """Each stream's place in the selection."""
        return np.concatenate([np.empty(0, int), *(scan.share.units for scan in self._scans)])

    @property
    def sideband_ghz(self) -> list[float]:
        return sorted(self._scans[0].sideband_ghz.tolist()) if self._scans else []

    def reach(self, grid: FlatGrid) -> np.ndarray:
        """How many pixels the good samples lie from the grid's centre: to -x, -y, +x and +y."""
        reach = np.zeros(4)
        for _, pointing in self._readable(on_record=False):
            for (lon, lat), flags in zip(pointing.sky_deg, pointing.flags, strict=True):
                reach = np.maximum(reach, reach_of(grid, lon[flags != ALL_FLAGGED], lat[flags != ALL_FLAGGED]))
        return reach

    def streams(self, grid: Grid) -> Streams:
        builder = StreamsBuilder(grid, sum(share.n_samples * share.feeds.size for share in self._shares))
        for scan, pointing in self._readable(on_record=True):
            self._scans.append(scan)
            seed = round(scan.share.mjd * 86400)
            for row, flags in enumerate(pointing.flags):
                angles = pointing.sky_deg[row], (pointing.az_deg[row], pointing.el_deg[row])
                on_grid = builder.add(*angles, flags, pointing.segment[row], scan.share.sample_rate_hz, seed)
                self._count_hours(scan, row, flags, on_grid)
        return builder.finish()

    def planes(self, quantity: str, wanted: list[int], batch_size: int) -> Iterator[tuple[int, PlaneData]]:
        """The rising planes `wanted` of BANDS or of a term. Each is valid until the next is asked for."""
        n_samples = sum(scan.share.n_samples * scan.rows.size for scan in self._scans)
        batch_size = min(batch_size, len(wanted)) if quantity == BANDS else 1
        values, loaded = np.empty((batch_size, n_samples), np.float32), range(0)
        for plane in wanted:
            if plane not in loaded:
                loaded = range(plane, min(plane + batch_size, wanted[-1] + 1))
                sideband, variance = self._fill(quantity, loaded, values[: len(loaded)])
            row = plane - loaded.start
            yield plane, PlaneData(values[row], (1 << sideband[row]).astype(np.uint16), variance[row])

    def _fill(self, quantity: str, planes: range, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Read the planes into `values`, and return the sideband and the variance of each: (plane, stream)."""
        shape = len(planes), self.units.size
        sideband, variance, stream, start = np.zeros(shape, int), np.zeros(shape), 0, 0
        for scan in self._scans:
            with self._open(scan.share) as file:
                for row in range(scan.rows.size):
                    out = values[:, start : start + scan.share.n_samples]
                    if quantity == BANDS:
                        sideband[:, stream], variance[:, stream] = self._read_bands(file, scan, row, planes, out)
                    else:
                        sideband[:, stream], variance[:, stream] = self._read_term(
                            file, scan, row, quantity, planes, out
                        )
                    stream, start = stream + 1, start + scan.share.n_samples
        return sideband, variance

    def _read_bands(
        self, file: Level2File, scan: _Scan, row: int, planes: range, out: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        bands, settings = slice(planes.start, planes.stop), self._job.bands
        centres_ghz = settings.start_ghz + (np.array(planes) + 0.5) * settings.width_ghz
        factors = self._corrections.flux_factors(scan.share.feeds[row], scan.share.mjd, centres_ghz)
        np.multiply(self._read(file, "data_k", (scan.rows[row], bands)), factors[:, None].astype("f4"), out=out)
        return scan.band_sideband[row, bands], scan.variance[row, bands] * factors**2

    def _read_term(
        self, file: Level2File, scan: _Scan, row: int, term: str, planes: range, out: np.ndarray
    ) -> tuple[int, float]:
        if planes.start >= scan.sideband_ghz.size:
            return 0, 0.0
        sideband = int(np.argsort(scan.sideband_ghz)[planes.start])
        factor = self._corrections.flux_factors(scan.share.feeds[row], scan.share.mjd, scan.sideband_ghz)[sideband]
        if term == "gain":
            factor *= self._read(file, "gain_to_k", (scan.rows[row], sideband))
        out[0] = self._read(file, TERMS[term], (scan.rows[row], sideband)) * factor
        is_live = np.any(scan.variance[row, scan.band_sideband[row] == sideband])
        return sideband, _TERM_VARIANCE * is_live

    def _readable(self, on_record: bool) -> Iterator[tuple[_Scan, _Pointing]]:
        for share in self._shares:
            try:
                with self._open(share) as file:
                    scan = self._describe(file, share)
                    pointing = self._pointing(file, scan)
            except DataError as error:
                if on_record:
                    self.unreadable[share.level2] = str(error)
                    note_damage(self._job.output.directory, share.level2, str(error))
                    self.hours.add_many("unreadable Level 2", share.feeds, np.full(share.feeds.size, share.seconds))
            else:
                yield scan, pointing

    @contextmanager
    def _open(self, share: ScanShare) -> Iterator[Level2File]:
        path: Path = self._job.output.directory / share.level2
        try:
            with open_scan(path) as file:
                yield file
        except (OSError, KeyError, ValueError, IndexError, RuntimeError, TypeError) as error:
            raise DataError(f"{path} is damaged ({error}). Delete it and run `hpcsep reduce` again.") from error

    def _read(self, file: Level2File, name: str, where: object = ()) -> np.ndarray:
        with self._usage.io():
            values = file[name][where]
        self._usage.io_bytes += values.nbytes
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            raise ValueError(f"`{name}` has missing values")
        return values

    def _describe(self, file: Level2File, share: ScanShare) -> _Scan:
        feeds = self._read(file, "feeds").tolist()
        rows = np.array([feeds.index(feed) for feed in share.feeds])
        if file["data_k"].shape != (len(feeds), self._job.bands.count, share.n_samples):
            raise ValueError(f"`data_k` has the shape {file['data_k'].shape}, unlike its record and the job's bands")
        weight, sideband = (self._read(file, name)[rows] for name in ("weight", "band_sideband"))
        sideband_ghz = self._read(file, "frequency_ghz").mean(axis=1)
        sideband = np.where(weight > 0, sideband, 0)
        if not 0 <= sideband.min() <= sideband.max() < sideband_ghz.size <= FLAG_BITS:
            raise ValueError(f"its bands do not fit its sidebands, or it has more than {FLAG_BITS}")
        return _Scan(share, rows, inverse(weight).astype(np.float32), sideband.astype(np.int8), sideband_ghz)

    def _pointing(self, file: Level2File, scan: _Scan) -> _Pointing:
        span, rows = slice(scan.rows.min(), scan.rows.max() + 1), scan.rows - scan.rows.min()
        ra, dec, az, el, segment, flags = (
            self._read(file, name, span)[rows] for name in (*_ANGLES, "segment", "flags")
        )
        mjd = self._read(file, "mjd")
        if any(each.shape[-1] != scan.share.n_samples for each in (ra, dec, az, el, segment, flags, mjd)):
            raise ValueError("its time streams differ in length")
        unused = ~scan.share.kept_sidebands | np.uint16(ALL_FLAGGED << flags.shape[1] & ALL_FLAGGED)
        bits = np.repeat(unused[:, None], mjd.size, axis=1)
        for sideband in range(flags.shape[1]):
            bits |= (flags[:, sideband] != 0) * np.uint16(1 << sideband)
        site = scan.share.site
        sky_deg = [
            self._field.to_frame(
                *self._corrections.repoint(feed, mjd, ra_deg, dec_deg, az_deg, el_deg, site), mjd, site
            )
            for feed, ra_deg, dec_deg, az_deg, el_deg in zip(scan.share.feeds, ra, dec, az, el, strict=True)
        ]
        return _Pointing(sky_deg, az, el, bits, segment)

    def _count_hours(self, scan: _Scan, row: int, flags: np.ndarray, on_grid: np.ndarray) -> None:
        """A sample counts by the share of the bands that it is good in."""
        share, sidebands = scan.share, np.arange(scan.sideband_ghz.size)
        live_bands = np.bincount(scan.band_sideband[row], scan.variance[row] > 0, sidebands.size)
        good_share = np.zeros(flags.size)
        for sideband in np.flatnonzero(live_bands).tolist():
            good_share += (flags & 1 << sideband == 0) * (live_bands[sideband] / scan.variance.shape[1])
        used, off = (good_share[where].sum() / flags.size for where in (on_grid, ~on_grid))
        # What the cuts took is on record already.
        is_cut = share.kept_sidebands[row] >> sidebands & 1 == 0
        uncut = 1 - is_cut.sum() / max(np.count_nonzero(is_cut | (live_bands > 0)), 1)
        scale = min(uncut / (used + off), 1) if used + off else 1
        shares = {USED: used * scale, OFF_GRID: off * scale, "flagged": uncut - (used + off) * scale}
        for cause, fraction in shares.items():
            self.hours.add(cause, share.feeds[row], share.seconds * fraction)
