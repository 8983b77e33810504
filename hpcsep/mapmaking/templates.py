"""What is solved with the map besides the offsets: the `Template` type, and the airmass terms.

To solve for something new, write a `Template` and add it to the list in `hpcsep.mapmaking.plane.first_templates`.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from hpcsep.mapmaking.visits import Visits, inverse, sum_ranges
from hpcsep.numerics.jit import kernel
from hpcsep.numerics.series import robust_sigma
from hpcsep.parallel.team import Team

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_ODD_FEED = 9.0  # the chi-square beyond which a feed's airmass amplitude goes its own way
_LEAST_DEPARTURE = 0.03  # of the variance with which one stream measures it
_INDEPENDENT_STRIPS = 10  # of a field: the sky's own ramps average down no further, however many rows cross it
_RAMP_DOUBT = 0.1  # the share of a lone strip's ramp that may be sky


class Template(ABC):
    """A signal that is solved for with the map: some columns of F in d = P m + F a + n, on one rank's visits.

    `amplitudes` is a flat float64 array with one value for each column. It holds the last fit, from which the next
    solve starts. All ranks call each method but `at_samples` together.
    """

    amplitudes: np.ndarray

    @abstractmethod
    def weigh(self, visits: Visits) -> None:
        """Take the visits' weights, which change from one round to the next."""

    def keep(self, amplitudes: np.ndarray) -> None:
        """Store the amplitudes that a round has fitted."""
        self.amplitudes = amplitudes

    @abstractmethod
    def expand(self, amplitudes: np.ndarray, values: np.ndarray) -> None:
        """Add F a, the signal that these amplitudes give, to `values` (visit,) in place."""

    @abstractmethod
    def project(self, weighted: np.ndarray) -> np.ndarray:
        """Return Fᵀ times `weighted` (visit,), which is weighted already. This is the transpose of `expand`."""

    def prior(self, amplitudes: np.ndarray) -> np.ndarray:
        """Return C⁻¹ a, the amplitudes times the inverse of their prior covariance. By default they are free."""
        return np.zeros(amplitudes.size)

    def subtract_expected(self, values: np.ndarray) -> np.ndarray:
        """Return `values` (visit,) less the signal of the prior's mean, if any. Amplitudes count from that mean."""
        return values

    def couple(self, per_diagonal: np.ndarray) -> "csr_array | None":
        """Return roughly Fᵀ N⁻¹ F between the offsets' modes and these amplitudes, or None to ignore that coupling.

        `precondition` must then allow for what the offsets take. `per_diagonal` is their own preconditioner.
        """
        return None

    @abstractmethod
    def precondition(self, residual: np.ndarray) -> np.ndarray:
        """Return roughly (Fᵀ N⁻¹ F + C⁻¹)⁻¹ times `residual`. A poor approximation only slows the solve."""

    @abstractmethod
    def at_samples(self, stream: int, samples: slice) -> np.ndarray:
        """Return the last fit at some of a stream's samples, so that its noise can be measured without it."""


class AirmassTemplate(Template):
    """The airmass with a free amplitude in each stream, less its weighted mean there, which belongs to the offsets."""

    def __init__(self, stream_visits: np.ndarray, by_visit: np.ndarray, by_sample: np.ndarray) -> None:
        """`stream_visits` holds each stream's first visit, and then their number. The others hold the airmass.

        A stream whose airmass `by_visit` is zero takes no part in the fit.
        """
        self._starts = stream_visits.astype(np.uint64)
        self._by_visit, self._by_sample = by_visit.astype(np.float32), by_sample
        self.amplitudes = np.zeros(stream_visits.size - 1)

    def weigh(self, visits: Visits) -> None:
        """Centre each stream's airmass under these weights, and work out the weight of its amplitude."""
        per_weight = inverse(sum_ranges(visits.weight, self._starts))
        mean = sum_ranges(visits.weight * self._by_visit, self._starts) * per_weight
        self._centred = (self._by_visit - np.repeat(mean, np.diff(self._starts).astype(int))).astype(np.float32)
        self.weight = sum_ranges(visits.weight * self._centred**2, self._starts)
        self.weight[self.weight * per_weight < 1e-14] = 0

    def expand(self, amplitudes: np.ndarray, values: np.ndarray) -> None:
        """Add to `values` (visit,) the centred airmass times the amplitude of each stream."""
        _add_multiples(self._starts, self._centred, amplitudes, values)

    def project(self, weighted: np.ndarray) -> np.ndarray:
        """Sum the `weighted` visits of each stream against its centred airmass."""
        sums = np.empty(self.amplitudes.size)
        _sum_products(self._starts, self._centred, weighted, sums)
        return sums * (self.weight > 0)

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        """Divide by the weight of each stream's amplitude."""
        return residual * inverse(self.weight)

    def at_samples(self, stream: int, samples: slice) -> np.ndarray:
        """Return the airmass at some of a stream's samples, times its fitted amplitude."""
        return self.amplitudes[stream] * self._by_sample[samples].astype(float)


class ScanAirmassTemplate(AirmassTemplate):
    """The feeds of a scan see one zenith brightness, as far as their gains agree.

    The scan's mean amplitude is free, and the streams' departures from it have a prior that is fitted to them.
    """

    def __init__(
        self, scan_starts: np.ndarray, stream_visits: np.ndarray, by_visit: np.ndarray, by_sample: np.ndarray
    ) -> None:
        """`scan_starts` holds each scan's first stream, and then their number."""
        super().__init__(stream_visits, by_visit, by_sample)
        self._scan = np.repeat(np.arange(scan_starts.size - 1), np.diff(scan_starts))
        self._precision = np.zeros(self.amplitudes.size)

    def fit_prior(self, information: np.ndarray) -> None:
        """Fit the variance of the streams' departures from their scan's mean, using the last amplitudes.

        `information` (stream,) is the inverse variance with which a stream alone fixes its amplitude.
        """
        error = inverse(information) * (self.weight > 0)
        if not self._precision.any():
            self._precision = inverse(error)
            return
        # The last prior has shrunk each departure, and this undoes it.
        squares = (self._departures(self.amplitudes) * (1 + self._precision * error)) ** 2 * (error > 0)
        usual = self._by_scan(np.minimum(squares, _ODD_FEED * error) - error) * inverse(self._by_scan(error > 0))
        variance = np.maximum(np.maximum(usual, squares - _ODD_FEED * error), _LEAST_DEPARTURE * error)
        self._precision = inverse(variance) * (error > 0)

    def prior(self, amplitudes: np.ndarray) -> np.ndarray:
        """Divide each stream's departure from its scan's mean by its prior variance."""
        return self._precision * self._departures(amplitudes)

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        """Solve each scan's normal equations, with the prior, as if there were no offsets and no sky."""
        per_diagonal = inverse(self.weight + self._precision)
        tied = self._precision * per_diagonal
        mean = self._by_scan(tied * residual) * inverse(self._by_scan(tied * self.weight))
        return residual * per_diagonal + tied * mean

    def _departures(self, amplitudes: np.ndarray) -> np.ndarray:
        return amplitudes - self._by_scan(self._precision * amplitudes) * inverse(self._by_scan(self._precision))

    def _by_scan(self, per_stream: np.ndarray) -> np.ndarray:
        return np.bincount(self._scan, per_stream)[self._scan]


class SharedAirmassTemplate(Template):
    """One amplitude for the airmass of many streams, on all ranks. Rank 0 holds it.

    In a stream that crosses the field once, the airmass is a mere ramp. Free ramps along the rows and the columns of a
    raster can mimic any saddle in the sky, so such streams share one amplitude and leave the weather to their offsets.
    That one can still mimic a gradient, so its prior is centred on the ramps in the data, and is as wide as the sky
    and the weather make them scatter.
    """

    def __init__(
        self, each: AirmassTemplate, sharing: np.ndarray, visits: Visits, data: np.ndarray, team: Team
    ) -> None:
        """`each` holds the airmass of all the streams, and `sharing` (stream,) says which of them count."""
        self._each, self._sharing, self._team = each, sharing, team
        each.weigh(visits)
        mine = np.array([each.precondition(each.project(visits.weight * data)), each.weight])
        slopes, weight = np.hstack(team.allgather(mine[:, sharing & (each.weight > 0)]))
        self._expected, self._precision = 0.0, 0.0
        if slopes.size:
            self._expected = float(np.quantile(slopes, 0.5, weights=weight, method="inverted_cdf"))
            variance = robust_sigma((slopes - self._expected) * np.sqrt(weight)) ** 2 / weight.mean()
            # So few strips show no scatter, yet with a free amplitude the map's gradient would be arbitrary.
            variance += (slopes.size < _INDEPENDENT_STRIPS) * (_RAMP_DOUBT * self._expected) ** 2
            self._precision = min(slopes.size, _INDEPENDENT_STRIPS) / variance if variance else 0.0
        self.keep(np.zeros(int(team.is_root)))

    def weigh(self, visits: Visits) -> None:
        """Take the visits' weights, and add up the amplitude's weight over all ranks."""
        self._each.weigh(visits)
        self._weight = self._team.total(self._each.weight @ self._sharing)

    def keep(self, amplitudes: np.ndarray) -> None:
        """Store the fitted amplitude, and give it, plus the prior's mean, to each stream that shares it."""
        self.amplitudes = amplitudes
        self._each.keep(self._by_stream(amplitudes) + self._expected * self._sharing)

    def expand(self, amplitudes: np.ndarray, values: np.ndarray) -> None:
        """Add to `values` (visit,) the airmass of the sharing streams times rank 0's amplitude."""
        self._each.expand(self._by_stream(amplitudes), values)

    def project(self, weighted: np.ndarray) -> np.ndarray:
        """Sum the `weighted` visits of all ranks against the airmass. Only rank 0's result is not empty."""
        return np.full(self.amplitudes.size, self._team.total(self._each.project(weighted) @ self._sharing))

    def prior(self, amplitudes: np.ndarray) -> np.ndarray:
        """Divide the amplitude by its prior variance."""
        return self._precision * amplitudes

    def subtract_expected(self, values: np.ndarray) -> np.ndarray:
        """Return `values` (visit,) less the airmass times the median amplitude that the streams showed."""
        values = values.copy()
        self._each.expand(-self._expected * self._sharing, values)
        return values

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        """Divide by the amplitude's weight, with that of its prior."""
        return residual * inverse(np.array(self._weight + self._precision))

    def at_samples(self, stream: int, samples: slice) -> np.ndarray:
        """Return the fitted airmass term at some of a stream's samples."""
        return self._each.at_samples(stream, samples)

    def _by_stream(self, amplitudes: np.ndarray) -> np.ndarray:
        return self._team.total(amplitudes.sum()) * self._sharing


@kernel
def _add_multiples(starts: np.ndarray, shape: np.ndarray, amplitudes: np.ndarray, values: np.ndarray) -> None:
    for stream in range(amplitudes.size):
        amplitude = amplitudes[stream]
        for visit in range(starts[stream], starts[stream + 1]):
            values[visit] += amplitude * shape[visit]


@kernel
def _sum_products(starts: np.ndarray, shape: np.ndarray, weighted: np.ndarray, sums: np.ndarray) -> None:
    for stream in range(sums.size):
        total = 0.0
        for visit in range(starts[stream], starts[stream + 1]):
            total += weighted[visit] * shape[visit]
        sums[stream] = total
