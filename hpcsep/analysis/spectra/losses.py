"""A measured transfer function, made fit to correct a cube: no noisy bin of it is used as it is."""

from dataclasses import dataclass, replace

import numpy as np

_POOL_ABOVE, _DROP_ABOVE = 0.1, 0.3  # fractional errors
_AGREEMENT_SIGMAS = 2.5


@dataclass(frozen=True)
class Losses:
    """The share of the sky that the filters keep, on a grid of bins across and along the line of sight."""

    edges_per_arcmin: np.ndarray  # in cycles
    edges_per_ghz: np.ndarray
    kept: np.ndarray  # (across, along); NaN where it was not measured
    error: np.ndarray

    @classmethod
    def from_rows(cls, per_arcmin: np.ndarray, per_ghz: np.ndarray, kept: np.ndarray, error: np.ndarray) -> "Losses":
        """Make the grid from a table with a row for each bin. `per_arcmin` and `per_ghz` (row, 2) are its edges."""
        across, along = np.unique(per_arcmin), np.unique(per_ghz)
        grids = np.full((2, across.size - 1, along.size - 1), np.nan)
        grids[:, np.searchsorted(across, per_arcmin[:, 0]), np.searchsorted(along, per_ghz[:, 0])] = kept, error
        return cls(across, along, *grids)

    def pooled(self) -> "Losses":
        """Each noisy bin is averaged with its two neighbours along the line of sight, or four if that is not enough.

        Only neighbours that agree with it count: the lowest k∥ lose the continuum, and are unlike the rest.
        """
        values, variances = np.nan_to_num(self.kept), np.nan_to_num(self.error) ** 2
        kept, error, column = self.kept.copy(), self.error.copy(), np.arange(self.kept.shape[1])
        allowed = _AGREEMENT_SIGMAS * np.hypot(self.error[:, :, None], self.error[:, None])
        alike = (np.abs(self.kept[:, :, None] - self.kept[:, None]) <= allowed) & np.equal.outer(column > 0, column > 0)
        for reach in (1, 2):
            near, noisy = alike & (np.abs(column[:, None] - column) <= reach), error > _POOL_ABOVE * kept
            count = np.maximum(near.sum(axis=2), 1)
            kept[noisy] = (np.sum(near * values[:, None], axis=2) / count)[noisy]
            error[noisy] = (np.sqrt(np.sum(near * variances[:, None], axis=2)) / count)[noisy]
        return Losses(self.edges_per_arcmin, self.edges_per_ghz, kept, error)

    def after(self, earlier: "Losses") -> "Losses":
        """Return the losses of these filters and the `earlier` ones together, on this grid."""
        middles = [(edges[1:] + edges[:-1]) / 2 for edges in (self.edges_per_arcmin, self.edges_per_ghz)]
        earlier = earlier.pooled()
        kept, error = (values.ravel()[earlier.bins_of(*middles)] for values in (earlier.kept, earlier.error))
        return replace(self, kept=self.kept * kept, error=np.hypot(self.error * kept, error * self.kept))

    def bins_of(self, cycles_per_arcmin: np.ndarray, cycles_per_ghz: np.ndarray) -> np.ndarray:
        """(across, along): the flat index of the bin that holds each pair of wavenumbers, or of the nearest one."""
        rows = np.digitize(cycles_per_arcmin, self.edges_per_arcmin[1:-1])
        return rows[:, None] * self.kept.shape[1] + np.digitize(cycles_per_ghz, self.edges_per_ghz[1:-1])

    def trusted(self, cycles_per_arcmin: np.ndarray, cycles_per_ghz: np.ndarray) -> np.ndarray:
        """(across, along): whether the table covers each pair of wavenumbers, with an error that is small enough."""
        across, along = self.edges_per_arcmin, self.edges_per_ghz
        inside = (across[0] <= cycles_per_arcmin) & (cycles_per_arcmin < across[-1])
        precise = (self.error <= _DROP_ABOVE * self.kept).ravel()[self.bins_of(cycles_per_arcmin, cycles_per_ghz)]
        return precise & inside[:, None] & (cycles_per_ghz < along[-1])
