"""The sky inside a pixel, from the pixel's four neighbours.

A map holds one value per pixel, but the samples see a slope across it, and offsets would take that up as stripes. So
the sky is modelled as a parabola in x and in y that keeps each pixel's mean, and is subtracted before they are solved.
"""

import numpy as np

from hpcsep.mapmaking.layout import Layout
from hpcsep.mapmaking.streams import SUBPIXEL_STEPS, Streams
from hpcsep.mapmaking.visits import inverse
from hpcsep.numerics.jit import kernel

_LEAST_NEIGHBOUR_WEIGHT = np.exp(-2)  # of the pixel's own: a shallower neighbour would bring more noise than shape
_CHANCE_CHI2 = 12.0  # of a pixel's steps to its four neighbours
_UNMODELLED_SHARE = 0.15  # of the slope and curvature, left by the parabolas at two pixels to a beam


def shapes(sky: np.ndarray, weight: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """(pixel, 5): the mean, then the coefficients of x, x² − 1/12, y and y² − 1/12."""
    usable = (neighbours >= 0) & (weight[neighbours] > _LEAST_NEIGHBOUR_WEIGHT * weight[:, None])
    rise = np.where(usable, sky[neighbours] - sky[:, None], 0.0)
    both = usable[:, ::2] & usable[:, 1::2]
    coefficients = np.empty((sky.size, 5), np.float32)
    coefficients[:, 0] = sky
    coefficients[:, 1::2] = (rise[:, 1::2] - rise[:, ::2]) * np.where(both, 0.5, 1)
    coefficients[:, 2::2] = (rise[:, 1::2] + rise[:, ::2]) * np.where(both, 0.5, 0)
    return coefficients


def significant(coefficients: np.ndarray, weight: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """The shapes, fading to flat where noise could have made them."""
    rise = np.where(neighbours >= 0, coefficients[neighbours, 0] - coefficients[:, :1], 0.0)
    theirs = np.where(neighbours >= 0, weight[neighbours], 0.0)
    chi2 = np.sum(rise**2 * theirs * inverse(theirs + weight[:, None]), axis=1) * weight
    faded = coefficients.copy()
    faded[:, 1:] *= (1 - _CHANCE_CHI2 / np.maximum(chi2, _CHANCE_CHI2))[:, None] ** 2
    return faded


def unmodelled_variance(coefficients: np.ndarray) -> np.ndarray:
    """How far a visit to each pixel may be from the model."""
    return _UNMODELLED_SHARE**2 * np.sum(coefficients[:, 1:].astype(float) ** 2, axis=1)


def subtract_sky(
    values: np.ndarray, coefficients: np.ndarray, streams: Streams, layout: Layout, residual: np.ndarray
) -> np.ndarray:
    """Fill `residual` at the samples that `layout` uses, and return its mean in each visit."""
    _subtract(values, coefficients, streams.x, streams.y, layout.first, layout.count, layout.pixel, residual)
    return layout.means(residual)


@kernel
def _subtract(
    values: np.ndarray,
    coefficients: np.ndarray,
    x_steps: np.ndarray,
    y_steps: np.ndarray,
    first: np.ndarray,
    count: np.ndarray,
    pixel: np.ndarray,
    residual: np.ndarray,
) -> None:
    for visit in range(first.size):
        shape = coefficients[pixel[visit]]
        middle = shape[0] - (shape[2] + shape[4]) / 12
        for sample in range(np.uint64(first[visit]), np.uint64(first[visit] + count[visit])):
            x, y = x_steps[sample] / SUBPIXEL_STEPS, y_steps[sample] / SUBPIXEL_STEPS
            residual[sample] = values[sample] - middle - x * (shape[1] + x * shape[2]) - y * (shape[3] + y * shape[4])
