"""Where the rows of an SDFITS table point, and from where."""

import numpy as np

from hpcsep.instruments.fits_tables import Table
from hpcsep.model.observation import Site
from hpcsep.numerics.astrometry import (
    galactic_to_icrs,
    horizontal_to_icrs,
    icrs_to_horizontal,
    use_offline_astropy,
)


def row_angles_deg(table: Table, mjd: np.ndarray, site: Site, unstated_axis: str, notes: list[str]) -> np.ndarray:
    """Return the RA, Dec (ICRS), azimuth and elevation of each row, with shape (4, row).

    Rows may differ in their frame. `unstated_axis` is assumed where CTYPE2 is missing. Oddities are added to `notes`.
    """
    axes, systems = np.char.upper(table.words("CTYPE2", unstated_axis)), np.char.upper(table.words("RADESYS", ""))
    equinoxes = np.nan_to_num(table.numbers("EQUINOX", 0.0))
    first, second = table.numbers("CRVAL2", np.nan), table.numbers("CRVAL3", np.nan)
    ra, dec = np.full((2, len(table)), np.nan)
    az, el = table.numbers("AZIMUTH", np.nan), table.numbers("ELEVATIO", np.nan)
    for axis, system, equinox in set(zip(axes.tolist(), systems.tolist(), equinoxes.tolist(), strict=True)):
        rows = (axes == axis) & (systems == system) & (equinoxes == equinox)
        kind, there = axis.split("-")[0], (first[rows], second[rows])
        if kind == "GLON":
            ra[rows], dec[rows] = galactic_to_icrs(*there)
        elif kind == "RA" and (icrs := _equatorial_to_icrs(*there, system, equinox, mjd[rows])):
            ra[rows], dec[rows] = icrs
        else:
            if kind in ("AZ", "AZIMUTH"):
                az[rows], el[rows] = there
            else:
                frame = f"CTYPE2 = {axis!r}" + f" with RADESYS = {system!r}" * (kind == "RA")
                if not np.isfinite(az[rows] + el[rows]).any():
                    raise ValueError(f"hpcsep cannot place positions of {frame}, and it has no AZIMUTH and ELEVATIO")
                notes.append(f"positions of {frame} are not understood, so AZIMUTH and ELEVATIO are used")
            ra[rows], dec[rows] = horizontal_to_icrs(az[rows], el[rows], mjd[rows], site)
    if (lacking := ~np.isfinite(az + el)).any():
        az[lacking], el[lacking] = icrs_to_horizontal(ra[lacking], dec[lacking], mjd[lacking], site)
    return np.array([ra, dec, az, el])


def _equatorial_to_icrs(
    ra_deg: np.ndarray, dec_deg: np.ndarray, system: str, equinox: float, mjd: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Convert positions to the ICRS, or return None if the system is unknown.

    Where no system is named, the equinox decides, as the FITS standard says.
    """
    system = system or ("FK4" if 0 < equinox < 1984 else "FK5")
    if system == "ICRS" or (system == "FK5" and equinox in (0, 2000)):
        return ra_deg, dec_deg  # J2000 is within 0.03″ of the ICRS.
    use_offline_astropy()
    from astropy import coordinates
    from astropy.time import Time

    if system == "FK5":
        frame = coordinates.FK5(equinox=Time(equinox, format="jyear"))
    elif system in ("FK4", "FK4-NO-E"):
        kind = coordinates.FK4 if system == "FK4" else coordinates.FK4NoETerms
        frame = kind(equinox=Time(equinox or 1950, format="byear"))
    elif system == "GAPPT":
        frame = coordinates.TETE(obstime=Time(np.nanmedian(mjd), format="mjd"))
    else:
        return None
    icrs = coordinates.SkyCoord(ra_deg, np.where(np.abs(dec_deg) <= 90, dec_deg, np.nan), unit="deg", frame=frame).icrs
    return icrs.ra.deg, icrs.dec.deg


def scan_type(obsmode: str) -> str:
    """Return the choice of `input.scan_types` that matches an OBSMODE such as DecLatMap:NONE:TPWCAL."""
    procedure = obsmode.partition(":")[0].lower()
    if procedure == "tip":
        return "sky-dip"
    if procedure in ("track", "nod", "onoff", "offon", "offtrack", "onoffsameha", "subbeamnod"):
        return "stationary"
    if "lissajous" in procedure:
        return "lissajous"
    return "raster" if procedure.startswith(("ralongmap", "declatmap")) else "other"
