"""Figures of a finished plane. Arrays run over its observed pixels, and `positions` is (2, pixel), in pixels."""

from dataclasses import dataclass, field

import numpy as np

from hpcsep.numerics.series import robust_sigma

_FEWEST_PIXELS = 30
_MOST_PIXELS = 200_000  # a sample of this many fixes a few parameters well enough
_WIDEST_PATCH = 1024
_SCALES_ARCMIN = np.array([1, 2, 3, 5, 7, 10, 15, 20, 30, 45, 60, 90, 120, 180, 300, 600, 1200], float)


def _sample(*arrays: np.ndarray) -> list[np.ndarray]:
    return [array[..., :: array.shape[-1] // _MOST_PIXELS + 1].astype(float) for array in arrays]


def tilt(values: np.ndarray, weight: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Fit a level and a gradient to `values` by weighted least squares, and return the fit at each pixel."""
    design = np.vstack([np.ones(values.size, np.float32), positions - positions.mean(axis=1, keepdims=True)])
    rows, data, shares = _sample(design, values, weight)
    return np.linalg.lstsq(rows * shares @ rows.T, rows @ (shares * data), rcond=1e-12)[0].astype(np.float32) @ design


def empty_sky_weight(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return `weight`, faded to nothing for pixels that stand out of a map whose empty sky is at zero."""
    significance = values * np.sqrt(weight)
    spread = max(robust_sigma(_sample(significance)[0]), 1.0)
    return weight * (np.exp(-0.5 * np.minimum(np.abs(significance) / (2.5 * spread), 10) ** 2))


def zero_level(values: np.ndarray, weight: np.ndarray) -> float:
    """Estimate the level of the sky between the sources, which the data cannot tell from an offset."""
    values, weight = _sample(values, weight)
    level = float(np.median(values))
    for _ in range(8):
        level = float(np.average(values, weights=empty_sky_weight(values - level, weight)))
    return level


def true_weight(white_weight: np.ndarray, noise_maps: np.ndarray) -> np.ndarray:
    """Fit the variance α / white_weight + β to `noise_maps` (draw, pixel), and return its inverse at each pixel.

    Without noise maps, or with very few pixels, `white_weight` is returned as it is.
    """
    if not len(noise_maps) or white_weight.size < _FEWEST_PIXELS or not noise_maps.any():
        return white_weight
    typical = float(np.median(white_weight))
    weight, noise = _sample(white_weight, noise_maps)
    group = np.round(8 * np.log2(weight / weight.min())).astype(int)
    count = np.bincount(group)
    white, measured = (np.bincount(group, each)[count > 0] for each in (1 / weight, np.mean(noise**2, axis=0)))
    count = count[count > 0]

    # α has a closed form for each β / α. Averaging over these by likelihood keeps the result smooth in the data.
    ratio = np.geomspace(1e-3, 1e4, 141) / typical
    shape = white / count + ratio[:, None]
    alpha = np.sum(measured / shape, axis=1) / weight.size
    misfit = weight.size * np.log(alpha) + np.log(shape) @ count
    belief = np.exp(-0.5 * (misfit - misfit.min()))
    alpha, beta = np.average([alpha, alpha * ratio], axis=1, weights=belief)
    # Noiseless data leave only rounding errors, and a map is never much better than its white noise.
    variance = np.maximum(alpha / white_weight + beta, 0.25 / white_weight)
    return (1 / variance).astype(white_weight.dtype)


def noise_power(
    noise_maps: np.ndarray, white_weight: np.ndarray, positions: np.ndarray, pixel_arcmin: float
) -> dict[str, list[float]]:
    """Measure the power of the noise on each angular scale, in a patch about the deepest part of the map.

    Returns lists of the scales (`scale_arcmin`), the power in unit² × arcmin² at wavelengths within √2 of each
    (`power`), and that of white noise (`white_power`). Without noise maps the noise is taken as white.
    """
    near: np.ndarray | slice = slice(None)
    if np.ptp(positions, axis=1).max() > _WIDEST_PATCH:
        near = np.all(np.abs(positions - positions[:, np.argmax(white_weight), None]) < _WIDEST_PATCH / 2, axis=0)
    x, y = (np.round(axis[near] - axis[near].min()).astype(int) for axis in positions)
    weight, side = white_weight[near].astype(float), int(max(x.max(), y.max())) + 1
    scales = _SCALES_ARCMIN[(2 * pixel_arcmin <= _SCALES_ARCMIN) & (side * pixel_arcmin >= _SCALES_ARCMIN)]
    norm = pixel_arcmin**2 / (weight @ weight)
    power = white = [float(norm * weight.sum())] * scales.size
    if len(noise_maps):
        patches = (np.bincount(y * side + x, weight * each[near], side**2).reshape(side, side) for each in noise_maps)
        modes = sum(np.abs(np.fft.fft2(patch)) ** 2 for patch in patches) * (norm / len(noise_maps))
        axis = np.fft.fftfreq(side, pixel_arcmin)
        cycles = np.hypot(axis[:, None], axis)
        power = [float(np.asarray(modes)[np.abs(cycles * scale - 1.06) < 0.354].mean()) for scale in scales]
    return {"scale_arcmin": scales.tolist(), "power": power, "white_power": white}


@dataclass
class NullTest:
    """The scatter of a split's parts about their mean in each pixel, which holds no sky."""

    n_pixels: int
    _sums: np.ndarray = field(init=False)
    _fitted: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._sums = np.zeros((4, self.n_pixels))

    def add(self, places: np.ndarray, difference: np.ndarray, weight: np.ndarray, n_fitted: int) -> None:
        """Add a part's difference from the full map, from which `n_fitted` parameters were removed."""
        difference = difference.astype(float)
        for power in range(3):
            self._sums[power, places] += weight * difference**power
        self._sums[3, places] += 1
        self._fitted.append(n_fitted)

    def result(self) -> tuple[float, int]:
        """Return the chi-square of the parts that were added, and its degrees of freedom."""
        weight, first, second, n_parts = self._sums[:, self._sums[3] > 1]
        freedom = max(int(np.sum(n_parts - 1)) - sum(self._fitted[1:]), 0)
        return (float(np.sum(second - first**2 / weight)) if freedom else 0.0), freedom
