"""Scores on an outside acceptance kit: `python -m benchmarks.accuracy KIT [CASE ...]`.

KIT is the folder of observe.py, damage.py and score.py. Each case writes 1.2 GB of scratch data, and deletes them.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import hpcsep

SCOPES = [[f"separation.gain_scope={scope}"] for scope in ("auto", "band", "feed")]
NO_SELF_CALIBRATION = ["separation.self_calibrate=false"]
# By name: observe.py's options, and the settings to map its data with.
CASES: dict[str, tuple[str, list[list[str]]]] = {
    "galactic": ("", [*SCOPES[:2], NO_SELF_CALIBRATION]),
    "empty": ("--sky empty", [*SCOPES, NO_SELF_CALIBRATION, ["separation.model=none"]]),
    "lim": ("--sky lim", [*SCOPES[:2], ["separation.atmosphere_prior=true"]]),
    "band-gain-0.1": ("--sky empty --band-gain 0.1", SCOPES),
    "band-gain-0.5": ("--sky empty --band-gain 0.5", SCOPES),
    "band-gain-1": ("--sky empty --band-gain 1", SCOPES),
    "season1": ("--sky empty --gain season1", SCOPES),
    "ground": ("--sky empty --ground-k 0.1", [[], ["destriper.ground=off"]]),
    "vane-error": ("--vane-error 1", [*SCOPES[:2], NO_SELF_CALIBRATION, SCOPES[1] + NO_SELF_CALIBRATION]),
    "feeds-2-5-6": ("--feeds 2 5 6", SCOPES[:2]),
    "vane-error-2-5-6": ("--feeds 2 5 6 --vane-error 1", [*SCOPES[:2], SCOPES[1] + NO_SELF_CALIBRATION]),
    "vane-error-seed-2": ("--seed 2 --feeds 2 5 6 --vane-error 1", SCOPES[:2]),
    "december": ("--seed 7 --calibration 0025911 --feeds 3 10 18 --center 283 -2", [[]]),
}


def python(*arguments):
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{arguments} ended with status {done.returncode}:\n{done.stdout}{done.stderr}")
    return done.stdout


@contextmanager
def observed(kit: Path, options: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        python(kit / "observe.py", folder, *options.split())
        yield Path(folder)


def score(kit: Path, folder: Path, settings: list[str]) -> dict:
    """Reduce and map afresh, and return the kit's figures."""
    shutil.rmtree(folder / "out", ignore_errors=True)
    for stage in (hpcsep.reduce, hpcsep.map):
        stage(folder / "job.toml", overrides=settings, progress=False)
    product = next(path for name in ("continuum", "cube") if (path := folder / "out/maps" / f"{name}.fits").exists())
    return json.loads(python(kit / "score.py", product, folder / "sky.json"))


def show(label: str, figures: dict) -> None:
    numbers = "  ".join(f"{name} {value:.4g}" for name, value in figures.items() if isinstance(value, float))
    print(f"{label:75} {numbers}", flush=True)


def damaged(kit: Path) -> None:
    """Each of the kit's faults in turn, in the second of two files: alone, it leaves holes that the scorer refuses."""
    lines = python(kit / "damage.py", "--list").splitlines()
    with observed(kit, "") as folder:
        show("no fault", score(kit, folder, []))
        victim = max(folder.rglob("*.hd5"))
        original = shutil.copy(victim, folder / "original")
        for fault in (name for line in lines for name in line.partition(":")[0].split(", ")):
            shutil.copy(original, victim)
            python(kit / "damage.py", victim, fault)
            show(fault, score(kit, folder, []))


def main() -> None:
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= {*CASES, "damage"}:
        sys.exit(f"{__doc__}\nCases: {', '.join(CASES)}, damage")
    kit = Path(sys.argv[1])
    for name in sys.argv[2:] or [*CASES, "damage"]:
        if name == "damage":
            damaged(kit)
            continue
        with observed(kit, CASES[name][0]) as folder:
            for settings in CASES[name][1]:
                show(" ".join([name, *settings]), score(kit, folder, settings))


if __name__ == "__main__":
    main()
