"""Weather, ground and one scan angle on the acceptance kit: `python -m benchmarks.shared_sky KIT SEED [CASE ...]`.

Beside the kit's scores it prints true errors over those that the noise maps predict.
"""

import sys
from pathlib import Path

import numpy as np
from scipy.ndimage import convolve

from benchmarks.accuracy import observed, score, show
from hpcsep.io.map_reader import read_map

_ARRAY = f"--feeds {' '.join(map(str, range(1, 20)))} --throw 0.75 --observations 4 --scans 1"
_SWEEPS = "--pattern constant-elevation"
_FIELDS = {
    "storm": f"{_ARRAY} --weather-k 0.15",
    "breeze": f"{_ARRAY} --weather-k 0.06 {_SWEEPS}",
    "one-angle": f"--throw 0.7 {_SWEEPS} --one-angle",
    "ground": f"--throw 0.7 {_SWEEPS} --ground-k 0.1",
    "no-ground": f"--throw 0.7 {_SWEEPS}",
}
CASES = {f"{name}-{sky}": f"{options} --sky {sky}" for name, options in _FIELDS.items() for sky in ("empty", "diffuse")}
_APERTURE = 1.0 * (np.hypot(*np.mgrid[-5:6, -5:6]) <= 5)  # 20′ across


def variances(error_k: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Of the bands' mean, a difference of bands and apertures, each less a plane; and of the mean's plane."""
    seen = weight > 0
    design = np.array([np.ones(weight.shape), *np.indices(weight.shape)])

    def plane(image: np.ndarray) -> np.ndarray:
        rows = design[:, seen] * np.sqrt(weight[seen])
        return np.tensordot(np.linalg.lstsq(rows.T, image[seen] * np.sqrt(weight[seen]))[0], design, 1)

    error_k = np.nan_to_num(error_k)
    mean, difference = error_k.mean(axis=0), error_k[0] - error_k[-1]
    tilt = plane(mean)
    apertures = convolve((mean - tilt) * weight, _APERTURE) / np.maximum(convolve(weight, _APERTURE), 1e-30)
    images = mean - tilt, difference - plane(difference), apertures, tilt - np.average(tilt, weights=weight)
    return np.array([np.average(each**2, weights=weight) for each in images])


def main(kit: Path, seed: str, names: list[str]) -> None:
    for name in names or CASES:
        with observed(kit, f"--channels 64 --gain season1 --scan-seconds 200 --seed {seed} {CASES[name]}") as folder:
            figures = score(kit, folder, ["map.noise_maps=8"])
            if name.endswith("empty"):
                found = read_map(folder / "out/maps/continuum.fits")
                weight = found.weight.min(axis=0).astype(float)
                draws = [variances(read_map(path).map, weight) for path in (folder / "out/maps/noise").glob("*.fits")]
                ratios = np.sqrt(variances(found.map, weight) / np.mean(draws, axis=0))
                figures |= dict(zip(("mean", "difference", "aperture", "gradient"), ratios.tolist(), strict=True))
            show(f"{name}, seed {seed}", figures)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], sys.argv[3:])
