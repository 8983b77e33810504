"""A map or a cube."""

from pathlib import Path
from typing import Any

import numpy as np

from hpcsep.io.map_reader import MapFile, open_map
from hpcsep.model.formatting import size, utc_text
from hpcsep.report.inspection.lines import table

_MOST_PLANES = 16


def summarise(path: Path) -> list[str]:
    """The lines that sum up a map file, with the figures of up to 16 of its planes."""
    with open_map(path) as planes:
        header, n_planes, unit = planes.header, planes.frequency_ghz.size, planes.unit or "no unit"
        shown = np.unique(np.linspace(0, n_planes - 1, _MOST_PLANES).round().astype(int)).tolist()
        rows = [_row(planes, index) for index in shown]
    verdict = "converged" if header["CONVERGD"] else "DID NOT CONVERGE"
    lines = [
        f"{path}: a map in {unit}, {size(path.stat().st_size)}, by {header['CREATOR']}",
        f"Source {header['OBJECT'] or 'not stated'}" + (f"; it holds {header['HOLDS']}" if "HOLDS" in header else ""),
        f"Observed from {utc_text(header['FIRSTMJD'])} to {utc_text(header['LASTMJD'])} UTC",
        _grid(header) + f"; beam {60 * header['BMAJ']:.3g}′",
        f"{n_planes} planes of {_plane_width(planes)}; extensions {', '.join(planes.layers)}",
        f"The destriper {verdict}: {header['NITER']} iterations, residual {header['RESIDUAL']:.2g}, "
        f'stopped as "{header["STOPWHY"]}"',
    ]
    lines += table(["Plane", "GHz", "pixels", "hits", "lowest", "highest", "rms", "noise"], rows)
    return lines + [f"({len(shown)} of the {n_planes} planes)"] * (len(shown) < n_planes)


def _plane_width(planes: MapFile) -> str:
    header = planes.header
    if header.get("CTYPE3") == "VRAD":
        first = f"{header['CRVAL3'] / 1e3:g} km/s ({header['SPECSYS']}) at {header['RESTFRQ'] / 1e9:.6f} GHz"
        return f"{header['CDELT3'] / 1e3:.4g} km/s, from {first}"
    return f"{1e3 * planes.width_ghz:g} MHz"


def _grid(header: Any) -> str:
    if "NSIDE" in header:
        frame = "Galactic" if header["COORDSYS"] == "G" else "ICRS"
        return f"HEALPix, nested, nside {header['NSIDE']}, {frame}: {header['NAXIS2']} pixels"
    from astropy.wcs import WCS

    width, height = header["NAXIS1"], header["NAXIS2"]
    lon, lat = WCS(header, naxis=2, fix=False).wcs_pix2world((width - 1) / 2, (height - 1) / 2, 0)
    return (
        f"{header['CTYPE1']}, {header['CTYPE2']}: {width} × {height} pixels of {60 * header['CDELT2']:.3g}′ "
        f"about ({lon:.3f}°, {lat:.3f}°)"
    )


def _row(planes: MapFile, index: int) -> list[object]:
    """The rms and the noise count each pixel by its weight."""
    weight = planes.plane("WEIGHT", index)
    sky, weight = planes.plane("MAP", index)[weight > 0].astype(float), weight[weight > 0].astype(float)
    row: list[object] = [index + 1, f"{planes.frequency_ghz[index]:.3f}", sky.size]
    row.append(int(planes.plane("HITS", index).sum(dtype=float)))
    if not sky.size:
        return [*row, *"----"]
    figures = sky.min(), sky.max(), np.sqrt(np.average(sky**2, weights=weight)), weight.mean() ** -0.5
    return row + [f"{value:.4g}" for value in figures]
