"""A stack at positions on the sky and redshifts, and the tables that hold one."""

from typing import Any

import numpy as np

from hpcsep.analysis.spectrum_tables import Table
from hpcsep.analysis.stacking import Places, Stack, luminosity_per_flux
from hpcsep.io.tables import Columns

_UNIT = "K km/s pc2"


def places_in_cube(
    wcs: Any,
    frequency_ghz: np.ndarray,
    ra_deg: np.ndarray,
    dec_deg: np.ndarray,
    redshift: np.ndarray,
    rest_ghz: float,
    cosmology: str,
) -> Places:
    """Locate sources at ICRS positions in a cube with this WCS and evenly spaced planes.

    A source without a positive redshift gets NaN for its plane.
    """
    from astropy.coordinates import SkyCoord

    known = np.isfinite(redshift) & (redshift > 0)
    redshift, step_ghz = np.where(known, redshift, 1), frequency_ghz[1] - frequency_ghz[0]
    x, y = wcs.celestial.world_to_pixel(SkyCoord(ra_deg, dec_deg, unit="deg"))
    plane = np.where(known, (rest_ghz / (1 + redshift) - frequency_ghz[0]) / step_ghz, np.nan)
    return Places(plane, y, x, luminosity_per_flux(cosmology, rest_ghz, redshift, abs(step_ghz)))


def stack_tables(stack: Stack, names: list[str]) -> list[Table]:
    """The stacked line profile with the result in its metadata, and a row for each source of these names."""
    profile: Columns = {
        "velocity": (stack.velocity_kms, "km/s", "of the plane, from the line's own"),
        "luminosity": (stack.profile, _UNIT, "the stack's line luminosity in this plane"),
        "error": (stack.profile_error, _UNIT, "from the random positions"),
    }
    sources: Columns = {
        "name": (np.array([" ".join(name.split()) for name in names]), "", "as in the catalogue, or its row"),
        "luminosity": (stack.source_luminosity, _UNIT, "NaN where the cube has no data"),
        "weight": (stack.source_weight, "", "its share of the stack"),
    }
    meta = {name: getattr(stack, name) for name in ("luminosity", "error", "n_sources", "kept")} | {"unit": _UNIT}
    return [(profile, meta | {"randoms": stack.randoms.tolist()}), (sources, meta)]
