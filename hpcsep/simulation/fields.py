"""Skies that are held on a grid: Gaussian random fields, a CO cube, and images from files."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import fft

from hpcsep.errors import JobError
from hpcsep.io.sky_image import SkyImage
from hpcsep.model.constants import CMB_K
from hpcsep.numerics.astrometry import offsets_deg
from hpcsep.numerics.overlap import plane_shares
from hpcsep.simulation.optics import Optics

REFERENCE_GHZ = 30.0
CO_EDGES_GHZ = np.linspace(26, 34, 257)
CO_VOXEL_ARCMIN = 2.0
CO_PIVOT_ARCMIN = 10.0
CO_PLANE_ARCMIN = 2.2  # as long as one plane is deep, in comoving distance at redshift 2.8
_KELVIN_PER_GHZ = 0.0479924  # h/k
_MAX_VOXELS = 1 << 27
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def band_mean(spectrum: Callable[[np.ndarray], np.ndarray], low_ghz: np.ndarray, high_ghz: np.ndarray) -> np.ndarray:
    """Return the mean of a smooth `spectrum`, a function of GHz, over each band, with shape (band, 1)."""
    ghz = low_ghz[:, None] + (high_ghz - low_ghz)[:, None] * (_NODES + 1) / 2
    return spectrum(ghz) @ _WEIGHTS[:, None] / 2


@dataclass(frozen=True)
class GriddedSky:
    """Planes that are interpolated bilinearly. Beyond their edges they repeat if `periodic`, and are otherwise 0."""

    planes_k: np.ndarray  # (plane, y, x)
    to_pixel: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
    plane_spectra: Callable[[np.ndarray, np.ndarray], np.ndarray]
    periodic: bool

    def spectra(self, low_ghz: np.ndarray, high_ghz: np.ndarray) -> np.ndarray:
        """Return each plane's mean spectrum over each band, as (band, plane)."""
        return self.plane_spectra(low_ghz, high_ghz)

    def images(self, ra_deg: np.ndarray, dec_deg: np.ndarray, mjd: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Interpolate the planes `terms` at these positions, as (term, point) in K."""
        x, y = (np.nan_to_num(axis, nan=-2) for axis in self.to_pixel(ra_deg, dec_deg))
        _, n_y, n_x = self.planes_k.shape
        kelvin = np.zeros((terms.size, x.size))
        for column in (np.floor(x).astype(int) + step for step in (0, 1)):
            for row in (np.floor(y).astype(int) + step for step in (0, 1)):
                weight = (1 - np.abs(x - column)) * (1 - np.abs(y - row))
                if not self.periodic:
                    weight *= (column >= 0) & (column < n_x) & (row >= 0) & (row < n_y)
                kelvin += weight * self.planes_k[terms[:, None], row % n_y, column % n_x]
        return kelvin


@dataclass(frozen=True)
class Patch:
    """A square grid about the field's centre, with three pixels to the beam."""

    center_deg: tuple[float, float]
    size_deg: float
    beam_arcmin: float
    optics: Optics | None = None  # by default a Gaussian that holds all the power

    @property
    def pixel_arcmin(self) -> float:
        """The side of a pixel, which is a third of the beam's FWHM."""
        return self.beam_arcmin / 3

    @property
    def side(self) -> int:
        """The number of pixels along a side, chosen so that FFTs are fast."""
        return fft.next_fast_len(int(60 * self.size_deg / self.pixel_arcmin), real=True)

    @property
    def cycles_per_arcmin(self) -> np.ndarray:
        """The spatial frequency of each mode of a real FFT over (y, x)."""
        return np.hypot(fft.fftfreq(self.side, self.pixel_arcmin)[:, None], fft.rfftfreq(self.side, self.pixel_arcmin))

    def to_pixel(self, ra_deg: np.ndarray, dec_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the column and row of ICRS positions. The centre is at (0, 0), and the grid wraps round."""
        east, north = offsets_deg(ra_deg, dec_deg, *self.center_deg)
        return 60 * east / self.pixel_arcmin, 60 * north / self.pixel_arcmin

    def beam_waves(self) -> np.ndarray:
        """Return the factor on each mode of a real FFT that shows a sky through the beam once it is interpolated."""
        # Bilinear interpolation smooths too, with a variance of a sixth of a pixel squared.
        sharpening = np.exp((np.pi * self.pixel_arcmin * self.cycles_per_arcmin) ** 2 / 3)
        return (self.optics or Optics(self.beam_arcmin)).waves(self.side, self.pixel_arcmin) * sharpening

    def draw(self, rng: np.random.Generator, n_planes: int, power: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Draw a Gaussian random field (plane, y, x) of zero mean, as the beam sees it.

        It is white noise of unit rms, whose power spectrum is multiplied by `power`, a function of cycles per
        arcminute.
        """
        shape = (n_planes, self.side, self.side)
        if np.prod(shape) > _MAX_VOXELS:
            raise JobError(f"A random sky of {shape} voxels is over the limit of {_MAX_VOXELS}. Lower throw_deg.")
        across = self.cycles_per_arcmin
        cycles = np.hypot(fft.fftfreq(n_planes, CO_PLANE_ARCMIN)[:, None, None], across).astype(np.float32)
        cycles[0, 0, 0] = 1
        modes = fft.rfftn(rng.standard_normal(shape, dtype=np.float32))
        modes *= np.sqrt(power(cycles)) * self.beam_waves().astype(np.float32)
        modes[0, 0, 0] = 0
        return fft.irfftn(modes, shape)


def diffuse_field(rng: np.random.Generator, patch: Patch, rms_k: float, slope: float, index: float) -> GriddedSky:
    """Draw a Gaussian field of diffuse emission with this rms at 30 GHz.

    `slope` is that of its angular power spectrum, and `index` that of its temperature against frequency.
    """
    image = patch.draw(rng, 1, lambda cycles: np.maximum(cycles, 1 / 90) ** slope)
    spectrum = partial(band_mean, lambda ghz: (ghz / REFERENCE_GHZ) ** index)
    return GriddedSky(image * rms_k / image.std(), patch.to_pixel, spectrum, periodic=True)


def cmb_field(rng: np.random.Generator, patch: Patch, rms_k: float) -> GriddedSky:
    """Draw a field with the CMB's spectrum in frequency, and roughly its first peak and damping tail on the sky."""

    def power(cycles: np.ndarray) -> np.ndarray:
        multipole = 21600 * cycles
        return (1 + 2 * np.exp(-(((multipole - 220) / 110) ** 2))) * np.exp(-((multipole / 1300) ** 2)) / multipole**2

    def rayleigh_jeans(ghz: np.ndarray) -> np.ndarray:
        half = _KELVIN_PER_GHZ * ghz / CMB_K / 2
        return (half / np.sinh(half)) ** 2

    image = patch.draw(rng, 1, power)
    return GriddedSky(image * rms_k / image.std(), patch.to_pixel, partial(band_mean, rayleigh_jeans), periodic=True)


def co_cube(rng: np.random.Generator, patch: Patch, rms_k: float, slope: float) -> GriddedSky:
    """Draw a Gaussian cube of CO emission from 26 to 34 GHz, as the beam sees it.

    Its power spectrum is P(k) = rms_k² × the volume of a 2′ × 2′ × 31.25 MHz voxel × (k / pivot)^slope.
    """
    cube = patch.draw(rng, CO_EDGES_GHZ.size - 1, lambda cycles: (cycles * CO_PIVOT_ARCMIN) ** slope)
    cube *= rms_k * CO_VOXEL_ARCMIN / patch.pixel_arcmin
    return GriddedSky(cube, patch.to_pixel, partial(plane_shares, CO_EDGES_GHZ), periodic=True)


@dataclass(frozen=True)
class FileSky:
    """A sky from a FITS file, as a component of the simulated sky.

    A map is the same at every frequency, and a cube is 0 outside its planes. Both are 0 where they hold no value.
    """

    image: SkyImage
    neighbours: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

    def spectra(self, low_ghz: np.ndarray, high_ghz: np.ndarray) -> np.ndarray:
        """Return the share of each band that lies in each of the file's planes, as (band, plane)."""
        edges_ghz = np.array([0, np.inf]) if self.image.edges_ghz is None else self.image.edges_ghz
        return plane_shares(edges_ghz, low_ghz, high_ghz)

    def images(self, ra_deg: np.ndarray, dec_deg: np.ndarray, mjd: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Interpolate the planes `terms` at these positions, as (term, point) in K."""
        planes_k, kelvin = self.image.planes_k, np.zeros((terms.size, ra_deg.size))
        for places, weights in zip(*self.neighbours(ra_deg, dec_deg), strict=True):
            kelvin += weights * planes_k[terms[:, None], *np.divmod(places, planes_k.shape[2])]
        return kelvin


def from_image(image: SkyImage) -> FileSky:
    """Return a sky that was read from a file as a component of the simulated sky."""
    return FileSky(image, image.neighbours)
