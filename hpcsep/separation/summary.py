"""One feed's data condensed to three time series per sideband. Every fit works on these alone."""

from dataclasses import dataclass, replace

import numpy as np

from hpcsep.numerics.jit import kernel, read_only
from hpcsep.numerics.series import median, mirror_sources, robust_sigma
from hpcsep.separation.shapes import SpectralShapes

_NOISE_VALUES = 1 << 17  # differences that give the white noise to 0.3%
_NOISE_WINDOWS = 2


@dataclass(frozen=True)
class Summary:
    """Each sideband's y, blend and slope, with their white noise.

    The series have the shape (sideband, sample), and are finite at flagged samples too.
    """

    plain_gain: np.ndarray  # y: the gain without a prior
    blend_k: np.ndarray  # the continuum if there were no gain: dT + gain_as_sky[:, 0] × g
    blend_k_per_ghz: np.ndarray  # the slope, likewise
    good: np.ndarray
    noise_variance: np.ndarray  # (sideband, 3): white noise of the three series; inf where one says nothing
    blend_slope_covariance: np.ndarray  # (sideband,): of their white noises; y's is independent of both
    gain_as_sky: np.ndarray  # (sideband, 2)
    z: np.ndarray  # (sideband,)
    centre_ghz: np.ndarray  # (sideband,)
    sample_rate_hz: float

    @classmethod
    def build(
        cls,
        series: np.ndarray,
        good: np.ndarray,
        templates: list[SpectralShapes],
        sigma: np.ndarray,
        centre_ghz: np.ndarray,
        sample_rate_hz: float,
    ) -> "Summary":
        """Make a feed's summary from the projections of its data.

        Parameters
        ----------
        series
            The estimators of `templates` applied to the normalised data, as (sideband, 3, sample). Flagged samples are
            filled in place with mirror images of their neighbours.
        good
            True for the unflagged samples, as (sideband, sample).
        templates, sigma, centre_ghz
            For each sideband, its spectral shapes, its fractional white noise per channel and sample, and its mean
            frequency.
        sample_rate_hz
            The sample rate.

        Returns
        -------
        Summary
            Its series are views of `series`.
        """
        for rows, keep in zip(series, good, strict=True):
            targets, sources = mirror_sources(~keep)
            rows[:, targets] = rows[:, sources]
            if not keep.any():
                rows[:] = 0
        variance = np.array([np.sum(each.estimators**2, axis=1) for each in templates]) * sigma[:, None] ** 2
        variance[(variance <= 0) | ~good.any(axis=1, keepdims=True)] = np.inf
        gain_as_sky, z = np.array([each.gain_as_sky for each in templates]), np.array([each.z for each in templates])
        covariance = np.array([each.estimators[1] @ each.estimators[2] for each in templates]) * sigma**2
        y, blend_k, slope = series.swapaxes(0, 1)
        return cls(y, blend_k, slope, good, variance, covariance, gain_as_sky, z, centre_ghz, sample_rate_hz)

    @property
    def informative(self) -> np.ndarray:
        """Whether each sideband's y says anything about the gain."""
        return np.isfinite(self.noise_variance[:, 0])

    @property
    def kelvin_per_gain(self) -> np.ndarray:
        """The continuum in K that a gain of 1 passes for in each sideband. A lost one has 1, so that it may divide."""
        return np.where(self.gain_as_sky[:, 0] == 0, 1.0, self.gain_as_sky[:, 0])

    @property
    def blend(self) -> np.ndarray:
        """The series x (sideband, sample): gain plus continuum, as a fraction of the power."""
        return self.blend_k / self.kelvin_per_gain[:, None]

    @property
    def blend_variance(self) -> np.ndarray:
        """The white variance of x in each sideband."""
        return self.noise_variance[:, 1] / self.kelvin_per_gain**2

    def cut(self, samples: slice) -> "Summary":
        """Return the summary of these samples alone. Its series are views of this one's."""
        names = ("plain_gain", "blend_k", "blend_k_per_ghz", "good")
        return replace(self, **{name: getattr(self, name)[:, samples] for name in names})

    def with_measured_noise(self) -> "Summary":
        """Raise y's white noise where it clearly exceeds σ²/z, as it does when neighbouring channels are correlated."""
        variance = self.noise_variance.copy()
        # x − y holds no gain, and its second difference next to no sky.
        for sideband, series in enumerate(self.blend - self.plain_gain):
            curvature = np.diff(series[self.good[sideband]][:8192], 2)
            measured = robust_sigma(curvature) ** 2 / 6 - self.blend_variance[sideband]
            if measured > variance[sideband, 0] * (1 + 12 / np.sqrt(curvature.size + 1)):
                variance[sideband, 0] = measured
        return replace(self, noise_variance=variance)


@kernel
def _residual_steps(
    power: np.ndarray, channels: np.ndarray, scale: np.ndarray, basis: np.ndarray, starts: np.ndarray, length: int
) -> np.ndarray:
    """Sum the squared steps between samples over the channels, less their parts along `basis`, as (window, step)."""
    size = starts.size * length
    # These are separate arrays, so that the compiler knows that they do not overlap.
    steps, total = np.empty(size), np.zeros(size)
    along_a, along_b, along_c = np.zeros(size), np.zeros(size), np.zeros(size)
    for index, channel in enumerate(channels):
        factor, a, b, c = scale[index], basis[index, 0], basis[index, 1], basis[index, 2]
        for window, start in enumerate(starts):
            here, following, target = power[channel, start:], power[channel, start + 1 :], steps[window * length :]
            for t in range(length):
                target[t] = (np.float64(following[t]) - here[t]) * factor
        for t in range(size):
            total[t] += steps[t] * steps[t]
            along_a[t] += a * steps[t]
            along_b[t] += b * steps[t]
            along_c[t] += c * steps[t]
    return (total - along_a**2 - along_b**2 - along_c**2).reshape(starts.size, length)


def _window_starts(pairs: np.ndarray, length: int) -> np.ndarray:
    share = pairs.size // _NOISE_WINDOWS
    return pairs[np.arange(_NOISE_WINDOWS) * share + max(share - length, 0) // 2]


def white_noise(power: np.ndarray, scale: np.ndarray, templates: SpectralShapes, good: np.ndarray) -> float:
    """Measure the white noise σ per channel and sample of `scale × power`, from the steps between samples.

    `power` is (channel, sample), `scale` (channel,) and `good` (sample,). The three shapes are taken out of the steps
    first, and two short windows, half a scan apart, are enough. Returns 0 if there are too few channels or samples.
    """
    used, paired = np.flatnonzero(templates.used), good[:-1] & good[1:]
    freedom, pairs = used.size - len(templates.shapes), np.flatnonzero(paired)
    if freedom < 1 or not pairs.size:
        return 0.0
    length = min(max(_NOISE_VALUES // (used.size * _NOISE_WINDOWS), 8), -(-paired.size // _NOISE_WINDOWS))
    starts = _window_starts(pairs, length).clip(max=paired.size - length)
    counted = paired[starts[:, None] + np.arange(length)]
    if power.dtype != np.float32 or not power.flags.c_contiguous:  # copy out the windows, not the whole array
        windows = power[:, (starts[:, None] + np.arange(length + 1)).ravel()]
        power, starts = np.ascontiguousarray(windows, np.float32), np.arange(starts.size) * (length + 1)
    chi2 = _residual_steps(read_only(power), used, scale[used], templates.basis, starts, length)[counted].clip(0)
    # A mean that is clipped about the median ignores glitches without the median's bias.
    typical = chi2 <= median(chi2) * (1 + 8 * np.sqrt(2 / freedom) + 30 / freedom)
    return float(np.sqrt(chi2[typical].mean() / (2 * freedom)))
