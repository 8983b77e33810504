"""Are the null tests' probabilities uniform on noise? `python -m benchmarks.nulls [CASE ...] [--seeds N]`."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from scipy.stats import kstest, norm

from hpcsep.job import load_job
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import stages
from tests.mapmaking.synthetic import Season, blob, run_maps
from tests.simulated import simulate

SPLITS = 'map.splits=["half", "feed", "left-right"]'
SMALL = {"n_bands": 1, "n_scans": 4, "seconds": 100, "throw_deg": 0.35}
# The map stage alone, on made-up Level 2.
SEASONS = {
    "calm": SMALL,
    "weather": SMALL | {"knee_hz": 0.6},
    "one-over-f": SMALL | {"knee_hz": 3.0, "slope": -1, "shared_drift": False},
    "bright": SMALL | {"sources": [blob(2.0), blob(0.3, 25, -10, 8)]},
    "four-bands": SMALL | {"n_bands": 4, "knee_hz": 0.6},
}
# From raw data, through the filters of a CO cube.
CUBE = {"sky": "empty", "science": "lim", "pattern": "constant-elevation", "observations": 4, "scans": 1}


def splits_of(case: str, seed: int, folder: Path) -> dict:
    if case in SEASONS:
        return run_maps(Season(seed=seed, **SEASONS[case]).write(folder), SPLITS)["splits"]
    from hpcsep.io.map_summary import read_summary

    made = simulate(folder, seed=seed + 1, scan_seconds=100, channels=16, **CUBE)
    job = load_job(made.job, [SPLITS, "bands.width_ghz=0.125"])
    stages.reduce(job, Team(), Progress())
    stages.make_maps(job, Team(), Progress())
    return read_summary(job.output.directory)["splits"]


def row(label: str, probabilities: list[float], n_failed: int) -> str:
    sigmas, fit = norm.isf(np.clip(probabilities, 1e-15, 1 - 1e-15)), kstest(probabilities, "uniform").pvalue
    return f"| {label} | {sigmas.size} | {sigmas.mean():+.2f} | {sigmas.std():.2f} | {fit:.2g} | {n_failed} |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.nulls", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(SEASONS)} and cube; by default all")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first", type=int, default=200, help="the first seed; lower ones set the test's constants")
    arguments = parser.parse_args()
    print("| Case | Nulls | Mean, σ | Scatter, σ | Kolmogorov-Smirnov | Failed |\n|---|---|---|---|---|---|")
    for case in arguments.cases or [*SEASONS, "cube"]:
        runs = []
        for seed in range(arguments.first, arguments.first + arguments.seeds):
            with tempfile.TemporaryDirectory() as folder:
                runs.append(splits_of(case, seed, Path(folder)))
        for name in runs[0]:
            tests = [run[name] for run in runs]
            print(
                row(f"{case}, {name}", [t["probability"] for t in tests], sum(not t["passed"] for t in tests)),
                flush=True,
            )
            if case == "cube":
                planes = [each for t in tests for each in t["probability_by_plane"] if each is not None]
                print(row(f"{case}, {name}, by plane", planes, sum(t["passed_by_plane"].count(False) for t in tests)))


if __name__ == "__main__":
    main()
