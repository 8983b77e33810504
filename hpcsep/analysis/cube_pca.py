"""Finding systematics that repeat from day to day. In a cube, each is a spectrum times a pattern on the sky.

Two searches are made on the cube in units of its noise. The first takes the leading singular vectors, whatever their
shape. A mode that is too faint for it can still swamp one bin of a power spectrum, so the second looks for sine waves
in frequency, which need far less power to stand out. Both count the sky as noise, several times over: it gives a
continuum of modes, where pick-up gives a few.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, ndimage, special

FEWEST_PLANES = 16
_SKY_MARGIN = 4.0  # a mode must exceed the noise by this many times what the modes around it do
_GAP = 2.0  # and it, or a weaker mode that goes too, by this many times what the next mode does
_LINE_PLANES, _LINE_POWER = 1 / 16, 0.6  # a mode with this much of its power in so few of the planes is a line
_FIT_ROUNDS = 4
_DEGREES = (2, 5, 10, 20)  # of the smooth patterns on the sky in which ripples are sought, besides all patterns
_OVERSAMPLING = 8
_NEIGHBOURS = 8  # independent periods to each side that set the level of a ripple's background
_LEVEL_SCATTER = 1.1  # noise alone can raise the median over all periods by this factor
_FALSE_ALARM = 1e-3  # the chance of a ripple in a cube of noise


@dataclass
class CubeFilter:
    """The modes found in one cube. Taking them out is linear, so it can be repeated on an injected sky."""

    spectra: list[np.ndarray] = field(default_factory=list)  # each (plane,): fitted to every pixel
    patterns: list[np.ndarray] = field(default_factory=list)  # each (pixel,): fitted to every plane
    periods_planes: list[float] = field(default_factory=list)  # of the ripples, which have two spectra each

    def apply(self, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """A copy of `values` (plane, y, x) without the modes, which are fitted under `weight`."""
        cleaned, weight = _as_matrices(values, weight)
        if self.spectra:
            cleaned -= _fitted(np.array(self.spectra), cleaned, weight)
        if self.patterns:  # The modes follow the data, so they also take up the sky that has their pattern.
            cleaned -= _fitted(np.array(self.patterns), cleaned.T, weight.T).T
        return np.where(weight > 0, cleaned, 0).reshape(values.shape)


def find_modes(
    values: np.ndarray, weight: np.ndarray, most_modes: int = 8, threshold: float = 1.05, most_ripples: int = 8
) -> CubeFilter:
    """Find the modes and the ripples in frequency that stand out of a cube's noise.

    A cube of fewer than `FEWEST_PLANES` planes has none, since there a line could not be told from a ripple.

    Parameters
    ----------
    values, weight : ndarray (plane, y, x)
        The cube in K, and its weight in 1/K², which is 0 where there are no data.
    most_modes, most_ripples : int
        The most singular vectors, and the most sine waves, that may be found.
    threshold : float
        The least singular value of a mode, as a multiple of the largest that white noise gives.

    Returns
    -------
    CubeFilter
        Its `apply` removes them from this cube, or from another.
    """
    found, (left, weights) = CubeFilter(), _as_matrices(values, weight)
    seen = weights.any(axis=0)
    if min(weights.any(axis=1).sum(), seen.sum()) < FEWEST_PLANES:
        return found
    left, weights = left[:, seen], weights[:, seen]
    for _ in range(most_modes):
        if (spectrum := _leading_spectrum(left, weights, most_modes, threshold)) is None:
            break
        for _ in range(_FIT_ROUNDS):  # the weights need not be a product of a spectrum and a pattern
            pattern = _amplitudes(spectrum[None], left, weights)[0]
            spectrum = _amplitudes(pattern[None], left.T, weights.T)[0]
        left -= np.outer(spectrum, pattern)
        found.spectra.append(spectrum)
        found.patterns.append(np.zeros(seen.size, np.float32))
        found.patterns[-1][seen] = pattern
    if most_ripples:
        found.periods_planes = _ripples(left, weights, np.nonzero(seen.reshape(values.shape[1:])), most_ripples)
        for period in found.periods_planes:
            found.spectra += list(_waves(len(left), np.array([1 / period]))[:, 0].astype(np.float32))
    return found


def _as_matrices(values: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    known = np.isfinite(values) & (weight > 0)
    values, weight = (np.where(known, each, 0).astype(np.float32).reshape(len(known), -1) for each in (values, weight))
    return values, weight


def _amplitudes(shapes: np.ndarray, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(shape, column): the weighted fit of `shapes` (shape, row) to each column of `values`."""
    n, norms = len(shapes), np.linalg.norm(shapes, axis=1, keepdims=True) + np.finfo(np.float32).tiny
    shapes = shapes / norms
    normal = (weight.T @ (shapes[:, None] * shapes).reshape(n * n, -1).T).astype(float).reshape(-1, n, n)
    normal += (1e-6 * np.einsum("cii->c", normal) + 1e-300)[:, None, None] * np.eye(n)
    return (np.linalg.solve(normal, (shapes @ (weight * values)).T[..., None])[..., 0].T / norms).astype(np.float32)


def _fitted(shapes: np.ndarray, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return shapes.T @ _amplitudes(shapes, values, weight)


def _leading_spectrum(values: np.ndarray, weight: np.ndarray, most_modes: int, threshold: float) -> np.ndarray | None:
    """Return the spectrum of the strongest mode that stands out and is not a line, if there is one."""
    whitened, n_planes = values * np.sqrt(weight), len(values)
    n_pixels, n_live = (np.count_nonzero(weight, axis=axis).max() for axis in (1, 0))
    n_modes = min(max(most_modes, 8), n_live // 4, n_pixels // 4) + 1
    powers, vectors = linalg.eigh(whitened @ whitened.T, subset_by_index=(n_planes - n_modes, n_planes - 1))
    noise = (np.sqrt(n_pixels) + np.sqrt(n_live)) ** 2
    # The eigenvalues of noise lie below its edge as the zeros of Airy's function do, on Tracy and Widom's scale.
    spacing = np.sqrt(noise) * (n_pixels**-0.5 + n_live**-0.5) ** (1 / 3)
    excess = np.maximum(powers - noise + spacing * (1.5 * np.pi * (np.arange(n_modes, 0, -1) - 0.25)) ** (2 / 3), 0)
    above_a_gap = np.logical_or.accumulate(
        np.append(False, excess[1:] > _GAP * excess[:-1]) & (powers > threshold**2 * noise + _SKY_MARGIN * excess[0])
    )
    for vector in vectors.T[above_a_gap][::-1]:
        if np.sort(vector**2)[-round(_LINE_PLANES * n_planes) :].sum() < _LINE_POWER:
            root = np.sqrt(weight.mean(axis=1))
            return np.where(root > 0, vector / np.where(root > 0, root, 1), 0).astype(np.float32)
    return None


def _waves(n_planes: int, cycles_per_plane: np.ndarray) -> np.ndarray:
    """(2, wave, plane): cosines and sines about the middle plane."""
    phase = 2 * np.pi * np.outer(cycles_per_plane, np.arange(n_planes) - (n_planes - 1) / 2)
    return np.array([np.cos(phase), np.sin(phase)])


def _smooth_patterns(places: tuple[np.ndarray, ...], root_weight: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Orthonormal columns (pixel, pattern) from the smoothest on, and how many there are up to each of `_DEGREES`."""
    counts = [count for degree in _DEGREES if 2 * (count := (degree + 1) * (degree + 2) // 2) <= root_weight.size]
    highest = _DEGREES[len(counts) - 1]
    rows, columns = (
        np.cos(np.pi * np.outer(np.arange(highest + 1), (p - p.min() + 0.5) / (np.ptp(p) + 1))) for p in places
    )
    shapes = np.array([rows[i] * columns[degree - i] for degree in range(highest + 1) for i in range(degree + 1)], "f4")
    return linalg.qr((shapes * root_weight).T, mode="economic", check_finite=False)[0], counts


def _ripples(values: np.ndarray, weight: np.ndarray, places: tuple[np.ndarray, ...], most_ripples: int) -> list[float]:
    """The periods, in planes, at which the cube has more power than noise and a smooth spectrum of sky explain."""
    whitened, n_planes = values * np.sqrt(weight), len(values)
    patterns, counts = _smooth_patterns(places, np.sqrt(weight.mean(axis=0)))
    smooth = whitened @ patterns
    covariances = np.array([each @ each.T for each in (*(smooth[:, :count] for count in counts), whitened)], float)
    freedom = 2 * np.array([*counts, values.shape[1]])[:, None]
    cycles = np.arange(_OVERSAMPLING, _OVERSAMPLING * n_planes // 2) / (_OVERSAMPLING * n_planes)
    waves = _waves(n_planes, cycles) * np.sqrt(weight.mean(axis=1))
    waves[0] /= np.linalg.norm(waves[0], axis=1, keepdims=True)
    waves[1] -= waves[0] * np.sum(waves[0] * waves[1], axis=1, keepdims=True)
    waves[1] /= np.linalg.norm(waves[1], axis=1, keepdims=True)
    by_chance = special.chdtri(freedom, _FALSE_ALARM / (n_planes * freedom.size))
    periods = list[float]()
    while len(periods) < most_ripples:
        power = np.array([np.einsum("swp,swp->w", waves @ each, waves) for each in covariances])
        around = ndimage.median_filter(power, (1, 2 * _NEIGHBOURS * _OVERSAMPLING + 1)) / special.chdtri(freedom, 0.5)
        # The finest patterns hold little sky, so they tell how much of the level is noise.
        noise = max(min(np.median(around[-1]), 1.0), np.median(power[-1] - power[-2]) / np.ptp(freedom[-2:]))
        # The filters empty some smooth patterns, which hides the sky in the rest. So the brightest set speaks for all.
        everywhere = np.median(around, axis=1).max() - _LEVEL_SCATTER * noise
        sky = np.maximum(everywhere, around - noise * (1 + freedom**-0.5))
        level = noise + _SKY_MARGIN * np.maximum(sky, 0)
        excess = np.where(power > by_chance * level, power - freedom * level, 0).max(axis=0)
        if not excess.any():
            break
        periods.append(float(1 / cycles[excess.argmax()]))
        rest = np.eye(n_planes) - waves[:, excess.argmax()].T @ waves[:, excess.argmax()]
        covariances = rest @ covariances @ rest
    return periods
