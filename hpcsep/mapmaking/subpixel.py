"""The sky inside a pixel, from the pixel's four neighbours.

A map holds one value per pixel, but the samples see a slope across it, and offsets would take that up as stripes. So
the sky is modelled as a parabola in x and in y that keeps each pixel's mean, and is subtracted before they are solved.
"""

import numpy as np

from hpcsep.mapmaking.layout import Layout
from hpcsep.mapmaking.streams import SUBPIXEL_STEPS, Streams
from hpcsep.mapmaking.visits import inverse
from hpcsep.numerics.jit import kernel
from hpcsep.parallel.pixels import PixelExchange
from hpcsep.parallel.team import Team

_LEAST_NEIGHBOUR_WEIGHT = np.exp(-2)  # of the pixel's own: a shallower neighbour would bring more noise than shape
_CHANCE_CHI2 = 12.0  # of a pixel's steps to its four neighbours
_UNMODELLED_SHARE = 0.15  # of the slope and curvature, left by the parabolas at two pixels to a beam
_SHAPE_PRIOR = 4.0  # the variance of a missed coefficient, over that of a visit
_N_TERMS = 6
# The share of a visit's unmodelled variance that simulated maps keep: all in so many crossings, and at least this.
_ROUGH_CROSSINGS, _LEAST_ROUGHNESS = 1.15, 0.001


def usable_neighbours(weight: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Tell whether each neighbour (pixel, 4) has enough weight to have a say in the pixel's shape."""
    return np.asarray((neighbours >= 0) & (weight[neighbours] > _LEAST_NEIGHBOUR_WEIGHT * weight[:, None]))


def shapes(sky: np.ndarray, weight: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Model the sky in each pixel, as (pixel, 5): the mean, and the coefficients of x, x² − 1/12, y and y² − 1/12.

    x and y run from -0.5 to 0.5 across the pixel.
    """
    usable = usable_neighbours(weight, neighbours)
    rise = np.where(usable, sky[neighbours] - sky[:, None], 0.0)
    both = usable[:, ::2] & usable[:, 1::2]
    coefficients = np.empty((sky.size, 5), np.float32)
    coefficients[:, 0] = sky
    coefficients[:, 1::2] = (rise[:, 1::2] - rise[:, ::2]) * np.where(both, 0.5, 1)
    coefficients[:, 2::2] = (rise[:, 1::2] + rise[:, ::2]) * np.where(both, 0.5, 0)
    return coefficients


def significant(coefficients: np.ndarray, weight: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Return the coefficients from `shapes`, faded to a flat pixel where noise could have made them."""
    rise = np.where(neighbours >= 0, coefficients[neighbours, 0] - coefficients[:, :1], 0.0)
    theirs = np.where(neighbours >= 0, weight[neighbours], 0.0)
    chi2 = np.sum(rise**2 * theirs * inverse(theirs + weight[:, None]), axis=1) * weight
    faded = coefficients.copy()
    faded[:, 1:] *= (1 - _CHANCE_CHI2 / np.maximum(chi2, _CHANCE_CHI2))[:, None] ** 2
    return faded


def unmodelled_variance(coefficients: np.ndarray) -> np.ndarray:
    """Return the variance by which a visit to each pixel may miss the model, from its slopes and curvatures."""
    return _UNMODELLED_SHARE**2 * np.sum(coefficients[:, 1:].astype(float) ** 2, axis=1)


def map_variance(unmodelled: np.ndarray, n_crossings: np.ndarray) -> np.ndarray:
    """What a visit's `unmodelled` variance leaves in the value of a pixel that was crossed so many times."""
    return np.asarray(unmodelled * (_LEAST_ROUGHNESS + np.minimum((_ROUGH_CROSSINGS / n_crossings) ** 3, 2)))


def samples_per_crossing(layout: Layout, team: Team) -> float:
    """How long a pixel takes to cross, on average over all ranks."""
    enters = np.ones(layout.pixel.size, bool)
    enters[1:] = layout.pixel[1:] != layout.pixel[:-1]
    enters[layout.chain_visits[:-1]] = True
    n_samples, n_crossings = team.reduce(np.array([layout.count.sum(), np.count_nonzero(enters)], float))
    return float(max(n_samples / max(n_crossings, 1), 1))


def subtract_sky(
    values: np.ndarray, coefficients: np.ndarray, streams: Streams, layout: Layout, residual: np.ndarray
) -> np.ndarray:
    """Subtract the modelled sky from `values` (sample,), and return the mean of what is left in each visit.

    What is left is also written to `residual`, at the samples that `layout` uses.
    """
    return _subtract(values, coefficients, streams.x, streams.y, layout.first, layout.count, layout.pixel, residual)


def refit_steep_pixels(
    residual: np.ndarray,
    stripes: np.ndarray,
    visit_weight: np.ndarray,
    unmodelled: np.ndarray,
    streams: Streams,
    layout: Layout,
    team: Team,
) -> np.ndarray:
    """Return a correction to each pixel's mean, from a quadratic fitted to its own samples of `residual`.

    Neighbours give a compact source's shape only roughly, and the few visits to a pixel do not average the rest away.
    The fit's prior is that roughness, `unmodelled` (pixel,), on which the ranks must agree. `stripes` (visit,) are the
    fitted offsets and templates. All ranks must call this together.
    """
    steep = np.flatnonzero(unmodelled)
    slot = np.full(unmodelled.size, -1, np.int32)
    slot[steep] = np.arange(steep.size)
    sums = np.zeros((steep.size, _N_TERMS * (_N_TERMS + 1)))
    visits = layout.first, layout.count, slot[layout.pixel], visit_weight, stripes
    _normal_equations(residual, streams.x, streams.y, *visits, sums)
    sums = PixelExchange(team, streams.pixels[steep]).total(sums.T.copy())
    equations = sums.T.reshape(-1, _N_TERMS, _N_TERMS + 1)
    for term in range(1, _N_TERMS):
        equations[:, term, term] += np.maximum(1 / (_SHAPE_PRIOR * unmodelled[steep]), 1e-9 * equations[:, 0, 0])
    correction = np.zeros(unmodelled.size)
    correction[steep] = np.linalg.solve(equations[..., :-1], equations[..., -1:])[:, 0, 0]
    return correction


@kernel
def _normal_equations(
    residual: np.ndarray,
    x_steps: np.ndarray,
    y_steps: np.ndarray,
    first: np.ndarray,
    count: np.ndarray,
    slot: np.ndarray,
    weight: np.ndarray,
    stripes: np.ndarray,
    sums: np.ndarray,
) -> None:
    for visit in range(first.size):
        if slot[visit] < 0:
            continue
        its_sums, each_weight = sums[slot[visit]], weight[visit] / count[visit]
        for sample in range(first[visit], first[visit] + count[visit]):
            x, y = x_steps[sample] / SUBPIXEL_STEPS, y_steps[sample] / SUBPIXEL_STEPS
            terms = (1.0, x, y, x * x - 1 / 12, y * y - 1 / 12, x * y, residual[sample] - stripes[visit])
            for row in range(_N_TERMS):
                for column in range(_N_TERMS + 1):
                    its_sums[row * (_N_TERMS + 1) + column] += each_weight * terms[row] * terms[column]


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
) -> np.ndarray:
    means = np.empty(first.size)
    for visit in range(first.size):
        shape, total = coefficients[pixel[visit]], 0.0
        middle = shape[0] - (shape[2] + shape[4]) / 12
        for sample in range(np.uint64(first[visit]), np.uint64(first[visit] + count[visit])):
            x, y = x_steps[sample] / SUBPIXEL_STEPS, y_steps[sample] / SUBPIXEL_STEPS
            residual[sample] = values[sample] - middle - x * (shape[1] + x * shape[2]) - y * (shape[3] + y * shape[4])
            total += residual[sample]
        means[visit] = total / count[visit]
    return means
