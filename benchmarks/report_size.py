"""The report's size, time and memory at its limits: `python -m benchmarks.report_size`. Needs 1.5 GB of disk."""

import multiprocessing
import shutil
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from hpcsep.io.map_summary import read_summary
from hpcsep.job import load_job
from hpcsep.mapmaking.grid import FlatGrid
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import stages
from hpcsep.pipeline.season import survey
from hpcsep.report.page import write_page
from hpcsep.store.usage import peak_memory_bytes
from tests.report.large import RepeatedSeason, write_noise
from tests.simulated import simulate

# Observations of 20 scans; the map's frame, centre, pixel, rows, columns and planes; and whether it has a split.
CASES = [
    (100, "icrs", (170.0, 52.5), 2.0, 120, 120, 256, True),
    (5000, "icrs", (170.0, 52.5), 2.0, 120, 120, 256, True),
    (100, "galactic", (90.0, 0.0), 1.0, 721, 10801, 4, True),
    (100, "icrs", (268.0, 66.5), 2.0, 600, 720, 256, False),
]


def measure(job_file, n_observations, n_planes, has_split):
    """In a process of its own, whose peak memory is the report's."""
    job = load_job(job_file, ["map.splits=half"])
    season = RepeatedSeason(survey(job, Team(), Progress()), n_observations, 20, 1000)
    summary, path = read_summary(job.output.directory), job.output.directory / "report" / "index.html"
    summary["planes"] = {key: values * (n_planes // 4) for key, values in summary["planes"].items()}
    for key in ("chi2_by_plane", "passed_by_plane"):
        summary["splits"]["half"][key] *= n_planes // 4
    summary["splits"] = summary["splits"] if has_split else {}
    started = time.process_time()
    write_page(path, season, summary, True, "", Progress())
    return path, time.process_time() - started, peak_memory_bytes()


def main():
    print("| Scans of 19 feeds | Map | Page | CPU time | Peak memory |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        made = simulate(folder, channels=1024, feeds=[1])
        stages.run(load_job(made.job, ["map.splits=half", "destriper.noise_draws=2"]), Team(), Progress())
        maps = Path(folder, "out", "maps")
        for index, (n_observations, frame, centre, pixel, rows, columns, n_planes, has_split) in enumerate(CASES):
            grid = FlatGrid(frame, "car", centre, pixel, (rows, columns), ((columns - 1) / 2, (rows - 1) / 2))
            for seed, path in enumerate([maps / "continuum.fits", *sorted(maps.glob("splits/*"))]):
                path.unlink()
                if has_split or not seed:
                    write_noise(path, grid, n_planes, seed)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                page, seconds, peak = pool.submit(measure, made.job, n_observations, n_planes, has_split).result()
            figures = f"{page.stat().st_size / 1e6:.1f} MB | {seconds:.0f} s | {peak / 1e6:.0f} MB"
            print(f"| {20 * n_observations:,} | {columns} × {rows} × {n_planes} | {figures} |", flush=True)
            for kept in sys.argv[1:]:  # An argument names a folder to keep the pages in.
                shutil.copy(page, Path(kept, f"report-{index}.html"))


if __name__ == "__main__":
    main()
