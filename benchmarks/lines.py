"""The recombination lines of the outside kit: `python -m benchmarks.lines KIT`. It writes 1.8 GB of scratch data."""

import json
import sys
from pathlib import Path

import numpy as np
from scipy.optimize import curve_fit

import hpcsep
from benchmarks.accuracy import observed, python

OPTIONS = "--sky lines --observations 3 --days-apart 85"
LINES = [
    "science=lines",
    "lines.rest_ghz=[32.852198, 31.223316, 29.700365, 28.274872, 26.939164]",
    "lines.velocity_kms=[-105, 295]",
    "lines.channel_kms=10",
]
WIDTH_KMS = 28.0  # of the kit's lines, whose peak is 1 K


def _gaussian(distance, fwhm):
    return np.exp(-4 * np.log(2) * (distance / fwhm) ** 2)


def measure(folder: Path) -> dict[str, float]:
    """A Gaussian fitted to the stack's spectrum of the source, and the noise away from it."""
    from astropy.coordinates import SkyCoord

    cube, source = hpcsep.read_map(folder / "out/maps/lines.fits"), json.loads((folder / "sky.json").read_text())[0]
    y, x = np.indices(cube.map.shape[1:])
    centre, steps = SkyCoord(source["ra"], source["dec"], unit="deg"), (-0.354, 0, 0.354)
    places = [cube.wcs.celestial.pixel_to_world(x + dx, y + dy) for dx in steps for dy in steps]
    image = np.mean([_gaussian(each.separation(centre).arcmin, source["fwhm_arcmin"]) for each in places], axis=0)
    kelvin, weight = np.nan_to_num(cube.map).astype(float), cube.weight.astype(float)
    spectrum = np.sum(kelvin * weight * image, axis=(1, 2)) / np.sum(weight * image**2, axis=(1, 2))
    (peak, middle, width), _ = curve_fit(
        lambda kms, peak, middle, width: peak * _gaussian(kms - middle, width), cube.velocity_kms, spectrum, (1, 90, 30)
    )
    noise = (kelvin * weight**0.5)[:, (image < 1e-4) & weight.all(axis=0)]
    figures = {"velocity_kms": middle, "width_kms": width, "area": peak * width / WIDTH_KMS, "chi2": np.mean(noise**2)}
    for lag in (1, 2):
        figures[f"correlation_{lag}"] = np.mean(noise[lag:] * noise[:-lag]) / np.mean(noise**2)
        figures[f"stated_{lag}"] = cube.header[f"PLCORR{lag}"] + cube.header["BASECORR"]
    return {name: round(float(value), 3) for name, value in figures.items()}


if __name__ == "__main__":
    with observed(Path(sys.argv[1]), OPTIONS) as scratch:
        python("-m", "hpcsep", "run", scratch / "job.toml", *(f"--set={each}" for each in LINES))
        print(json.dumps(measure(scratch)))
