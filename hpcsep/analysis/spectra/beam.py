"""A round beam, and what it does to a wave on the sky."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcsep.model.constants import FWHM_PER_SIGMA

_RADII = 2000


@dataclass(frozen=True, eq=False)
class Beam:
    """A round beam, for power spectra and stacks. It is a Gaussian, unless it is made with `from_profile`.

    Parameters
    ----------
    fwhm_arcmin : float
        The full width at half maximum.
    efficiency : float
        The beam's whole integral, which is what the map reads on a uniform sky of 1 K.
    profile : tuple of ndarray, optional
        The radial profile, as `from_profile` sets it.

    Raises
    ------
    ValueError
        If the width is negative, or the efficiency is not positive.
    """

    fwhm_arcmin: float
    efficiency: float = 1.0
    profile: tuple[np.ndarray, np.ndarray] | None = None  # even radii in arcmin from 0, and a shape of unit integral

    def __post_init__(self) -> None:
        if not (0 <= self.fwhm_arcmin < np.inf and 0 < self.efficiency < np.inf):
            raise ValueError("A beam's FWHM should not be negative, and its efficiency should be positive.")

    @classmethod
    def of(cls, beam: "Beam | float") -> "Beam":
        """Return `beam` itself, or for a number the Gaussian of that FWHM in arcmin."""
        return beam if isinstance(beam, Beam) else cls(float(beam))

    @classmethod
    def from_profile(
        cls, radius_arcmin: np.ndarray, response: np.ndarray, efficiency: float = 1.0, within_arcmin: float = np.inf
    ) -> "Beam":
        """Make a beam from its radial profile.

        Parameters
        ----------
        radius_arcmin : ndarray
            At least four radii, rising from 0 or more.
        response : ndarray
            The response at each radius, on any linear scale. It must fall to a tenth of its central value or less.
        efficiency : float
            The share of the beam's power that lies within the radius `within_arcmin`.
        within_arcmin : float
            By default the whole profile.

        Returns
        -------
        Beam

        Raises
        ------
        ValueError
            If the radii or the responses break these rules.
        """
        radius, response = np.asarray(radius_arcmin, float), np.asarray(response, float)
        if radius.ndim != 1 or radius.shape != response.shape or not np.isfinite([radius, response]).all():
            raise ValueError("A beam profile should have one finite response for each radius.")
        if radius.size < 4 or radius[0] < 0 or np.any(np.diff(radius) <= 0):
            raise ValueError("A beam profile should have at least four radii, which rise from 0 or more.")
        if response[0] <= 0 or response[-1] > response[0] / 10:
            raise ValueError("A beam profile should be linear, not in dB, and fall from its centre to below a tenth.")
        even = np.linspace(0, radius[-1], _RADII)
        shape = np.interp(even, radius, response)
        shape /= shape @ _ring_areas(even)
        inside = (shape * _ring_areas(even))[even <= within_arcmin].sum()
        return cls(2 * float(even[np.argmax(shape < shape.max() / 2)]), efficiency / inside, (even, shape))

    def in_main_beam_kelvin(self) -> "Beam":
        """Return the beam on the scale of a flux-calibrated map, where a Gaussian fitted to it has unit integral."""
        if self.profile is None:
            return replace(self, efficiency=1.0)
        radius, shape = self.profile
        sigmas = self.fwhm_arcmin / FWHM_PER_SIGMA * np.linspace(0.7, 1.4, 281)
        gaussians, areas = np.exp(-0.5 * (radius / sigmas[:, None]) ** 2), _ring_areas(radius)
        products, squares = gaussians @ (shape * areas), gaussians**2 @ areas
        best = np.argmax(products**2 / squares)
        return replace(self, efficiency=float(squares[best] / products[best] / (gaussians[best] @ areas)))

    def per_square_arcmin(self, radius_arcmin: np.ndarray) -> np.ndarray:
        """What the map reads at this distance from a point source of 1 K arcmin²."""
        if self.profile is not None:
            return self.efficiency * np.interp(radius_arcmin, *self.profile, right=0)
        variance = (self.fwhm_arcmin / FWHM_PER_SIGMA) ** 2
        return self.efficiency * np.exp(-0.5 * radius_arcmin**2 / variance) / (2 * np.pi * variance)

    def amplitude(self, cycles_per_arcmin: np.ndarray) -> np.ndarray:
        """The share of a wave's amplitude that is kept. Its square is the share of the power."""
        if self.profile is not None:
            return self.efficiency * np.interp(cycles_per_arcmin, *self._hankel, right=0)
        return self.efficiency * np.exp(-2 * (np.pi * self.fwhm_arcmin / FWHM_PER_SIGMA * cycles_per_arcmin) ** 2)

    @cached_property
    def _hankel(self) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import j0

        assert self.profile is not None
        radius, shape = self.profile
        cycles = np.linspace(0, 1, 400) ** 2 * 3 / self.fwhm_arcmin  # closest where the far sidelobes act
        return cycles, j0(2 * np.pi * cycles[:, None] * radius) @ (shape * _ring_areas(radius))


def _ring_areas(radius: np.ndarray) -> np.ndarray:
    return 2 * np.pi * radius * radius[1]
