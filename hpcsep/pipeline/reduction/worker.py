"""The tasks of `reduce`, as one rank carries them out. Each finds or remakes what it needs, so any may be repeated."""

import shutil
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from hpcsep.errors import DataError, TransientError
from hpcsep.instruments import Instrument, instrument_named
from hpcsep.io.level2 import open_scan, write_scan
from hpcsep.io.priors import StoredPrior
from hpcsep.io.stamps import identity
from hpcsep.job import Job
from hpcsep.model import provenance
from hpcsep.model.observation import ScanSpan
from hpcsep.model.records import ScanRecord, UnitRecord
from hpcsep.model.work import Work
from hpcsep.numerics.buffers import Buffers
from hpcsep.reduction import scan as scans
from hpcsep.reduction.condensed import CondensedUnit, read_condensed, write_condensed
from hpcsep.reduction.feed import Unusable
from hpcsep.reduction.filters import scan_filters
from hpcsep.reduction.solution import FIT_ERRORS, FeedSolution, read_solutions, solve_feed, write_solutions
from hpcsep.reduction.unit import UnitSummariser
from hpcsep.separation.spectra import GainSpectra
from hpcsep.simulation.injection import Injector
from hpcsep.store.catalogue import Entry
from hpcsep.store.damage import find_damage
from hpcsep.store.folder import Store
from hpcsep.store.recipe import REDUCTION_TABLES
from hpcsep.store.usage import Usage

_SMALL_SCAN_BYTES = 64 << 20  # a merged scan of this size may share the memory with the read buffers


@dataclass(frozen=True)
class Summarise:
    """The task of condensing consecutive scans of one feed.

    They go together so that one rank measures the vane once, and inflates each compressed chunk once.
    """

    work: Work
    feed: int
    scans: list[ScanSpan]


@dataclass(frozen=True)
class Solve:
    """The task of finding each feed's prior and leak in an observation, once its units are condensed."""

    work: Work


@dataclass(frozen=True)
class Finish:
    """The task of solving a scan's units, and writing them as one Level-2 file."""

    work: Work
    scan: ScanSpan


@dataclass(frozen=True)
class Close:
    """The task of recording an observation as reduced, and deleting its temporary files."""

    work: Work
    records: list[ScanRecord]


Task = Summarise | Solve | Finish | Close


def _failed(feed: int, error: Exception) -> CondensedUnit:
    if isinstance(error, Unusable):
        return CondensedUnit(UnitRecord(feed, str(error), error.cause))
    if isinstance(error, DataError):
        return CondensedUnit(
            UnitRecord(feed, str(error), "unavailable file" if isinstance(error, TransientError) else "unreadable file")
        )
    return CondensedUnit(UnitRecord(feed, f"the data cannot be fitted ({error})", "fit"))


def _instrument(work: Work) -> Instrument:
    if not (instrument := instrument_named(work.observation.instrument)).name:
        raise TransientError(
            f"{work.path} needs the instrument {work.observation.instrument!r}, which is not known here. "
            "Pass it to hpcsep from Python, or install the package that has it."
        )
    return instrument


class Worker:
    """Carries out tasks on one rank, with the stored `priors` by feed. Its time and I/O are counted in `usage`."""

    def __init__(self, job: Job, store: Store, priors: dict[int, StoredPrior], usage: Usage) -> None:
        self.job, self.store, self.priors, self.usage = job, store, priors, usage
        self._buffers = Buffers()

    def carry_out(self, task: Task) -> ScanRecord | None:
        """Do one task. A `Finish` task returns its scan's record, and the others None."""
        with self.usage.step(type(task).__name__.lower()):
            match task:
                case Summarise(work, feed, spans):
                    missing = [scan for scan in spans if not self.store.part(work, scan, feed).exists()]
                    for _ in self._summarise(work, feed, missing):
                        pass
                case Solve(work):
                    self._solutions(work)
                case Finish(work, scan):
                    return self._finish(work, scan)
                case Close(work, records):
                    self.store.close(work, records)
                    shutil.rmtree(self.store.parts_folder(work), ignore_errors=True)
        return None

    def _timed(self, sidebands: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        while True:
            with self.usage.io():
                power = next(sidebands, None)
            if power is None:
                return
            self.usage.io_bytes += power.nbytes
            yield power

    def _read_units(self, work: Work, feed: int, spans: list[ScanSpan]) -> Iterator[CondensedUnit]:
        path, n_made = Path(work.path), 0
        try:
            if identity(path) != work.identity:
                raise TransientError(f"{path} changed or vanished while the job ran. Run again.")
            with _instrument(work).open(path) as file:
                data = file.feed(work.observation, feed, self.job, self._buffers)
                injector = partial(Injector, self.job) if self.job.injection.file else None
                summariser = UnitSummariser(
                    self.job, data, work.excluded_sidebands.get(feed, []), self._timed, injector
                )
                for scan in spans:
                    try:
                        part = summariser.summarise(scan)
                    except (DataError, *FIT_ERRORS) as error:
                        part = _failed(feed, error)
                    n_made += 1
                    yield part
        except (DataError, *FIT_ERRORS) as error:
            yield from [_failed(feed, error)] * (len(spans) - n_made)

    def _summarise(self, work: Work, feed: int, spans: list[ScanSpan]) -> Iterator[CondensedUnit]:
        for scan, part in zip(spans, self._read_units(work, feed, spans) if spans else (), strict=True):
            with self.usage.io():
                write_condensed(self.store.part(work, scan, feed), part)
            yield part

    def _part(self, work: Work, scan: ScanSpan, feed: int, *sections: str) -> CondensedUnit:
        with self.usage.io():
            part = read_condensed(self.store.part(work, scan, feed), sections)
        return part or list(self._summarise(work, feed, [scan]))[0]  # noqa: RUF015  (the file is closed at the end)

    def spectra(self, work: Work, feed: int, spans: list[ScanSpan]) -> list[GainSpectra]:
        """Return the gain cross-spectra of these scans of a feed, condensing any as needed. Failed units give none."""
        parts = (self._part(work, scan, feed, "spectra") for scan in spans)
        return [part.spectra for part in parts if part.spectra]

    def _solutions(self, work: Work) -> dict[int, FeedSolution]:
        if (found := read_solutions(self.store.solution(work))) is not None:
            return found
        settings, n_sidebands = self.job.separation, work.observation.n_sidebands
        spans = work.scans if settings.fits_gain else []
        solutions = {
            feed: solve_feed(settings, self.priors.get(feed), self.spectra(work, feed, spans), n_sidebands)
            for feed in work.feeds
        }
        write_solutions(self.store.solution(work), solutions)
        return solutions

    def _finish(self, work: Work, scan: ScanSpan) -> ScanRecord:
        path = self.store.level2(work, scan)
        record = None
        if not (scan.number in work.redo and find_damage(path)):
            with suppress(DataError, KeyError, OSError, ValueError), open_scan(path) as file:
                record = file.record
        if record is None or scan.number in work.redo:
            record = self._merge(work, scan, path, record)
        for feed in work.feeds:
            self.store.part(work, scan, feed).unlink(missing_ok=True)
        return record

    def _merge(self, work: Work, scan: ScanSpan, path: Path, earlier: ScanRecord | None) -> ScanRecord:
        """Write the scan's Level 2. That of an `earlier` try is replaced only by one with all its units and more."""
        units = [self._part(work, scan, feed).record for feed in work.feeds]
        if earlier and not {unit.feed for unit in units if unit.done} > {u.feed for u in earlier.units if u.done}:
            return earlier
        record = scans.scan_record(work, scan, path.relative_to(self.store.directory), units)
        if not any(unit.done for unit in units):
            return record
        solutions = self._solutions(work)
        if 4 * len(units) * self.job.bands.count * scan.n_samples > _SMALL_SCAN_BYTES:
            self._buffers.release()
        resolved = self.job.resolved()
        settings = {name: resolved[name] for name in ("science", *REDUCTION_TABLES)}
        made_with = {"settings": settings, "priors": self.store.priors, "versions": provenance.versions()}
        # With these two, Level 2 alone can replace a lost ledger or catalogue.
        made_with |= {"recipe": vars(self.store.recipe(work)), "level1": Entry.of(work).to_json()}
        reduced = scans.empty_scan(self.job, work, record, made_with)
        for feed in reduced.feeds.tolist():
            part = self._part(work, scan, feed, "summary", "streams", "bins")
            if not part.record.done:  # it was remade meanwhile, and failed this time
                return self._merge(work, scan, path, earlier)
            try:
                scans.add_unit(self.job, reduced, part, solutions[feed])
            except FIT_ERRORS as error:
                write_condensed(self.store.part(work, scan, feed), _failed(feed, error))
                return self._merge(work, scan, path, earlier)
        try:
            with self.usage.step("filters"):
                for each in scan_filters(self.job):
                    each.clean_scan(reduced)
        except FIT_ERRORS as error:  # these filters fit all the scan's feeds as one
            for feed in reduced.feeds.tolist():
                write_condensed(self.store.part(work, scan, feed), _failed(feed, error))
            return self._merge(work, scan, path, earlier)
        with self.usage.io():
            self.usage.io_bytes += write_scan(path, reduced, lossless=self.job.level2.lossless)
        return record
