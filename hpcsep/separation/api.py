"""`separate` runs the joint fit of gain and continuum on any total-power spectrometer's normalised data."""

import warnings
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from hpcsep.numerics.quantities import plain, plain_number
from hpcsep.numerics.series import cheapest_cover
from hpcsep.separation import atmosphere, trust
from hpcsep.separation.atmosphere import AtmospherePrior
from hpcsep.separation.harm import weigh, without_false_own_gain
from hpcsep.separation.joint import Terms, expected_errors, fit_joint
from hpcsep.separation.modes import remove_gain_modes
from hpcsep.separation.patterns import patterns_in, without_patterns
from hpcsep.separation.prior_fit import fit_prior
from hpcsep.separation.priors import FeedPrior, GainPrior, GainScope
from hpcsep.separation.projection import project_normalised
from hpcsep.separation.selfcal import Leak, fit_leak
from hpcsep.separation.shapes import MIN_CHANNELS, SpectralShapes
from hpcsep.separation.spectra import GainSpectra
from hpcsep.separation.summary import Summary, white_noise

# Noiseless data would make the solve singular; this is the rounding of float32 power.
_LEAST_SIGMA = 1e-7
# A band that is wider was given in Hz, and its slope would round the continuum out of the fit.
_WIDEST_GHZ = 1e5

AtmosphereChoice = AtmospherePrior | tuple[GainPrior, GainPrior] | Literal["fit"] | bool | None


@dataclass(frozen=True)
class Separation:
    """The result of `separate`.

    The gain, continuum, slope and flags have the shape (sample,) for one sideband, and (sideband, sample) for a feed.
    The figures of each sideband, such as `z` and the errors, are then numbers or have the shape (sideband,).
    """

    gain: np.ndarray  # a fraction
    continuum: np.ndarray  # K at the sideband's mean frequency; 0 where flagged
    slope: np.ndarray  # K/GHz; 0 where flagged
    flags: np.ndarray  # the samples that were ignored: those asked for, and those that are not finite
    z: Any  # the gain information: without a prior the gain's noise is sigma / √z
    sigma: Any  # the white noise per channel and sample
    gain_error: Any  # the expected rms errors per sample
    continuum_error: Any
    slope_error: Any
    leak: Any  # the share of the continuum that self-calibration found in the gain
    leak_error: Any
    prior: FeedPrior | None  # the prior that was used
    atmosphere_prior: AtmospherePrior | None
    iterations: int  # this and the next three tell how the conjugate-gradient solve ended
    residual: float
    reason: str
    converged: bool
    chi2: float = 0.0  # per degree of freedom of block means, after all that was fitted; 0 if it cannot be measured
    plain_chi2: float = 0.0  # the same after the paper's three terms alone
    shaped_share: float = 0.0  # of the gain's variance, the part that is in the modes
    mode_shapes: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # (mode, [sideband,] channel), rms 1
    mode_series: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # (mode, sample), a fraction
    noise: Any = 0.0  # K per sample in the continuum, as a geometric mean over the octaves of frequency
    unseparated_noise: Any = 0.0  # the same with no gain taken out
    fallback: str = ""  # why less than the fitted gain was subtracted; empty if all was
    doubt: str = ""  # why the result may be wrong; empty if nothing says so


def separate(
    data: ArrayLike,
    tsys: ArrayLike,
    freq_ghz: ArrayLike,
    sample_rate: float = 50.0,
    prior: GainPrior | FeedPrior | Literal["fit"] | None = None,
    flags: ArrayLike | None = None,
    *,
    gain_scope: GainScope = "band",
    self_calibrate: bool = False,
    atmosphere_prior: AtmosphereChoice = None,
    sigma: ArrayLike | None = None,
    gain_modes: Literal["fit", "none"] | None = None,
) -> Separation:
    """Fit d = gain + (continuum + slope × (ν − mean ν)) / Tsys to normalised data.

    Astropy units are converted, and the results are plain arrays. Masked data count as missing, a masked Tsys or
    frequency leaves its channel out, a masked flag is set, and a masked `sigma` is measured.

    Parameters
    ----------
    data
        The power divided by its level, less 1. The shape is (channel, sample) for one sideband, or (sideband, channel,
        sample) for a whole feed. A channel is left out if its data, unlike the others', are missing or constant.
    tsys
        The system temperature in K, in the shape of `data` without the samples. A channel is left out if its Tsys is
        not positive and finite.
    freq_ghz
        The channels' frequencies, in the same shape.
    sample_rate
        The sample rate in Hz.
    prior
        The gain's power spectrum. None fits each sample alone, and "fit" fits the prior to these data.
    flags
        True for samples to ignore, with the shape (sample,) or (sideband, sample).
    gain_scope
        "band" fits a gain for each sideband, and "feed" one gain for all. "auto" fits a shared part plus one for each
        sideband, in shares that are fitted to the data unless `prior` is a FeedPrior.
    self_calibrate
        Whether to measure and undo the leak of continuum into the gain that a wrong Tsys causes.
    atmosphere_prior
        Makes continuum and slope random series that the sidebands share, which spares more of a line signal. It is
        "fit", an AtmospherePrior, or a pair of GainPriors for the continuum (K²) and its slope ((K/GHz)²). It needs a
        `prior` too.
    sigma
        The fractional white noise per channel and sample, as one number or one for each sideband. By default it is
        measured.
    gain_modes
        "fit" also learns the spectral shapes in which the gain drifts, and with a prior subtracts no gain that adds
        noise. Otherwise the gain is flat across the band, as in the paper.

    Returns
    -------
    Separation
        The gain, continuum and slope, their errors, and figures that say how far to trust them. A `SeparationWarning`
        tells of any `fallback` or `doubt` in it.
    """
    data, sample_rate = plain(data, "", "data"), plain_number(sample_rate, "Hz", "sample_rate")
    _check_options(sample_rate, prior, gain_scope, gain_modes)
    sky = _atmosphere_choice(atmosphere_prior, prior)
    feed, tsys_k, frequency_ghz, good = _as_feed(data, tsys, freq_ghz, flags)
    sidebands = [_project_sideband(*each) for each in zip(feed, tsys_k, frequency_ghz, good, strict=True)]
    series, templates = np.array([each for each, _ in sidebands]), [each for _, each in sidebands]
    if not any(each.used.any() for each in templates):
        raise ValueError(f"no sideband has {MIN_CHANNELS} channels with finite data and a positive Tsys")
    sigmas, unknown = _given(np.ma.masked if sigma is None else sigma, "", "sigma")
    if sigmas.shape not in ((), (1,), (len(feed),)):
        raise ValueError(f"sigma has the shape {sigmas.shape}, but should be one number, or one for each sideband")
    sigmas = np.full(len(feed), sigmas)
    for row in np.flatnonzero(np.full(len(feed), unknown)):
        sigmas[row] = _noise(feed[row], series[row], templates[row], good[row])
    if not np.all(np.isfinite(sigmas) & (sigmas > 0)):
        raise ValueError(f"sigma should be positive and finite, not {sigma!r}")

    robust = gain_modes == "fit"
    found = [
        patterns_in(*each) if robust else without_patterns(*each, self_calibrate)
        for each in zip(feed, templates, sigmas, good, strict=True)
    ]
    patterns, pattern_series, true_sigmas = map(list, zip(*found, strict=True))
    sigmas = np.where(unknown, true_sigmas, sigmas)
    plain_chi2, chi2 = (trust.mean_chi2([getattr(each, name) for each in patterns]) for name in ("plain_chi2", "chi2"))
    summary = Summary.build(series, good, templates, sigmas, frequency_ghz.mean(axis=1), sample_rate)
    plain_k = summary.blend_k
    summary, modes = remove_gain_modes(summary, templates, patterns, pattern_series, sigmas)
    feed_prior, leak = _prior_and_leak(summary, prior, gain_scope, self_calibrate)
    fitted, errors, sky_prior = _solve(summary, feed_prior, gain_scope, leak.share, sky)
    if len(modes.series) and gain_scope == "auto" and feed_prior:
        fitted = without_false_own_gain(
            summary, fitted, lambda: _solve(summary, feed_prior, "feed", leak.share, sky)[0]
        )
    unproven, shaped_k = prior == "fit" and feed_prior is None, plain_k - summary.blend_k if len(modes.series) else None
    terms, outcome = weigh(summary, fitted, [], shaped_k, limit=robust and prior is not None, unproven=unproven)
    fallback = trust.fallback(modes.contradicted, summary.informative, outcome, unproven)
    if robust:
        errors = trust.widened_errors(errors, summary, modes, fitted.gain - terms.gain)
    noise_k = outcome.noise_k()
    doubt = trust.doubt(chi2, None if prior is None else noise_k)
    if message := trust.warning(fallback, doubt, chi2, robust):
        warnings.warn(message, trust.SeparationWarning, stacklevel=2)

    arrays = {"gain": terms.gain, "continuum": terms.continuum_k, "slope": terms.slope_k_per_ghz, "flags": ~good}
    arrays |= {"z": summary.z, "sigma": sigmas, "leak": leak.share, "leak_error": leak.error}
    arrays |= zip(("gain_error", "continuum_error", "slope_error"), errors, strict=True)
    arrays |= {"unseparated_noise": noise_k[0], "noise": noise_k[1]}
    shaped: dict[str, Any] = {name: array if data.ndim == 3 else array[0] for name, array in arrays.items()}
    verdict: dict[str, Any] = vars(terms.report) | {"converged": terms.report.converged}
    verdict |= {"chi2": chi2, "plain_chi2": plain_chi2, "fallback": fallback, "doubt": doubt}
    verdict |= {"mode_shapes": modes.shapes.reshape(-1, *data.shape[:-1]), "mode_series": modes.series.astype(float)}
    verdict["shaped_share"] = trust.shaped_share(modes.series.std(axis=1), terms.gain)
    return Separation(**shaped, prior=feed_prior, atmosphere_prior=sky_prior, **verdict)


def _solve(
    summary: Summary, prior: FeedPrior | None, scope: GainScope, leak: np.ndarray, sky: AtmospherePrior | str | None
) -> tuple[Terms, np.ndarray, AtmospherePrior | None]:
    if sky is None or prior is None:
        return fit_joint(summary, prior, scope, leak), expected_errors(summary, prior, scope, leak), None
    gain = prior.for_scope(scope)
    sky = atmosphere.fit_atmosphere(summary, gain, leak, [slice(None)]) if isinstance(sky, str) else sky
    errors = atmosphere.errors_with_atmosphere(summary, gain, sky, leak)
    return atmosphere.fit_with_atmosphere(summary, gain, sky, leak), errors, sky


def _atmosphere_choice(choice: AtmosphereChoice, prior: object) -> AtmospherePrior | str | None:
    if choice is None or choice is False:
        return None
    if prior is None:
        raise ValueError('atmosphere_prior needs a prior on the gain too: give a GainPrior, or prior="fit"')
    if isinstance(choice, tuple | list) and [type(law) for law in choice] == [GainPrior, GainPrior]:
        return AtmospherePrior(*choice)
    if isinstance(choice, AtmospherePrior):
        return choice
    if choice in (True, "fit"):
        return "fit"
    raise ValueError(f'atmosphere_prior should be "fit", an AtmospherePrior, two GainPriors or None, not {choice!r}')


def _check_options(sample_rate: float, prior: object, gain_scope: str, gain_modes: object) -> None:
    if gain_modes not in ("fit", "none", None):
        raise ValueError(f'gain_modes should be "fit", "none" or None, not {gain_modes!r}')
    if not 0 < sample_rate < np.inf:
        raise ValueError(f"sample_rate should be a positive number of Hz, not {sample_rate}")
    if gain_scope not in get_args(GainScope):
        raise ValueError(f"gain_scope should be one of {get_args(GainScope)}, not {gain_scope!r}")
    if not (prior is None or prior == "fit" or isinstance(prior, GainPrior | FeedPrior)):
        raise ValueError(f'prior should be a GainPrior, a FeedPrior, "fit" or None, not {prior!r}')


def _given(values: ArrayLike, unit: str, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the values, with 0 where they are masked, and the mask. An unmasked NaN stays, to be refused."""
    filled = plain(values, unit, name, fill=0).astype(float)
    return filled, np.isnan(plain(values, unit, name).astype(float)) & (filled == 0)


def _as_feed(
    data: np.ndarray, tsys: ArrayLike, freq_ghz: ArrayLike, flags: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Check the inputs, and return data, Tsys, frequencies and good samples, each with a leading sideband axis."""
    if data.ndim not in (2, 3) or not data.size:
        raise ValueError(f"data should be (channel, sample) or (sideband, channel, sample), not {data.shape}")
    feed = data.reshape(-1, *data.shape[-2:])
    tsys_k = plain(tsys, "K", "tsys").astype(float)
    frequency_ghz, unknown = _given(freq_ghz, "GHz", "freq_ghz")
    for name, values in (("tsys", tsys_k), ("freq_ghz", frequency_ghz)):
        if values.shape != data.shape[:-1]:
            raise ValueError(f"{name} has the shape {values.shape}, but data of {data.shape} need {data.shape[:-1]}")
    if unknown.all() or not np.isfinite(frequency_ghz).all():
        raise ValueError("freq_ghz should be finite")
    if unknown.any():
        # These channels are left out, and must not move their sideband's mean frequency.
        tsys_k[unknown] = np.nan
        means = np.ma.array(frequency_ghz, mask=unknown).mean(axis=-1, keepdims=True)
        frequency_ghz = np.where(unknown, means.filled(frequency_ghz[~unknown].mean()), frequency_ghz)
    if (width := np.ptp(frequency_ghz)) > _WIDEST_GHZ:
        raise ValueError(f"freq_ghz should be in GHz, but its values span {width:.3g}")
    good = np.ones((len(feed), data.shape[-1]), bool)
    if flags is not None:
        flags = plain(flags, "", "flags", fill=True)
        if np.shape(flags) not in (good.shape, good.shape[1:]):
            raise ValueError(f"flags has the shape {np.shape(flags)}, but should be {good.shape[1:]} or {good.shape}")
        good &= ~np.asarray(flags, bool)
    return feed, tsys_k.reshape(len(feed), -1), frequency_ghz.reshape(len(feed), -1), good


def _project_sideband(
    data: np.ndarray, tsys_k: np.ndarray, frequency_ghz: np.ndarray, good: np.ndarray
) -> tuple[np.ndarray, SpectralShapes]:
    """Return a sideband's y, blend and slope, and its spectral shapes. Unusable samples are cleared from `good`."""
    calibrated = np.isfinite(tsys_k) & (tsys_k > 0)
    templates = SpectralShapes.build(tsys_k, frequency_ghz, calibrated & ~_stuck(data, calibrated, good))
    series = _apply(templates, data)
    if not np.all(np.isfinite(series) | ~good):
        channels, samples = cheapest_cover(~np.isfinite(data) & good & templates.used[:, None])
        good &= ~samples
        templates = SpectralShapes.build(tsys_k, frequency_ghz, templates.used & ~channels)
        series = _apply(templates, data)
    good &= templates.used.any()
    return series, templates


def _stuck(data: np.ndarray, used: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Find the channels that never change. If half or more do not, the data are noiseless, and none counts."""
    if not good.any():
        return np.zeros_like(used)
    first, last = data[:, good.argmax()], data[:, -1 - good[::-1].argmax()]
    stuck = used & (first == last)
    for channel in np.flatnonzero(stuck):
        stuck[channel] = np.all((data[channel] == first[channel]) | ~good)
    return stuck & (2 * stuck.sum() < used.sum())


def _apply(templates: SpectralShapes, data: np.ndarray) -> np.ndarray:
    used = templates.used
    if data.dtype != np.float32:
        with np.errstate(invalid="ignore"):
            return templates.estimators @ data if used.all() else templates.estimators[:, used] @ data[used]
    return project_normalised(np.ascontiguousarray(data), templates.estimators, used)


def _noise(data: np.ndarray, series: np.ndarray, templates: SpectralShapes, good: np.ndarray) -> float:
    sigma = white_noise(data, np.ones(len(data)), templates, good)
    if not sigma and good.sum() > 1:  # three channels leave no residual, so y's own steps must tell
        sigma = float(np.sqrt(templates.z * np.mean(np.diff(series[0, good]) ** 2) / 2))
    return max(sigma, _LEAST_SIGMA)


def _prior_and_leak(
    summary: Summary, prior: GainPrior | FeedPrior | str | None, scope: GainScope, self_calibrate: bool
) -> tuple[FeedPrior | None, Leak]:
    chosen = FeedPrior.split(prior, float(scope != "feed")) if isinstance(prior, GainPrior) else prior
    leak = Leak.none(summary.z.size)
    if not (self_calibrate or prior == "fit" or (scope == "auto" and isinstance(prior, GainPrior))):
        return chosen if isinstance(chosen, FeedPrior) else None, leak

    spectra = GainSpectra.measure(summary)
    fitted = prior if isinstance(prior, FeedPrior) else fit_prior([[spectra]], self_calibrate=self_calibrate)
    if fitted and isinstance(prior, GainPrior):
        fitted = chosen = FeedPrior.split(prior, fitted.own_share)
    if fitted and self_calibrate:
        leak = fit_leak([spectra], fitted)
    return fitted if isinstance(chosen, str) else chosen, leak
