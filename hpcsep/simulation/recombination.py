"""An H II region's recombination lines, and the Doppler shift with which a moving telescope receives them."""

import numpy as np

from hpcsep.instruments.comap.telescope import SITE
from hpcsep.model.constants import LIGHT_KMS
from hpcsep.numerics.astrometry import site_location
from hpcsep.simulation.settings import Source

_RYDBERG_GHZ = 3288051.25  # of hydrogen
REST_GHZ = tuple(round(_RYDBERG_GHZ * (n**-2 - (n + 1) ** -2), 6) for n in range(58, 63))  # H58α to H62α
VELOCITY_KMS, WIDTH_KMS, PEAK_K, SIZE_ARCMIN = 60.0, 25.0, 0.8, 6.0


def hii_region() -> list[Source]:
    """Return the sources of an H II region at the field's centre: 2.5 K of free-free emission, and five lines.

    The lines are at their frequencies in the LSRK.
    """
    lines = [
        Source(
            peak_k=PEAK_K,
            size_arcmin=SIZE_ARCMIN,
            line_ghz=ghz * (1 - VELOCITY_KMS / LIGHT_KMS),
            line_width_ghz=ghz * WIDTH_KMS / LIGHT_KMS,
        )
        for ghz in REST_GHZ
    ]
    return [Source(peak_k=2.5, size_arcmin=SIZE_ARCMIN), *lines]


def lsrk_per_received(ra_deg: np.ndarray, dec_deg: np.ndarray, mjd: np.ndarray) -> np.ndarray:
    """Return the ratio of an LSRK frequency to that at the telescope, for each direction and time.

    It comes from astropy alone, so that it is independent of the pipeline's own correction.
    """
    site = site_location(SITE)
    from astropy import units
    from astropy.coordinates import LSRK, SkyCoord
    from astropy.time import Time

    ra, dec, still = ra_deg * units.deg, dec_deg * units.deg, np.zeros(ra_deg.shape)
    turning, receding = still * units.mas / units.yr, still * units.km / units.s
    at_rest = SkyCoord(ra, dec, 1 * units.kpc, pm_ra_cosdec=turning, pm_dec=turning, radial_velocity=receding)
    approach = at_rest.transform_to(LSRK()).radial_velocity
    approach += SkyCoord(ra, dec).radial_velocity_correction(obstime=Time(mjd, format="mjd"), location=site)
    return 1 / (1 + approach.to_value("km/s") / LIGHT_KMS)
