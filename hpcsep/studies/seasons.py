"""`hpcsep stability`: the Tsys stability figures for a season's Level 2 or a calibration database."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from hpcsep.errors import DataError, HpcsepError, JobError
from hpcsep.instruments.comap.database import list_obsids, read_calibration
from hpcsep.instruments.comap.telescope import SKY_FEEDS
from hpcsep.io.atomic import write_json
from hpcsep.io.level2 import open_scan
from hpcsep.job import Job
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.queue import deal_and_collect
from hpcsep.parallel.team import Team
from hpcsep.pipeline.season import survey
from hpcsep.simulation.receiver import channel_ghz, without_spurious
from hpcsep.studies.stability import Calibration, Change, changes, draw_stability, stability_rows

Reader = Callable[[], Calibration]  # can be sent to another rank

_KIND, _VERSION = "hpcsep-stability", 1
_RUN_LENGTH = 32
_MOST_SHOWN = 400


@dataclass(frozen=True)
class Stability:
    """The changes between consecutive calibrations, a sample to draw, and why some could not be read."""

    changes: list[Change]
    shown: list[Calibration]  # a bounded sample, of one feed
    feed: int
    problems: list[str]


def database_readers(path: Path) -> list[Reader]:
    """Return a function for each observation in a calibration database, which reads its Tsys."""
    try:
        return [partial(_from_database, path, obsid) for obsid in list_obsids(path)]
    except DataError as error:
        raise JobError(str(error)) from None


def level2_readers(job: Job, team: Team, progress: Progress) -> list[Reader]:
    """Return a function for each reduced observation, which reads the Tsys of its first usable scan.

    All ranks must call this together. The list is empty except on rank 0.
    """
    first: dict[int, Reader] = {}
    for record in survey(job, team, progress, save=False, archived=True).records():
        if any(unit.done for unit in record.units):
            first.setdefault(record.obsid, partial(_from_level2, job.output.directory / record.level2))
    return list(first.values())


def _from_database(path: Path, obsid: int) -> Calibration:
    entry = read_calibration(path, obsid)
    if not entry.successful.any():
        raise DataError(f"Observation {obsid} in {path} has no successful calibration.")
    tsys_k = without_spurious(np.where(entry.tsys_k > 0, entry.tsys_k, np.nan))
    feeds = {feed: tsys_k[feed - 1] for feed in SKY_FEEDS[: len(tsys_k)] if entry.successful[feed - 1].any()}
    return Calibration(obsid, float(entry.mjd[entry.successful].mean()), channel_ghz(tsys_k.shape[-1]), feeds)


def _from_level2(path: Path) -> Calibration:
    with open_scan(path) as file:
        record, tsys_k = file.record, file["tsys_k"][()]
        tsys_k = without_spurious(np.where(tsys_k > 0, tsys_k, np.nan))
        feeds = dict(zip(file["feeds"][()].tolist(), tsys_k, strict=True))
        return Calibration(record.obsid, record.mjd_middle, file["frequency_ghz"][()], feeds)


def _read_all(readers: list[Reader]) -> tuple[list[Calibration], list[str]]:
    calibrations, problems = [], []
    for read in readers:
        try:
            calibrations.append(read())
        except DataError as error:
            problems.append(str(error))
    return calibrations, problems


def _compare(readers: list[Reader]) -> tuple[list[Change], list[str]]:
    calibrations, problems = _read_all(readers)
    return [change for pair in pairwise(calibrations) for change in changes(*pair)], problems


def measure_stability(readers: list[Reader], team: Team) -> Stability:
    """Compare each calibration with the next, sharing the work so that no rank holds more than a few dozen.

    All ranks must call this together. Only the `readers` of rank 0 are used, and only it gets the result.
    """
    overlapping = [readers[start : start + _RUN_LENGTH + 1] for start in range(0, len(readers) - 1, _RUN_LENGTH)]
    compared = deal_and_collect(team, overlapping, _compare)
    found = [change for run, _ in compared for change in run]
    feed, shown = int(np.bincount([change.feed for change in found], minlength=1).argmax()), []
    for read in readers[:: len(readers) // _MOST_SHOWN + 1]:
        for each in _read_all([read])[0]:
            if feed in each.tsys_k:
                shown.append(Calibration(each.obsid, each.mjd, each.frequency_ghz, {feed: each.tsys_k[feed].copy()}))
    return Stability(found, shown, feed, list(dict.fromkeys(text for _, problems in compared for text in problems)))


def report_stability(stability: Stability, source: Path, directory: Path, max_hours: float, progress: Progress) -> None:
    """Show the figures for the calibrations up to `max_hours` apart, and write stability.png and stability.json.

    `source` is the job or the database that they came from.
    """
    for problem in stability.problems:
        progress.warn(problem)
    found = [change for change in stability.changes if abs(change.hours) <= max_hours]
    if len(found) < 2:
        raise HpcsepError(
            f"{source} has {len(found)} pairs of consecutive calibrations of a feed with Tsys spikes"
            + (f" within {max_hours:g} hours" if len(found) < len(stability.changes) else "")
            + ", and at least 2 are needed. Give more observations; a job's must have been reduced."
        )
    rows, hours = stability_rows(found), float(np.median([change.hours for change in found]))
    draw_stability(directory / "stability.png", stability.shown, stability.feed, found)
    content = {"source": str(source), "pairs": len(found), "median_hours": hours, "rows": [*map(asdict, rows)]}
    write_json(directory / "stability.json", _KIND, _VERSION, content)
    progress.say(f"{len(found)} pairs of calibrations of a feed, typically {hours:.1f} hours apart (the paper's: 1)")
    for row in rows:
        progress.say(f"  {row.quantity:<38}{row.ours:<16}(the paper's: {row.paper})")
    progress.say(f"Figure and values: {directory / 'stability.png'} and .json")
