"""`separate`, `reduce` and `map` beside plain reads, on simulated files with the default settings."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import h5py

from benchmarks.timing import Row, best_of, one_core, seconds
from hpcsep import GainPrior, separate
from hpcsep.job import load_job
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import stages
from hpcsep.pipeline.simulating import simulate
from hpcsep.simulation.settings import check_settings
from hpcsep.store.catalogue import describe
from hpcsep.store.usage import read_usage

DATA = {"observations": 1, "scans": 2, "scan_seconds": 300, "feeds": [1, 2, 5, 9]}
REPEATS = 5
HPCSEP = [sys.executable, "-m", "hpcsep"]


def simulated(folder, **settings):
    found = simulate(folder, check_settings(DATA | settings), Team(), Progress())
    return found.job, found.level1


def read_seconds(paths):
    """h5py reading the scans that `reduce` reads, a unit at a time."""
    units = [(path, describe(path).observation) for path in paths]

    def read():
        for path, observation in units:
            with h5py.File(path, "r") as file:
                for row in range(len(observation.feeds)):
                    for scan in observation.scans:
                        file["spectrometer/tod"][row, :, :, scan.start : scan.stop]

    return seconds(read)


def reduce_seconds(job):
    """Everything from an empty output folder: metadata, priors, reduction and writing."""
    shutil.rmtree(job.output.directory, ignore_errors=True)
    return seconds(lambda: stages.reduce(job, Team(), Progress()))


def map_seconds(job):
    shutil.rmtree(job.output.directory / "maps", ignore_errors=True)
    return seconds(lambda: stages.make_maps(job, Team(), Progress()))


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
    measures = lambda: seconds(lambda: separate(data, tsys, ghz, 50.0, prior)), lambda: seconds(data.sum)
    return Row("`separate` with the prior, 4 × 1024 × 15,000", "`np.sum`", *best_of(4 * REPEATS, *measures), 2)


def lim_rows(job, paths):
    pca = []

    def without_pca():
        total = reduce_seconds(job)
        pca.append(read_usage(job.output.directory)["reduce"]["step_seconds"]["filters"])
        return total - pca[-1]

    rest, read, mapping = best_of(REPEATS, without_pca, lambda: read_seconds(paths), lambda: map_seconds(job))
    return [
        Row("`reduce`, LIM, PCA apart", "h5py reading the same data", rest, read, 4),
        Row("LIM's PCA", "the rest of LIM's `reduce`", min(pca), rest, 1),
        Row("`map` of the 256-plane cube", "`reduce` of the same data", mapping, rest + min(pca), 1),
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


def on_ranks(n_ranks, job_file, stage):
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [mpiexec, "-n", str(n_ranks), sys.executable, "-m", "benchmarks.ranks", job_file, stage]
    return json.loads(subprocess.run(command, check=True, capture_output=True, text=True).stdout)


def rank_row(job_file, stage, say):
    one, two = on_ranks(1, job_file, stage), on_ranks(2, job_file, stage)
    stage_share, bandwidth, arithmetic = one[0] / two[0] / 2, one[1] / two[1], one[2] / two[2]
    say(f"Efficiency on 2 ranks: {stage} {stage_share:.0%}; copying memory {bandwidth:.0%}; FFTs {arithmetic:.0%}.")
    return Row(f"`{stage}` on 2 ranks", "1 rank", two[0], one[0], 1 / (2 * min(0.85, bandwidth)))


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


def rows(scratch, say=print):
    job_file, paths = simulated(scratch / "plain")
    job = load_job(job_file)
    with one_core():
        found = [separate_row(paths[0])]
        times = best_of(REPEATS, lambda: reduce_seconds(job), lambda: read_seconds(paths))
        found.append(Row("`reduce`, Galactic", "h5py reading the same data", *times, 3))
        found += lim_rows(load_job(job_file, ["science=lim"]), paths)
    found.append(rank_row(job_file, "reduce", say))
    found.append(memory_row(job_file, paths, "Galactic"))
    shutil.rmtree(scratch / "plain")

    # The map does not see the channels, so few of them give it a load of some size quickly.
    job_file, _ = simulated(scratch / "deep", observations=4, feeds=list(range(1, 20)), channels=16)
    reduce_seconds(load_job(job_file))
    found.append(rank_row(job_file, "map", say))
    shutil.rmtree(scratch / "deep")

    job_file, paths = simulated(scratch / "packed", compress=True, feeds=[1, 2])
    job = load_job(job_file)
    with one_core():
        times = best_of(3, lambda: reduce_seconds(job), lambda: whole_read_seconds(paths[0]))
    found.append(Row("`reduce`, archive compression", "h5py reading that file", *times, 0.6))
    found.append(memory_row(job_file, paths, "compressed LIM", "science=lim"))
    shutil.rmtree(scratch / "packed")
    return found + start_up_rows(scratch / "tiny")


def whole_read_seconds(path):
    """Feed by feed, so that HDF5 inflates each chunk exactly once."""
    with h5py.File(path, "r") as file:
        power = file["spectrometer/tod"]
        return seconds(lambda: [power[row].shape for row in range(len(power))])


def full_size_rows(scratch, say=print):
    """19 feeds and 4096 channels for over 10 minutes: 10 GB of scratch space."""
    job_file, paths = simulated(scratch / "full", feeds=list(range(1, 20)))
    observation, found = describe(paths[0]).observation, []
    recorded = observation.n_samples / observation.sample_rate_hz
    for science, name in (("galactic", "Galactic"), ("lim", "LIM")):
        job = load_job(job_file, [f"science={science}"])
        with one_core():
            reducing, mapping = best_of(2, lambda job=job: reduce_seconds(job), lambda job=job: map_seconds(job))
        say(
            f"Full size, {name}: {recorded:.0f} s of data take {reducing:.1f} s to reduce and {mapping:.1f} s to map, "
            f"{recorded / (reducing + mapping):.0f} times faster than real time on one core."
        )
        found.append(memory_row(job_file, paths, f"19 feeds, {name}", f"science={science}"))
    shutil.rmtree(scratch / "full")
    return found
