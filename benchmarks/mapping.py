"""The map stage's memory, reading and use of a second rank, on simulated seasons of 19 feeds.

The map does not see the channels, so few of them give it a load of some size quickly.
"""

import json
import shutil
import subprocess
import sys
from collections import Counter
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest.mock import patch

import h5py
import numpy as np

from benchmarks.reduction import HPCSEP, map_seconds, reduce_seconds, simulated
from benchmarks.timing import Row, best_of, cpu_seconds, seconds
from hpcsep.io.map_reader import read_map
from hpcsep.job import load_job
from hpcsep.store.usage import read_usage
from tests.mapmaking.synthetic import Season, blob
from tests.support import ROOT

FEEDS = list(range(1, 20))
FIRST_OBSID, N_OBSERVATIONS = 20001, 10
N_SCANS = 80  # of 300 s, for the memory budget
FORECASTS = ((0.5, 1), (2, 1), (1, 0.2), (1, 5))  # pixels in arcminutes, and baselines in seconds


def command(job_file, stage, *overrides):
    return [*HPCSEP, stage, job_file, *(f"--set={each}" for each in overrides)]


def mapped_apart(job_file, arguments):
    """The CPU seconds, the peak memory in MB and the map, from a process of its own."""
    directory = load_job(job_file).output.directory
    shutil.rmtree(directory / "maps", ignore_errors=True)
    taken = cpu_seconds(lambda: subprocess.run(arguments, check=True, capture_output=True, cwd=ROOT))
    return taken, read_usage(directory)["map"]["peak_memory_bytes"] / 1e6, read_map(directory / "maps/continuum.fits")


def budget_rows(scratch, say):
    """The budget is what a tenth of the data take with room to spare. Level 2 is made directly, which is quicker."""

    def mapped(job_file, memory_gb):
        settings = "map.size_deg=1.6", "map.pixel_arcmin=1", f"map.memory_gb={memory_gb}"
        return mapped_apart(job_file, [sys.executable, "-m", "tests.mapmaking.synthetic", job_file, *settings])

    season = Season([blob(0.5)], feeds=tuple(FEEDS), seconds=300)
    tenth, whole = (season.write(scratch / str(n), map(season.scan, range(n))) for n in (N_SCANS // 10, N_SCANS))
    mapped(tenth, 0.3)  # so that the kernels of both ways are compiled
    budget_mb = mapped(tenth, 16)[1]
    roomy_seconds, roomy_mb, expected = mapped(whole, 16)
    tight_seconds, peak_mb, found = mapped(whole, budget_mb / 1e3)
    apart = np.nanmax(np.abs(found.map - expected.map) * np.sqrt(expected.weight))
    say(f"With room the map takes {roomy_mb:.0f} MB. In {budget_mb:.0f} MB it is the same to {apart:.1e} of its noise.")
    if not apart < 0.01:
        raise RuntimeError("the map depends on the memory budget")
    return [
        Row("peak memory in `map`, ten times the data that fit", "`map.memory_gb`", peak_mb, budget_mb, 1, "MB"),
        Row("`map` of those data", "the same with room", tight_seconds, roomy_seconds, 2),
    ]


def forecast_rows(job_file, say):
    errors = []
    for pixel_arcmin, baseline_seconds in FORECASTS:
        settings = [f"map.pixel_arcmin={pixel_arcmin}", f"destriper.baseline_seconds={baseline_seconds}"]
        settings += ["map.memory_gb=16", f"input.obsids=[{FIRST_OBSID}, {FIRST_OBSID + 3}]"]
        plan = subprocess.run([*command(job_file, "plan", *settings), "--ranks=1", "--json"], capture_output=True)
        forecast_mb = json.loads(plan.stdout)["forecast"]["stages"]["map"]["peak_memory_bytes"] / 1e6
        peak_mb = mapped_apart(job_file, command(job_file, "map", *settings))[1]
        say(f"{pixel_arcmin}′ and {baseline_seconds} s: forecast {forecast_mb:.0f} MB, measured {peak_mb:.0f} MB.")
        errors.append(100 * abs(forecast_mb / peak_mb - 1))
    return [Row("worst error of the memory forecast", "30%", max(errors), 30, 1, "%")]


def rank_row(job_file):
    """On the clock, since waiting is what it is about."""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    directory, middle = load_job(job_file).output.directory, FIRST_OBSID + N_OBSERVATIONS // 2
    halves = {"first": [FIRST_OBSID, middle - 1], "second": [middle, middle + N_OBSERVATIONS]}
    for half in halves:
        shutil.copytree(directory, directory.with_name(half))

    def at_once(*commands):
        for folder in (directory, *map(directory.with_name, halves)):
            shutil.rmtree(folder / "maps", ignore_errors=True)
        with ExitStack() as stack:
            running = [stack.enter_context(subprocess.Popen(each, stdout=subprocess.DEVNULL)) for each in commands]
        if any(process.returncode for process in running):
            raise RuntimeError(f"one of {commands} failed")

    together = partial(at_once, [mpiexec, "-n", "2", *command(job_file, "map")])
    apart = (command(job_file, "map", f"output.directory={k}", f"input.obsids={v}") for k, v in halves.items())
    times = best_of(3, partial(seconds, together), partial(seconds, partial(at_once, *apart)))
    return Row("`map` on 2 ranks", "two jobs of half the data at once", *times, 1.15)


def _bytes_read():
    return int(Path("/proc/self/io").read_text().split()[1])


def cube_rows(scratch):
    """The kernel's count of the bytes that are read while a Level-2 file is open."""
    job_file, _ = simulated(scratch, observations=2, scan_seconds=100, feeds=FEEDS[:8], channels=256, sky="lim")
    job, openings, n_bytes = load_job(job_file), Counter(), 0
    reduce_seconds(job)
    map_seconds(job)  # so that no library is first read during the count

    class Counted(h5py.File):
        def __init__(self, path, *arguments, **options):
            openings[path] += 1
            self.started = _bytes_read()
            super().__init__(path, *arguments, **options)

        def __exit__(self, *_error):
            nonlocal n_bytes
            self.close()
            n_bytes += _bytes_read() - self.started

    with patch.object(h5py, "File", Counted):
        map_seconds(job)
    size = sum(path.stat().st_size for path in job.output.directory.glob("level2/*/*.h5"))
    return [
        Row("bytes read to map a cube", "Level 2's size", n_bytes / 1e6, size / 1e6, 1.2, "MB"),
        Row("most openings of one file", "twice", max(openings.values()), 2, 1, "×"),
    ]


def rows(scratch, say=print):
    found = cube_rows(scratch / "cube")
    shutil.rmtree(scratch / "cube")
    found += budget_rows(scratch / "budget", say)
    shutil.rmtree(scratch / "budget")
    job_file, _ = simulated(
        scratch / "deep", observations=N_OBSERVATIONS, scans=3, scan_seconds=150, feeds=FEEDS, channels=16
    )
    reduce_seconds(load_job(job_file))
    found += [*forecast_rows(job_file, say), rank_row(job_file)]
    shutil.rmtree(scratch / "deep")
    return found
