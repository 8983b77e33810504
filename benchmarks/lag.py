"""The map's error with and without a lag, on an outside acceptance kit: `python -m benchmarks.lag KIT`."""

import sys
from pathlib import Path

from benchmarks.accuracy import observed, score, show
from hpcsep.io.map_summary import read_summary

FIELD = "--sky diffuse --throw 0.7 --channels 64 --gain season1 --scan-seconds 200"
CASES = {"0": [[]], "0.06": [[], ["map.lag_seconds=0"]], "-0.03": [[]]}


def main(kit: Path) -> None:
    for lag, runs in CASES.items():
        with observed(kit, f"{FIELD} --lag={lag}") as folder:
            for settings in runs:
                figures = score(kit, folder, settings)
                show(f"lag {lag} {' '.join(settings)}", figures | read_summary(folder / "out")["timing"])


if __name__ == "__main__":
    main(Path(sys.argv[1]))
