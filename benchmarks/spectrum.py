"""The figures of docs/signal-loss.md: python -m benchmarks.spectrum [waves] [speed]"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

from hpcsep.io.map_reader import read_map
from hpcsep.job import Job, load_job
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import simulating, stages
from hpcsep.simulation.settings import check_settings
from hpcsep.store.usage import read_usage

FIELD = {"science": "lim", "sky": "empty", "scan_seconds": 60, "feeds": [1, 2, 5], "channels": 128, "throw_deg": 0.4}
WAVE_K = 0.3
QUIET = Team(), Progress()


def simulated(folder: Path, *overrides: str, **settings: object) -> Job:
    shutil.rmtree(folder, ignore_errors=True)
    return load_job(simulating.simulate(folder, check_settings(FIELD | settings), *QUIET).job, overrides)


def waves(folder: Path) -> None:
    """What waves leave in the cube, against the same noise without them."""
    both, cubes = {"standing_wave_k": WAVE_K, "feed_standing_wave_k": WAVE_K}, {}
    for name, pca, settings in (("none", "true", {}), ("without PCA", "false", both), ("with PCA", "true", both)):
        job = simulated(folder / name, f"pca.enabled={pca}", **settings)
        stages.reduce(job, *QUIET)
        stages.make_maps(job, *QUIET)
        cubes[name] = read_map(job.output.directory / "maps" / "cube.fits")
    clean = cubes.pop("none")
    for name, cube in cubes.items():
        print(f"{name}: waves of {np.nanstd((cube.map - clean.map) * np.sqrt(clean.weight)):.2f} × a voxel's noise")


def speed(folder: Path) -> None:
    """On scans of full size, best of three."""
    full = {"observations": 1, "scans": 1, "scan_seconds": 300, "channels": 1024}
    for wave_k in (0, WAVE_K):
        job, seconds = simulated(folder / "speed", **full, standing_wave_k=wave_k, feed_standing_wave_k=wave_k), []
        for _ in range(3):
            shutil.rmtree(job.output.directory, ignore_errors=True)
            stages.reduce(job, *QUIET)
            usage = read_usage(job.output.directory)["reduce"]
            seconds.append([usage["step_seconds"]["filters"], usage["wall_seconds"] - usage["step_seconds"]["filters"]])
        pca, rest = np.min(seconds, axis=0)
        print(f"waves of {wave_k} K: PCA takes {pca / rest:.2f} × the rest of reduce")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (waves, speed)}
    if unknown := set(sys.argv[1:]) - set(studies):
        sys.exit(f"Unknown: {', '.join(sorted(unknown))}. {__doc__}")
    for chosen in sys.argv[1:] or studies:
        with tempfile.TemporaryDirectory() as scratch:
            studies[chosen](Path(scratch))
