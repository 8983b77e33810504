"""The ground as one function of azimuth, for all feeds and scans that look the same way."""

import numpy as np

from hpcsep.mapmaking.ground import add_by_bin, sum_by_bin
from hpcsep.mapmaking.streams import AZIMUTH_BINS, Streams
from hpcsep.mapmaking.templates import Template
from hpcsep.mapmaking.visits import Visits, inverse
from hpcsep.parallel.team import Team

_ELEVATION_BAND_DEG = 5.0  # scans in different bands see different ground
_BAND_STRIDE = 2**32  # knots: more than any band has
_SPLINE = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6  # (knot, power)


class HorizonTemplate(Template):
    """A cubic spline in azimuth for each band of elevation. Rank 0 holds its amplitudes, those of the knots in use."""

    def __init__(
        self, streams: Streams, stream_visits: np.ndarray, by_visit: np.ndarray, order: int, variance: float, team: Team
    ) -> None:
        """`by_visit` holds bins of azimuth, `order` is the knots in a usual sweep, and `variance` their prior."""
        from scipy.sparse import csr_array

        self._starts, self._team, self._variance = stream_visits.astype(np.uint64), team, variance
        self._by_visit, self._by_sample = np.round(by_visit).astype(np.uint8), streams.azimuth
        west, east = streams.sweep_deg.T
        used = np.flatnonzero((east > west) & (np.diff(stream_visits) > 0))
        degrees, count = team.reduce(np.array([np.sum(east[used] - west[used]), used.size]))
        place = np.linspace(west[used], east[used], AZIMUTH_BINS, axis=1) * (order * count / degrees if count else 0)
        band = (streams.by_scan(streams.elevation_deg)[used] // _ELEVATION_BAND_DEG).astype(np.int64)
        knot = (np.floor(place).astype(np.int64) + band[:, None] * _BAND_STRIDE).reshape(-1, 1) + np.arange(4)
        knots = np.unique(np.concatenate(team.allgather(np.unique(knot))))
        rows = np.repeat(used[:, None] * AZIMUTH_BINS + np.arange(AZIMUTH_BINS), 4)
        values = np.vander((place % 1).ravel(), 4, increasing=True) @ _SPLINE.T
        shape = len(streams) * AZIMUTH_BINS, knots.size
        self._splines = csr_array((values.ravel(), (rows, np.searchsorted(knots, knot.ravel()))), shape)
        self._transposed = self._splines.T
        self.amplitudes, self._fitted = np.zeros(knots.size * team.is_root), np.zeros((len(streams), AZIMUTH_BINS))

    @property
    def n_knots(self) -> int:
        """The number of knots that the streams of all ranks reach."""
        return int(self._splines.shape[1])

    def weigh(self, visits: Visits) -> None:
        """Take the visits' weights, and factorise the knots' banded normal matrix for the preconditioner."""
        from scipy.linalg import cholesky_banded
        from scipy.sparse import diags_array

        self._bin_weight = sum_by_bin(self._starts, self._by_visit, visits.weight)
        self._bin_share = self._bin_weight * inverse(self._bin_weight.sum(axis=1, keepdims=True))
        gram = self._transposed @ diags_array(self._bin_weight.ravel()) @ self._splines
        bands = np.zeros((4, gram.shape[0]))
        for below in range(min(4, gram.shape[0])):
            bands[below, : gram.shape[0] - below] = gram.diagonal(below)
        self._team.reduce(bands)
        # The floor keeps knots that few samples reach from being singular.
        self._precision = max(1 / self._variance, 1e-9 * bands.max(initial=0))
        bands[0] += self._precision
        self._factor = cholesky_banded(bands, lower=True) if self.amplitudes.size else bands

    def keep(self, amplitudes: np.ndarray) -> None:
        """Store the fitted knots, and the pick-up that they give each of this rank's streams."""
        self.amplitudes, self._fitted = amplitudes, self._pick_up(amplitudes)

    def expand(self, amplitudes: np.ndarray, values: np.ndarray) -> None:
        """Add to `values` (visit,) the spline at the azimuth of each visit."""
        add_by_bin(self._starts, self._by_visit, self._pick_up(amplitudes), values)

    def project(self, weighted: np.ndarray) -> np.ndarray:
        """Sum the `weighted` visits of all ranks into the knots. Only rank 0's result is not empty."""
        by_bin = sum_by_bin(self._starts, self._by_visit, weighted)
        by_bin -= by_bin.sum(axis=1, keepdims=True) * self._bin_share
        return self._team.reduce(self._transposed @ by_bin.ravel())[: self.amplitudes.size]

    def prior(self, amplitudes: np.ndarray) -> np.ndarray:
        """Divide the knots by their common prior variance."""
        return self._precision * amplitudes

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        """Solve the knots' normal equations as if there were no offsets and no sky."""
        from scipy.linalg import cho_solve_banded

        return cho_solve_banded((self._factor, True), residual, check_finite=False) if residual.size else residual

    def at_samples(self, stream: int, samples: slice) -> np.ndarray:
        """Return the fitted pick-up at some of a stream's samples."""
        return self._fitted[stream][self._by_sample[samples]]

    def narrow_prior(self, team: Team) -> float:
        """Take the prior that the last fit suggests, and return the pick-up's rms over all ranks' streams."""
        mine = np.sum(self._bin_share * self._fitted**2), self._bin_share.sum(), self.amplitudes @ self.amplitudes
        squares, n_streams, knot_squares = team.reduce(np.array(mine))
        self._variance = max(knot_squares / max(self.n_knots, 1), 1e-60)
        return float(np.sqrt(squares / max(n_streams, 1)))

    def _pick_up(self, amplitudes: np.ndarray) -> np.ndarray:
        """Return the spline as (stream, bin), less its weighted mean in each stream, which belongs to the offsets."""
        everyones = self._team.reduce(amplitudes.copy() if self._team.is_root else np.zeros(self.n_knots))
        by_bin = (self._splines @ everyones).reshape(-1, AZIMUTH_BINS)
        return by_bin - np.sum(by_bin * self._bin_share, axis=1, keepdims=True)
