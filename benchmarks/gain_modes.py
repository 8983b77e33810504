"""Gain modes on an outside kit's simulated maps and real scans: `python -m benchmarks.gain_modes KIT`."""

import importlib
import sys
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.accuracy import score, show
from hpcsep import SeparationWarning, separate

CASES = ["", "--shaped-gain 0.1", "--shaped-gain 0.5", "--spike-drift 0.1", "--shaped-gain 0.1 --vane-error 1"]
WITH_FORTY_SHAPES = CASES[1:3]


def forty_shapes(_database, feed, ghz):
    """In place of the kit's four: half are ripples of 0.05 to 1 GHz, and half are smoothed noise."""
    from scipy.ndimage import gaussian_filter1d

    rng, shapes = np.random.default_rng(feed), []
    for index in range(40):
        if index % 2:
            shape = gaussian_filter1d(rng.standard_normal(ghz.shape), rng.uniform(3, 40), axis=1)
        else:
            shape = np.sin(2 * np.pi * (ghz / rng.uniform(0.05, 1) + rng.random()))
        shapes.append((1 / 40, (shape - shape.mean()) / shape.std()))
    return shapes


def real_figures(spectra, gain_modes):
    """By name, a figure for each scan that the kit's module `spectra` loads."""
    found = defaultdict(list)

    def fit(scan):
        arguments = scan.data, scan.tsys, scan.freq_ghz, scan.sample_rate
        return separate(*arguments, prior="fit", self_calibrate=True, gain_modes=gain_modes)

    found["GUPPI gain"] = [fit(scan).gain.std() for scan in spectra.guppi()]
    found["Argus noise"] = [fit(scan).continuum.std() / scan.unseparated_k().std() for scan in spectra.argus()]
    for scan in spectra.ngc7027():
        both_k, distance = np.array([fit(scan).continuum, scan.unseparated_k()]), np.abs(np.arange(346) - 187)
        peaks_k = both_k[:, distance < 5].mean(axis=1) - both_k[:, distance > 75].mean(axis=1)
        found["NGC 7027 peak"].append(peaks_k[0] / peaks_k[1])
        found["NGC 7027 noise"].append(np.divide(*both_k[:, distance > 75].std(axis=1)))
    return found


def map_figures(kit, options, label):
    with tempfile.TemporaryDirectory() as folder:
        importlib.import_module("observe").main([folder, "--channels", "256", *options.split()])
        for choice in ("none", "fit"):
            show(
                f"{label} {options} gain_modes={choice}", score(kit, Path(folder), [f"separation.gain_modes={choice}"])
            )


def main():
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    sys.path.insert(0, sys.argv[1])
    warnings.simplefilter("ignore", SeparationWarning)
    for choice in ("none", "fit"):
        for name, values in real_figures(importlib.import_module("spectra"), choice).items():
            print(f"{name}, gain_modes={choice}: {min(values):.3g} to {max(values):.3g}")
    for options in CASES:
        map_figures(Path(sys.argv[1]), options, "4 shapes")
    with mock.patch("effects.gain_shapes", forty_shapes):
        for options in WITH_FORTY_SHAPES:
            map_figures(Path(sys.argv[1]), options, "40 shapes")


if __name__ == "__main__":
    main()
