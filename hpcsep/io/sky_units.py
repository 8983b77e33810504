"""The units, frequency and beam of other people's sky maps, as their headers spell them.

A header that cannot be understood raises ValueError with the cause, which the reader puts in its message.
"""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from hpcsep.model.constants import CMB_K, FWHM_PER_SIGMA

if TYPE_CHECKING:
    from astropy.io.fits import Header

_PLANCK_K_PER_GHZ = 0.04799243  # h/k
_K_PER_JY_PER_SR_AT_1GHZ = 3.254829e-5  # c² / 2kν²
_PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "mu": 1e-6, "micro": 1e-6, "n": 1e-9, "k": 1e3}
_GHZ_PER_UNIT = {"hz": 1e-9, "khz": 1e-6, "mhz": 1e-3, "ghz": 1.0, "thz": 1e3}
_TEMPERATURE = re.compile(
    r"(m|milli|u|mu|micro|n)?(?:kelvins?|k)(?:(cmb|tcmb|thermodynamic|thermo)|rj|rayleighjeans|t?b|t?mb|t?a\*?|antenna)?"
)
_FLUX = re.compile(r"(m|u|k)?(?:jy|jansky)/(sr|ster|steradian|beam|pix|pixel|arcsec2|arcmin2|deg2)")
_AREAS_SR = {"arcsec2": np.radians(1 / 3600) ** 2, "arcmin2": np.radians(1 / 60) ** 2, "deg2": np.radians(1) ** 2}


def is_stated(unit: str) -> bool:
    """Say whether this names a unit, and is not one of the words that writers put where they know none."""
    return unit.strip().lower() not in ("", "unknown", "none", "n/a")


def kelvin_per_unit(
    unit: str, frequency_ghz: np.ndarray | None, beam_arcmin: float | None, pixel_arcmin: float
) -> np.ndarray:
    """Return the Rayleigh-Jeans temperature that one `unit` stands for, at each of `frequency_ghz`.

    The frequencies and the beam's FWHM may be None, which raises ValueError only if the unit needs them.
    """
    spelt = re.sub("[µμ]", "u", unit).lower()
    spelt = re.sub(r"[\s_,()\[\]{}^$.-]|\*\*", "", re.sub(r"[\s.]([a-z]+)\W*-1\)?$", r"/\1", spelt))
    if temperature := _TEMPERATURE.fullmatch(spelt):
        scale = _PREFIXES[temperature[1] or ""]
        if not temperature[2]:
            return np.array(scale)
        half = _PLANCK_K_PER_GHZ * _required(frequency_ghz, unit) / CMB_K / 2
        return scale * (half / np.sinh(half)) ** 2
    if not (flux := _FLUX.fullmatch(spelt)):
        raise ValueError(f"its unit is {unit}, which is not a brightness temperature or a surface brightness")
    # Headers are often all in capitals. No map is in megajansky per beam.
    is_mega = unit.lstrip().startswith("M") and flux[2].startswith("s")
    jansky = 1e6 if is_mega else _PREFIXES[flux[1] or ""]
    if flux[2] == "beam":
        if not beam_arcmin:
            raise ValueError(f"its unit is {unit}, and no BMAJ gives the beam")
        area_sr = 2 * np.pi * np.radians(beam_arcmin / 60 / FWHM_PER_SIGMA) ** 2
    else:
        area_sr = np.radians(pixel_arcmin / 60) ** 2 if flux[2].startswith("pix") else _AREAS_SR.get(flux[2], 1.0)
    return jansky / area_sr * _K_PER_JY_PER_SR_AT_1GHZ / _required(frequency_ghz, unit) ** 2


def _required(frequency_ghz: np.ndarray | None, unit: str) -> np.ndarray:
    if frequency_ghz is None:
        raise ValueError(f"its unit is {unit}, which needs a frequency, and no FREQ axis or RESTFRQ in Hz gives one")
    return frequency_ghz


def header_frequency_ghz(header: Header) -> float | None:
    """Return the frequency that one of the usual keywords gives, or None.

    A bare number under a million could be in MHz or GHz, and is not used unless the file is Planck's.
    """
    for key in ("FREQ", "FREQUENC", "OBSFREQ", "RESTFRQ", "RESTFREQ"):
        if number := re.match(r"\s*(\d+\.?\d*(?:e[+-]?\d+)?)\s*(.*)", str(header.get(key, "")).lower()):
            value, unit = float(number[1]), re.search(r"\b[kmgt]?hz\b", f"{number[2]} {header.comments[key].lower()}")
            if value > 0 and (unit or value >= 1e6):
                return value * _GHZ_PER_UNIT[unit[0] if unit else "hz"]
            if value > 0 and str(header.get("TELESCOP", "")).strip().lower() == "planck":
                return value
    return None


def header_beam_arcmin(header: Header) -> float | None:
    """Return the FWHM of the round beam that has the area of BMAJ and BMIN, or None if they are absent."""
    major, minor = header.get("BMAJ"), header.get("BMIN", header.get("BMAJ"))
    if all(isinstance(axis, int | float) and axis > 0 for axis in (major, minor)):
        return 60 * float(np.sqrt(major * minor))
    return None
