"""Fitting a feed's gain prior to the cross-spectra of its sidebands' y, by Whittle's likelihood."""

from dataclasses import dataclass

import numpy as np

from hpcsep.separation.priors import FeedPrior, GainPrior
from hpcsep.separation.selfcal import fit_leak
from hpcsep.separation.spectra import GainSpectra
from hpcsep.separation.whittle import fit_power_laws

_SLOPE_RANGE = (-3.0, -0.1)
_OUTLIER_RATIO = 3.0
# Loose Gaussian priors, which matter only where the data say nothing.
_LOG_POWER_SPREAD, _SLOPE_SPREAD, _OWN_SLOPE_SPREAD = 5.0, 1.0, 0.3


@dataclass(frozen=True)
class _Bins:
    """The frequency bins of all units, one to a row, in units of each sideband's white noise."""

    log_frequency: np.ndarray
    n_modes: np.ndarray
    power: np.ndarray  # (row, sideband, sideband)
    response: np.ndarray  # (row, sideband): of the whitened y to a gain of 1 at the reference rate; 0 if lost
    unit: np.ndarray

    @classmethod
    def gather(cls, spectra: list[GainSpectra], leaks: list[np.ndarray], rate_hz: float) -> "_Bins":
        columns = []
        for index, (each, leak) in enumerate(zip(spectra, leaks, strict=True)):
            power, variance = each.gain_without_leak(leak)
            whiten, n_bins = variance**-0.5, len(power)
            response = np.tile(whiten * np.sqrt(each.sample_rate_hz / rate_hz), (n_bins, 1))
            whitened = power * np.outer(whiten, whiten)
            columns.append((np.log(each.frequency_hz), each.n_modes, whitened, response, np.full(n_bins, index)))
        return cls(*map(np.concatenate, zip(*columns, strict=True)))

    def of_units(self, kept: np.ndarray) -> "_Bins":
        return _Bins(*(column[kept[self.unit]] for column in vars(self).values()))

    @property
    def shared_shape(self) -> np.ndarray:
        return self.response[:, :, None] * self.response[:, None, :]

    @property
    def own_shape(self) -> np.ndarray:
        return self.shared_shape * np.eye(self.response.shape[1])


def _maximise(bins: _Bins, shapes: list[np.ndarray], start: np.ndarray, precision: np.ndarray) -> np.ndarray:
    white = np.eye(bins.power.shape[1])
    return fit_power_laws(bins.log_frequency, bins.n_modes, bins.power, white, shapes, start, precision, _SLOPE_RANGE)


def _fit_total(bins: _Bins) -> np.ndarray:
    # The start is 1/f with the median power of the lower bins, where the gain stands out most.
    power, response = np.einsum("rii->r", bins.power), np.sum(bins.response**2, axis=1)
    low = bins.log_frequency <= np.median(bins.log_frequency)
    level = np.median((power / response * np.exp(bins.log_frequency))[low])
    precision = np.diag([_LOG_POWER_SPREAD**-2, _SLOPE_SPREAD**-2])
    return _maximise(bins, [bins.own_shape], np.array([np.log(max(level, 1e-30)), -1.0]), precision)


def _without_outliers(bins: _Bins, total: np.ndarray) -> _Bins:
    """Drop the units whose gain is far above the others': one bad scan must not set a season's prior."""
    expected = 1 + np.exp(total[0] + total[1] * bins.log_frequency)[:, None] * bins.response**2
    ratio = np.sum(np.einsum("rii->ri", bins.power) / expected, axis=1) / np.sum(bins.response > 0, axis=1)
    per_unit = np.bincount(bins.unit, ratio) / np.bincount(bins.unit)
    return bins.of_units(per_unit <= _OUTLIER_RATIO * np.quantile(per_unit, 0.5, method="lower"))


def _fit(spectra: list[GainSpectra], leaks: list[np.ndarray]) -> FeedPrior:
    rate_hz = spectra[0].sample_rate_hz
    bins = _Bins.gather(spectra, leaks, rate_hz)
    bins = _without_outliers(bins, _fit_total(bins))
    total = _fit_total(bins)
    precision = np.diag([_LOG_POWER_SPREAD**-2, _SLOPE_SPREAD**-2] * 2)
    precision[1::2, 1::2] += np.array([[1, -1], [-1, 1]]) / _OWN_SLOPE_SPREAD**2
    half = np.tile(total - [np.log(2), 0], 2)
    parts = _maximise(bins, [bins.shared_shape, bins.own_shape], half, precision)
    laws = (total, parts[:2], parts[2:])
    return FeedPrior(*(GainPrior(float(np.exp(log_power)), float(slope), rate_hz) for log_power, slope in laws))


def fit_prior(observations: list[list[GainSpectra]], *, self_calibrate: bool = True) -> FeedPrior | None:
    """Fit one feed's gain prior to the spectra of its units.

    A wrong Tsys leaks sky into y, which would pass for gain. So each observation's leak is fitted in between.

    Parameters
    ----------
    observations
        For each observation, the cross-spectra of the feed's units in it.
    self_calibrate
        Whether to fit the leaks. If false, they are taken to be 0.

    Returns
    -------
    FeedPrior or None
        The prior at the sample rate of the first usable unit, or None if no unit has gain information.
    """
    usable = ([each for each in units if each.live.any() and each.n_modes.size] for units in observations)
    observations = [units for units in usable if units]
    spectra = [each for units in observations for each in units]
    if not spectra:
        return None
    leaks = [np.zeros(each.z.size) for each in spectra]
    prior = _fit(spectra, leaks)
    for _ in range(3 if self_calibrate else 0):
        previous = leaks
        leaks = [leak for units in observations for leak in [fit_leak(units, prior).share] * len(units)]
        if np.abs(np.subtract(leaks, previous)).max() < 0.01:
            break
        prior = _fit(spectra, leaks)
    return prior
