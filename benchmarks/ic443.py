"""Sources added to the raw counts of Sardinia's IC 443 files: `python -m benchmarks.ic443 RAW_FOLDER`."""

import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits

import hpcsep

BEAM_ARCMIN = 2.7
PEAKS_K = (0.1, 0.3, 1.0, 5.0)
PLACES = SkyCoord(94.25, 22.57, unit="deg").directional_offset_by(np.radians([45, 135, 225, 315]), np.radians(0.62))


def sources_k(sky: SkyCoord, fwhm_arcmin: float) -> np.ndarray:
    """Each source's brightness at `sky`, as (source, ...). A wider beam keeps their flux."""
    squares = np.array([sky.separation(place).arcmin ** 2 for place in PLACES]) / fwhm_arcmin**2
    return (np.exp(-4 * np.log(2) * squares).T * PEAKS_K).T * (BEAM_ARCMIN / fwhm_arcmin) ** 2


def add_sources(path: Path, target: Path) -> None:
    with fits.open(path) as hdus:
        counts, kelvin = hdus["DATA TABLE"].data, hdus["ANTENNA TEMP TABLE"].data
        added_k = sources_k(SkyCoord(counts["raj2000"], counts["decj2000"], unit="rad"), BEAM_ARCMIN).sum(axis=0)
        for name in ("Ch0", "Ch1"):
            per_kelvin = np.median(counts[name]) / np.median(kelvin[name])
            counts[name] += added_k * per_kelvin
            kelvin[name] = np.resize(counts[name] / per_kelvin, len(kelvin))
        target.parent.mkdir(parents=True, exist_ok=True)
        hdus.writeto(target, output_verify="ignore")


def mapped(raw: Path, out: Path):
    job = {"input": {"level1": raw}, "output": {"directory": out}, "instrument": {"beam_arcmin": BEAM_ARCMIN}}
    job["map"] = {"pixel_arcmin": 1.0}
    hpcsep.reduce(job, progress=False)
    return hpcsep.map(job, progress=False).map


def main(raw: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        for path in raw.rglob("*.fits"):
            add_sources(path, Path(scratch, "raw", path.relative_to(raw)))
        plain, added = mapped(raw, Path(scratch, "plain")), mapped(Path(scratch, "raw"), Path(scratch, "added"))
    y, x = np.nonzero((plain.hits[0] > 0) & (added.hits[0] > 0))
    pixel_fwhm_squared = 8 * np.log(2) / 12  # of a square pixel of 1′
    shapes = sources_k(plain.wcs.celestial.pixel_to_world(x, y), np.sqrt(BEAM_ARCMIN**2 + pixel_fwhm_squared))
    design = np.column_stack([*shapes, np.ones(x.size), x, y])
    amplitudes = np.linalg.lstsq(design, (added.map - plain.map)[0, y, x])[0]
    for peak_k, amplitude in zip(PEAKS_K, amplitudes, strict=False):
        print(f"{peak_k:g} K: amplitude {amplitude:.3f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
