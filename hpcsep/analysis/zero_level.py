"""Fixing what total power leaves free: a map's level, its gradient and its largest scales.

Each method gives a correction that is linear in the map, so the same one serves the map's noise draws.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hpcsep.analysis.pixel_geometry import ARCMIN_PER_RADIAN, PixelGeometry, gaussian_weights, unit_vectors
from hpcsep.mapmaking import statistics
from hpcsep.numerics.astrometry import displaced, separation_deg

_LEAST_SPAN = 0.5  # A background fixes the gradient along a direction if it is spread this widely, relative to the map.
_NODE_SIGMAS = 1.6  # the spacing of the nodes, in units of the outside beam's σ
_LEAST_COVERAGE = 0.5
_NODE_KEYS = 1 << 18


class NoOverlap(ValueError):
    """The map holds too little of what its level was to be taken from."""


def inside_regions(lon_deg: np.ndarray, lat_deg: np.ndarray, regions_deg: Sequence[Sequence[float]]) -> np.ndarray:
    """Whether each point is in any of the circles (lon, lat, radius) and boxes (lon, lat, width, height)."""
    inside = np.zeros(lon_deg.size, bool)
    for lon, lat, *size in regions_deg:
        if len(size) == 1:
            inside |= separation_deg(lon_deg, lat_deg, lon, lat) <= size[0]
        else:
            east = ((lon_deg - lon + 180) % 360 - 180) * np.cos(np.radians(lat))
            inside |= (np.abs(east) <= size[0] / 2) & (np.abs(lat_deg - lat) <= size[1] / 2)
    return inside


def _whitened(positions: np.ndarray) -> np.ndarray:
    """(direction, pixel): positions with zero mean and unit covariance."""
    centred = positions - positions.mean(axis=1, keepdims=True, dtype=float)
    variances, directions = np.linalg.eigh(centred @ centred.T / centred.shape[1])
    return (directions.T @ centred)[variances > 1e-6] / np.sqrt(variances[variances > 1e-6, None])


class BackgroundFit:
    """Sets a region to zero: the level, and the gradient in each direction that the region spans."""

    def __init__(self, sky: np.ndarray, weight: np.ndarray, positions: np.ndarray, inside: np.ndarray) -> None:
        if not inside.any():
            raise NoOverlap("holds no observed pixel")
        whitened = _whitened(positions)
        spread = np.atleast_2d(np.cov(whitened[:, inside], aweights=weight[inside], bias=True))
        variances, directions = np.linalg.eigh(spread)
        self._shapes = np.vstack([np.ones(sky.size), (directions.T @ whitened)[variances > _LEAST_SPAN**2]])
        self._inside, self.n_gradients = inside, len(self._shapes) - 1
        design, shares = self._shapes[:, inside], weight[inside].astype(float)
        for _ in range(5):  # A source that lies in the region loses its weight.
            self._filter = np.linalg.pinv(design * shares @ design.T) @ (design * shares)
            residual = sky[inside] - self._filter @ sky[inside] @ design
            shares = statistics.empty_sky_weight(residual - np.median(residual), weight[inside]).astype(float)

    def correction(self, values: np.ndarray, draw: int | None = None) -> np.ndarray:
        """What to add to the map, or to one of its noise draws."""
        return -self._filter @ values[self._inside] @ self._shapes


@dataclass(frozen=True)
class OutsideMap:
    """A map from another telescope, of low resolution but true level, scaled to the frequency of one plane."""

    sample_k: Callable[[np.ndarray, np.ndarray], np.ndarray]  # at ICRS positions in degrees; NaN where it is blank
    sigma_arcmin: float  # of the Gaussian that takes the plane's resolution to this map's
    noise_k: float  # in one of its beams
    relative_error: float  # of its emission, from its calibration and the scaling in frequency


class AnchorFit:
    """A Wiener estimate of a plane's large-scale error, from its differences with an outside map.

    The two are compared at nodes, at the outside map's resolution. The error is a smooth surface over the same nodes,
    with a free level and as much roughness as the plane's noise has. So the outside map decides the scales that the
    plane measures worse, and bright emission, which the two never agree on exactly, counts for little.
    """

    def __init__(
        self,
        outside: OutsideMap,
        where: PixelGeometry,
        positions: np.ndarray,
        plane: np.ndarray,
        gradient_error_k: float,
    ) -> None:
        """`plane` has the fields map, weight and noise, the last being one draw of the error."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        sigma = outside.sigma_arcmin
        keys, lon_deg, lat_deg = _nodes(where, _NODE_SIGMAS * sigma / 60)
        nodes = unit_vectors(lon_deg, lat_deg)
        gaussians = gaussian_weights(nodes, unit_vectors(where.lon_deg, where.lat_deg), sigma)
        at_pixels = outside.sample_k(*where.to_icrs(where.lon_deg, where.lat_deg))
        area = where.area_arcmin2 * np.isfinite(at_pixels) / (2 * np.pi * sigma**2)
        at_pixels, coverage = np.nan_to_num(at_pixels), gaussians @ area
        at_nodes, blurred = _at_and_around(outside, where, lon_deg, lat_deg)
        used = (coverage > _LEAST_COVERAGE) & np.isfinite(at_nodes + blurred)
        if not used.any():
            raise NoOverlap("has no beam that lies mostly on the observed pixels")
        self._mean = sparse.diags_array(1 / coverage[used]) @ gaussians[used] @ sparse.diags_array(area)
        self.untied_share = float(np.mean(gaussians.T @ used.astype(float) < 0.01))

        # The outside beam also sees sky that the plane lacks. There the outside map itself is taken as the sky.
        detail = (at_nodes - blurred)[used]
        self._expected = detail + self._mean @ at_pixels
        residual = plane["map"] - at_pixels
        scatter = self._mean @ (residual**2 - 1 / plane["weight"]) - (self._mean @ residual) ** 2
        contrast = np.sqrt(scatter.clip(0) + detail**2)
        emission = at_nodes[used] - at_nodes[used].min()
        edge_k = np.abs(1 - coverage[used]) * contrast
        self._error_k = np.sqrt(outside.noise_k**2 + (outside.relative_error * emission) ** 2 + edge_k**2)
        self._keys = keys[used] % _NODE_KEYS

        steps = _steps(nodes[used], sigma)
        roughness = 2 * float(np.median(self._mean.power(2) @ (1 / plane["weight"])))
        if steps.shape[0]:
            roughness = max(roughness, float(np.mean((steps @ (self._mean @ plane["noise"])) ** 2)))
        self.disagreement = self._disagreement(steps, plane["map"], roughness)

        # The surface's steps are larger than those seen through the beam, and each node has several to share.
        all_steps, gradients = _steps(nodes, sigma), _whitened(positions)
        smoothness = all_steps.T @ all_steps / (10 * roughness) + sparse.eye_array(len(nodes)) * (1e-9 / roughness)
        prior = sparse.block_diag([smoothness, np.eye(len(gradients)) / (9 * gradient_error_k**2 + roughness)])
        surface = sparse.diags_array(1 / (gaussians.T @ np.ones(len(nodes)))) @ gaussians.T
        self._shapes = sparse.hstack([surface, sparse.csr_array(gradients.T)], format="csr")
        response = self._mean @ self._shapes
        self._weighted = response.T @ sparse.diags_array(1 / (self._error_k**2 + 0.1 * roughness))
        self._solver = splu((self._weighted @ response + prior).tocsc())
        level = self._shapes.T @ plane["weight"] / plane["weight"].sum(dtype=float)
        self.level_error_k = float(np.sqrt(level @ self._solver.solve(level)))

    def _disagreement(self, steps: np.ndarray, sky: np.ndarray, roughness: float) -> float | None:
        """How many times stronger the outside map's structure is than the plane's, if the two plainly differ."""
        if not steps.shape[0]:
            return None
        ours, theirs = steps @ (self._mean @ sky), steps @ self._expected
        power, misfit = np.mean(ours**2), np.mean((ours - theirs) ** 2)
        is_plain = misfit > 16 * roughness and misfit > 0.2**2 * power
        return float(np.sqrt(np.mean(theirs**2) / power)) if is_plain else None

    def correction(self, values: np.ndarray, draw: int | None = None) -> np.ndarray:
        """What to add to the map, or to the noise draw of this number, which also gains the outside map's errors."""
        expected = self._expected
        if draw is not None:  # The outside map's errors are the same in every plane.
            expected = self._error_k * np.random.default_rng(draw).standard_normal(_NODE_KEYS)[self._keys]
        return self._shapes @ self._solver.solve(self._weighted @ (expected - self._mean @ values))


def _nodes(where: PixelGeometry, step_deg: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points about `step_deg` apart on rings of latitude, wherever there are pixels: their numbers and positions."""
    most = int(360 / step_deg) + 2

    def on_ring(ring: np.ndarray) -> np.ndarray:
        return np.ceil(360 / step_deg * np.cos(np.radians(ring * step_deg))).clip(1)

    ring = np.round(where.lat_deg / step_deg).astype(np.int64)
    place = np.round(where.lon_deg / 360 * on_ring(ring)) % on_ring(ring)
    keys = np.unique(ring * most + place.astype(np.int64))
    ring, place = np.divmod(keys, most)
    return keys, 360 * place / on_ring(ring), (ring * step_deg).clip(-90, 90)


def _steps(nodes: np.ndarray, sigma_arcmin: float) -> np.ndarray:
    """The sparse matrix (pair, node) that takes the differences of neighbouring nodes."""
    from scipy import sparse
    from scipy.spatial import KDTree

    pairs = KDTree(nodes).query_pairs(1.5 * _NODE_SIGMAS * sigma_arcmin / ARCMIN_PER_RADIAN, output_type="ndarray")
    places = np.repeat(np.arange(len(pairs)), 2), pairs.ravel()
    return sparse.csr_array((np.tile([1.0, -1.0], len(pairs)), places), (len(pairs), len(nodes)))


def _at_and_around(
    outside: OutsideMap, where: PixelGeometry, lon_deg: np.ndarray, lat_deg: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The outside map at some points, and its mean about them under the Gaussian, by Gauss-Hermite quadrature."""
    sigmas, shares = np.polynomial.hermite_e.hermegauss(7)
    east, north = (axis.ravel() * outside.sigma_arcmin / 60 for axis in np.meshgrid(sigmas, sigmas))
    kelvin = outside.sample_k(*where.to_icrs(*displaced(lon_deg[:, None], lat_deg[:, None], east, north)))
    shares = np.outer(shares, shares).ravel() / shares.sum() ** 2
    known = np.isfinite(kelvin) @ shares
    return kelvin[:, shares.size // 2], np.nan_to_num(kelvin) @ shares / np.where(known > 0.95, known, np.nan)
