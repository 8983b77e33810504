"""A Level-1 file. Its faults are found by reducing it as a job would, into a folder that is then removed."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcsep.calibration.timeline import MIN_SCAN_SAMPLES
from hpcsep.errors import DataError, JobError
from hpcsep.instruments import fitted_job, instrument_named
from hpcsep.instruments.base import UNKNOWN_DIODE
from hpcsep.io.level2 import read_scan
from hpcsep.job import Job
from hpcsep.model.formatting import ranges, utc_text
from hpcsep.model.observation import Observation
from hpcsep.model.records import ScanRecord, UnitRecord
from hpcsep.model.scan import ReducedScan
from hpcsep.numerics.buffers import Buffers
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.queue import deal
from hpcsep.parallel.team import Team
from hpcsep.pipeline.reduction.worker import Finish, Summarise, Worker
from hpcsep.pipeline.selection import Work
from hpcsep.report.inspection import overview
from hpcsep.report.inspection.lines import by_sideband, faults, table
from hpcsep.report.inspection.raw_power import RawPower
from hpcsep.store.catalogue import describe
from hpcsep.store.folder import Store
from hpcsep.store.priors import current_priors
from hpcsep.store.usage import Usage

_MOST_BYTES_UNASKED = 4 << 30


class _Scale(NamedTuple):
    """How a file is calibrated for the inspection."""

    job: Job
    tsys_heading: str  # empty where Tsys is only assumed
    lack: list[str]  # why a job could not calibrate the file


def summarise(
    path: Path,
    job: Job | None,
    team: Team,
    progress: Progress,
    scan: int | None,
    feed: int | None,
    every_scan: bool,
    checked: list[ScanRecord] | None = None,
) -> list[str]:
    """A summary of each source and set-up. The arguments and the result are those of `summarise_file`."""
    sections = team.on_root(lambda: _sections(path, scan, feed))
    is_sampled = not every_scan and sum(work.raw_bytes for work in sections) > _MOST_BYTES_UNASKED
    lines = team.on_root(lambda: overview.heading(path, sections[0].observation))
    for work in sections:
        lines += ["", f"== {work.observation.section} =="] * bool(work.observation.section)
        lines += _section(
            work, job or _default_job(path), team, progress, is_sampled, [] if checked is None else checked
        )
    return lines if team.is_root else []


def _section(
    work: Work, job: Job, team: Team, progress: Progress, is_sampled: bool, checked: list[ScanRecord]
) -> list[str]:
    observation, scale = work.observation, _scale(work.observation, job)
    if is_sampled:
        work = replace(work, scans=work.scans[len(work.scans) // 2 :][:1])
    records = _check(scale.job, work, team, progress) if work.n_units else []
    if not team.is_root:
        return []
    checked += records
    lines = overview.description(observation) + _scans(observation, records) + overview.vane_table(observation)
    lines += _feeds(records, scale.tsys_heading)
    if not any(record.units[0].done for record in records):
        lines += overview.glance(Path(work.path), observation, work.feeds, scale.job, scale.tsys_heading)
    if len(work.scans) < len(observation.scans):
        lines += ["", f"Only scan {work.scans[0].number} was read." + " --all-scans reads them all." * is_sampled]
    return lines + faults(_emptiness(observation) + scale.lack + observation.notes, records)


def reduce_one(path: Path, job: Job | None, scan: int | None, feed: int | None) -> ReducedScan:
    """Of those asked for, the first scan of the first feed that is usable in it."""
    reasons = []
    for work in _sections(path, scan, feed):
        scale = _scale(work.observation, job or _default_job(path))
        reasons += _emptiness(work.observation)
        for each in work.feeds if work.scans else []:
            with tempfile.TemporaryDirectory(prefix="hpcsep-") as folder:
                record = _reduce(scale.job, replace(work, scans=work.scans[:1], feeds=[each]), Path(folder))[0]
                if record.units[0].done:
                    return read_scan(Path(folder) / record.level2)
                reasons.append(f"feed {each}, scan {record.scan}: {record.units[0].failure}")
    raise DataError(f"{path} has nothing to plot: {reasons[0]}. Try another --scan or --feed, or leave --plot out.")


def raw_power(path: Path, job: Job | None, scan: int, feed: int) -> RawPower:
    """One feed's uncalibrated power in one scan, for a unit that cannot be reduced."""
    work = _sections(path, scan, feed)[0]
    observation, span = work.observation, work.scans[0]
    job, samples = _scale(observation, job or _default_job(path)).job, slice(span.start, span.stop)
    with instrument_named(observation.instrument).open(path) as file:
        data = file.feed(observation, feed, job, Buffers())
        return RawPower.of(data.sidebands(samples), observation.seconds(span), data.frequency_ghz)


def _default_job(path: Path) -> Job:
    return Job.model_validate({"input": {"level1": path}, "output": {"directory": path / "unused"}})


def _sections(path: Path, scan: int | None, feed: int | None) -> list[Work]:
    """Those of the file's observations that have this scan and feed."""
    entry = describe(path)
    if not (observations := entry.observations):
        raise DataError(entry.failure)
    numbers = {each.number for observation in observations for each in observation.scans}
    if scan is not None and scan not in numbers:
        raise JobError(f"{path} has no scan {scan}. Its scans: {ranges(numbers) or 'none'}.")
    sections = []
    for observation in observations:
        scans = [each for each in observation.scans if scan in (None, each.number)]
        if scans or scan is None:
            feeds = [each for each in observation.feeds if feed in (None, each)]
            sections.append(Work(entry.path, entry.identity, observation, scans, feeds))
    if feed is not None and not any(work.feeds for work in sections):
        feeds = [each for work in sections for each in work.observation.feeds]
        raise JobError(f"{path} has no sky feed {feed}. Its feeds: {ranges(feeds) or 'none'}.")
    return [work for work in sections if work.feeds or feed is None]


def _emptiness(observation: Observation) -> list[str]:
    found = ["it has no sky feed"] * (not observation.feeds)
    return found + [f"it has no scan of at least {MIN_SCAN_SAMPLES} samples to reduce"] * (not observation.scans)


def _scale(observation: Observation, job: Job) -> _Scale:
    """Where the job cannot calibrate, a nominal temperature stands in, so that the data's faults are still found."""
    job, heading = fitted_job(job, [observation]), "Tsys by sideband (K)"
    if not (fault := instrument_named(observation.instrument).calibration_fault(observation, job)):
        return _Scale(job, heading, [])
    if observation.calibration == UNKNOWN_DIODE:
        nominal, heading, meaning = {"diode_k": 1.0}, "Tsys by sideband (diodes)", "the diode's temperature"
    else:
        nominal, heading, meaning = {"tsys_k": 100.0}, "", "1% of Tsys"
    job = job.model_copy(update={"calibration": job.calibration.model_copy(update=nominal)})
    return _Scale(job, heading, [f"it has {fault[1]}. Here and in a plot, 1 K stands for {meaning}"])


def _reduce(job: Job, work: Work, folder: Path) -> list[ScanRecord]:
    worker = Worker(job, Store(folder, {}), current_priors(job), Usage(Team()))
    worker.carry_out(Summarise(work, work.feeds[0], work.scans))
    return [record for scan in work.scans if (record := worker.carry_out(Finish(work, scan)))]


def _check(job: Job, work: Work, team: Team, progress: Progress) -> list[ScanRecord]:
    """One record for each scan and feed. The gain is not fitted, which finds no faults."""
    job = job.model_copy(update={"separation": job.separation.model_copy(update={"model": "none"})})
    records: list[ScanRecord] = []

    def check_feed(feed: int) -> list[ScanRecord]:
        with tempfile.TemporaryDirectory(prefix="hpcsep-") as folder:
            return _reduce(job, replace(work, feeds=[feed]), Path(folder))

    with progress.counting("Reading feeds", len(work.feeds)) as advance:

        def keep(_: int, found: list[ScanRecord]) -> None:
            records.extend(found)
            advance(1)

        deal(team, work.feeds, check_feed, keep)
    for record in records:  # Without the gain's fit, these two would measure the gain.
        record.units[0].fit_chi2 = record.units[0].weather_k = 0.0
    return sorted(records, key=lambda record: (record.units[0].feed, record.scan))


def _scans(observation: Observation, records: list[ScanRecord]) -> list[str]:
    rows = []
    for scan in observation.scans:
        unit = next((each.units[0] for each in records if each.scan == scan.number and each.units[0].done), None)
        angles = [f"{deg:.2f}" for deg in (unit.ra_deg, unit.dec_deg, unit.az_deg, unit.el_deg)] if unit else "----"
        when = utc_text(scan.mjd_start)[11:], f"{observation.seconds(scan):.1f}", f"{scan.start}-{scan.stop}"
        rows.append([scan.number, scan.scan_type, *when, *angles])
    return table(["Scan", "type", "start", "seconds", "samples", "RA", "Dec", "az", "el"], rows)


def _feeds(records: list[ScanRecord], tsys_heading: str) -> list[str]:
    by_feed: dict[int, list[UnitRecord]] = {}
    for record in records:
        by_feed.setdefault(record.units[0].feed, []).extend(record.units)
    rows = []
    for feed, units in by_feed.items():
        done = [unit for unit in units if unit.done]
        lost = 1 - sum(1 - sum(unit.lost_share.values()) for unit in done) / len(units)
        tsys_k, z = (
            by_sideband(_live_mean([getattr(unit, name) for unit in done]), form) if done else "-"
            for name, form in (("tsys_k", "5.1f"), ("gain_information", "6.2f"))
        )
        events = ranges(event for unit in done for event in unit.vane_events) or "-"
        rows.append([feed, f"{len(done)} of {len(units)}", tsys_k if tsys_heading else "-", z, events, f"{lost:.1%}"])
    return table(["Feed", "usable scans", tsys_heading or "Tsys", "gain information z", "events", "lost"], rows)


def _live_mean(rows: list[list[float]]) -> np.ndarray:
    return np.sum(rows, axis=0) / np.maximum(np.count_nonzero(rows, axis=0), 1)
