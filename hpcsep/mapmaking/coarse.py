"""A preconditioner for plain offsets: the same destriping problem on a map of a few hundred cells, solved directly.

What slows the solver is the map's large scales, which short offsets pass on only from neighbour to neighbour. A coarse
map holds just those. Pixel numbers say nothing of the sky, so the cells are grown along the scans themselves.
"""

import numpy as np

from hpcsep.mapmaking.destriper import Destriper
from hpcsep.mapmaking.visits import Visits, inverse
from hpcsep.numerics.jit import kernel
from hpcsep.parallel.team import Team

_LEAST_VISITS, _MOST_VISITS_PER_OFFSET = 300_000, 100
_MOST_CELLS, _LEAST_CELL_PIXELS = 384, 16
_VISITS_PER_PIXEL = 24  # enough to tell which pixels are neighbours
_SWEEPS = 3
_RIDGE = 1e-6  # the map's level is not determined
_UNREACHED = 1 << 60


class TwoLevelDestriper(Destriper):
    """A destriper with the coarse map as its preconditioner.

    It suits offsets without a prior or templates, and a map that every rank holds whole.
    """

    def __init__(self, visits: Visits, team: Team) -> None:
        super().__init__(visits, team, team.reduce)
        self._coarse = coarse = _coarse_visits(visits, *_grow_cells(visits, self.pixel_weight > 0, team))
        normal = np.zeros((coarse.n_pixels, coarse.n_pixels))
        _subtract_offsets(coarse.starts, coarse.pixel, coarse.weight, self._per_diagonal, normal)
        weight = team.reduce(coarse.bin_offsets(np.ones(coarse.n_offsets)))
        team.reduce(normal)
        scale = np.sqrt(inverse(weight))
        normal = (normal + normal.T) * scale * scale[:, None] + (1 + _RIDGE) * np.eye(coarse.n_pixels)
        self._coarse_inverse = np.linalg.inv(normal) * scale * scale[:, None]

    @staticmethod
    def suits(visits: Visits, team: Team) -> bool:
        """Tell whether there are enough visits to repay the coarse map, in offsets short enough to need it.

        All ranks must call this together.
        """
        n_visits, n_offsets = team.reduce(np.array([visits.pixel.size, visits.n_offsets], float))
        return bool(_LEAST_VISITS <= n_visits <= _MOST_VISITS_PER_OFFSET * n_offsets)

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        cells = self._coarse_inverse @ self._team.reduce(self._coarse.bin_offsets(residual * self._per_diagonal))
        return (residual + self._coarse.scan(cells)) * self._per_diagonal


def _grow_cells(visits: Visits, observed: np.ndarray, team: Team) -> tuple[np.ndarray, int]:
    """Return each pixel's cell, or −1, and the number of cells.

    The cells start from random pixels, and a pixel joins the one from which the fewest steps of a scan lead to it.
    """
    pixels = np.flatnonzero(observed)
    n_cells = int(np.clip(pixels.size // _LEAST_CELL_PIXELS, 1, _MOST_CELLS))
    code = np.full(observed.size, _UNREACHED)  # steps × cells + cell, so that the lowest is the nearest
    code[np.random.default_rng(0).choice(pixels, n_cells, replace=False)] = np.arange(n_cells)
    stride = max(int(team.total(visits.pixel.size)) // (_VISITS_PER_PIXEL * pixels.size), 1)
    for sweep in range(_SWEEPS):
        _spread(visits.starts, visits.pixel, sweep % stride, stride, n_cells, code)
        team.reduce(code, "min")
    return np.where(code < _UNREACHED, code % n_cells, -1).astype(np.int32), n_cells


def _coarse_visits(visits: Visits, cell: np.ndarray, n_cells: int) -> Visits:
    starts = np.zeros_like(visits.starts)
    cells, weight = np.empty(visits.pixel.size, np.uint32), np.empty(visits.pixel.size)  # most is never touched
    count = _merge(visits.starts, visits.pixel, visits.weight, cell, starts, cells, weight)
    return Visits(starts, cells[:count], weight[:count], n_cells)


@kernel
def _spread(starts: np.ndarray, pixel: np.ndarray, first: int, stride: int, step: int, code: np.ndarray) -> None:
    for offset in range(first, starts.size - 1, stride):
        low, high = np.int64(starts[offset]), np.int64(starts[offset + 1])
        for visit in range(low + 1, high):
            code[pixel[visit]] = min(code[pixel[visit]], code[pixel[visit - 1]] + step)
        for visit in range(high - 2, low - 1, -1):
            code[pixel[visit]] = min(code[pixel[visit]], code[pixel[visit + 1]] + step)


@kernel
def _merge(
    starts: np.ndarray,
    pixel: np.ndarray,
    weight: np.ndarray,
    cell: np.ndarray,
    new_starts: np.ndarray,
    new_cell: np.ndarray,
    new_weight: np.ndarray,
) -> int:
    """Join each offset's consecutive visits to one cell, and return how many visits that leaves."""
    count = 0
    for offset in range(starts.size - 1):
        last, total = -1, 0.0
        for visit in range(starts[offset], starts[offset + 1]):
            here = cell[pixel[visit]]
            if here >= 0:
                count += here != last
                total, last = total * np.float64(here == last) + weight[visit], here
                new_cell[np.uint64(count - 1)], new_weight[np.uint64(count - 1)] = here, total
        new_starts[offset + 1] = count
    return count


@kernel
def _subtract_offsets(
    starts: np.ndarray, cell: np.ndarray, weight: np.ndarray, per_weight: np.ndarray, half: np.ndarray
) -> None:
    """Take what the offsets can absorb from the cells' normal matrix, which is `half` plus its transpose."""
    for offset in range(starts.size - 1):
        for one in range(starts[offset], starts[offset + 1]):
            share = weight[one] * per_weight[offset]
            half[cell[one], cell[one]] -= share * weight[one] / 2
            for other in range(starts[offset], one):
                half[cell[one], cell[other]] -= share * weight[other]
