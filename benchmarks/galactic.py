"""The figures of docs/continuum.md: `python -m benchmarks.galactic FOLDER {fluxes,anchor,index} [SEED or KIT]`.

FOLDER takes the simulated data, under 200 MB, and they are used again if they are there.
"""

import json
import sys
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from scipy.ndimage import gaussian_filter

import hpcsep
from benchmarks.accuracy import python
from hpcsep.model.constants import FWHM_PER_SIGMA
from hpcsep.numerics.astrometry import galactic_to_icrs, separation_deg
from hpcsep.simulation.truth import Truth

QUIET = {"progress": False}


def simulate(folder: Path, **settings) -> Path:
    if not (folder / "job.toml").exists():
        hpcsep.simulate(folder, channels=32, **settings, **QUIET)
    return folder / "job.toml"


def fluxes(folder: Path, seed: str = "1") -> None:
    """100 sources of 20 mK to 2 K at random, a fifth of them resolved, listed by position alone if they are bright."""
    rng = np.random.default_rng(int(seed))
    places = 13 * (np.indices((10, 10)).reshape(2, -1).T - 4.5) + rng.uniform(-3.5, 3.5, (100, 2))
    sources = [
        {
            "peak_k": peak,
            "east_arcmin": east,
            "north_arcmin": north,
            "index": rng.uniform(-2.8, -1),
            "size_arcmin": size,
        }
        for peak, (east, north), size in zip(
            rng.permutation(np.geomspace(0.02, 2, 100)), places, rng.permutation([0] * 80 + [4] * 20), strict=True
        )
    ]
    scanning = {"throw_deg": 1.2, "scan_seconds": 250, "feeds": [1, 2, 3, 5], "speed_deg_per_s": 0.5}
    job = simulate(folder, seed=int(seed), sources=sources, beam_index=-0.46, **scanning)
    hpcsep.reduce(job, **QUIET)
    truth, peaks_k = Table.read(folder / "sources.csv"), np.array([each["peak_k"] for each in sources])
    truth["size_arcmin"][peaks_k > 0.5] = 0
    truth.write(folder / "listed.csv", overwrite=True)
    table = hpcsep.photometry(job, folder / "listed.csv", **QUIET)
    ratio = np.array(table.meta["frequency_ghz"]) / 30
    true_jy = truth["true_jy"].value[:, None] * ratio ** truth["true_index"].value[:, None]
    for method in ("fit", "aperture"):
        pulls = (table[f"{method}_flux"] - true_jy) / table[f"{method}_error"]
        index_pulls = (table[f"{method}_index"] - truth["true_index"].value) / table[f"{method}_index_error"]
        groups = {"all": pulls, "under 0.1 K": pulls[peaks_k < 0.1], "over 0.5 K": pulls[peaks_k > 0.5]}
        for name, each in (groups | {"index": index_pulls}).items():
            print(f"{method}, {name}: mean {np.nanmean(each):+.2f}, rms {np.sqrt(np.nanmean(each**2)):.2f}")
        print(
            f"{method}, over 0.5 K: measured / true = {np.mean((table[f'{method}_flux'] / true_jy)[peaks_k > 0.5]):.4f}"
        )
    print(dict(zip(*np.unique(table["flags"], return_counts=True), strict=True)))


def _plane_sky(folder: Path, seed: int) -> None:
    """A ridge with clouds and H II regions through a 4.5′ beam, and the same at 32′ in K_CMB."""
    rng, shape = np.random.default_rng(seed), (320, 480)
    header = {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CRVAL1": 40.0, "CRVAL2": 0.0, "CDELT1": -1 / 40}
    header = fits.Header(header | {"CDELT2": 1 / 40, "CRPIX1": 240.5, "CRPIX2": 160.5, "FREQ": 30e9})
    clouds = gaussian_filter(rng.standard_normal(shape), 12)
    kelvin = 0.016 + 0.2 * np.exp(0.5 * clouds / clouds.std() - np.linspace(-4, 4, shape[0])[:, None] ** 2 / 0.5)
    kelvin[rng.integers(140, 180, 25), rng.integers(0, 480, 25)] += rng.uniform(2, 20, 25)
    for name, fwhm_arcmin, unit, per_kelvin in (("sky", 4.5, "K", 1), ("outside", 32, "K_CMB", 1.0235)):
        header.update(BUNIT=unit, BMAJ=fwhm_arcmin / 60, BMIN=fwhm_arcmin / 60)
        image = per_kelvin * gaussian_filter(kelvin, fwhm_arcmin / FWHM_PER_SIGMA / 1.5)
        fits.writeto(folder / f"{name}.fits", image, header, overwrite=True)


def anchor(folder: Path, seed: str = "1") -> None:
    """Four fields along the Galactic plane, 7° × 3° in all, under clouds."""
    folder.mkdir(parents=True, exist_ok=True)
    _plane_sky(folder, int(seed))
    for number, lon in enumerate((37.6, 39.2, 40.8, 42.4)):
        center = [float(angle) for angle in galactic_to_icrs(lon, 0)]
        field = {"center_deg": center, "first_obsid": 20001 + 10 * number, "seed": 10 * int(seed) + number}
        field["start_date"] = f"2021-03-{10 + 2 * number}"
        scanning = {"throw_deg": 1.1, "scans": 1, "scan_seconds": 200, "speed_deg_per_s": 0.5, "clouds_k": 0.1}
        simulate(folder / f"field{number}", sky_fits=folder / "sky.fits", **field, **scanning)
    job = {"input": {"level1": [folder / f"field{n}" for n in range(4)]}, "output": {"directory": folder / "out"}}
    job |= {"bands": {"width_ghz": 4}, "map": {"frame": "galactic", "projection": "car", "noise_maps": 16}}
    hpcsep.reduce(job, **QUIET)
    ways = {"typical sky": {}, "anchor": {"map.anchor": {"file": folder / "outside.fits", "index": 0}}}
    for name, overrides in ways.items():
        result = hpcsep.map(job, overrides=overrides, **QUIET)
        sky, path = result.map, folder / "out" / "maps"
        error = sky.map - Truth.load(folder / "field0").on_map(path / "continuum.fits")
        stack = 1e3 * np.nan_to_num([error, *(hpcsep.read_map(each).map for each in path.glob("noise/*.fits"))])
        weight, seen = sky.weight.astype(float), sky.weight > 0
        level = np.sum(stack * weight, axis=(2, 3)) / weight.sum(axis=(1, 2))
        # Wavelengths about 2°: the difference of two smoothings, whose response peaks there.
        fine, coarse = (
            gaussian_filter(stack * weight, sigma, axes=(2, 3))[:, seen]
            / gaussian_filter(weight, sigma, axes=(1, 2))[seen]
            for sigma in (7.5, 15)
        )
        scales = np.sqrt(np.average((fine - coarse) ** 2, axis=1, weights=weight[seen]))
        print(
            f"{name}: level {level[0].round(2)} ± {np.sqrt(np.mean(level[1:] ** 2, axis=0)).round(2)} mK; "
            f"2° scales {scales[0]:.2f} mK, against {scales[1:].mean():.2f} ± {scales[1:].std():.2f}; "
            f"chi-square per pixel {np.nanmean(error**2 * sky.weight):.2f}"
        )
        print(result.summary["zero_level"])


def index(folder: Path, kit: str) -> None:
    """The kit's compact source of index −2.1, through its beam that narrows."""
    if not (folder / "job.toml").exists():
        options = "--sky diffuse --chromatic --channels 64 --gain season1 --throw 0.7 --scan-seconds 200"
        python(Path(kit, "observe.py"), folder, *options.split())
    source = json.loads((folder / "sky.json").read_text())[0]
    hpcsep.reduce(folder / "job.toml", **QUIET)
    for beam in (4.5, [[26, 4.82], [34, 4.26]]):
        hpcsep.map(folder / "job.toml", overrides={"instrument.beam_arcmin": beam, "map.spectral_index": True}, **QUIET)
        found = hpcsep.read_map(folder / "out" / "maps" / "spectral-index.fits")
        ra, dec = WCS(found.header).celestial.wcs_pix2world(*np.indices(found.map.shape[1:])[::-1], 0)
        on = 60 * separation_deg(ra, dec, source["ra"], source["dec"]) < source["fwhm_arcmin"]
        print(f"beam {beam}: {found.map[0][on].min():.3f} to {found.map[0][on].max():.3f} in {on.sum()} pixels")


if __name__ == "__main__":
    {"fluxes": fluxes, "anchor": anchor, "index": index}[sys.argv[2]](Path(sys.argv[1]).absolute(), *sys.argv[3:])
