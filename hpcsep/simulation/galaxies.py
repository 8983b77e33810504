"""Galaxies that shine in CO(1-0), and their catalogue."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import fft

from hpcsep.model.constants import FWHM_PER_SIGMA, LIGHT_KMS
from hpcsep.numerics.astrometry import displaced
from hpcsep.numerics.overlap import plane_shares
from hpcsep.simulation.fields import CO_EDGES_GHZ, GriddedSky, Patch
from hpcsep.simulation.settings import Settings

CATALOGUE_NAME = "galaxies.csv"
_REST_GHZ = 115.2712018
_KELVIN_ARCMIN2_GHZ2_PER_JY = 384.66  # c² / 2k
_SCATTER = 0.3  # of the natural logarithm of the luminosities


@dataclass(frozen=True)
class Galaxies:
    """The ICRS position, redshift and CO luminosity of each simulated galaxy."""

    ra_deg: np.ndarray
    dec_deg: np.ndarray
    redshift: np.ndarray
    luminosity: np.ndarray  # L′ in K km/s pc²

    @classmethod
    def draw(cls, rng: np.random.Generator, settings: Settings, center_deg: tuple[float, float]) -> "Galaxies":
        """Draw galaxies evenly over the scanned square and over the band, with log-normal luminosities."""
        east, north = rng.uniform(-1, 1, (2, settings.galaxies)) * (settings.throw_deg + 0.2)
        redshift = _REST_GHZ / rng.uniform(CO_EDGES_GHZ[0], CO_EDGES_GHZ[-1], settings.galaxies) - 1
        luminosity = settings.galaxy_luminosity * rng.lognormal(-(_SCATTER**2) / 2, _SCATTER, settings.galaxies)
        return cls(*displaced(*center_deg, east, north), redshift, luminosity)

    def as_csv(self) -> str:
        """Return the catalogue as CSV text, with the columns ra, dec, z and luminosity."""
        rows = zip(self.ra_deg, self.dec_deg, self.redshift, self.luminosity, strict=True)
        return "ra,dec,z,luminosity\n" + "".join("{:.6f},{:.6f},{:.6f},{:.5e}\n".format(*row) for row in rows)

    def cube(self, patch: Patch, width_kms: float) -> GriddedSky:
        """Return the galaxies as the beam sees them, with Gaussian lines of this FWHM, in Planck's 2018 cosmology."""
        from astropy.cosmology import Planck18
        from scipy.special import ndtr

        ghz, distance_mpc = _REST_GHZ / (1 + self.redshift), Planck18.luminosity_distance(self.redshift).value
        # Solomon and Vanden Bout's relation between a line's luminosity and its flux.
        jansky_kms = self.luminosity * ghz**2 * (1 + self.redshift) ** 3 / (3.25e7 * distance_mpc**2)
        kelvin_pixel_ghz = jansky_kms / LIGHT_KMS * _KELVIN_ARCMIN2_GHZ2_PER_JY / ghz / patch.pixel_arcmin**2
        below = ndtr((CO_EDGES_GHZ[:, None] - ghz) / (ghz * width_kms / LIGHT_KMS / FWHM_PER_SIGMA))
        kelvin = np.diff(below, axis=0).round(6) / np.diff(CO_EDGES_GHZ)[:, None] * kelvin_pixel_ghz
        x, y = patch.to_pixel(self.ra_deg, self.dec_deg)
        along_x, along_y = (
            np.exp(-2j * np.pi * np.outer(pixel, cycles(patch.side)))
            for pixel, cycles in ((x, fft.rfftfreq), (y, fft.fftfreq))
        )
        planes_k, beam = np.empty((len(kelvin), patch.side, patch.side), np.float32), patch.beam_waves()
        for plane, lines in zip(planes_k, kelvin, strict=True):
            shining = np.flatnonzero(lines)
            plane[:] = fft.irfft2((along_y[shining].T * lines[shining]) @ along_x[shining] * beam, plane.shape)
        return GriddedSky(planes_k, patch.to_pixel, partial(plane_shares, CO_EDGES_GHZ), periodic=True)
