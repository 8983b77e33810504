"""The simulated sky as the beam sees it: a sum of images, each with its own spectrum."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Protocol

import numpy as np

from hpcsep.instruments.comap.telescope import SITE
from hpcsep.io.sky_image import read_sky_image
from hpcsep.model.constants import FWHM_PER_SIGMA
from hpcsep.numerics import calibrators
from hpcsep.numerics.astrometry import displaced, separation_deg
from hpcsep.simulation import fields
from hpcsep.simulation.chromatic import NODES_GHZ, Chromatic, through_other_beam
from hpcsep.simulation.draws import generator
from hpcsep.simulation.fields import REFERENCE_GHZ, band_mean
from hpcsep.simulation.galaxies import Galaxies
from hpcsep.simulation.optics import Optics
from hpcsep.simulation.recombination import hii_region
from hpcsep.simulation.settings import Settings, Source
from hpcsep.simulation.telescope import Schedule, target_deg


class Component(Protocol):
    """A part of the sky that is a sum of terms, each of them a spectrum times an image, in K."""

    def spectra(self, low_ghz: np.ndarray, high_ghz: np.ndarray) -> np.ndarray:
        """Return each term's mean spectrum between the bands' low and high edges, as (band, term)."""

    def images(self, ra_deg: np.ndarray, dec_deg: np.ndarray, mjd: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Return the images of the chosen `terms` at these ICRS positions and times, as (term, point)."""


def _gaussian(distance: np.ndarray, fwhm: float) -> np.ndarray:
    # The cut keeps the tails out of float32's denormal range, where arithmetic is a hundred times slower.
    exponent = 0.5 * (distance * FWHM_PER_SIGMA / fwhm) ** 2
    return np.where(exponent < 25, np.exp(-exponent), 0)


@dataclass(frozen=True)
class PlacedSource:
    """A Gaussian source at its ICRS position, as a `Component` with one term."""

    source: Source
    ra_deg: float
    dec_deg: float
    fwhm_arcmin: float  # with the beam

    def spectra(self, low_ghz: np.ndarray, high_ghz: np.ndarray) -> np.ndarray:
        """Return the source's peak temperature in K, averaged over each band, as (band, 1)."""
        source = self.source
        if source.line_ghz is None:
            return source.peak_k * band_mean(lambda ghz: (ghz / REFERENCE_GHZ) ** source.index, low_ghz, high_ghz)
        from scipy.special import ndtr

        sigma_ghz = source.line_width_ghz / FWHM_PER_SIGMA
        share = ndtr((high_ghz - source.line_ghz) / sigma_ghz) - ndtr((low_ghz - source.line_ghz) / sigma_ghz)
        return (source.peak_k * np.sqrt(2 * np.pi) * sigma_ghz * share.round(12) / (high_ghz - low_ghz))[:, None]

    def images(self, ra_deg: np.ndarray, dec_deg: np.ndarray, mjd: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Return the source's shape at these positions, as (1, point), with a peak of 1."""
        return _gaussian(60 * separation_deg(ra_deg, dec_deg, self.ra_deg, self.dec_deg), self.fwhm_arcmin)[None]


@dataclass(frozen=True)
class Calibrator:
    """A flux calibrator, as a point-like `Component` with one term."""

    name: str
    epoch_mjd: float  # of its flux
    beam_arcmin: float
    optics: Optics | None = None  # by default a Gaussian that holds all the power

    def spectra(self, low_ghz: np.ndarray, high_ghz: np.ndarray) -> np.ndarray:
        """Return its peak temperature in K in a Gaussian beam, averaged over each band, as (band, 1)."""
        beam_sr = calibrators.beam_solid_angle_sr(self.beam_arcmin)

        def peak_k(ghz: np.ndarray) -> np.ndarray:
            return calibrators.flux_jy(self.name, ghz, self.epoch_mjd) / calibrators.jansky_per_kelvin(ghz, beam_sr)

        return band_mean(peak_k, low_ghz, high_ghz)

    def images(self, ra_deg: np.ndarray, dec_deg: np.ndarray, mjd: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Return the beam's response to it at these positions and times, as (1, point)."""
        distance_deg = separation_deg(ra_deg, dec_deg, *calibrators.position_deg(self.name, mjd, SITE))
        return (self.optics or Optics(self.beam_arcmin)).relative(60 * distance_deg)[None]


def field_center_deg(settings: Settings) -> tuple[float, float]:
    """Return the RA and Dec of the field. For a moving target they are those midway through the first observation."""
    first = Schedule(settings, 0)
    ra, dec = target_deg(settings, first.start_mjd + first.length_s / 2 / 86400)
    return float(ra), float(dec)


def _sky_seed(settings: Settings) -> int:
    return settings.seed if settings.sky_seed is None else settings.sky_seed


def _ready_made(settings: Settings) -> list[Source]:
    another = settings.sources or settings.diffuse_k or settings.cmb_k or settings.co_k or settings.sky_fits
    kind = settings.sky or (
        "empty" if another or settings.galaxies or calibrators.calibrator_name(settings.source) else "galactic"
    )
    rng = generator(_sky_seed(settings), "sources")

    def scattered(peak_k: float, **shape: float) -> Source:
        east, north = rng.uniform(-30, 30, 2) * settings.throw_deg
        return Source.model_validate({"peak_k": peak_k, "east_arcmin": east, "north_arcmin": north} | shape)

    if kind == "galactic":
        clouds = [scattered(rng.uniform(0.15, 0.45), size_arcmin=rng.uniform(6, 14)) for _ in range(4)]
        return [scattered(1.2), scattered(0.6, index=-2.7), *clouds]
    if kind == "lim":
        return [scattered(1.5), *(scattered(0.6, line_ghz=ghz + rng.uniform(-0.6, 0.6)) for ghz in (27, 29, 31, 33))]
    return hii_region() if kind == "lines" else []


def placed_sources(settings: Settings) -> list[PlacedSource]:
    """Return the ready-made sources and the user's own, each with its position and its width through the beam."""
    center, placed = field_center_deg(settings), []
    for source in (*_ready_made(settings), *settings.sources):
        ra, dec = displaced(*center, source.east_arcmin / 60, source.north_arcmin / 60)
        fwhm_arcmin = float(np.hypot(source.size_arcmin, settings.beam_arcmin))
        placed.append(PlacedSource(source, float(ra), float(dec), fwhm_arcmin))
    return placed


def placed_galaxies(settings: Settings) -> Galaxies:
    """Return the simulation's galaxies, which are the same for the same settings."""
    return Galaxies.draw(generator(_sky_seed(settings), "galaxies"), settings, field_center_deg(settings))


def _at_each_frequency(component: Component, settings: Settings, patch: fields.Patch | None = None) -> Component:
    """A source, a calibrator or a field on `patch`, with the same flux through the beam of each frequency."""

    def through(beam_arcmin: float) -> Component:
        if isinstance(component, PlacedSource):
            fwhm_arcmin = float(np.hypot(component.source.size_arcmin, beam_arcmin))
            peak_k = component.source.peak_k * (component.fwhm_arcmin / fwhm_arcmin) ** 2
            source = component.source.model_copy(update={"peak_k": peak_k})
            return replace(component, source=source, fwhm_arcmin=fwhm_arcmin)
        if isinstance(component, Calibrator):
            optics = replace(Optics.of(settings), fwhm_arcmin=beam_arcmin)
            return replace(component, beam_arcmin=beam_arcmin, optics=optics)
        assert isinstance(component, fields.GriddedSky) and patch
        return through_other_beam(component, patch, beam_arcmin)

    return Chromatic([through(settings.fwhm_arcmin(ghz)) for ghz in NODES_GHZ]) if settings.beam_index else component


@lru_cache(maxsize=1)
def _steady_sky(settings_json: str) -> list[Component]:
    settings = Settings.model_validate_json(settings_json)
    seed, components = _sky_seed(settings), list[Component](placed_sources(settings))
    patch = fields.Patch(
        field_center_deg(settings), 3 * settings.throw_deg + 1.2, settings.beam_arcmin, Optics.of(settings)
    )
    if settings.diffuse_k:
        shape = settings.diffuse_k, settings.diffuse_slope, settings.diffuse_index
        components.append(fields.diffuse_field(generator(seed, "diffuse"), patch, *shape))
    if settings.cmb_k:
        components.append(fields.cmb_field(generator(seed, "cmb"), patch, settings.cmb_k))
    if settings.co_k:
        components.append(fields.co_cube(generator(seed, "co"), patch, settings.co_k, settings.co_slope))
    if settings.galaxies:
        components.append(placed_galaxies(settings).cube(patch, settings.galaxy_width_kms))
    components = [_at_each_frequency(each, settings, patch) for each in components]
    if settings.sky_fits:
        components.append(fields.from_image(read_sky_image(settings.sky_fits)))
    return components


def build_sky(settings: Settings, epoch_mjd: float) -> list[Component]:
    """Return all the components of the sky. `epoch_mjd` is the date that sets the calibrators' fluxes."""
    name = calibrators.calibrator_name(settings.source)
    calibrator = [Calibrator(name, epoch_mjd, settings.beam_arcmin, Optics.of(settings))] if name else []
    if settings.with_jupiter and name != calibrators.JUPITER:
        calibrator.append(Calibrator(calibrators.JUPITER, epoch_mjd, settings.beam_arcmin, Optics.of(settings)))
    return [*_steady_sky(settings.model_dump_json()), *(_at_each_frequency(each, settings) for each in calibrator)]


def sky_terms(
    components: Sequence[Component],
    bands_ghz: tuple[np.ndarray, np.ndarray],
    ra_deg: np.ndarray,
    dec_deg: np.ndarray,
    mjd: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return spectra (band, term) and images (term, point), whose matrix product is the sky in K.

    `bands_ghz` holds the bands' low edges and their high edges. The positions and times are (point,).
    """
    spectra, images = [np.zeros((bands_ghz[0].size, 0))], [np.zeros((0, ra_deg.size))]
    for component in components:
        spectrum = component.spectra(*bands_ghz)
        if (terms := np.flatnonzero(spectrum.any(axis=0))).size:
            spectra.append(spectrum[:, terms])
            images.append(component.images(ra_deg, dec_deg, mjd, terms))
    return np.hstack(spectra), np.vstack(images)
