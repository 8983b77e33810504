"""Telling the kinds of file apart, by their content."""

from contextlib import suppress
from pathlib import Path
from typing import Literal

import h5py

from hpcsep.errors import DataError, JobError
from hpcsep.instruments import known_instruments
from hpcsep.instruments.fits_tables import leading_keywords
from hpcsep.io import level2
from hpcsep.job import Job
from hpcsep.model.records import ScanRecord
from hpcsep.model.scan import ReducedScan
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.report.inspection import reduced, skymap
from hpcsep.report.inspection.lines import unit_faults
from hpcsep.report.worst import grade_scan


def _kind(path: Path) -> Literal["level1", "level2", "map"]:
    """Whatever is neither of the others is taken for Level 1, whose reader says what is wrong with it."""
    if not path.is_file():
        fault = "is a folder" if path.is_dir() else "does not exist"
        raise JobError(f"{path} {fault}. Give one Level-1, Level-2 or map file.")
    if any(each.recognises(path) for each in known_instruments()):
        return "level1"
    primary = next(iter(leading_keywords(path)), {})
    if primary or path.suffix.lower() == ".fits":
        if primary.get("CREATOR", "").startswith("hpcsep"):
            return "map"
        is_named_as_raw = any(each.claims_name(path.name) for each in known_instruments())
        return "level1" if is_named_as_raw or (len(primary) > 1 and "maps" not in path.parts) else "map"
    if path.suffix.lower() == ".toml":
        raise JobError(f"{path} is a job file. `hpcsep status` sums up a job; give `inspect` one of its data files.")
    with suppress(OSError, RuntimeError), h5py.File(path, "r", locking=False) as file:
        return "level2" if str(file.attrs.get("format")) == level2.FORMAT else "level1"
    return "level2" if "level2" in path.parts and path.suffix == ".h5" else "level1"


def summarise_file(
    path: Path,
    job: Job | None,
    team: Team,
    progress: Progress,
    *,
    scan: int | None,
    feed: int | None,
    every_scan: bool,
    checked: list[ScanRecord] | None = None,
) -> list[str]:
    """The lines that sum up a raw, Level-2 or map file. All ranks call this, and rank 0 gets the lines.

    Raw data are checked with the settings of `job`, or else the defaults. `scan` (from 1) and `feed` narrow the look,
    and `every_scan` reads all of a large file. On rank 0, the records of the raw units are appended to `checked`.
    """
    kind = team.on_root(lambda: _kind(path))
    if kind == "level1":
        from hpcsep.report.inspection import raw

        return raw.summarise(path, job, team, progress, scan, feed, every_scan, checked)
    return team.on_root(lambda: skymap.summarise(path) if kind == "map" else reduced.summarise(path, feed))


def chosen_scan(path: Path, job: Job | None, scan: int | None, feed: int | None) -> tuple[ReducedScan, int]:
    """One scan as Level 2 holds it, and the feed's row in it. Level 1 is reduced for the purpose.

    Without `feed`, a Level-2 file gives its worst feed that has data, and a raw file its first.
    """
    kind = _kind(path)
    if kind == "map":
        raise JobError(f"{path} is a map, and --plot draws a scan of Level 1 or 2. `hpcsep report` shows the maps.")
    if kind == "level1":
        from hpcsep.report.inspection import raw

        return raw.reduce_one(path, job, scan, feed), 0
    found = level2.read_scan(path)
    if scan not in (None, found.record.scan):
        raise JobError(f"{path} holds only scan {found.record.scan}. Leave --scan out.")
    feeds = found.feeds.tolist()
    if feed is None:
        feed = next((each.feed for each in grade_scan(found.record) if each.unit.done and each.score > 1), None)
        feed = feed or next(iter(feeds), found.record.units[0].feed)
    if feed not in feeds:
        raw_data = f"`hpcsep inspect {found.record.level1} --scan {found.record.scan} --feed {feed}`"
        raise JobError(f"{path} has no data of feed {feed}. Choose --feed from {feeds}, or give --plot to {raw_data}.")
    return found, feeds.index(feed)


def draw_file(
    picture: Path, path: Path, job: Job | None, scan: int | None, feed: int | None, checked: list[ScanRecord]
) -> str:
    """Draw one unit of the file `path` into `picture`, and return the words that name the unit.

    `checked` holds the records that `summarise_file` found, and the worst fault among them is drawn. A unit that cannot
    be reduced is drawn as raw power.
    """
    from hpcsep.report.scan_plot import plot_raw, plot_scan

    grades = [grade for record in checked for grade in grade_scan(record) if grade.score > 1]
    if worst := max(grades, key=lambda grade: grade.rank, default=None):
        at = worst.record.scan, worst.feed
        if worst.unit.done:
            scan, feed = at
        else:
            from hpcsep.report.inspection import raw

            title = f"{path.name}: scan {at[0]}, feed {at[1]}"
            # If even the raw power cannot be read, whatever else was asked for is drawn.
            with suppress(DataError):
                power = raw.raw_power(path, job, *at)
                plot_raw(picture, power, title, unit_faults(worst.record, worst.unit))
                return "scan {}, feed {}".format(*at)
    found, row = chosen_scan(path, job, scan, feed)
    plot_scan(picture, found, row)
    return f"scan {found.record.scan}, feed {found.feeds[row]}"
