"""The layers and header cards that every sky map has, whether it comes from a job or from arrays."""

import numpy as np

from hpcsep.io.fits_maps import Axes, Cards, Layer, frequency_cards
from hpcsep.io.map_reader import SkyMap
from hpcsep.model.provenance import versions
from hpcsep.numerics.cg import SolverReport

HITS = Layer("HITS", "count", dtype=">i4")
_WEIGHT_UNITS = {"K": "K-2", "Jy/beam": "beam2 Jy-2", "K/GHz": "GHz2 K-2"}


def map_layers(unit: str) -> list[Layer]:
    """Return the extensions of a sky map in `unit`, which is "K", "Jy/beam" or "K/GHz"."""
    per_variance = _WEIGHT_UNITS[unit]
    weight, white_weight = Layer("WEIGHT", per_variance), Layer("WEIGHT_WHITE", per_variance)
    return [Layer("MAP", unit, np.nan), weight, HITS, white_weight, Layer("CROSSLINK", "", np.nan)]


def map_cards(beam_arcmin: float, report: SolverReport) -> Cards:
    """Return the header cards that name the program, give the beam, and say how the solver ended."""
    return {
        "CREATOR": f"hpcsep {versions()['hpcsep']}",
        "BMAJ": (beam_arcmin / 60, "[deg] FWHM of the beam"),
        "BMIN": (beam_arcmin / 60, "[deg]"),
        "BPA": (0.0, "[deg]"),
        "CONVERGD": (report.converged, "did the destriper converge in every plane?"),
        "STOPWHY": (report.reason, "why the worst solve stopped"),
        "NITER": (report.iterations, "the most iterations of any plane"),
        "RESIDUAL": (report.residual if np.isfinite(report.residual) else -1.0, "relative, of the worst solve"),
    }


def as_sky_map(axes: Axes, unit: str, planes: list[np.ndarray], cards: Cards) -> SkyMap:
    """Build in memory the `SkyMap` that `read_map` would give, had `write_map` written these planes."""
    from astropy.io.fits import Header
    from astropy.wcs import WCS

    header = Header()
    header.update(axes.sky | cards | {"BUNIT": unit})
    if axes.shape is None:
        wcs, pixels = None, np.unique(np.concatenate([plane["pixel"] for plane in planes]))
        shape: tuple[int, ...] = pixels.shape
    else:
        sizes = {"NAXIS": 3, "NAXIS1": axes.shape[1], "NAXIS2": axes.shape[0], "NAXIS3": len(planes)}
        header.update(sizes | frequency_cards(axes) | {"SPECSYS": "TOPOCENT"})
        wcs, pixels, shape = WCS(header), None, axes.shape
    arrays = []
    for layer in map_layers(unit):
        arrays.append(np.full((len(planes), *shape), layer.blank, layer.dtype.lstrip(">")))
        for image, plane in zip(arrays[-1], planes, strict=True):
            places = plane["pixel"] if pixels is None else np.searchsorted(pixels, plane["pixel"])
            image.flat[places] = plane[layer.name.lower()]
    sky, weight, hits, white_weight, crosslink = arrays
    ghz, beam_arcmin = np.array(axes.frequency_ghz), np.full(len(planes), 60 * header["BMAJ"])
    return SkyMap(
        sky, weight, white_weight, hits, ghz, unit, header, wcs, pixels, beam_arcmin=beam_arcmin, crosslink=crosslink
    )
