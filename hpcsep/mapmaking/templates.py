"""Each stream's airmass and ground templates, which are solved with the map."""

import numpy as np

from hpcsep.mapmaking.visits import Visits, inverse, sum_ranges
from hpcsep.numerics.jit import kernel

AZIMUTH_BINS = 256
MIN_ELEVATION_RANGE_DEG = 0.05
_MIN_AZIMUTH_RANGE_DEG = 0.05
_LOWEST_ELEVATION_DEG = 3.0


def airmass_template(el_deg: np.ndarray, good: np.ndarray) -> np.ndarray:
    """1 / sin(elevation) less its mean, or zeros at constant elevation."""
    if not good.any() or np.ptp(el_deg[good]) < MIN_ELEVATION_RANGE_DEG:
        return np.zeros(el_deg.size, np.float32)
    airmass = 1 / np.sin(np.radians(np.clip(el_deg.astype(float), _LOWEST_ELEVATION_DEG, 90)))
    return np.where(good, airmass - airmass[good].mean(), 0).astype(np.float32)


def azimuth_bins(az_deg: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Where each sample lies in the stream's own sweep of azimuth, which may cross north. Zeros if it has none."""
    bins = np.zeros(az_deg.size, np.uint8)
    steps = np.diff(az_deg[good].astype(float), prepend=az_deg[good][:1])
    swept = np.cumsum(steps - 360 * np.round(steps / 360))
    if swept.size and np.ptp(swept) >= _MIN_AZIMUTH_RANGE_DEG:
        bins[good] = np.round((swept - swept.min()) * ((AZIMUTH_BINS - 1) / np.ptp(swept)))
    return bins


def ground_basis(order: int) -> np.ndarray:
    """Legendre polynomials 1 to `order` of unit rms: (order, azimuth bin)."""
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, AZIMUTH_BINS), order)
    return (polynomials * np.sqrt(2 * np.arange(order + 1) + 1)).T[1:]


class Templates:
    """Amplitudes are (stream, 1 + order): the airmass's, then those of the ground polynomials.

    Every template has zero weighted mean in its stream, which keeps it apart from the offsets.
    """

    def __init__(
        self,
        visits: Visits,
        stream_starts: np.ndarray,
        airmass: np.ndarray,
        azimuth: np.ndarray,
        ground_variance: np.ndarray,
    ) -> None:
        """`stream_starts` counts offsets. `ground_variance` is the prior (stream, order); order may be 0."""
        self._visits, self.stream_starts = visits, stream_starts
        self._azimuth = azimuth
        self.shape = (len(ground_variance), 1 + ground_variance.shape[1])
        self._basis = ground_basis(ground_variance.shape[1])

        first_visits = visits.starts[stream_starts]
        per_weight = inverse(sum_ranges(visits.weight, first_visits))
        mean_airmass = sum_ranges(visits.weight * airmass, first_visits) * per_weight
        self._airmass = (airmass - np.repeat(mean_airmass, np.diff(first_visits.view(np.int64)))).astype(np.float32)
        self._airmass_weight = sum_ranges(visits.weight * self._airmass**2, first_visits)
        self._airmass_weight[self._airmass_weight * per_weight < 1e-14] = 0

        by_bin = self._project(np.ones(azimuth.size), np.zeros(visits.n_pixels))[2]
        self._ground_mean = by_bin @ self._basis.T * per_weight[:, None]
        gram = np.tensordot(by_bin, self._basis[:, None] * self._basis, (1, 2))
        gram -= by_bin.sum(axis=1)[:, None, None] * self._ground_mean[:, None] * self._ground_mean[:, :, None]
        # The floor keeps a stream that sees few azimuths from being singular.
        precision = np.maximum(1 / ground_variance, 1e-9 * by_bin.sum(axis=1, keepdims=True))
        self.precision = np.hstack([np.zeros((len(precision), 1)), precision])
        self._ground_inverse = np.linalg.inv(gram + precision[:, None] * np.eye(len(self._basis)))

    def ground(self, amplitudes: np.ndarray) -> np.ndarray:
        """The pick-up: (stream, azimuth bin)."""
        return amplitudes[:, 1:] @ self._basis - np.sum(amplitudes[:, 1:] * self._ground_mean, axis=1, keepdims=True)

    def expand(self, offsets: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """F a: offset, airmass and ground at each visit."""
        values, layout = np.empty(self._airmass.size), (self.stream_starts, self._visits.starts)
        _expand(
            *layout, self._airmass, self._azimuth, offsets, amplitudes[:, 0].copy(), self.ground(amplitudes), values
        )
        return values

    def project(self, values: np.ndarray, sky: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fᵀ N⁻¹ (values − P sky), for the offsets and for the templates."""
        by_offset, by_airmass, by_bin = self._project(values, sky)
        by_order = by_bin @ self._basis.T - by_bin.sum(axis=1, keepdims=True) * self._ground_mean
        return by_offset, np.hstack([(by_airmass * (self._airmass_weight > 0))[:, None], by_order])

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        ground = (self._ground_inverse @ residual[:, 1:, None])[..., 0]
        return np.hstack([(residual[:, 0] * inverse(self._airmass_weight))[:, None], ground])

    def _project(self, values: np.ndarray, sky: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        visits, n_streams = self._visits, self.shape[0]
        sums = np.empty(visits.n_offsets), np.empty(n_streams), np.zeros((n_streams, AZIMUTH_BINS))
        layout = self.stream_starts, visits.starts
        _project(*layout, self._airmass, self._azimuth, visits.pixel, visits.weight, values, sky, *sums)
        return sums


@kernel
def _expand(
    stream_starts: np.ndarray,
    starts: np.ndarray,
    airmass: np.ndarray,
    azimuth: np.ndarray,
    offsets: np.ndarray,
    per_airmass: np.ndarray,
    ground: np.ndarray,
    values: np.ndarray,
) -> None:
    for stream in range(per_airmass.size):
        slope, pick_up = per_airmass[stream], ground[stream]
        for offset in range(stream_starts[stream], stream_starts[stream + 1]):
            for visit in range(starts[offset], starts[offset + 1]):
                values[visit] = offsets[offset] + slope * airmass[visit] + pick_up[azimuth[visit]]


@kernel
def _project(
    stream_starts: np.ndarray,
    starts: np.ndarray,
    airmass: np.ndarray,
    azimuth: np.ndarray,
    pixel: np.ndarray,
    weight: np.ndarray,
    values: np.ndarray,
    sky: np.ndarray,
    by_offset: np.ndarray,
    by_airmass: np.ndarray,
    by_bin: np.ndarray,
) -> None:
    for stream in range(by_airmass.size):
        along_airmass, bins = 0.0, by_bin[stream]
        for offset in range(stream_starts[stream], stream_starts[stream + 1]):
            total = 0.0
            for visit in range(starts[offset], starts[offset + 1]):
                weighted = weight[visit] * (values[visit] - sky[pixel[visit]])
                total += weighted
                along_airmass += weighted * airmass[visit]
                bins[azimuth[visit]] += weighted
            by_offset[offset] = total
        by_airmass[stream] = along_airmass
