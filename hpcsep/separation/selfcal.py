"""Self-calibration: the share ℓ of the continuum that a wrong Tsys leaks into each sideband's y.

With x = g + τ (gain plus continuum) and y = g + ℓτ + n, the difference x − y holds no gain. So it serves as an
instrumental variable: at the right ℓ, y − ℓx correlates with it only through the white noise, whose covariance is
known. The sidebands are fitted together, whitened by the gain's cross-spectra, so that their shared gain cancels.
"""

from dataclasses import dataclass

import numpy as np

from hpcsep.separation.priors import FeedPrior
from hpcsep.separation.spectra import GainSpectra

# At a leak of 1 a sideband's gain information is all error.
_LEAK_RANGE = (-2.0, 0.95)
_ROUNDS = 3
# The size of the Tsys error is unknown, so the fit is averaged over these, half of the prior weight going to none.
# Size 1 is the paper's: 1% of noise and a 2% standing wave, which add 0.3 to the z of 1024 channels, and scatter the
# leak by 0.025 / √z. Wrong spikes leak a share of their own: under 1% when COMAP's are one channel off.
_ERROR_SIZES = {0.03: 1 / 6, 0.1: 1 / 6, 0.3: 1 / 6, 1: 1 / 6, 3: 1 / 6, 10: 1 / 6}
_SPIKE_LEAKS = {0.01: 0.7, 0.03: 0.2, 0.1: 0.07, 0.3: 0.03}
_SIZE, _SPIKE_LEAK, _PRIOR_WEIGHT = np.array(
    [(0, 0, 1), *((size, leak, p * q) for size, p in _ERROR_SIZES.items() for leak, q in _SPIKE_LEAKS.items())]
).T[..., None]
_FALSE_Z, _CHANCE_LEAK = 0.3, 0.03


@dataclass(frozen=True)
class Leak:
    """The share of the continuum that a wrong Tsys puts into each sideband's y, and its error."""

    share: np.ndarray  # (sideband,)
    error: np.ndarray  # (sideband,), one standard deviation

    @classmethod
    def none(cls, n_sidebands: int) -> "Leak":
        """Return a leak of 0 in every sideband, as for a Tsys that is right."""
        return cls(np.zeros(n_sidebands), np.zeros(n_sidebands))


def _moments(spectra: GainSpectra, prior: FeedPrior, leak: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return one unit's equations, in which `observed` is `response @ ℓ` plus noise of the given `covariance`."""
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


def _outer(rows: np.ndarray) -> np.ndarray:
    return rows[:, :, None] * rows[:, None, :]


def _leak_priors(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the prior mean and covariance of the leaks, for each kind and size of error in Tsys.

    Noise and standing waves leak c/z, where c is the z that they themselves make, and their chance overlaps with the
    spikes scatter that. Displaced spikes leak a share that does not depend on z.
    """
    diluted, displaced = np.minimum(_SIZE * _FALSE_Z / z, 1), _SPIKE_LEAK * np.ones(z.size)
    scatter = (diluted / 10) ** 2 + (displaced / 2) ** 2 + _SIZE * _CHANCE_LEAK**2 / z
    return diluted + displaced / 2, _outer(diluted) / 2 + _outer(displaced) + scatter[:, :, None] * np.eye(z.size)


def _posterior(observed: np.ndarray, response: np.ndarray, covariance: np.ndarray, z: np.ndarray) -> Leak:
    centre, spread = _leak_priors(z)
    scatter, surprise = covariance + response @ spread @ response.T, observed - centre @ response.T
    inverse = np.linalg.inv(scatter)
    update = spread @ response.T @ inverse
    means = centre + np.einsum("kij,kj->ki", update, surprise)
    variances = np.einsum("kii->ki", spread - update @ response @ spread)
    evidence = -(np.einsum("ki,kij,kj->k", surprise, inverse, surprise) + np.linalg.slogdet(scatter)[1]) / 2
    weights = _PRIOR_WEIGHT[:, 0] * np.exp(evidence - evidence.max())
    share = np.average(means, axis=0, weights=weights)
    variance = np.average(variances + (means - share) ** 2, axis=0, weights=weights)
    return Leak(share.clip(*_LEAK_RANGE), np.sqrt(np.maximum(variance, 0)))


def fit_leak(units: list[GainSpectra], prior: FeedPrior) -> Leak:
    """Measure how much of the continuum leaks into the y of each of a feed's sidebands.

    Parameters
    ----------
    units
        The cross-spectra of one or more of the feed's units, which must share a calibration.
    prior
        The feed's gain prior, which weights the frequencies and the sidebands.

    Returns
    -------
    Leak
        The shares and their errors. Both are 0 where no sky is seen.
    """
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
