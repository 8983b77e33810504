"""Self-calibration: the share ℓ of the continuum that a wrong Tsys leaks into each sideband's y.

With x = g + τ (gain plus continuum) and y = g + ℓτ + n, the difference x − y holds no gain. So it is an instrument:
at the right ℓ, y − ℓx correlates with it only through the white noise, whose covariance is known. The sidebands are
fitted together, whitened by the gain's cross-spectra, so that the gain they share cancels.
"""

from dataclasses import dataclass

import numpy as np

from hpcsep.separation.priors import FeedPrior
from hpcsep.separation.spectra import GainSpectra

# At a leak of 1 a sideband's gain information is all error.
_LEAK_RANGE = (-2.0, 0.95)
_ROUNDS = 3
# The size of the Tsys error is unknown, so the fit is averaged over these, half of the prior weight going to none.
# Size 1 is the paper's: 1% of noise and a 2% standing wave, which add 0.3 to the z of 1024 channels.
_ERROR_SIZES = np.array([0, 0.03, 0.1, 0.3, 1, 3, 10])
_SIZE_WEIGHTS = np.array([6, 1, 1, 1, 1, 1, 1]) / 12
_FALSE_Z = 0.3


@dataclass(frozen=True)
class Leak:
    share: np.ndarray  # (sideband,)
    error: np.ndarray  # (sideband,), one standard deviation

    @classmethod
    def none(cls, n_sidebands: int) -> "Leak":
        return cls(np.zeros(n_sidebands), np.zeros(n_sidebands))


def _moments(spectra: GainSpectra, prior: FeedPrior, leak: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One unit's equations: `observed` is `response @ ℓ` plus noise of the given `covariance`."""
    live, kept = spectra.live, 1 - leak
    y_variance, x_variance = np.where(live, spectra.noise_variance, 1.0)
    pooling = live * kept / (y_variance + x_variance)
    pooling /= pooling @ kept
    instrument = np.concatenate([-pooling, pooling])
    with_instrument = spectra.power @ instrument
    power, noise = with_instrument @ instrument, pooling**2 @ (y_variance + x_variance)

    # Only bins with clear sky count: one that is high by chance would pull the leak towards 1.
    clear = power > noise * (1.3 + 4 / np.sqrt(spectra.n_modes) + 4 / spectra.n_modes)
    power, n_modes = power[clear], spectra.n_modes[clear]
    sky_share = 1 - noise / power
    y_sky = with_instrument[clear, : leak.size] + pooling * y_variance
    x_sky = with_instrument[clear, leak.size :] - pooling * x_variance

    both_live = np.outer(live, live)
    gain = prior.covariance(spectra.frequency_hz[clear], spectra.sample_rate_hz, leak.size) * np.outer(kept, kept)
    whiten = np.linalg.inv(gain * both_live + np.diag(y_variance + leak**2 * x_variance)) * both_live
    weighted = whiten * (n_modes * sky_share)[:, None, None]
    observed, response = np.einsum("fij,fj->i", weighted, y_sky), np.einsum("fij,fj->ij", weighted, x_sky)
    return observed, response, np.einsum("fij,f->ij", weighted, sky_share * power / 2)


def _leak_prior(size: float, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and covariance of the leaks.

    Noise and standing waves leak c/z, where c is the z that they themselves make. Displaced spikes leak a share that
    does not depend on z. Chance overlaps of the error with the spikes scatter the leak by about 1/√z.
    """
    diluted, displaced = np.minimum(size * _FALSE_Z / z, 1), np.full(z.size, 0.03 * size)
    scatter = (diluted / 2) ** 2 + displaced**2 + size * 0.05**2 / z
    covariance = np.outer(diluted, diluted) / 2 + np.outer(displaced, displaced) + np.diag(scatter)
    return diluted + displaced / 2, covariance


def _posterior(observed: np.ndarray, response: np.ndarray, covariance: np.ndarray, z: np.ndarray) -> Leak:
    means, variances, evidence = [], [], []
    for size in _ERROR_SIZES:
        centre, spread = _leak_prior(size, z)
        scatter, surprise = covariance + response @ spread @ response.T, observed - response @ centre
        inverse = np.linalg.inv(scatter)
        update = spread @ response.T @ inverse
        means.append(centre + update @ surprise)
        variances.append(np.diag(spread - update @ response @ spread))
        evidence.append(-(surprise @ inverse @ surprise + np.linalg.slogdet(scatter)[1]) / 2)
    weights = _SIZE_WEIGHTS * np.exp(np.array(evidence) - max(evidence))
    share = np.average(means, axis=0, weights=weights)
    variance = np.average(variances + (np.array(means) - share) ** 2, axis=0, weights=weights)
    return Leak(share.clip(*_LEAK_RANGE), np.sqrt(np.maximum(variance, 0)))


def fit_leak(units: list[GainSpectra], prior: FeedPrior) -> Leak:
    """The leaks of one feed, from units that share a calibration. They are 0 where no sky is seen."""
    leak = Leak.none(units[0].z.size)
    units = [each for each in units if each.live.any()]
    for _ in range(_ROUNDS if units else 0):
        moments = [_moments(each, prior, leak.share) for each in units]
        observed, response, covariance = (np.sum(term, axis=0) for term in zip(*moments, strict=True))
        seen = np.diag(covariance) > 0
        if not seen.any():
            break
        z, pairs = np.max([each.z for each in units], axis=0), np.ix_(seen, seen)
        found = _posterior(observed[seen], response[pairs], covariance[pairs], z[seen])
        settled = np.abs(found.share - leak.share[seen]).max() < 0.01
        leak.share[seen], leak.error[seen] = found.share, found.error
        if settled:
            break
    return leak
