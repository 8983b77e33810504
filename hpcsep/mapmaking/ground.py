"""Pick-up that is fixed in azimuth. Its template costs some large-scale sky, so the data must ask for it."""

import numpy as np

from hpcsep.mapmaking.destriper import Destriper
from hpcsep.mapmaking.streams import AZIMUTH_BINS
from hpcsep.mapmaking.templates import AirmassTemplate, Template
from hpcsep.mapmaking.visits import Visits, inverse
from hpcsep.mapmaking.white import is_excess
from hpcsep.numerics.jit import kernel
from hpcsep.parallel.team import Team

_SIGMAS = 3.0
_FEEDS_PER_SCAN, _FEWEST_SCANS = 19, 4
_ALONE_CHI2 = 50.0


def ground_basis(order: int) -> np.ndarray:
    """Return the Legendre polynomials 1 to `order`, each of unit rms, as (order, azimuth bin)."""
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, AZIMUTH_BINS), order)
    return (polynomials * np.sqrt(2 * np.arange(order + 1) + 1)).T[1:]


class GroundTemplate(Template):
    """A polynomial in each stream's sweep of azimuth, with zero weighted mean. Amplitudes run over (stream, order)."""

    def __init__(
        self, stream_visits: np.ndarray, by_visit: np.ndarray, by_sample: np.ndarray, variance: np.ndarray
    ) -> None:
        """`by_visit` and `by_sample` hold bins of azimuth, and `variance` (stream, order) is the prior."""
        self._starts = stream_visits.astype(np.uint64)
        self._by_visit, self._by_sample = np.round(by_visit).astype(np.uint8), by_sample
        self._variance, self._basis = variance, ground_basis(variance.shape[1])
        self.amplitudes = np.zeros(variance.size)

    def weigh(self, visits: Visits) -> None:
        """Take the visits' weights, and invert each stream's normal matrix for the preconditioner."""
        by_bin = sum_by_bin(self._starts, self._by_visit, visits.weight)
        weight = by_bin.sum(axis=1, keepdims=True)
        self._mean = by_bin @ self._basis.T * inverse(weight)
        gram = np.tensordot(by_bin, self._basis[:, None] * self._basis, (1, 2))
        gram -= weight[:, None] * self._mean[:, None] * self._mean[:, :, None]
        # The floor keeps a stream that sees few azimuths from being singular.
        self._precision = np.maximum(1 / self._variance, 1e-9 * weight)
        self._inverse = np.linalg.inv(gram + self._precision[:, None] * np.eye(len(self._basis)))

    def expand(self, amplitudes: np.ndarray, values: np.ndarray) -> None:
        """Add to `values` (visit,) each stream's polynomial at the azimuth of the visit."""
        add_by_bin(self._starts, self._by_visit, self._pick_up(amplitudes, slice(None)), values)

    def project(self, weighted: np.ndarray) -> np.ndarray:
        """Sum the `weighted` visits of each stream against each polynomial."""
        by_bin = sum_by_bin(self._starts, self._by_visit, weighted)
        return (by_bin @ self._basis.T - by_bin.sum(axis=1, keepdims=True) * self._mean).ravel()

    def prior(self, amplitudes: np.ndarray) -> np.ndarray:
        """Divide each amplitude by its prior variance."""
        return self._precision.ravel() * amplitudes

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        """Solve each stream's normal equations as if there were no offsets and no sky."""
        return (self._inverse @ residual.reshape(*self._variance.shape, 1)).ravel()

    def at_samples(self, stream: int, samples: slice) -> np.ndarray:
        """Return the fitted pick-up at some of a stream's samples."""
        return self._pick_up(self.amplitudes, stream)[self._by_sample[samples]]

    def is_needed(
        self, destriper: Destriper, cleaned: np.ndarray, excess: np.ndarray, stream_starts: np.ndarray, team: Team
    ) -> bool:
        """Tell whether the visits that `destriper` has `cleaned` still follow azimuth, in one stream or in all.

        This is a score test. Offsets hide much of any pick-up, so what is left is judged against what they would leave.
        `excess` is how far each stream's noise may exceed what the destriper assumes, and `stream_starts` holds each
        stream's first offset. All ranks must call this together.
        """
        visits, shape = destriper.visits, self._variance.shape
        self.weigh(visits)
        overlap = self.project(visits.weight * (cleaned - destriper.mean_map(cleaned)[visits.pixel])).reshape(shape)
        information = np.empty(shape)
        for order in range(shape[1]):
            amplitudes, values = np.zeros(shape), np.zeros(cleaned.size)
            amplitudes[:, order] = 1
            self.expand(amplitudes, values)
            information[:, order] = destriper.leftover(values, stream_starts)
        informed = information > 1e-6 * self._precision
        chi2 = overlap**2 * inverse(information * excess[:, None]) * informed
        # The orders are not independent in one stream, so its largest stands for it, with room for a season's streams.
        alone = np.sum(chi2.max(axis=1) > _ALONE_CHI2)
        pooled = team.reduce(np.array([chi2.sum(axis=0), informed.sum(axis=0), np.full(shape[1], alone)]))
        # The feeds of a scan look through one atmosphere, and may all err alike.
        freedom = np.maximum(pooled[1] / _FEEDS_PER_SCAN, np.minimum(pooled[1], _FEWEST_SCANS))
        return bool(pooled[2].any() or is_excess(pooled[0] * inverse(pooled[1]) * freedom, freedom, _SIGMAS).any())

    def narrow_prior(self, team: Team) -> float:
        """Take the prior that the last fit suggests, and return the pick-up's rms over all ranks' streams."""
        squares, in_use = self.amplitudes.reshape(self._variance.shape) ** 2, np.diff(self._starts) > 0
        pooled = team.reduce(np.append(squares[in_use].sum(axis=0), in_use.sum()))
        by_order = pooled[:-1] / max(pooled[-1], 1)
        self._variance = np.maximum(by_order + squares, 1e-60)
        return float(np.sqrt(by_order.sum()))

    def _pick_up(self, amplitudes: np.ndarray, streams: int | slice) -> np.ndarray:
        by_order = amplitudes.reshape(self._variance.shape)[streams]
        return by_order @ self._basis - np.sum(by_order * self._mean[streams], axis=-1, keepdims=True)


def airmass_and_ground(
    visits: Visits, stream_starts: np.ndarray, airmass: np.ndarray, azimuth: np.ndarray, ground_variance: np.ndarray
) -> list[Template]:
    """Make an airmass and a ground template from each visit's `airmass` and bin of `azimuth`, without samples.

    `stream_starts` holds each stream's first offset, and `ground_variance` (stream, order) is the prior.
    """
    firsts = visits.starts[stream_starts]
    return [AirmassTemplate(firsts, airmass, airmass), GroundTemplate(firsts, azimuth, azimuth, ground_variance)]


def sum_by_bin(stream_visits: np.ndarray, azimuth: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Sum `values` (visit,) into (stream, bin of azimuth). `stream_visits` holds each stream's first visit."""
    sums = np.zeros((stream_visits.size - 1, AZIMUTH_BINS))
    _sum_by_bin(stream_visits, azimuth, values, sums)
    return sums


@kernel
def add_by_bin(starts: np.ndarray, azimuth: np.ndarray, pick_up: np.ndarray, values: np.ndarray) -> None:
    """Add `pick_up` (stream, bin of azimuth) to `values` (visit,). `starts` holds each stream's first visit."""
    for stream in range(len(pick_up)):
        by_bin = pick_up[stream]
        for visit in range(starts[stream], starts[stream + 1]):
            values[visit] += by_bin[azimuth[visit]]


@kernel
def _sum_by_bin(starts: np.ndarray, azimuth: np.ndarray, values: np.ndarray, sums: np.ndarray) -> None:
    for stream in range(len(sums)):
        by_bin = sums[stream]
        for visit in range(starts[stream], starts[stream + 1]):
            by_bin[azimuth[visit]] += values[visit]
