"""Ripples that repeat every day: `python -m benchmarks.systematics KIT FOLDER [filters] [shapes] [nulls]`.

KIT is the folder of observe.py. FOLDER takes 5 GB of scratch data, which later calls use again.
"""

import sys
from pathlib import Path

import numpy as np

import hpcsep
from benchmarks.accuracy import python
from hpcsep.analysis import crossing
from hpcsep.analysis.cleaned_parts import Cleaner
from hpcsep.analysis.spectrum_tables import job_spectrum
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline.mapping.selection import select
from hpcsep.pipeline.season import survey
from hpcsep.reduction.filters import scan_filters

SEASON = "--sky empty --science lim --pattern constant-elevation --one-angle --center 25.4 0 --channels 64"
SEASON += " --feeds 1 2 6 8 --observations 24"
SPECTRUM = ["map.splits=saddlebag+elevation", "spectrum.transfer=none"]
FILTERS_OFF = [*SPECTRUM, "azimuth.enabled=false", "cube_pca.enabled=false"]
QUIET = {"progress": Progress()}
# From the azimuth, its distance from the sweep's middle in units of 0.5°, and whether it rises.
SHAPES = {
    "quadratic": lambda _az, x, _rises: x**2,
    "cubic, leftwards only": lambda _az, x, rises: x**3 * ~rises,
    "sine of 1° about the sweep's middle": lambda _az, x, _rises: np.sin(np.pi * x),
    "sine of 3° fixed to the ground": lambda az, _x, _rises: np.sin(2 * np.pi * az / 3),
    "step": lambda _az, x, _rises: 1.0 * (x > 0.3),
}


def observed(kit, folder, ripple_k):
    if not (folder / "job.toml").exists():
        python(kit / "observe.py", folder, *SEASON.split(), "--ripple-k", ripple_k)
    return folder / "job.toml"


def filters(kit, folder):
    job = observed(kit, folder / "ripple", 0.001)
    for name, settings in {"off": FILTERS_OFF, "cube PCA alone": FILTERS_OFF[:-1], "on": SPECTRUM}.items():
        settings = [*settings, f"output.directory={'out' if name == 'on' else 'unfiltered'}"]
        hpcsep.reduce(job, overrides=settings, **QUIET)
        table = hpcsep.spectrum(job, overrides=settings, **QUIET)
        worst = np.abs(table["power"] / table["noise_error"]).max()
        print(f"{name}: worst bin {worst:.1f}, chi-square {table.meta['chi2_of_zero']:.1f} for {table['k'].size} bins")


def nulls(kit, folder):
    """First the filtered season; then, without the filters, one whose ripple is gone after 12 days."""
    with_ripple, without = (observed(kit, folder / name, k) for name, k in (("ripple", 0.001), ("empty", 0)))
    hpcsep.reduce(with_ripple, overrides=SPECTRUM, **QUIET)
    sound = hpcsep.nulls(with_ripple, overrides=SPECTRUM, **QUIET)
    print(
        f"{sound['failed'].sum()} of {sound['failed'].size} fail; uniform: {sound.meta['probability_of_uniform']:.2f}"
    )
    first, last = (sorted(each.parent.glob("level1/*/*.hd5")) for each in (with_ripple, without))
    settings = dict(each.split("=") for each in SPECTRUM) | {"azimuth.enabled": False, "cube_pca.enabled": False}
    settings |= {"input.level1": first[:12] + last[12:], "output.directory": "half-the-days"}
    hpcsep.reduce(with_ripple, overrides=settings, **QUIET)
    table = hpcsep.nulls(with_ripple, overrides=settings, **QUIET)
    print(*zip(table["variable"].tolist(), table["chi2"].round(1).tolist(), strict=True), *table.meta["warnings"])


def filtered_images(job, parts):
    """By shape, (part, y, x): a pick-up of that shape along the real pointing, as the filters on a scan leave it."""
    from astropy.wcs import WCS

    season = survey(job, Team(), Progress())
    selection, wcs = select(job, season.records()), WCS(parts.whole.header).celestial
    sums = np.zeros((len(SHAPES) + 1, len(parts.names), *parts.whole.shape))
    for index, name in enumerate(selection.level2):
        scan = hpcsep.read_scan(job.output.directory / name)
        scan.weight[:], scan.band_sideband[:] = np.arange(scan.weight.shape[1]) < len(SHAPES), 0
        for row, part in enumerate(selection.splits[0].unit_part[selection.unit_scan == index]):
            az = scan.az_deg[row].astype(float)
            scan.data_k[row, : len(SHAPES)] = [
                f(az, 2 * (az - az.mean()), np.gradient(az) > 0) for f in SHAPES.values()
            ]
            for each in scan_filters(job):
                each.clean_feed(scan, row)
            x, y = np.round(wcs.world_to_pixel_values(scan.ra_deg[row], scan.dec_deg[row])).astype(int)
            for total, series in zip(sums, [*scan.data_k[row, : len(SHAPES)], 1], strict=True):
                np.add.at(total[part], (y, x), series * (scan.flags[row, 0] == 0))
    return dict(zip(SHAPES, (sums[:-1] / np.maximum(sums[-1], 1))[..., *parts.box], strict=True))


def shapes(kit, folder):
    """Further ripples, added to the cubes of `filters` at amplitudes about the cube PCA's threshold and above it."""
    job = hpcsep.load_job(observed(kit, folder / "ripple", 0.001), SPECTRUM)
    with crossing.open_parts(job.output.directory, job.map.splits[0]) as parts:
        maps, weights = (np.array([list(each) for each in kind]) for kind in parts.cubes(range(256), parts.box))
        images, ghz = filtered_images(job, parts), parts.whole.frequency_ghz
    rng = np.random.default_rng(1)
    for name, image in images.items():
        for ripple_k in (3e-5, 1e-4, 3e-4, 1e-3, 1e-2):
            is_by_feed = rng.random() < 0.4
            period_ghz, phase = np.array([rng.uniform(0.08, 1, 4), rng.random(4)])[:, np.arange(8) // 2 * is_by_feed]
            spectra = np.sqrt(2) * ripple_k * np.sin(2 * np.pi * (ghz / period_ghz[:, None] + phase[:, None]))
            cubes = (maps + spectra[:, :, None, None] * image[:, None]).astype(np.float32)
            Cleaner(job).clean_parts(parts.names, cubes, weights)
            found = job_spectrum(job, cubes, weights, parts.pairs, job.map.pixel_arcmin)
            worst, period = np.abs(found.power / found.noise_error).max(), f"{period_ghz[0]:.2f} GHz"
            print(f"{name}, {ripple_k:g} K, {'by feed' if is_by_feed else period}: worst bin {worst:.1f}", flush=True)


if __name__ == "__main__":
    for part in sys.argv[3:] or ("filters", "shapes", "nulls"):
        {"filters": filters, "shapes": shapes, "nulls": nulls}[part](*(Path(each).absolute() for each in sys.argv[1:3]))
