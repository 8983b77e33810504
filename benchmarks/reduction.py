"""`separate` and `reduce` beside plain reads, on simulated files with the default settings."""

import shutil
import subprocess
import sys
from functools import partial
from itertools import product
from pathlib import Path

import h5py
import numpy as np

from benchmarks.timing import Row, best_of, cpu_seconds, one_core, seconds
from hpcsep import GainPrior, separate
from hpcsep.io.map_reader import read_map
from hpcsep.job import load_job
from hpcsep.model.scan import ARRAYS
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import stages
from hpcsep.pipeline.simulating import simulate
from hpcsep.simulation.settings import check_settings
from hpcsep.store.catalogue import describe
from hpcsep.store.usage import read_usage

DATA = {"observations": 1, "scans": 2, "scan_seconds": 300, "feeds": [1, 2, 5, 9]}
REPEATS = 5
RELEASED = Path(__file__).parents[1] / "tests/released"
HPCSEP = [sys.executable, "-m", "hpcsep"]


def simulated(folder, **settings):
    found = simulate(folder, check_settings(DATA | settings), Team(), Progress())
    return found.job, found.level1


def read_seconds(paths):
    """h5py reading the scans that `reduce` reads, a unit at a time, into one buffer that has been used before."""
    observations = [(path, describe(path).observation) for path in paths]
    longest = max(each.unit_bytes(scan) for _, each in observations for scan in each.scans)
    buffer = np.ones(longest // 4, np.float32)

    def read():
        for path, observation in observations:
            with h5py.File(path, "r") as file:
                power = file["spectrometer/tod"]
                for row, scan in product(range(len(observation.feeds)), observation.scans):
                    shape = *power.shape[1:3], scan.n_samples
                    power.read_direct(buffer[: np.prod(shape)].reshape(shape), np.s_[row, :, :, scan.start : scan.stop])

    return cpu_seconds(read)


def whole_read_seconds(path):
    """Feed by feed into one buffer, so that HDF5 inflates each chunk exactly once."""
    with h5py.File(path, "r") as file:
        power = file["spectrometer/tod"]
        buffer = np.ones(power.shape[1:], np.float32)
        return cpu_seconds(lambda: [power.read_direct(buffer, np.s_[row]) for row in range(len(power))])


def reduce_seconds(job):
    """Everything from an empty output folder: metadata, priors, reduction and writing."""
    shutil.rmtree(job.output.directory, ignore_errors=True)
    return cpu_seconds(lambda: stages.reduce(job, Team(), Progress()))


def map_seconds(job):
    shutil.rmtree(job.output.directory / "maps", ignore_errors=True)
    return cpu_seconds(lambda: stages.make_maps(job, Team(), Progress()))


def separate_row(path):
    scan, with_vane = describe(path).observation.scans[0], describe(path).observation.vanes[0]
    with h5py.File(path, "r") as file:
        data = file["spectrometer/tod"][0, :, :, scan.start : scan.stop]
        hot = file["spectrometer/tod"][0, :, :, (with_vane.start + with_vane.stop) // 2]
        ghz = file["spectrometer/frequency"][()]
    level = data.mean(axis=2)
    data /= level[..., None]
    data -= 1
    tsys, prior = 285 / (hot / level - 1), GainPrior(2.5e-5, -1.0, 50.0)
    tsys[:, [0, 1, 512]] = 0
    fit = partial(separate, data, tsys, ghz, 50.0, prior)
    times = best_of(4 * REPEATS, lambda: cpu_seconds(fit), lambda: cpu_seconds(data.sum))
    return Row("`separate` with the prior, 4 × 1024 × 15,000", "`np.sum`", *times, 2)


def level2_rows(job_file, science, name):
    """Level 2's size, and what its packing adds to the map's noise."""
    maps = {}
    for lossless in ("true", "false"):
        job = load_job(job_file, [f"science={science}", f"level2.lossless={lossless}"])
        reduce_seconds(job)
        map_seconds(job)
        maps[lossless] = read_map(job.output.directory / "maps" / f"{job.goal.product}.fits")
    files, released = list(job.output.directory.glob("level2/*/*.h5")), 0
    with h5py.File(next(RELEASED.rglob("scan*.h5"))) as example:
        for path in files:
            with h5py.File(path) as file:
                released += sum(file[each].size * example[each].dtype.itemsize for each in example if each in ARRAYS)
    size = sum(path.stat().st_size for path in files)
    exact, packed = maps.values()
    added_variance = np.nanmean(((packed.map - exact.map) ** 2 * exact.weight)[exact.weight > 0])
    return [
        Row(f"Level 2, {name}", "its arrays in release 0.1.0", size / 1e6, released / 1e6, 0.5, "MB"),
        Row(f"noise that packing adds, {name}", "0.1%", 100 * (np.sqrt(1 + added_variance) - 1), 0.1, 1, "%"),
    ]


def memory_row(job_file, paths, work, *overrides):
    """In a process of its own, whose peak is the stage's."""
    directory = load_job(job_file).output.directory
    shutil.rmtree(directory, ignore_errors=True)
    subprocess.run(
        [*HPCSEP, "reduce", job_file, *(f"--set={each}" for each in overrides)], check=True, capture_output=True
    )
    observation = describe(paths[0]).observation
    allowed = 1.5 * max(map(observation.unit_bytes, observation.scans)) + 400e6
    peak = read_usage(directory)["reduce"]["peak_memory_bytes"]
    return Row(f"peak memory in `reduce`, {work}", "1.5 × a unit + 400 MB", peak / 1e6, allowed / 1e6, 1, "MB")


def start_up_rows(folder):
    job_file, _ = simulated(folder, scans=1, scan_seconds=21, feeds=[1], channels=16)

    def first_unit():
        """From the launch to the log's line that a tiny unit has been read."""
        shutil.rmtree(folder / "out", ignore_errors=True)
        with subprocess.Popen([*HPCSEP, "reduce", job_file], stdout=subprocess.PIPE, text=True) as process:
            taken = seconds(lambda: next(line for line in process.stdout if "priors: 1 done" in line))
            process.communicate()
        return taken

    def ask_for_help():
        return seconds(lambda: subprocess.run([*HPCSEP, "--help"], check=True, capture_output=True))

    helping, working = best_of(REPEATS, ask_for_help, first_unit)
    return [
        Row("`hpcsep --help`", "0.3 s", helping, 0.3, 1),
        Row("a warm rank's start, to the end of a tiny unit", "2 s", working, 2, 1),
    ]


def rows(scratch):
    job_file, paths = simulated(scratch / "plain")
    with one_core():
        found = [separate_row(paths[0])]
        for science, name, target in (("galactic", "Galactic", 5), ("lim", "LIM", 6)):
            job = load_job(job_file, [f"science={science}"])
            times = best_of(REPEATS, partial(reduce_seconds, job), partial(read_seconds, paths))
            found.append(Row(f"`reduce`, {name}", "h5py reading into one warm buffer", *times, target))
            found += level2_rows(job_file, science, name)
    found.append(memory_row(job_file, paths, "Galactic"))
    shutil.rmtree(scratch / "plain")

    job_file, paths = simulated(scratch / "packed", compress=True, feeds=[1, 2])
    job = load_job(job_file)
    with one_core():
        times = best_of(3, lambda: reduce_seconds(job), lambda: whole_read_seconds(paths[0]))
    found.append(Row("`reduce`, archive compression", "h5py reading that file likewise", *times, 0.4))
    found.append(memory_row(job_file, paths, "compressed LIM", "science=lim"))
    shutil.rmtree(scratch / "packed")
    return found + start_up_rows(scratch / "tiny")


def full_size_rows(scratch, say=print):
    """19 feeds and 4096 channels for over 10 minutes: 10 GB of scratch space."""
    job_file, paths = simulated(scratch / "full", feeds=list(range(1, 20)))
    observation, found = describe(paths[0]).observation, []
    recorded = observation.n_samples / observation.sample_rate_hz
    names = {"galactic": "Galactic", "lim": "LIM"}
    jobs = [load_job(job_file, [f"science={science}", f"output.directory={science}"]) for science in names]
    with one_core():  # The first turns may have to fill the page cache, which costs more than the reduction.
        times = best_of(3, *(partial(stage, job) for job in jobs for stage in (reduce_seconds, map_seconds)))
    for (science, name), reducing, mapping in zip(names.items(), times[::2], times[1::2], strict=True):
        say(
            f"Full size, {name}: {recorded:.0f} s of data take {reducing:.1f} s to reduce and {mapping:.1f} s to map, "
            f"{recorded / (reducing + mapping):.0f} times faster than real time on one core."
        )
        if science == "galactic":
            found.append(Row("`map` of 19 feeds in four bands", "`reduce` at 1024 channels", mapping, reducing, 0.5))
        found.append(memory_row(job_file, paths, f"19 feeds, {name}", f"science={science}"))
    shutil.rmtree(scratch / "full")
    return found
