"""Where each horn of a fitszilla file points."""

import numpy as np

from hpcsep.instruments.fits_tables import Table
from hpcsep.instruments.fitszilla.subscan import Subscan
from hpcsep.numerics.astrometry import displaced, horizontal_to_icrs, offsets_deg

_NO_DEROTATOR_RAD = 100.0  # a file without one holds -9999.99
_WIDEST_OFFSET_RAD = 0.01  # far outside these focal planes, so a larger number is in degrees
_LEAST_DIP_DEG = 10.0


def _angles_deg(table: Table) -> np.ndarray:
    return np.degrees([table.numbers(name) for name in ("raj2000", "decj2000", "az", "el")])


def horn_angles_deg(subscan: Subscan, horn: int) -> np.ndarray:
    """Return the RA, Dec, azimuth and elevation of a horn (counted from 0), with shape (4, sample)."""
    own = subscan.tables.get(f"COORD{horn}")
    if own is not None and len(own) == subscan.mjd.size:
        return _angles_deg(own)
    centre, feeds = _angles_deg(subscan.data), subscan.table("FEED TABLE")
    rows = np.flatnonzero(feeds.numbers("id") == horn) if len(feeds) > 1 else [0]
    if not len(rows):
        raise ValueError(f"its FEED TABLE lacks feed {horn}")
    offsets = feeds.numbers("xOffset") + 1j * feeds.numbers("yOffset")
    in_degrees = feeds.unit("xOffset").lower().startswith("deg") or np.abs(offsets).max() > _WIDEST_OFFSET_RAD
    offset_deg = offsets[rows[0]] * (1 if in_degrees else 180 / np.pi)
    if not offset_deg:
        return centre
    turn_rad = subscan.data.numbers("derot_angle", 0.0)
    turned_deg = offset_deg * np.exp(-1j * np.where(np.abs(turn_rad) > _NO_DEROTATOR_RAD, 0, turn_rad))
    az, el = displaced(centre[2], centre[3], turned_deg.real, turned_deg.imag)
    # Only the offset is converted, so that all horns share the telescope's own refraction and pointing model.
    when = subscan.mjd, subscan.site
    east, north = offsets_deg(*horizontal_to_icrs(az, el, *when), *horizontal_to_icrs(centre[2], centre[3], *when))
    return np.array([*displaced(centre[0], centre[1], east, north), az, el])


def scan_type(subscan: Subscan) -> str:
    """Return the kind of a subscan, as one of the choices of `input.scan_types`."""
    kind, el_deg = subscan.word("SubScanType").upper(), np.degrees(subscan.data.numbers("el"))
    el_deg = el_deg[el_deg > 0]
    if kind == "SKYDIP" or (kind == "EL" and el_deg.size and np.ptp(el_deg) > _LEAST_DIP_DEG):
        return "sky-dip"
    if kind in ("RA", "DEC", "AZ", "EL", "GLON", "GLAT"):
        return "raster"
    return "stationary" if kind == "TRACKING" else "other"
