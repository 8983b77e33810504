"""Null tests: how far a split's parts scatter under their own weights, and how likely noise is to do as much.

The weights describe each pixel alone, so the scatter does not follow the textbook chi-square distribution where errors
are correlated. Its mean and its variance are therefore measured on the parts' maps of noise alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np

from hpcsep.mapmaking.statistics import tilt

FALSE_ALARM = 1e-3  # the share of sound splits that fail as a whole, and the share in which some plane fails
_WIDEST_FOLD = 256  # pixels; wider maps are folded onto themselves, which keeps the correlations of their noise
_MOST_DRAWS = 4  # that are correlated with one another
_STRAY_SIGMAS, _STRAY_SHARE, _MOST_STEEP_SIGMAS = 3.0, 0.02, 4.0  # Sound maps have up to this share of such pixels.
_STEEP_DOUBT = 100.0  # The count decides only if it is this much rarer, so that the probabilities stay uniform.
# The draws come from residuals, and meet a noise model that is already fitted. In simulations the map's own variance
# is larger by this factor, give or take this share.
_DRAWN_LEVEL, _DRAWN_LEVEL_ERROR = 1.015, 0.025
_ECHO_SHIFTS = 4  # along each axis


@dataclass(frozen=True)
class Part:
    """One part of a split in one plane. Arrays run over its observed pixels."""

    places: np.ndarray  # among the whole map's
    departure: np.ndarray  # from the whole map
    weight: np.ndarray
    noise_weight: np.ndarray  # the same without the error that the sky's structure within a pixel gives
    draws: np.ndarray  # (draw, pixel) of its noise; none if that is white or was not drawn
    has_free_gradient: bool


@dataclass(frozen=True)
class Scatter:
    """The chi-square of one plane or of several, and what noise alone would give."""

    chi2: float = 0.0  # under the weights as they are written
    tested: float = 0.0  # the same with a limit on what each steep pixel adds, to which the rest applies
    freedom: int = 0
    expected: float = 0.0
    variance: float = 0.0
    n_draws: float = 0  # on which `expected` rests; 0 if it is exact
    # Products of pairs of draws, which vary as the chi-square does. They are alike in planes that share noise.
    echo: list[float] = field(default_factory=list)
    level_error: float = 0.0  # of `expected`, which all planes share and more pixels do not lessen
    steep_probability: float = 1.0  # that by chance some part is far out in as many of the steep pixels

    @property
    def probability(self) -> float | None:
        """The chance that noise alone gives a larger chi-square, or None if there is nothing to test.

        A count of outlying steep pixels lowers it only if that count is over a hundred times less likely.
        """
        from scipy.special import chdtrc, fdtrc

        if not (self.freedom and self.expected > 0 and self.variance > 0):
            return None
        modes, ratio = 2 * self.expected**2 / (self.variance + self.level_error**2), self.tested / self.expected
        overall = fdtrc(modes, self.n_draws * modes, ratio) if self.n_draws else chdtrc(modes, modes * ratio)
        return float(min(overall, _STEEP_DOUBT * self.steep_probability))

    @classmethod
    def total(cls, planes: Sequence["Scatter"]) -> "Scatter":
        """Combine the scatters of several planes, allowing for noise that they share."""
        variance = sum(each.variance for each in planes)
        if echoes := [each.variance**0.5 * _unit(each.echo) for each in planes if each.echo]:
            variance += max(float(np.sum(np.sum(echoes, axis=0) ** 2) - np.sum(np.square(echoes))), 0)
        drawn = sum(each.variance / each.n_draws for each in planes if each.n_draws)
        n_draws = sum(each.variance for each in planes) / drawn if drawn else 0
        sums: dict[str, Any] = {
            key: sum(getattr(each, key) for each in planes)
            for key in ("chi2", "tested", "freedom", "expected", "level_error")
        }
        steep = min(1.0, len(planes) * min((each.steep_probability for each in planes), default=1.0))
        return cls(**sums, variance=variance, n_draws=n_draws, steep_probability=steep)


def _unit(values: list[float]) -> np.ndarray:
    return np.array(values) / max(float(np.linalg.norm(values)), 1e-300)


def scatter_of(parts: Sequence[Part], positions: np.ndarray, extent: np.ndarray, roughness: np.ndarray) -> Scatter:
    """Measure the scatter of a split's parts about their mean in each pixel, and what noise alone would give.

    Each part first loses the level and gradient that its data cannot fix.

    Parameters
    ----------
    parts
        The parts' maps in one plane.
    positions
        The x and y of the whole map's pixels, as (2, pixel), in pixels.
    extent
        The width and height in pixels of all the map's planes together.
    roughness
        The variance that the sky's structure within each pixel gives a single visit.

    Returns
    -------
    Scatter
        Its degrees of freedom are 0 if the parts overlap too little to be compared.
    """
    n_parts = np.bincount(
        np.concatenate([np.empty(0, int), *(part.places for part in parts)]), None, positions.shape[1]
    )
    parts = [_where(part, n_parts[part.places] > 1) for part in parts]
    parts = [part for part in parts if part.places.size]
    n_fitted = 3 * min(sum(part.has_free_gradient for part in parts), len(parts) - 1)
    freedom = int(np.sum(np.maximum(n_parts - 1, 0))) - n_fitted
    if freedom <= 0 or not parts:
        return Scatter()
    sigmas = whitened(parts, [part.departure for part in parts], positions)
    plain = _squares(sigmas)
    if not roughness.any():
        return _against_noise(Scatter(plain, plain, freedom), parts, positions, extent)

    steep = [roughness[part.places] * part.noise_weight > 1 for part in parts]
    # The draws hold noise alone, and are widened to the whole error.
    parts = [replace(part, draws=part.draws * np.sqrt(part.noise_weight / part.weight)) for part in parts]
    weight, chances = _summed(parts, roughness.size), []
    for part, each, is_steep in zip(parts, sigmas, steep, strict=True):
        freedoms = (1 - part.weight / weight[part.places])[is_steep]
        chances.append(_chance_of_so_many(each[is_steep] ** 2 > _STRAY_SIGMAS**2 * freedoms))
        # A single steep pixel can be far out for no fault, so those are counted rather than summed.
        each[is_steep] = np.minimum(np.abs(each[is_steep]), _MOST_STEEP_SIGMAS * np.sqrt(freedoms))
    scatter = Scatter(plain, _squares(sigmas), freedom, steep_probability=min(min(chances) * len(parts), 1.0))
    return _against_noise(scatter, parts, positions, extent)


def _chance_of_so_many(is_stray: np.ndarray) -> float:
    from scipy.special import bdtrc

    return float(bdtrc(is_stray.sum() - 1, is_stray.size, _STRAY_SHARE)) if is_stray.any() else 1.0


def _summed(parts: Sequence[Part], n_pixels: int, maps: Sequence[np.ndarray] | None = None) -> np.ndarray:
    """The parts' weights, or their weighted `maps`, added up in each pixel of the whole map."""
    total = np.zeros(n_pixels)
    for index, part in enumerate(parts):
        total[part.places] += part.weight * (1 if maps is None else maps[index])
    return total


def _against_noise(found: Scatter, parts: Sequence[Part], positions: np.ndarray, extent: np.ndarray) -> Scatter:
    """Complete `found` with the mean and variance of the chi-square that noise alone would give."""
    freedom = found.freedom
    n_draws = max(len(part.draws) for part in parts)
    if not n_draws:
        return replace(found, expected=freedom, variance=2.0 * freedom)

    def white(draw: int) -> list[np.ndarray]:
        rng = np.random.default_rng([draw, freedom])
        return [rng.standard_normal(part.places.size) / np.sqrt(part.weight) for part in parts]

    noises = [
        whitened(parts, [p.draws[k] if len(p.draws) else w for p, w in zip(parts, white(k), strict=True)], positions)
        for k in range(n_draws)
    ]
    expected = _DRAWN_LEVEL * float(np.mean([_squares(each) for each in noises]))
    found = replace(found, level_error=_DRAWN_LEVEL_ERROR * expected)
    if n_draws < 2:
        return replace(found, expected=expected, variance=2 * expected**2 / freedom, n_draws=n_draws)
    # The variance of a chi-square is twice that of the product of two draws, however they are shifted. White noise
    # on the same pixels, whose variance is known, takes out the loss of overlap that a shift brings.
    fixed = [replace(part, has_free_gradient=False) for part in parts]
    whites = [whitened(fixed, white(k), positions) for k in range(n_draws, n_draws + min(n_draws, _MOST_DRAWS))]
    products, uncorrelated = (
        _shifted_products(parts, each[:_MOST_DRAWS], positions, extent) for each in (noises, whites)
    )
    variance = max(2 * freedom * np.sum(products**2) / np.sum(uncorrelated**2), 2 * expected**2 / freedom)
    rows, columns = (np.arange(_ECHO_SHIFTS) * length // _ECHO_SHIFTS for length in products.shape[1:])
    echo = [float(f"{each:.3g}") for each in products[:, rows[:, None], columns].ravel()]
    return replace(found, expected=expected, variance=float(variance), n_draws=n_draws, echo=echo)


def _where(part: Part, kept: np.ndarray) -> Part:
    return Part(
        part.places[kept],
        part.departure[kept],
        part.weight[kept],
        part.noise_weight[kept],
        part.draws[:, kept],
        part.has_free_gradient,
    )


def _squares(rows: list[np.ndarray]) -> float:
    return float(sum(row @ row for row in rows))


def whitened(parts: Sequence[Part], maps: list[np.ndarray], positions: np.ndarray) -> list[np.ndarray]:
    """Return each of `maps` less the weighted mean of all and less any free gradient, in units of its part's error."""
    maps, n_pixels = [each.astype(float) for each in maps], positions.shape[1]
    weight = _summed(parts, n_pixels)
    # The gradients and the mean depend on one another, except that two parts settle at once on their difference.
    for rounds_left in range(3 * any(part.has_free_gradient for part in parts), -1, -1):
        mean = _summed(parts, n_pixels, maps) / np.where(weight, weight, 1)
        maps = [each - mean[part.places] for part, each in zip(parts, maps, strict=True)]
        if len(parts) == 2 and rounds_left:
            joint = parts[0].weight * parts[1].weight / weight[parts[0].places]
            difference = maps[0] - maps[1]
            difference -= tilt(difference, joint, positions[:, parts[0].places])
            maps = [difference * joint / parts[0].weight, -difference * joint / parts[1].weight]
            break
        for part, each in zip(parts, maps, strict=True):
            if part.has_free_gradient and rounds_left:
                each -= tilt(each, part.weight, positions[:, part.places])
    return [each * np.sqrt(part.weight) for part, each in zip(parts, maps, strict=True)]


def _shifted_products(
    parts: Sequence[Part], noises: list[list[np.ndarray]], positions: np.ndarray, extent: np.ndarray
) -> np.ndarray:
    """Cross-correlate each pair of draws, summed over the parts, as (pair, y shift, x shift)."""
    from scipy import fft

    width, height = (fft.next_fast_len(int(min(length + 1, _WIDEST_FOLD)), real=True) for length in extent)
    x, y = np.round(positions).astype(np.int64)
    cell, pairs = y % height * width + x % width, list(combinations(range(len(noises)), 2))
    products = np.zeros((len(pairs), height, width // 2 + 1), complex)
    for index, part in enumerate(parts):
        images = [np.bincount(cell[part.places], each[index], height * width) for each in noises]
        modes = fft.rfft2(np.reshape(images, (-1, height, width)))
        products += [modes[a] * modes[b].conj() for a, b in pairs]
    return np.asarray(fft.irfft2(products, (height, width)))
