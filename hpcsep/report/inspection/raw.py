"""A Level-1 file. Its faults are found by reducing it as a job would, into a folder that is then removed."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcsep.errors import DataError, JobError
from hpcsep.instruments.comap.level1 import open_level1
from hpcsep.io.level2 import read_scan
from hpcsep.job import Job
from hpcsep.model.observation import Observation
from hpcsep.model.records import ScanRecord, UnitRecord
from hpcsep.model.scan import ReducedScan
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.queue import deal
from hpcsep.parallel.team import Team
from hpcsep.pipeline.reduction.worker import Finish, Summarise, Worker
from hpcsep.pipeline.selection import Work
from hpcsep.report.inspection.lines import by_sideband, faults, ranges, table, utc_text
from hpcsep.store.catalogue import describe
from hpcsep.store.folder import Store
from hpcsep.store.priors import current_priors
from hpcsep.store.usage import Usage

_MOST_BYTES_UNASKED = 4 << 30


def summarise(
    path: Path, job: Job | None, team: Team, progress: Progress, scan: int | None, feed: int | None, every_scan: bool
) -> list[str]:
    """Collective."""
    work = team.on_root(lambda: _work(path, scan, feed))
    observation, is_sampled = work.observation, not every_scan and work.raw_bytes > _MOST_BYTES_UNASKED
    if is_sampled:
        work = replace(work, scans=[work.scans[len(work.scans) // 2]])
    lack = _lack(observation, has_database=bool(job and job.calibration.database))
    records = [] if lack else _check(job or _default_job(path), work, team, progress)
    if not team.is_root:
        return []
    lines = _overview(path, observation) + _scans(observation, records) + _vanes(observation) + _feeds(records)
    if len(work.scans) < len(observation.scans) and not lack:
        lines += ["", f"Only scan {work.scans[0].number} was read." + " --all-scans reads them all." * is_sampled]
    return lines + faults(lack + observation.notes, records)


def reduce_one(path: Path, job: Job | None, scan: int | None, feed: int | None) -> ReducedScan:
    """Of those asked for, the first scan of the first feed that is usable in it."""
    work, job = _work(path, scan, feed), job or _default_job(path)
    reasons = _lack(work.observation, has_database=bool(job.calibration.database))
    for each in [] if reasons else work.feeds:
        with tempfile.TemporaryDirectory(prefix="hpcsep-") as folder:
            record = _reduce(job, replace(work, scans=work.scans[:1], feeds=[each]), Path(folder))[0]
            if record.units[0].done:
                return read_scan(Path(folder) / record.level2)
            reasons.append(f"feed {each}, scan {record.scan}: {record.units[0].failure}")
    raise DataError(f"{path} has nothing to plot: {reasons[0]}. Try another --scan or --feed.")


def _default_job(path: Path) -> Job:
    return Job.model_validate({"input": {"level1": path}, "output": {"directory": path / "unused"}})


def _work(path: Path, scan: int | None, feed: int | None) -> Work:
    entry = describe(path)
    if not (observation := entry.observation):
        raise DataError(entry.failure)
    scans = [each for each in observation.scans if scan in (None, each.number)]
    feeds = [each for each in observation.feeds if feed in (None, each)]
    if scan is not None and not scans:
        raise JobError(
            f"{path} has no scan {scan}. Its scans: {ranges(s.number for s in observation.scans) or 'none'}."
        )
    if feed is not None and not feeds:
        raise JobError(f"{path} has no sky feed {feed}. Its feeds: {ranges(observation.feeds) or 'none'}.")
    return Work(entry.path, entry.identity, observation, scans, feeds)


def _lack(observation: Observation, has_database: bool) -> list[str]:
    """What makes the whole file unusable."""
    found = ["it has no sky feed"] * (not observation.feeds)
    found += ["it has no scan: the tracker never reports scanning for long enough"] * (not observation.scans)
    if not has_database and not any(event.hot_k for event in observation.vanes):
        what = "credible temperature of the vane" if observation.vanes else "vane event"
        found.append(f"it has no {what}, so it cannot be calibrated without calibration.database")
    return found


def _reduce(job: Job, work: Work, folder: Path) -> list[ScanRecord]:
    worker = Worker(job, Store(folder, ""), current_priors(job), Usage(Team()))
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
    return sorted(records, key=lambda record: (record.units[0].feed, record.scan))


def _overview(path: Path, observation: Observation) -> list[str]:
    with open_level1(path) as file:
        sidebands = ", ".join(f"{ghz[0]:.2f} to {ghz[-1]:.2f}" for ghz in file.frequency_ghz)
        storage = f"chunks of {file.power.chunks}" if file.power.chunks else "contiguous"
        storage += f", {file.power.compression}" * bool(file.power.compression)
    minutes = observation.n_samples / observation.sample_rate_hz / 60
    return [
        f"{path}: Level 1, {path.stat().st_size / 1e6:,.1f} MB, {storage}",
        f"Obsid {observation.obsid}, source {observation.source or 'not stated'}"
        + ", an engineering run" * observation.engineering,
        f"From {utc_text(observation.mjd_start)} UTC for {minutes:.1f} min: "
        f"{observation.n_samples} samples at {observation.sample_rate_hz:.4g} Hz",
        f"Feeds {ranges(observation.feeds) or 'none'}",
        f"{observation.n_sidebands} sidebands of {observation.n_channels} channels: {sidebands} GHz",
    ]


def _scans(observation: Observation, records: list[ScanRecord]) -> list[str]:
    rows = []
    for scan in observation.scans:
        unit = next((each.units[0] for each in records if each.scan == scan.number and each.units[0].done), None)
        angles = [f"{deg:.2f}" for deg in (unit.ra_deg, unit.dec_deg, unit.az_deg, unit.el_deg)] if unit else "----"
        when = utc_text(scan.mjd_start)[11:], f"{observation.seconds(scan):.1f}", f"{scan.start}-{scan.stop}"
        rows.append([scan.number, scan.scan_type, *when, *angles])
    return table(["Scan", "type", "start", "seconds", "samples", "RA", "Dec", "az", "el"], rows)


def _vanes(observation: Observation) -> list[str]:
    rows = [
        [number, f"{event.start}-{event.stop}", f"{event.hot_k:.1f}" if event.hot_k else "-", event.thermometer or "-"]
        for number, event in enumerate(observation.vanes)
    ]
    return table(["Vane event", "samples", "K", "thermometer"], rows)


def _feeds(records: list[ScanRecord]) -> list[str]:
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
        rows.append([feed, f"{len(done)} of {len(units)}", tsys_k, z, events, f"{lost:.1%}"])
    return table(["Feed", "usable scans", "Tsys by sideband (K)", "gain information z", "vane events", "lost"], rows)


def _live_mean(rows: list[list[float]]) -> np.ndarray:
    return np.sum(rows, axis=0) / np.maximum(np.count_nonzero(rows, axis=0), 1)
