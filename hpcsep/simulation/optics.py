"""The simulated beam: a Gaussian or a radial profile, which may hold only a part of the power."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from hpcsep.errors import JobError
from hpcsep.io.beam_profile import PROFILE_FORM, read_beam_profile
from hpcsep.model.constants import FWHM_PER_SIGMA
from hpcsep.simulation.settings import Settings

CORE_ARCMIN = 6.4  # where COMAP states its efficiency
_FINER = 3


@dataclass(frozen=True)
class Optics:
    """A Gaussian beam of this FWHM and efficiency, or the radial `profile` if one is given."""

    fwhm_arcmin: float
    efficiency: float = 1.0  # of the Gaussian
    profile: tuple[np.ndarray, np.ndarray] | None = None  # radii in arcmin, and the share of the power per arcmin²

    @classmethod
    def of(cls, settings: Settings) -> "Optics":
        """Return the beam that the settings describe.

        A profile is scaled to hold `beam_efficiency` of the power within 6.4′, or without that to hold all of it.
        """
        if not settings.beam_profile:
            return cls(settings.beam_arcmin, settings.beam_efficiency or 1)
        radius, response = read_beam_profile(settings.beam_profile)
        if not (np.all(np.diff(radius) > 0) and np.isfinite(response).all() and response[0] > abs(response[-1])):
            raise JobError(f"{settings.beam_profile} should fall from its centre as its radii rise. {PROFILE_FORM}")
        steps = np.linspace(0, CORE_ARCMIN if settings.beam_efficiency else radius[-1], 4000)
        inside = np.sum(2 * np.pi * steps * np.interp(steps, radius, response, right=0)) * steps[1]
        return cls(settings.beam_arcmin, profile=(radius, response * (settings.beam_efficiency or 1) / inside))

    def relative(self, distance_arcmin: np.ndarray) -> np.ndarray:
        """Return the response to a point source, in units in which a Gaussian that holds all the power peaks at 1."""
        variance = (self.fwhm_arcmin / FWHM_PER_SIGMA) ** 2
        if self.profile:
            return 2 * np.pi * variance * np.interp(distance_arcmin, *self.profile, right=0)
        # The cut keeps the tails out of float32's denormal range, where arithmetic is a hundred times slower.
        exponent = 0.5 * distance_arcmin**2 / variance
        return np.where(exponent < 25, self.efficiency * np.exp(-exponent), 0)

    def waves(self, side: int, pixel_arcmin: float) -> np.ndarray:
        """Return the share of its amplitude that each mode of a square grid's real FFT keeps through the beam."""
        cycles = np.hypot(fft.fftfreq(side, pixel_arcmin)[:, None], fft.rfftfreq(side, pixel_arcmin))
        if not self.profile:
            return self.efficiency * np.exp(-2 * (np.pi * self.fwhm_arcmin / FWHM_PER_SIGMA * cycles) ** 2)
        steps = fft.fftfreq(_FINER * side) * side * pixel_arcmin
        image = np.interp(np.hypot(steps[:, None], steps), *self.profile, right=0) * steps[1] ** 2
        return fft.rfft2(image).real[np.round(side * fft.fftfreq(side)).astype(int), : side // 2 + 1]
