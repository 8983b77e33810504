"""How well `calibrate` recovers a 10% gain error and a 1′ offset: `python -m benchmarks.flux_recovery`."""

import tempfile

import numpy as np

from hpcsep.io.corrections import read_corrections
from hpcsep.job import load_job
from hpcsep.numerics.calibrators import NAMES
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline.flux_calibration import calibrate
from tests.simulated import simulate

GAIN, OFFSETS, SEEDS = 1.1, {1: (1.0, 0.0), 2: (0.0, -1.0)}, (11, 12, 13)
OBSERVING = {"pattern": "raster", "scans": 6, "scan_seconds": 120, "throw_deg": 0.3, "channels": 256}


def errors(source, vane_error, seed):
    """For each feed: its bands' fractional errors, the errors that the fit states, and the offset's error."""
    faults = {"flux_scale": dict.fromkeys(OFFSETS, GAIN), "pointing_offset_arcmin": OFFSETS, "vane_error": vane_error}
    with tempfile.TemporaryDirectory() as folder:
        made = simulate(folder, source=source, seed=seed, **OBSERVING, **faults)
        found = read_corrections(calibrate(load_job(made.job), Team(), Progress()))
    assert [(each.feed, len(each.flux_factor)) for each in found] == [(feed, 4) for feed in OFFSETS]
    for each in found:
        miss_arcmin = np.hypot(*np.subtract(each.offset_arcmin, OFFSETS[each.feed]))
        yield GAIN * np.array(each.flux_factor) - 1, GAIN * np.array(each.details["flux_factor_error"]), miss_arcmin


def main():
    print(
        "| Calibrator | Vane | Factor: mean error | worst | stated error | Offset: worst |\n|---|---|---|---|---|---|"
    )
    for vane_error in (0, 1):
        for source in NAMES:
            flux, stated, miss = zip(
                *(each for seed in SEEDS for each in errors(source, vane_error, seed)), strict=True
            )
            figures = f"{np.mean(flux):+.2%} | {np.abs(flux).max():.2%} | {np.mean(stated):.2%} | {max(miss):.3f}′"
            print(f"| {source} | {'faulty' if vane_error else 'true'} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
