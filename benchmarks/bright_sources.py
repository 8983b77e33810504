"""Amplitudes and errors of the map stage alone, on synthetic Level 2: `python -m benchmarks.bright_sources`."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpcsep.io.map_reader import SkyMap
from tests.mapmaking.synthetic import Season, blob, chi2, fit, mapped

N_SEEDS = 12
NOISES = (
    {"knee_hz": 0},
    {"knee_hz": 0.6},
    {"knee_hz": 5, "slope": -1, "shared_drift": False},
    {"knee_hz": 20, "slope": -1, "shared_drift": False},
)
HIT_RANGES = ((1, 8), (9, 24), (25, 10**6))


def map_and_truth(season: Season) -> tuple[SkyMap, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        found = mapped(Path(folder), season)
    return found, season.truth(found)


def at_random_places(peak_k: float, fwhm_arcmin: float, n_sources: int = 1) -> Iterator[tuple[SkyMap, np.ndarray]]:
    for seed in range(N_SEEDS):
        places_arcmin = np.random.default_rng(seed).uniform(-25, 25, (n_sources, 2))
        yield map_and_truth(Season([blob(peak_k, fwhm_arcmin, *place) for place in places_arcmin], seed=seed))


def main() -> None:
    for peak_k, fwhm_arcmin in ((2, 4.5), (20, 4.5), (0.3, 30)):
        amplitudes = [fit(*each)[0] for each in at_random_places(peak_k, fwhm_arcmin)]
        print(f"{peak_k} K, {fwhm_arcmin}′: amplitude {np.mean(amplitudes):.3f}, scatter {np.std(amplitudes):.3f}")
    for noise in NOISES:
        values = [chi2(map_and_truth(Season(seed=seed, **noise))[0]) for seed in range(4)]
        print(f"{noise}: chi-square {min(values):.2f} to {max(values):.2f}")
    pulls, hits = [], []
    for found, truth in at_random_places(20, 4.5, n_sources=9):
        is_steep = (found.hits[0] > 0) & (truth[0] > 1)
        pulls += list((fit(found, truth)[1] * np.sqrt(found.weight[0]))[is_steep])
        hits += list(found.hits[0][is_steep])
    for least, most in HIT_RANGES:
        chosen = np.array(pulls)[(np.array(hits) >= least) & (np.array(hits) <= most)]
        print(
            f"{chosen.size} pixels above 1 K with {least} to {most} hits: "
            f"chi-square {np.mean(chosen**2):.2f}, worst {np.abs(chosen).max():.1f}σ"
        )


if __name__ == "__main__":
    main()
