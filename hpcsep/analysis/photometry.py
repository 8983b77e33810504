"""The fluxes of listed sources in a map of several bands, by a Gaussian fit and in an aperture.

Once a source's shape is settled, both fluxes are linear in the pixels. The same operation on each noise map then gives
their covariance between the bands, with all that the noise shares across pixels and bands.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from hpcsep.analysis.pixel_geometry import ARCMIN_PER_RADIAN, PixelGeometry, unit_vectors
from hpcsep.model.constants import FWHM_PER_SIGMA
from hpcsep.numerics.astrometry import displaced, offsets_deg

# These are in units of a source's FWHM in the widest band.
_FIT_RADIUS, _APERTURE, _ANNULUS = 2.0, 1.25, (1.2, 1.8)  # the last is in units of the aperture
_BLENDED, _MOST_SHIFT, _NEIGHBOUR_REACH = 0.5, 0.75, 1.2
_MOST_SIZE_BEAMS = 4.0
_SIGNIFICANCE_FOR_SHAPE, _SIGNIFICANCE_OF_SIZE = 10.0, 3.0
_LEAST_SEEN, _WELL_SEEN = 0.5, 0.9  # shares of the flux that fall on observed pixels
_MISFIT = 2.0
_FEWEST_PIXELS = 6
# A pixel's samples do not lie evenly about its centre. This many of them make one independent position.
_SAMPLES_PER_POSITION = 2.5
_LEFT_BY_INTERPOLATION = 0.25  # of the error from that


@dataclass(frozen=True)
class Planes:
    """A map's observed pixels.

    For places among them, `read` gives (map or noise map, band, place) in K, then weight and hits, (band, place).
    """

    where: PixelGeometry
    beam_arcmin: np.ndarray  # (band,)
    read: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]
    is_interpolated: bool = True  # whether the map-maker modelled the sky within pixels


@dataclass(frozen=True)
class Apertures:
    """How fluxes are measured: the aperture, the background's annulus, and whether places and sizes are fitted."""

    radius_arcmin: float | None = None  # else it follows each source's width
    annulus_arcmin: tuple[float, float] | None = None
    fit_shape: bool = True


@dataclass(frozen=True)
class Shape:
    """The place and the size of a round Gaussian source."""

    lon_deg: float  # in the map's frame
    lat_deg: float
    size_arcmin: float  # the FWHM before the beam


@dataclass(frozen=True)
class Measured:
    """What was measured of one source.

    The fluxes `fitted` and `aperture` are (map or noise map, band), in K arcmin², and NaN in a band that does not hold
    the source.
    """

    shape: Shape
    fitted: np.ndarray
    aperture: np.ndarray
    radius_arcmin: float = np.nan
    enclosed: float = np.nan  # the share of the flux that the aperture measures, which has been corrected for
    chi2: float = np.nan  # the fit's squared residuals, over those of the noise maps
    flags: list[str] = field(default_factory=list)


class _Cutout:
    """The pixels about one source. Arrays are (band, pixel), and `kelvin` has the maps first."""

    def __init__(self, planes: Planes, places: np.ndarray, center: Shape, seed: int) -> None:
        where, self._beam_arcmin, self._center = planes.where, planes.beam_arcmin, center
        self.xy = 60 * np.array(
            offsets_deg(where.lon_deg[places], where.lat_deg[places], center.lon_deg, center.lat_deg)
        )
        self.area = where.area_arcmin2[places]
        self._kelvin, self.weight, self._hits = planes.read(places)
        self.kelvin, self._seed = self._kelvin, seed
        self._sampling_share = _LEFT_BY_INTERPOLATION if planes.is_interpolated else 1.0

    def _from(self, shape: Shape) -> np.ndarray:
        center = offsets_deg(shape.lon_deg, shape.lat_deg, self._center.lon_deg, self._center.lat_deg)
        return self.xy - 60 * np.array(center)[:, None]

    def distance_arcmin(self, shape: Shape) -> np.ndarray:
        return np.hypot(*self._from(shape))

    def _variance(self, shape: Shape) -> np.ndarray:
        return (self._beam_arcmin[:, None] ** 2 + shape.size_arcmin**2) / FWHM_PER_SIGMA**2 + self.area / 12

    def profile(self, shape: Shape) -> np.ndarray:
        """A source of 1 K arcmin², averaged over each pixel."""
        variance = self._variance(shape)
        return np.exp(-0.5 * self.distance_arcmin(shape) ** 2 / variance) / (2 * np.pi * variance)

    def seen_shares(self, shape: Shape) -> np.ndarray:
        """(band,): how much of a source's flux falls on observed pixels."""
        return np.sum(self.profile(shape) * self.area * (self.weight > 0), axis=1)

    def derivatives(self, shape: Shape) -> np.ndarray:
        """(band, pixel, 3): of the profile, by its place east and north and by its squared size."""
        (x, y), variance = self._from(shape), self._variance(shape)
        by_size = (0.5 * (x**2 + y**2) / variance - 1) / FWHM_PER_SIGMA**2
        return (self.profile(shape) / variance)[..., None] * np.stack(np.broadcast_arrays(x, y, by_size), axis=-1)

    def add_sampling_error(self, shape: Shape, flux: np.ndarray) -> None:
        """Give the noise maps the error that a bright source gets from where its pixels' samples happen to fall."""
        moves = np.random.default_rng(self._seed).standard_normal((len(self._kelvin), self.area.size, 2))
        moves[0] = 0
        spread = np.sqrt(self.area / 12 * np.minimum(_SAMPLES_PER_POSITION / np.maximum(self._hits, 1), 1))
        # A pixel beside a gap cannot be interpolated, and a source that is not well seen has few others.
        share = np.interp(self.seen_shares(shape), [_WELL_SEEN, 1], [1, self._sampling_share])
        slopes = self.derivatives(shape)[..., :2] * ((share * flux)[:, None] * spread)[..., None]
        self.kelvin = self._kelvin + np.einsum("bpi,mpi->mbp", slopes, moves)

    def tilts(self) -> np.ndarray:
        """(band, pixel, 3): a background's level and gradient."""
        return np.broadcast_to(np.vstack([np.ones(self.area.size), self.xy]).T, (*self.weight.shape, 3))


def _least_squares(design: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(band, term, pixel): what gives each term's amplitude from a band's pixels, for a design (band, pixel, term)."""
    root = np.sqrt(weight)[..., None]
    norms = np.linalg.norm(design * root, axis=1, keepdims=True)
    norms = np.where(norms > 0, norms, 1)
    return (np.linalg.pinv(design * root / norms, rcond=1e-6).mT * root / norms).mT


@dataclass(frozen=True)
class _Fit:
    fluxes: np.ndarray  # (map, band, source), with the source itself first
    steps: np.ndarray  # (map, free parameter): the change of shape that each map asks for
    chi2: float


def _fit(cutout: _Cutout, shapes: list[Shape], radius_arcmin: float, n_free: int) -> _Fit:
    """All `shapes` and a tilted background in each band, and a linear change in the first one's shape for all bands."""
    weight = cutout.weight * (cutout.distance_arcmin(shapes[0]) <= radius_arcmin)
    design = np.concatenate([np.stack([cutout.profile(each) for each in shapes], axis=-1), cutout.tilts()], axis=-1)
    solver = _least_squares(design, weight)
    amplitudes = np.einsum("btp,mbp->mbt", solver, cutout.kelvin)
    residuals = cutout.kelvin - np.einsum("bpt,mbt->mbp", design, amplitudes)

    changes = cutout.derivatives(shapes[0])[..., :n_free] * amplitudes[0, :, :1, None]
    absorbed = solver @ changes
    changes = changes - design @ absorbed
    normal = np.einsum("bpi,bp,bpj->ij", changes, weight, changes)
    steps = np.einsum("mbp,bpi->mi", residuals * weight, changes) @ np.linalg.pinv(normal)
    amplitudes -= np.einsum("bti,mi->mbt", absorbed, steps)
    squares = np.sum((residuals - np.einsum("bpi,mi->mbp", changes, steps)) ** 2 * weight, axis=(1, 2))
    return _Fit(amplitudes[..., : len(shapes)], steps, float(squares[0] / max(squares[1:].mean(), 1e-300)))


def _significance(values: np.ndarray) -> float:
    """Return the map's value, which comes first, over the rms of the noise maps' values."""
    return float(values[0] / max(np.sqrt(np.mean(values[1:] ** 2)), 1e-300))


class Photometer:
    """Measures sources at `shapes`. Listed neighbours are fitted together, and taken out of each other's apertures."""

    def __init__(self, planes: Planes, shapes: list[Shape], apertures: Apertures) -> None:
        from scipy.spatial import KDTree

        self._planes, self._listed, self._apertures = planes, shapes, apertures
        self._pixels = KDTree(unit_vectors(planes.where.lon_deg, planes.where.lat_deg))
        self._vectors = unit_vectors(*np.transpose([(each.lon_deg, each.lat_deg) for each in shapes]))
        self._shapes, self._sizes_arcmin = list(shapes), np.array([each.size_arcmin for each in shapes])
        self._beam_arcmin, self._crowded = float(planes.beam_arcmin.max()), set[int]()

    def measure(self) -> list[Measured]:
        """Measure every source. Those with neighbours are measured again with their neighbours' fitted shapes."""
        found = [self._measure(index) for index in range(len(self._listed))]
        for index in sorted(self._crowded) if self._apertures.fit_shape else ():
            found[index] = self._measure(index)
        return found

    def _width_arcmin(self, shape: Shape) -> float:
        return float(np.hypot(self._beam_arcmin, shape.size_arcmin))

    def _radii_arcmin(self, shape: Shape) -> tuple[float, float, float, float]:
        """Of the fit, the aperture, and the annulus's two edges. Coarse pixels count as width."""
        width = max(self._width_arcmin(shape), 1.5 * float(np.sqrt(self._planes.where.area_arcmin2[0])))
        annulus = self._apertures.annulus_arcmin
        radius = self._apertures.radius_arcmin or min(_APERTURE * width, annulus[0] if annulus else np.inf)
        inner, outer = annulus or (_ANNULUS[0] * radius, _ANNULUS[1] * radius)
        return _FIT_RADIUS * width, radius, inner, outer

    def _surroundings(self, index: int, shape: Shape) -> tuple[_Cutout, list[Shape], bool]:
        """The source's pixels, the neighbours that reach into them, and whether one is too close to tell from it."""
        width, center = self._width_arcmin(shape), unit_vectors(np.array(shape.lon_deg), np.array(shape.lat_deg))
        reach = max(self._radii_arcmin(shape))
        places = np.array(self._pixels.query_ball_point(center, reach / ARCMIN_PER_RADIAN, return_sorted=True), int)
        apart = ARCMIN_PER_RADIAN * np.linalg.norm(self._vectors - self._vectors[index], axis=1)
        apart[index] = np.inf
        is_blended = apart < _BLENDED * self._beam_arcmin
        near = np.flatnonzero(~is_blended & (apart < reach + _NEIGHBOUR_REACH * np.hypot(width, self._sizes_arcmin)))
        self._crowded.update([index] * bool(near.size))
        return _Cutout(self._planes, places, shape, index), [self._shapes[each] for each in near], is_blended.any()

    def _settled(self, index: int, shape: Shape, n_free: int) -> Shape | None:
        """The best place (2 free parameters), or place and size (3). None if the fit runs off."""
        listed = self._listed[index]
        for _ in range(20):
            cutout, neighbours, _ = self._surroundings(index, shape)
            cutout.kelvin = cutout.kelvin[:2]
            width = self._width_arcmin(shape)
            step = np.zeros(3)
            step[:n_free] = _fit(cutout, [shape, *neighbours], self._radii_arcmin(shape)[0], n_free).steps[0]
            scales = np.array([width, width, width**2])
            step = step.clip(-0.3 * scales, 0.3 * scales)
            lon, lat = displaced(shape.lon_deg, shape.lat_deg, step[0] / 60, step[1] / 60)
            shape = Shape(float(lon), float(lat), float(np.sqrt(max(shape.size_arcmin**2 + step[2], 0))))
            shift = 60 * np.hypot(*offsets_deg(lon, lat, listed.lon_deg, listed.lat_deg))
            if shift > _MOST_SHIFT * width or shape.size_arcmin > _MOST_SIZE_BEAMS * self._width_arcmin(listed):
                return None
            if np.abs((step / scales)[: n_free if shape.size_arcmin else 2]).max() < 0.005:
                break
        return shape

    def _fitted(self, index: int, shape: Shape, n_free: int) -> tuple[_Cutout, list[Shape], _Fit]:
        cutout, neighbours, _ = self._surroundings(index, shape)
        shapes, radius = [shape, *neighbours], self._radii_arcmin(shape)[0]
        cutout.add_sampling_error(shape, _fit(cutout, shapes, radius, 0).fluxes[0, :, 0])
        fit = _fit(cutout, shapes, radius, n_free)
        if fit.chi2 > 1:  # What the model leaves beyond the noise, such as the background's structure, counts as error.
            for stack in (cutout.kelvin, fit.fluxes, fit.steps):
                stack[1:] *= np.sqrt(fit.chi2)
        return cutout, shapes, fit

    def _choose_shape(self, index: int, seen: np.ndarray) -> tuple[Shape, int, list[str]]:
        """A bright source's place is fitted, and its size too if that differs plainly from the listed one."""
        listed = self._listed[index]
        fit = self._fitted(index, listed, 0)[2]
        # A wrong shape raises the errors, and is no reason to keep it.
        significance = _significance(fit.fluxes[:, seen, 0].sum(axis=1)) * np.sqrt(max(fit.chi2, 1))
        if not self._apertures.fit_shape or abs(significance) < _SIGNIFICANCE_FOR_SHAPE:
            return listed, 0, []
        if (moved := self._settled(index, listed, 2)) is None:
            return listed, 0, ["unsettled"]
        wider = _significance(self._fitted(index, moved, 3)[2].steps[:, 2])
        if (abs(wider) if listed.size_arcmin else wider) < _SIGNIFICANCE_OF_SIZE:
            return moved, 2, []
        if (sized := self._settled(index, moved, 3)) is None:
            return moved, 2, ["unsettled"]
        return sized, 3, ["resolved"] * bool(sized.size_arcmin)

    def _measure(self, index: int) -> Measured:
        listed = self._listed[index]
        cutout, _, is_blended = self._surroundings(index, listed)
        shares = cutout.seen_shares(listed)
        seen = (shares > _LEAST_SEEN) & (np.count_nonzero(cutout.weight, axis=1) >= _FEWEST_PIXELS)
        blank = np.full(cutout.kelvin.shape[:2], np.nan)
        if not seen.any():
            return Measured(listed, blank, blank, flags=["unobserved"])
        shape, n_free, flags = self._choose_shape(index, seen)
        self._shapes[index], self._sizes_arcmin[index] = shape, shape.size_arcmin
        cutout, shapes, fit = self._fitted(index, shape, n_free)
        faults = {"blended": is_blended, "edge": shares[seen].min() < _WELL_SEEN, "misfit": fit.chi2 > _MISFIT}
        flags += [name for name, is_so in faults.items() if is_so]
        found = Measured(shape, np.where(seen, fit.fluxes[..., 0], blank), blank, chi2=fit.chi2, flags=flags)
        return self._with_aperture(found, cutout, shapes, fit)

    def _with_aperture(self, found: Measured, cutout: _Cutout, shapes: list[Shape], fit: _Fit) -> Measured:
        """The sum in the aperture, less a tilted background from the annulus and the neighbours' fitted profiles."""
        _, radius, inner, outer = self._radii_arcmin(found.shape)
        distance, tilts = cutout.distance_arcmin(found.shape), cutout.tilts()
        inside = ((radius - distance) / np.sqrt(cutout.area) + 0.5).clip(0, 1) * cutout.area * (cutout.weight > 0)
        ring = cutout.weight * ((inner <= distance) & (distance <= outer))
        sums = inside - np.einsum("bp,bpt,btq->bq", inside, tilts, _least_squares(tilts, ring), optimize=True)
        responses = np.stack([np.sum(sums * cutout.profile(each), axis=1) for each in shapes], axis=-1)
        total = np.sum(sums * cutout.kelvin, axis=2) - np.sum(fit.fluxes[..., 1:] * responses[:, 1:], axis=2)
        is_sound = np.isfinite(found.fitted[0]) & (np.count_nonzero(ring, axis=1) >= _FEWEST_PIXELS)
        is_sound &= responses[:, 0] > 0.01
        if not is_sound.any():
            return replace(found, radius_arcmin=radius, flags=[*found.flags, "no-aperture"])
        flux = total / np.where(is_sound, responses[:, 0], np.nan)
        return replace(found, aperture=flux, radius_arcmin=radius, enclosed=float(responses[is_sound, 0].min()))
