"""The figures of docs/power-spectrum.md: python -m benchmarks.limits [STUDY...], or all of them"""

import os
import sys
import tempfile
from itertools import islice
from pathlib import Path

import numpy as np

import hpcsep
from hpcsep.analysis.spectra.binning import Scales
from hpcsep.analysis.spectra.estimate import Bins, estimate
from hpcsep.io.beam_profile import read_beam_profile
from hpcsep.io.corrections import read_corrections
from hpcsep.parallel.progress import Progress
from hpcsep.simulation.sky import placed_galaxies
from tests.analysis import cubes as made_up

BEAM = Path(os.environ.get("HPCSEP_SHARED", "../shared"), "real/comap/beam.txt").resolve()
FIELD = {"science": "lim", "sky": "empty", "feeds": [1, 2, 6], "channels": 64, "scan_seconds": 60, "throw_deg": 0.4}
FIELD |= {"elevations_deg": [40, 50], "beam_profile": BEAM, "beam_efficiency": 0.72}
JOB = {"map.splits": ["saddlebag+elevation"], "bands.start_ghz": 28, "bands.stop_ghz": 32, "spectrum.bins": 8}
CO_K, N_SKIES, N_CUBES, N_SPLITS, N_PAIRED = 0.02, 12, 200, 12, 4
QUIET = {"progress": Progress()}


def simulated(folder: Path, **settings: object):
    return hpcsep.simulate(folder, **FIELD | settings, **QUIET)


def transfer_of_blank(folder: Path, **more: object) -> dict:
    """Overrides that borrow the transfer function of an empty field."""
    hpcsep.transfer(simulated(folder / "blank").job, overrides=JOB | {"transfer.realisations": 3} | more, **QUIET)
    return JOB | {"spectrum.transfer": folder / "blank/out/transfer/transfer.ecsv"}


def show(name: str, values: np.ndarray) -> None:
    print(f"  {name:24}", np.round(values, 3), flush=True)


def show_mean(name: str, values: np.ndarray) -> None:
    show(name, np.mean(values, axis=0))
    show("  its error", np.std(values, axis=0, ddof=1) / len(values) ** 0.5)


def cubes(_folder: Path) -> None:
    """Made-up cubes of 32 × 24 × 28 voxels with P ∝ k^-1.5, under patchy weights."""
    rng, weight, profile = np.random.default_rng(1), made_up.patchy_weights(), read_beam_profile(BEAM)
    survey = made_up.survey(hpcsep.Beam.from_profile(*profile, 0.72, 6.4))
    skies = list(islice(made_up.skies(rng, lambda k: 1e3 * k**-1.5, *profile), N_CUBES))
    for noise_k in (1e-6, 5e-5, 5e-4):
        parts = (sky + noise_k * made_up.noise(rng, weight) for sky in skies)
        found = [estimate(each, weight, made_up.PAIRS, survey, Bins(8)) for each in parts]
        true = 1e3 * found[0].k ** -1.5
        print(f"Noise of {noise_k:g} K")
        show("k", found[0].k)
        show("truth over noise_error", true / found[0].noise_error)
        show_mean("found over truth", np.array([each.power / true for each in found]))
        show("coverage", covered := np.mean([each.upper_limit > true for each in found], axis=0))
        show("of all bins", covered.mean())


def steep_power(k: np.ndarray, co_k: float, voxel_mpc3: float) -> np.ndarray:
    """The simulator's, which pivots at a wavelength of 10′."""
    pivot = Scales.of("planck18", 115.2712018, 30).across(np.array(0.1))
    return (1e6 * co_k) ** 2 * voxel_mpc3 * (k / pivot) ** -1.5


def steep(folder: Path) -> None:
    """From raw data, with P ∝ k^-1.5."""
    overrides, ratios, covered = transfer_of_blank(folder), [], []
    for seed in range(2, 2 + N_SKIES):
        job = simulated(folder / "one", co_k=CO_K, co_slope=-1.5, seed=seed).job
        own = overrides | {"output.directory": folder / f"out-{seed}"}
        hpcsep.reduce(job, overrides=own, **QUIET)
        table = hpcsep.spectrum(job, overrides=own, **QUIET)
        true = steep_power(table["k"], CO_K, table.meta["voxel_mpc3"])
        ratios.append(table["power"] / true)
        covered.append(table["upper_limit"] > true)
    show("k", table["k"])
    show_mean("found over truth", np.array(ratios))
    show("transfer_error", table["transfer_error"])
    show("coverage", np.mean(covered))


def paired(folder: Path) -> None:
    """As `steep` for a faint sky, less a run with the same noise alone. That takes the noise out of the high bins."""
    overrides, ratios, co_k = transfer_of_blank(folder), [], CO_K / 10

    def parts(name: str, **sky: object) -> dict:
        job = simulated(folder / name, **sky).job
        own = overrides | {"level2.lossless": True}
        hpcsep.reduce(job, overrides=own, **QUIET)
        return hpcsep.map(job, overrides=own, **QUIET).splits["saddlebag+elevation"]

    blank, beam = parts("noise"), hpcsep.Beam.from_profile(*read_beam_profile(BEAM), 0.72, 6.4)
    for seed in range(N_PAIRED):
        found = parts(f"sky-{seed}", co_k=co_k, co_slope=-1.5, sky_seed=seed)
        spectrum = hpcsep.cross_spectrum(
            [found[name].map - blank[name].map for name in blank],
            [blank[name].weight for name in blank],
            [tuple(name) for name in blank],
            pixel_arcmin=2,
            frequency_ghz=blank["1a"].frequency_ghz,
            beam=beam,
            transfer=overrides["spectrum.transfer"],
            bins=8,
        )
        ratios.append(spectrum.power / steep_power(spectrum.k, co_k, spectrum.voxel_mpc3))
    show("k", spectrum.k)
    show_mean("found over truth", np.array(ratios))


def stack(folder: Path) -> None:
    """From raw data, with galaxies that are each about as bright as a voxel's noise."""
    from astropy.table import Table

    overrides, results = transfer_of_blank(folder), []
    for seed in (2, 3, 4):
        made = simulated(folder / f"galaxies-{seed}", galaxies=1500, galaxy_luminosity=1.5e14, seed=seed)
        hpcsep.reduce(made.job, overrides=overrides, **QUIET)
        meta = hpcsep.stack(made.job, made.directory / "galaxies.csv", overrides=overrides, **QUIET).meta
        weight = Table.read(made.directory / "out/stack/galaxies-sources.ecsv")["weight"]
        true = weight @ placed_galaxies(made.truth.settings).luminosity
        results.append([meta["luminosity"] / true, meta["error"] / true, meta["kept"]])
    for name, values in zip(("found over truth", "error", "kept by the filters"), np.transpose(results), strict=True):
        show(name, values)


def splits(folder: Path) -> None:
    """The spectra of the differences between random halves of the scans, in which the sky cancels."""
    made, rng = (
        simulated(folder / "many", observations=16, scans=1, scan_seconds=40, co_k=0.005),
        np.random.default_rng(1),
    )
    names = [f"random{number}" for number in range(N_SPLITS)]
    rows = [[20001 + index, *rng.random(N_SPLITS)] for index in range(16)]
    (folder / "random.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in [["obsid", *names], *rows]))
    overrides = JOB | {"cuts.table": folder / "random.csv", "bands.stop_ghz": 30}
    overrides["map.splits"] = [f"saddlebag+{name}" for name in names]
    hpcsep.reduce(made.job, overrides=overrides, **QUIET)
    result, sigmas = hpcsep.map(made.job, overrides=overrides, **QUIET), []
    for parts in result.splits.values():
        halves = [(parts[f"{group}a"], parts[f"{group}b"]) for group in "123"]
        with np.errstate(divide="ignore"):
            weights = [1 / (1 / a.weight + 1 / b.weight) for a, b in halves]
        geometry = {"pixel_arcmin": 2, "frequency_ghz": result.map.frequency_ghz, "beam": 4.5}
        found = hpcsep.cross_spectrum([a.map - b.map for a, b in halves], weights, **geometry)
        sigmas += list(found.power / found.noise_error)
    print(f"  power over noise_error, {len(sigmas)} bins: mean {np.mean(sigmas):.2f}, rms {np.std(sigmas):.2f}")


def faint(folder: Path) -> None:
    """One sky at two amplitudes."""
    job, options = simulated(folder / "faint").job, JOB | {"transfer.realisations": 1}
    low, high = (hpcsep.transfer(job, overrides=options | {"transfer.rms_k": k}, **QUIET) for k in (1e-6, 1e-3))
    used = high["power"] > 0.1
    print(f"  1 µK against 1 mK: at most {np.abs(low['power'] / high['power'] - 1)[used].max():.2%} apart")


def beam(folder: Path) -> None:
    """COMAP's beam against a Gaussian, and what flux calibration makes of it."""
    real, cycles = hpcsep.Beam.from_profile(*read_beam_profile(BEAM), 0.72, 6.4), np.linspace(0.005, 0.15, 30)
    ratio = (real.amplitude(cycles) / hpcsep.Beam(4.5, 0.72).amplitude(cycles)) ** 2
    show("power over the ready jobs'", ratio)
    made = hpcsep.simulate(
        folder / "tau", source="TauA", pattern="raster", feeds=[1], channels=64, beam_profile=BEAM, beam_efficiency=0.72
    )
    hpcsep.reduce(made.job, **QUIET)
    factors = [each.flux_factor for each in read_corrections(hpcsep.calibrate(made.job, **QUIET))]
    show("fitted flux factor", np.mean(factors))
    show("the one that is assumed", real.in_main_beam_kelvin().efficiency / real.efficiency)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (cubes, steep, paired, stack, splits, faint, beam)}
    if unknown := set(sys.argv[1:]) - set(studies):
        sys.exit(f"Unknown: {', '.join(sorted(unknown))}. {__doc__}")
    if not BEAM.exists():
        sys.exit(f"These need COMAP's beam at {BEAM}. Set HPCSEP_SHARED.")
    with tempfile.TemporaryDirectory() as scratch:
        for chosen in sys.argv[1:] or studies:
            print(chosen)
            studies[chosen](Path(scratch))
