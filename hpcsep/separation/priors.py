"""Power-law priors on a time series, in the convention P = |DFT|² / N."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from hpcsep.numerics.quantities import plain, plain_number, unit_of

GainScope = Literal["band", "feed", "auto"]


def _amplitude(value: float, name: str, exponent: int = 1) -> float:
    """A prior describes the gain (a fraction), the continuum (K) or its slope (K/GHz); the unit tells which."""
    own, units = unit_of(value), (f"K{exponent}", f"K{exponent} / GHz{exponent}")
    return plain_number(value, next((unit for unit in units if own is not None and own.is_equivalent(unit)), ""), name)


@dataclass(frozen=True)
class GainPrior:
    """A power-law spectrum, P(f) = power_at_1hz × (f / 1 Hz)^slope, for the gain or another time series.

    P is proportional to the sample rate. With `sample_rate` set, the prior is rescaled to the rate of the data it
    meets; without, it is taken to be stated at that rate. Astropy quantities are converted.

    Parameters
    ----------
    power_at_1hz
        The power at 1 Hz in the convention P = |DFT|²/N, in which white noise of variance σ² has P = σ².
    slope
        The exponent, from −6 to 0. It is −1 for 1/f noise.
    sample_rate
        The sample rate in Hz at which the power is stated.
    """

    power_at_1hz: float
    slope: float
    sample_rate: float | None = None

    def __post_init__(self) -> None:
        if not all(isinstance(value, int | float | None) for value in vars(self).values()):
            object.__setattr__(self, "power_at_1hz", _amplitude(self.power_at_1hz, "power_at_1hz", exponent=2))
            object.__setattr__(self, "slope", plain_number(self.slope, "", "slope"))
            if self.sample_rate is not None:
                object.__setattr__(self, "sample_rate", plain_number(self.sample_rate, "Hz", "sample_rate"))
        if not (math.isfinite(self.power_at_1hz) and self.power_at_1hz >= 0):
            raise ValueError(f"power_at_1hz should be finite and not negative, not {self.power_at_1hz}")
        if not -6 <= self.slope <= 0:
            raise ValueError(f"slope should lie between -6 and 0 (1/f is -1), not {self.slope}")
        if self.sample_rate is not None and not 0 < self.sample_rate < math.inf:
            raise ValueError(f"sample_rate should be a positive number of Hz, not {self.sample_rate}")

    @classmethod
    def from_knee(
        cls, sigma: float, knee_hz: float, slope: float = -1.0, sample_rate: float | None = None
    ) -> GainPrior:
        """Make the prior whose power equals that of white noise at a knee frequency.

        Parameters
        ----------
        sigma
            The rms of the white noise per sample.
        knee_hz
            The frequency at which the two powers are equal.
        slope, sample_rate
            These are as in `GainPrior`.

        Returns
        -------
        GainPrior
            The power law through that point.
        """
        sigma, knee_hz = _amplitude(sigma, "sigma"), plain_number(knee_hz, "Hz", "knee_hz")
        slope = plain_number(slope, "", "slope")
        if not (sigma > 0 and knee_hz > 0):
            raise ValueError(f"sigma and knee_hz should be positive, not {sigma} and {knee_hz}")
        return cls(sigma**2 * knee_hz**-slope, slope, sample_rate)

    def knee_hz(self, sigma: float) -> float:
        """Return the frequency at which the power equals that of white noise of rms `sigma`, or NaN if it is flat."""
        sigma = _amplitude(sigma, "sigma")
        return float((self.power_at_1hz / sigma**2) ** (-1 / self.slope)) if self.slope < -0.01 else math.nan

    def at_rate(self, sample_rate: float) -> GainPrior:
        """Return the same prior, stated for data at `sample_rate` in Hz."""
        sample_rate = plain_number(sample_rate, "Hz", "sample_rate")
        scale = sample_rate / (self.sample_rate or sample_rate)
        return GainPrior(self.power_at_1hz * scale, self.slope, sample_rate)

    def scaled(self, factor: float) -> GainPrior:
        """Return this prior with its power multiplied by `factor`."""
        return replace(self, power_at_1hz=self.power_at_1hz * factor)

    def power(self, frequency_hz: np.ndarray, sample_rate: float | None = None) -> np.ndarray:
        """Return the power at these frequencies, for data at `sample_rate` (Hz) if that is given."""
        prior = self.at_rate(sample_rate) if sample_rate is not None else self
        return prior.power_at_1hz * np.asarray(plain(frequency_hz, "Hz", "frequency_hz"), float) ** self.slope


@dataclass(frozen=True)
class FeedPrior:
    """The power spectra of one feed's gain, whose sidebands may have part of it in common.

    Parameters
    ----------
    total
        The spectrum of a sideband's whole gain. The scopes "band" and "feed" use this alone.
    shared
        The spectrum of the part that all the sidebands have in common.
    own
        The spectrum of the part that is independent in each sideband.
    """

    total: GainPrior
    shared: GainPrior
    own: GainPrior

    @classmethod
    def split(cls, total: GainPrior, own_share: float) -> FeedPrior:
        """Divide `total` so that the share `own_share` (0 to 1) of its power is independent in each sideband."""
        return cls(total, total.scaled(1 - own_share), total.scaled(own_share))

    @property
    def own_share(self) -> float:
        """The share of the power at 1 Hz that the sidebands do not have in common."""
        power = self.own.power_at_1hz + self.shared.power_at_1hz
        return self.own.power_at_1hz / power if power else 0.0

    def for_scope(self, scope: GainScope) -> FeedPrior:
        """Return the prior to fit with: all gain is each sideband's own for "band", and all is shared for "feed"."""
        return self if scope == "auto" else FeedPrior.split(self.total, float(scope == "band"))

    def covariance(self, frequency_hz: np.ndarray, sample_rate: float, n_sidebands: int) -> np.ndarray:
        """Return the cross-spectra of the sidebands' gains, as (frequency, sideband, sideband)."""
        shared, own = (part.power(frequency_hz, sample_rate)[:, None, None] for part in (self.shared, self.own))
        return shared + own * np.eye(n_sidebands)
