"""A spectrum in bins of k, its upper limits, and the spectra of several fields as one."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

CONFIDENCE = 0.95
COVARIANCES = ("covariance", "noise_covariance", "outlier_covariance", "mixed_covariance", "sky_covariance")


@dataclass(frozen=True)
class Spectrum:
    """A spherically averaged power spectrum and its errors, for the bins that have any usable mode.

    Wavenumbers are in 1/Mpc and powers in µK² Mpc³. Covariances are (bin, bin).
    """

    k: np.ndarray
    k_edges: np.ndarray  # (bin, 2)
    power: np.ndarray
    response: np.ndarray  # the share of the sky's power that the cube holds
    n_modes: np.ndarray
    transfer_error: np.ndarray  # fractional
    covariance: np.ndarray  # from all the power in the parts: noise, sky and systematics
    noise_covariance: np.ndarray  # from the noise alone
    outlier_covariance: np.ndarray  # the same, with the cells where the parts differ far more than elsewhere
    mixed_covariance: np.ndarray  # of sky × noise, for a sky of unit power
    sky_covariance: np.ndarray  # the sample variance of a sky of unit power

    @property
    def error(self) -> np.ndarray:
        """The standard error of each bin's power, from noise and sample variance."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def noise_error(self) -> np.ndarray:
        """The scatter that `power` would have on an empty sky."""
        return np.sqrt(np.diag(self.noise_covariance))

    @property
    def excess(self) -> np.ndarray:
        """The error with the cells where the parts differ far more than elsewhere, over `noise_error`."""
        return np.sqrt(np.diag(self.outlier_covariance)) / np.maximum(self.noise_error, 1e-300)

    @property
    def chi2_of_zero(self) -> float:
        """The chi-square of the powers against zero, under the noise alone. Each bin is a degree of freedom."""
        return chi_square(self.power, self.noise_covariance)

    @property
    def probability_of_zero(self) -> float:
        """The probability that noise alone would give a larger `chi2_of_zero`."""
        from scipy.special import chdtrc

        return float(chdtrc(self.k.size, self.chi2_of_zero))

    @property
    def upper_limit(self) -> np.ndarray:
        """The 95% upper limit on each bin's power: a brighter sky would give so low a result in under 5% of surveys."""
        return np.array([self._limit(weight, np.ones(self.k.size)) for weight in np.eye(self.k.size)])

    def mean_k_power(self) -> dict[str, float]:
        """Average kP(k) over the bins, taking it to be the same in all of them.

        The result has the weighted mean `k` in 1/Mpc, and the `value`, its `noise_error` and its `upper_limit` in µK²
        Mpc².
        """
        share = _inverse_variance(self.k**2 * np.diag(self.outlier_covariance))
        weight = share * self.k
        return {
            "k": float(share @ self.k),
            "value": float(weight @ self.power),
            "noise_error": float(np.sqrt(weight @ self.noise_covariance @ weight)),
            "upper_limit": self._limit(weight, 1 / self.k),
        }

    def _limit(self, weight: np.ndarray, shape: np.ndarray) -> float:
        """Neyman's limit on A for a sky of power A × `shape`, from the estimate `weight` @ power."""
        from scipy.optimize import brentq

        found, z = float(weight @ self.power), NormalDist().inv_cdf(CONFIDENCE)
        noise = weight @ self.outlier_covariance @ weight
        mixed = (weight * shape**0.5) @ self.mixed_covariance @ (weight * shape**0.5)
        sky = (weight * shape) @ self.sky_covariance @ (weight * shape)
        scale = (np.abs(weight * shape) @ self.transfer_error) ** 2

        def above_found(power: float) -> float:
            variance = max(noise + mixed * power + (sky + scale) * power**2, 1e-300)
            # Few modes give a skewed estimate. Wilson and Hilferty's cube root gives its quantile.
            skew = min(sky * power * (2 * sky * power**2 + 3 * mixed * power) / variance / variance**0.5, 2)
            quantile = 2 / skew * ((1 - skew**2 / 36 - z * skew / 6) ** 3 - 1) if skew > 1e-4 else -z
            return power + quantile * variance**0.5 - found

        without_sky = found + z * float(noise) ** 0.5
        if without_sky <= 0:
            return without_sky
        most = 1e3 * (abs(found) + without_sky)
        return float(brentq(above_found, 0, most, xtol=1e-12 * most)) if above_found(most) > 0 else np.inf


def chi_square(values: np.ndarray, covariance: np.ndarray) -> float:
    """Return the chi-square of `values` against zero. Errors are put on one scale first, for a stable inversion."""
    error = np.maximum(np.sqrt(np.diag(covariance)), 1e-100)
    return float((values / error) @ np.linalg.pinv(covariance / np.outer(error, error), 1e-8) @ (values / error))


def _inverse_variance(variance: np.ndarray) -> np.ndarray:
    weight = 1 / np.maximum(variance, 1e-200)
    return weight / weight.sum(axis=0)


def combine_spectra(spectra: Sequence[Spectrum]) -> Spectrum:
    """The mean of independent fields, weighted by their noise. They need the same `k_edges`, but may lack some bins."""
    if not spectra:
        raise ValueError("There are no spectra to combine.")
    edges = np.unique(np.vstack([each.k_edges for each in spectra]), axis=0)
    if np.any(edges[1:, 0] < edges[:-1, 1]):
        raise ValueError("The spectra have different bins. Measure them all with the same k_edges.")
    places = [np.equal.outer(edges[:, 0], each.k_edges[:, 0]) * 1.0 for each in spectra]  # (bin, the field's bin)
    variances = [
        np.where(place.any(axis=1), place @ np.diag(each.outlier_covariance), np.inf)
        for place, each in zip(places, spectra, strict=True)
    ]
    shares = [
        share[:, None] * place for share, place in zip(_inverse_variance(np.array(variances)), places, strict=True)
    ]
    fields = list(zip(shares, spectra, strict=True))
    joined = {
        name: np.sum([share @ getattr(each, name) for share, each in fields], axis=0)
        for name in ("k", "power", "response", "transfer_error")  # fields may share a transfer function's error
    }
    joined |= {
        name: np.sum([share @ getattr(each, name) @ share.T for share, each in fields], axis=0) for name in COVARIANCES
    }
    n_modes = np.sum([(share > 0) @ each.n_modes for share, each in fields], axis=0)
    return Spectrum(k_edges=edges, n_modes=n_modes, **joined)
