"""Killing jobs and filling their disks, for the tests and for benchmarks/season.py."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
from astropy.io import fits

from hpcsep.errors import HpcsepError
from hpcsep.job import load_job
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import stages
from hpcsep.store.lease import running_jobs
from tests.support import ROOT, python_command

EAGER_CHECKPOINTS = "destriper.checkpoint_seconds=0"
PRIVATE_MOUNTS = ["unshare", "--mount", "--map-root-user"]


def run_here(job_file, directory, *overrides):
    stages.run(load_job(job_file, [f"output.directory={directory}", *overrides]), Team(), Progress())


def map_difference(directory, reference):
    """The largest difference between two folders' maps, in units of the pixel's noise."""
    (name,) = (path.name for path in Path(reference, "maps").glob("*.fits"))
    with fits.open(Path(directory, "maps", name)) as ours, fits.open(Path(reference, "maps", name)) as theirs:
        assert np.array_equal(ours["HITS"].data, theirs["HITS"].data)
        seen = theirs["HITS"].data > 0
        return float(np.max(np.abs(ours["MAP"].data - theirs["MAP"].data)[seen] * np.sqrt(theirs["WEIGHT"].data[seen])))


def finished_scans(directory):
    """Changes if a Level-2 file is written again, even with the same content."""
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in Path(directory).glob("level2/*/scan*.h5")}


class ForkedRun:
    """One rank, forked from this process so that it need not import anything."""

    def __init__(self, job_file, directory, *overrides):
        arguments = (job_file, directory, EAGER_CHECKPOINTS, *overrides)
        self._process = multiprocessing.get_context("fork").Process(target=run_here, args=arguments)
        self._process.start()

    def wait(self, seconds):
        """The exit status, or None if the job is still running after this long."""
        self._process.join(seconds)
        return self._process.exitcode

    def kill(self, _random):
        self._process.kill()


def _descendants(pid):
    children = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            children += map(int, listing.read_text().split())
    return [each for child in children for each in (child, *_descendants(child))]


class MpiRun:
    """Two ranks under mpiexec. `kill` ends the launcher and all ranks at once."""

    def __init__(self, job_file, directory):
        settings = f"--set=output.directory={directory}", f"--set={EAGER_CHECKPOINTS}"
        command = python_command("-m", "hpcsep", "run", job_file, *settings, ranks=2)
        self._process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def wait(self, seconds):
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(seconds)
        return self._process.returncode

    def _victims(self, _random):
        return [*_descendants(self._process.pid), self._process.pid]

    def kill(self, random):
        for pid in self._victims(random):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)


class MpiRunLosingOneRank(MpiRun):
    def _victims(self, random):
        ranks = _descendants(self._process.pid)[1:]  # the first is mpiexec's proxy
        return [random.choice(ranks)] if ranks else []


def _until(job, happened):
    while not happened() and job.wait(0.005) is None:
        pass
    return time.monotonic()


def _accounted(directory, stage):
    return lambda: Path(directory, "state", "usage", f"{stage}.json").exists()


def stage_seconds(start, job_file, directory):
    """Run a job to its end, and return how long `reduce` and `map` worked."""
    job = start(job_file, directory)
    began = _until(job, lambda: running_jobs(directory))
    reduced, mapped = (_until(job, _accounted(directory, stage)) for stage in ("reduce", "map"))
    assert job.wait(600) == 0
    return {"reduce": reduced - began, "map": mapped - reduced}


def _kill_during(stage, start, job_file, directory, seconds, random):
    """Returns the stage that the kill met, or None if the maps were finished before it came."""
    job = start(job_file, directory)
    _until(job, lambda: running_jobs(directory) and (stage == "reduce" or _accounted(directory, "reduce")()))
    if job.wait(random.uniform(0, seconds[stage])) is None:
        job.kill(random)
    status = job.wait(30)
    assert status is not None, "the job outlived the kill"
    assert status in (0, -9, 9, 137), f"the job failed by itself, with status {status}"
    if _accounted(directory, "map")() or not status:
        return None
    return "map" if _accounted(directory, "reduce")() else "reduce"


def survive_kills(start, job_file, scratch, n_kills, random):
    """Kill runs at random moments of both stages, twice in each folder, and let a third run finish it.

    Returns the kills by stage, and the largest difference from the uninterrupted map.
    """
    reference, directory = Path(scratch, "uninterrupted"), Path(scratch, "killed")
    seconds, kills, worst = stage_seconds(start, job_file, reference), Counter(), 0.0
    while kills.total() < n_kills:
        kept = {}
        for stage in ("reduce", "map")[: n_kills - kills.total()]:
            met = _kill_during(stage, start, job_file, directory, seconds, random)
            kept = finished_scans(directory) | kept
            if not met:
                seconds[stage] *= 0.8  # the machine has become quicker since the reference ran
                break
            kills[met] += 1
        finisher = random.choice([start, ForkedRun])  # a rerun need not have as many ranks
        assert finisher(job_file, directory).wait(600) == 0
        assert kept.items() <= finished_scans(directory).items(), "a finished scan was redone"
        worst = max(worst, map_difference(directory, reference))
        shutil.rmtree(directory)
    shutil.rmtree(reference)
    return kills, worst


def can_mount():
    command = [*PRIVATE_MOUNTS, "mount", "-t", "tmpfs", "tmpfs", "/mnt"]
    return bool(shutil.which("unshare")) and not subprocess.run(command, capture_output=True, check=False).returncode


def survive_full_disk(job_file, directory, step_kilobytes):
    """Run a job on a real file system that grows by a step whenever it is full. Returns each failure's message."""
    command = [*PRIVATE_MOUNTS, sys.executable, "-m", __name__, job_file, directory, str(step_kilobytes)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=900, check=False)
    assert not done.returncode, done.stderr
    return done.stdout.splitlines()


def _run_on_growing_disk(job_file, directory, step_kilobytes):
    disk, kept = Path(f"{directory}-disk"), {}
    disk.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "tmpfs", disk], check=True)
    for kilobytes in range(4, 1000 * int(step_kilobytes), int(step_kilobytes)):
        subprocess.run(["mount", "-o", f"remount,size={kilobytes}k", disk], check=True)
        try:
            run_here(job_file, disk, EAGER_CHECKPOINTS)
            break
        except HpcsepError as error:
            print(error)
        kept = finished_scans(disk) | kept
    assert kept.items() <= finished_scans(disk).items(), "a finished scan was redone"
    shutil.copytree(disk, directory)


if __name__ == "__main__":
    _run_on_growing_disk(*sys.argv[1:])
