"""Giving a cube's noise map the correlation between planes that the cube itself has."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator

import numpy as np

_COMMON_DRAWS = 1_000_003  # a prime, so that no row of a large map repeats its neighbour
_LEAST_PULL = 0.005


def correlated(
    planes: Callable[[], Iterable[np.ndarray]], by_lag: np.ndarray, common: float, binned: list[bool], seed: list[int]
) -> Iterator[np.ndarray]:
    """Yield the planes of a noise map again, with their variances kept and a given correlation between them.

    The draws of binned planes are independent, and are mixed. Those of destriped planes come from the data and are
    correlated with each other already, so they stay, and the mixed draws are conditioned on them.

    Parameters
    ----------
    planes
        Gives the noise map's planes, as arrays of `finishing.PIXEL`. It may be called twice.
    by_lag, common
        The correlation of planes that lie 1, 2, ... apart is `by_lag` plus `common`.
    binned
        Whether each plane was only binned.
    seed
        Seeds the random numbers.
    """
    from scipy.linalg import toeplitz

    if not any(binned):
        yield from planes()
        return
    lags = np.append(1 - common, by_lag)[: len(binned)]
    # Planes much finer than the channels make the matrix singular, which a little independent noise mends.
    lags[0] += 1e-3 + max(lags[0] - 2 * np.fft.rfft(lags, 32 * lags.size).real.min(), 0)
    misses = {}
    for plane, (pixels, draw) in enumerate(() if all(binned) else _mixed(planes(), lags, common, binned, seed)):
        if not binned[plane] and pixels.size:
            misses[plane] = pixels["pixel"].copy(), _in_sigmas(pixels) - draw
    covariance, kept = toeplitz(np.pad(lags, (0, len(binned) - lags.size))) + common, list(misses)
    pulls = np.linalg.solve(covariance[np.ix_(kept, kept)], covariance[kept])
    for plane, (pixels, draw) in enumerate(_mixed(planes(), lags, common, binned, seed)):
        if binned[plane]:
            for pull, (numbers, miss) in zip(pulls[:, plane], misses.values(), strict=True):
                if abs(pull) > _LEAST_PULL:
                    here, there = _shared(pixels, numbers)
                    draw[here] += pull * miss[there]
            pixels = pixels.copy()
            pixels["map"] = draw / np.sqrt(pixels["weight"])
        yield pixels


def _in_sigmas(pixels: np.ndarray) -> np.ndarray:
    return pixels["map"] * np.sqrt(pixels["weight"])


def _shared(pixels: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, ...]:
    return np.intersect1d(pixels["pixel"], numbers, assume_unique=True, return_indices=True)[1:]


def _mixed(
    planes: Iterable[np.ndarray], lags: np.ndarray, common: float, binned: list[bool], seed: list[int]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each plane with a draw of unit variance, correlated with the other planes' draws."""
    from scipy.linalg import cholesky_banded

    rng = np.random.default_rng(seed)
    shared_draw = np.sqrt(common) * rng.standard_normal(_COMMON_DRAWS, np.float32)
    factor = cholesky_banded(np.repeat(lags[::-1, None], len(binned), axis=1))
    earlier = deque[tuple[np.ndarray, np.ndarray]](maxlen=lags.size)
    for plane, pixels in enumerate(planes):
        # Moving a destriped plane's draw across the map makes it independent, and keeps any smoothing.
        step = 0 if binned[plane] else rng.integers(pixels.size + 1)
        earlier.appendleft((pixels["pixel"], np.roll(_in_sigmas(pixels), step)))
        total, variance = np.zeros((2, pixels.size))
        for share, (numbers, draw) in zip(factor[::-1, plane], earlier, strict=False):
            here, there = _shared(pixels, numbers)
            total[here] += share * draw[there]
            variance[here] += share**2
        total *= np.sqrt((1 - common) / variance)
        yield pixels, (total + shared_draw[pixels["pixel"] % _COMMON_DRAWS]).astype(np.float32)
