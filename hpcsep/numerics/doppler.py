"""From frequencies at the telescope to those of an observer at rest in the barycentric frame or the LSRK."""

import erfa
import numpy as np
from erfa import ufunc
from numpy.typing import ArrayLike

from hpcsep.model.constants import LIGHT_KMS
from hpcsep.model.observation import Site

# The LSRK is defined by a solar motion of 20 km/s towards RA 18h, Dec +30° of B1900. This is that point in the ICRS.
_APEX_DEG = 270.959542, 30.004667
_SUN_KMS = {"barycentric": 0.0, "lsrk": 20.0}


def doppler_factor(frame: str, ra_deg: ArrayLike, dec_deg: ArrayLike, mjd: float, site: Site) -> np.ndarray:
    """Return the factor that turns a frequency received at `site` into the frequency in `frame`.

    `frame` is "topocentric", "barycentric" or "lsrk". There is one factor for each ICRS direction, all at the one time
    `mjd` (UTC).
    """
    if frame == "topocentric":
        return np.ones(np.shape(ra_deg))
    place = np.radians(site.longitude_deg), np.radians(site.latitude_deg), site.height_m
    # Leaving out UT1 − UTC moves the site's velocity by under 0.1 m/s.
    velocity = ufunc.apco13(erfa.DJM0, mjd, 0.0, *place, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)[0]["v"]
    velocity = velocity + _SUN_KMS[frame] / LIGHT_KMS * ufunc.s2c(*np.radians(_APEX_DEG))
    towards = ufunc.s2c(np.radians(ra_deg, dtype=float), np.radians(dec_deg, dtype=float))
    return np.sqrt(1 - velocity @ velocity) / (1 + towards @ velocity)
