"""The sky's slope across each pixel, as part of the destriping equations.

If pixels were flat, a smooth stripe in the map would cost chi-square for its slope within them. The equations would
then seem to know the stripes far better than they do, and would flatten the real sky wherever scans do not cross. So Z
removes each pixel's mean, and also the slope that the neighbours' means imply.
"""

import numpy as np

from hpcsep.mapmaking.subpixel import usable_neighbours
from hpcsep.mapmaking.visits import Visits, inverse
from hpcsep.numerics.cg import Operator
from hpcsep.numerics.jit import kernel


class Slopes:
    """Rᵀ N⁻¹ R, which replaces N⁻¹ Z. R takes from the visits their binned map and that map's slopes.

    All ranks make one together, and call it together.
    """

    def __init__(self, visits: Visits, places: np.ndarray, neighbours: np.ndarray, sum_maps: Operator) -> None:
        """`places` (visit, 2) holds each visit's mean x and y from its pixel's centre, in pixels, as float32."""
        self._visits, self._places, self._neighbours, self._sum_maps = visits, places, neighbours, sum_maps
        x, y = places.T.astype(float)
        weight, *first = self._moments(np.ones(x.size)).T
        whole = sum_maps(np.array([weight, *first]))
        self._per_weight = inverse(whole[0])
        centroid = whole[1:] * self._per_weight
        self._centroid = centroid.T.copy()
        x, y = x - centroid[0, visits.pixel], y - centroid[1, visits.pixel]
        self._spread = np.column_stack([visits.bin(x * x), visits.bin(x * y), visits.bin(y * y)])
        usable = usable_neighbours(whole[0], neighbours)
        self._stencil = usable * [-1, 1, -1, 1] * inverse(np.repeat(usable[:, ::2] * 1.0 + usable[:, 1::2], 2, axis=1))

    def weigh_residual(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Rᵀ N⁻¹ R of `values` (visit,), and each offset's sum of that."""
        visits, moments = self._visits, self._moments(values)
        sky = self._sum_maps(moments[:, 0].copy()) * self._per_weight
        pull = np.zeros(sky.size)
        _fit_planes(sky, self._neighbours, self._stencil, self._centroid, self._spread, moments, pull)
        moments[:, 0] += self._sum_maps(pull) * self._per_weight
        # `values` may have gone to scratch space during the sums, and writing to it there is slow.
        weighted, sums = np.empty(values.size), np.empty(visits.n_offsets)
        _weigh_residual(visits.starts, visits.pixel, visits.weight, self._places, moments, values, weighted, sums)
        return weighted, sums

    def _moments(self, values: np.ndarray) -> np.ndarray:
        """(pixel, 3): this rank's weighted sums of the values, and of the values times x and y."""
        sums = np.zeros((self._visits.n_pixels, 3))
        _bin_moments(self._visits.pixel, self._visits.weight, self._places, values, sums)
        return sums


@kernel
def _bin_moments(
    pixel: np.ndarray, weight: np.ndarray, places: np.ndarray, values: np.ndarray, sums: np.ndarray
) -> None:
    for visit in range(pixel.size):
        here, weighted = pixel[visit], weight[visit] * values[visit]
        sums[here, 0] += weighted
        sums[here, 1] += weighted * places[visit, 0]
        sums[here, 2] += weighted * places[visit, 1]


@kernel
def _fit_planes(
    sky: np.ndarray,
    neighbours: np.ndarray,
    stencil: np.ndarray,
    centroid: np.ndarray,
    spread: np.ndarray,
    moments: np.ndarray,
    pull: np.ndarray,
) -> None:
    """Replace `moments` by each pixel's plane, and add to `pull` how the misfit of the slopes draws on the means."""
    for here in range(sky.size):
        along_x = along_y = 0.0
        for side in range(2):
            along_x += stencil[here, side] * (sky[neighbours[here, side]] - sky[here])
            along_y += stencil[here, side + 2] * (sky[neighbours[here, side + 2]] - sky[here])
        x, y = centroid[here, 0], centroid[here, 1]
        misfit_x = moments[here, 1] - x * moments[here, 0] - spread[here, 0] * along_x - spread[here, 1] * along_y
        misfit_y = moments[here, 2] - y * moments[here, 0] - spread[here, 1] * along_x - spread[here, 2] * along_y
        for side in range(4):
            share = stencil[here, side] * (misfit_x if side < 2 else misfit_y)
            pull[neighbours[here, side]] += share
            pull[here] -= share
        moments[here, 0], moments[here, 1], moments[here, 2] = sky[here] - x * along_x - y * along_y, along_x, along_y


@kernel
def _weigh_residual(
    starts: np.ndarray,
    pixel: np.ndarray,
    weight: np.ndarray,
    places: np.ndarray,
    planes: np.ndarray,
    values: np.ndarray,
    weighted: np.ndarray,
    sums: np.ndarray,
) -> None:
    for offset in range(sums.size):
        total = 0.0
        for visit in range(starts[offset], starts[offset + 1]):
            here = pixel[visit]
            sky = planes[here, 0] + planes[here, 1] * places[visit, 0] + planes[here, 2] * places[visit, 1]
            product = weight[visit] * (values[visit] - sky)
            weighted[visit] = product
            total += product
        sums[offset] = total
