"""The flux calibrators, with the models that COMAP's Manchester pipeline uses."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hpcsep.model.observation import Site

_LIGHT_M_PER_S = 299792458.0
_BOLTZMANN_J_PER_K = 1.380649e-23
_JANSKY = 1e-26
_MJD_2000 = 51544.5
_JUPITER_SR_AT_1_AU = 2.481e-8 * 5.2**2


@dataclass(frozen=True)
class FixedCalibrator:
    """A calibrator's ICRS position, its spectrum at `epoch_year`, and its fractional change in a year."""

    ra_deg: float
    dec_deg: float
    log_flux: tuple[float, ...]  # log10(S / Jy) in rising powers of log10(frequency / 40 GHz)
    change_per_year: float = 0.0
    epoch_year: float = 2000.0


FIXED = {
    "TauA": FixedCalibrator(83.6331, 22.0145, (2.506, -0.302), -0.0021, 2005.0),
    "CasA": FixedCalibrator(350.8622, 58.8188, (2.204, -0.682, 0.038), -0.0051, 2000.0),
    "CygA": FixedCalibrator(299.8682, 40.7339, (1.480, -1.172)),
}
JUPITER = "jupiter"
NAMES = (*FIXED, JUPITER)


def calibrator_name(source: str) -> str | None:
    """Return the name in `NAMES` that a source's name, such as "tau a" or "TauAf", stands for, or None."""
    plain = re.sub(r"[\s_-]", "", source.partition(",")[0]).lower()
    return next((name for name in NAMES if plain in (name.lower(), name.lower() + "f")), None)


def jansky_per_kelvin(frequency_ghz: ArrayLike, solid_angle_sr: ArrayLike) -> np.ndarray:
    """Return the flux density of 1 K (Rayleigh-Jeans) that fills a solid angle."""
    per_metre = np.asarray(frequency_ghz) * 1e9 / _LIGHT_M_PER_S
    return 2 * _BOLTZMANN_J_PER_K * per_metre**2 * np.asarray(solid_angle_sr) / _JANSKY


def beam_solid_angle_sr(fwhm_arcmin: ArrayLike) -> np.ndarray:
    """Return the solid angle of a round Gaussian beam."""
    return np.pi / (4 * np.log(2)) * np.radians(np.asarray(fwhm_arcmin) / 60) ** 2


def position_deg(name: str, mjd: ArrayLike, site: Site | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the ICRS right ascension and declination of one of `NAMES` at each time (UTC MJD)."""
    if name == JUPITER:
        from hpcsep.numerics.astrometry import body_icrs

        return body_icrs(name, mjd, site)[:2]
    return np.full(np.shape(mjd), FIXED[name].ra_deg), np.full(np.shape(mjd), FIXED[name].dec_deg)


def flux_jy(name: str, frequency_ghz: ArrayLike, mjd: float) -> np.ndarray:
    """Return the model flux density of one of `NAMES` at each frequency, on the date `mjd`.

    The date sets how far a supernova remnant has faded, and the size of Jupiter's disc.
    """
    ghz = np.asarray(frequency_ghz, float)
    if name == JUPITER:
        from hpcsep.numerics.astrometry import body_icrs

        disc_sr = _JUPITER_SR_AT_1_AU / body_icrs(name, mjd)[2] ** 2
        return 145.0 * (ghz / 30) ** 0.2824 * jansky_per_kelvin(ghz, disc_sr)
    model = FIXED[name]
    years = 2000 + (mjd - _MJD_2000) / 365.25 - model.epoch_year
    at_epoch = 10 ** np.polynomial.polynomial.polyval(np.log10(ghz / 40), model.log_flux)
    return at_epoch * (1 + model.change_per_year * years)
