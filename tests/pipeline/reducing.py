"""Reducing a job in this process, and reading back what it left."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcsep.io.level2 import read_scan
from hpcsep.job import load_job
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import stages
from hpcsep.pipeline.season import survey
from hpcsep.pipeline.status import season_status


@dataclass
class Reduced:
    status: dict
    scans: list

    @property
    def told(self):
        """Every reason and note that `status` gives."""
        return "\n".join(item["reason"] for kind in ("failures", "losses", "left_out") for item in self.status[kind])

    def unit(self, feed=1, scan=0):
        return next(unit for unit in self.scans[scan].record.units if unit.feed == feed)

    def kept(self):
        """The share of channels × samples that was kept, over all units."""
        return 1 - sum(self.status["lost_feed_hours"].values()) / self.status["feed_hours"]


def look(job_file, *overrides):
    job = load_job(job_file, overrides)
    season = survey(job, Team(), Progress(), save=False, archived=True)
    paths = [job.output.directory / each.level2 for each in season.records() if any(unit.done for unit in each.units)]
    scans = [read_scan(path) for path in paths]
    for scan in scans:
        assert all(np.isfinite(array).all() for array in vars(scan).values() if isinstance(array, np.ndarray))
    return Reduced(season_status(season), scans)


def reduce(job_file, *overrides, **options):
    stages.reduce(load_job(job_file, overrides), Team(), Progress(), **options)
    return look(job_file, *overrides)


def copy_of(simulation, directory):
    """The job file and the Level-1 paths of a copy that a test may damage."""
    shutil.copytree(simulation.directory, directory, ignore=shutil.ignore_patterns("out"), dirs_exist_ok=True)
    return Path(directory, "job.toml"), sorted(Path(directory).rglob("*.hd5"))


def level2_times(directory):
    return {path: path.stat().st_mtime_ns for path in Path(directory).rglob("level2/*/*.h5")}
