"""Gain modes: finding the spectral shapes in which one feed's gain drifts, and taking them out of its summary."""

from dataclasses import dataclass, replace

import numpy as np

from hpcsep.numerics.series import mirror_sources
from hpcsep.separation.pattern_fit import PatternFit, fit_patterns
from hpcsep.separation.patterns import Patterns
from hpcsep.separation.shapes import SpectralShapes
from hpcsep.separation.summary import Summary


@dataclass(frozen=True)
class GainModes:
    """Normalised data hold `shapes` × `series`, beside the flat gain. The strongest mode is first."""

    shapes: np.ndarray  # (mode, sideband, channel): mean 0 and rms 1 over the channels in use
    series: np.ndarray  # (mode, sample): a fraction
    n_slow: int  # patterns that may be sky, and were only kept out of the gain
    contradicted: np.ndarray  # (sideband,): the continuum's spectrum is so unlike 1/Tsys that y means nothing
    variance: np.ndarray  # (sideband, 3): what the modes' errors add to gain, continuum and slope

    @classmethod
    def none(cls, n_sidebands: int, n_channels: int, n_samples: int) -> "GainModes":
        """Return the result for a feed in which no mode was found."""
        shapes, series = np.zeros((0, n_sidebands, n_channels)), np.zeros((0, n_samples), np.float32)
        return cls(shapes, series, 0, np.zeros(n_sidebands, bool), np.zeros((n_sidebands, 3)))


def _filled(series: np.ndarray, good: np.ndarray) -> np.ndarray:
    targets, sources = mirror_sources(~good)
    series[:, targets] = series[:, sources]
    return series


def _completed(series: np.ndarray, known: np.ndarray, common: np.ndarray) -> np.ndarray:
    """Predict the pattern series of flagged sidebands from those of the others, where only some are flagged."""
    covariance, partial = np.atleast_2d(np.cov(series[:, common])), np.flatnonzero(known.any(axis=0) & ~common)
    kinds, kind = np.unique(known[:, partial], axis=1, return_inverse=True)
    for index, seen in enumerate(kinds.T):
        samples = partial[kind.ravel() == index]
        foretell = np.linalg.solve(covariance[np.ix_(seen, seen)] + np.eye(seen.sum()), covariance[np.ix_(seen, ~seen)])
        series[np.ix_(~seen, samples)] = foretell.T @ series[np.ix_(seen, samples)]
    return _filled(series, np.asarray(known.any(axis=0)))


def remove_gain_modes(
    summary: Summary,
    templates: list[SpectralShapes],
    patterns: list[Patterns],
    series: list[np.ndarray],
    sigma: np.ndarray,
    beam_samples: float = np.inf,
) -> tuple[Summary, GainModes]:
    """Find one feed's gain modes, and take them out of its summary.

    Parameters
    ----------
    summary
        The feed's series.
    templates, patterns
        For each sideband, its three spectral shapes and the patterns found in what those leave.
    series
        For each sideband, its patterns applied to its normalised data, as (pattern, sample), after `Patterns.unbiased`.
    sigma
        Each sideband's fractional white noise per channel and sample.
    beam_samples
        The beam's σ in samples, at the scan's top speed. Where it is not known, the patterns' own spectra must show
        where the sky ends.

    Returns
    -------
    summary
        The series without the modes. Slow patterns, which may be sky, are taken out of y alone.
    modes
        The modes' shapes and time series.
    """
    (n_sidebands, n_samples), n_channels = summary.good.shape, templates[0].used.size
    modes = GainModes.none(n_sidebands, n_channels, n_samples)
    shares = summary.good.mean(axis=1)
    live = shares > shares.max() / 2
    common = summary.good[live].all(axis=0)
    chosen = [index for index in np.flatnonzero(live) if len(patterns[index].spectra)]
    if not chosen or common.sum() < 4:
        return summary, modes
    sideband = np.concatenate([np.full(len(series[index]), index) for index in chosen])
    seen = np.vstack([series[index] / float(sigma[index]) for index in chosen], dtype=np.float32)
    noise = np.sqrt(np.where(live, summary.noise_variance.T, np.inf))  # (term, sideband)
    terms = np.array([summary.plain_gain, summary.blend_k, summary.blend_k_per_ghz])
    whitened = (terms / noise[..., None]).reshape(-1, n_samples)
    noise[~np.isfinite(noise)] = 0

    x_noise = noise[1] / summary.kelvin_per_gain
    y_to_x = np.divide(noise[0], x_noise, out=np.zeros(n_sidebands), where=x_noise > 0)
    if not (
        fit := fit_patterns(_filled(seen.copy(), common), sideband, _filled(whitened, common), y_to_x, beam_samples)
    ):
        return summary, modes
    all_alike = np.array_equal(common, summary.good[live].any(axis=0))
    found = fit.series(n_samples, None if all_alike else _completed(seen, summary.good[sideband], common))

    n_modes, parts = len(fit.directions), fit.parts.reshape(-1, 3, n_sidebands) * noise
    shapes = np.zeros((n_modes, n_sidebands, n_channels))
    for index in np.flatnonzero(live):
        visible = sigma[index] * fit.directions[:, sideband == index] @ patterns[index].spectra
        hidden = parts[:n_modes, :, index] - visible @ templates[index].estimators.T
        hidden[:, 1:] -= hidden[:, :1] * summary.gain_as_sky[index]
        shapes[:, index] = visible + hidden @ templates[index].shapes
    # A mode's mean over the channels is flat gain, and stays in the summary to be fitted as such.
    used = np.array([each.used for each in templates]) & live[:, None]
    means = shapes[:, used].mean(axis=1)[:, None, None]
    shapes -= means * used
    parts[:n_modes] -= means * np.vstack([np.ones(n_sidebands), summary.gain_as_sky.T]) * (noise > 0)
    terms -= (parts.reshape(len(found), -1).T.astype(np.float32) @ found).reshape(terms.shape)

    variance = summary.noise_variance.copy()
    variance[fit.contradicted, 0], terms[0, fit.contradicted] = np.inf, 0
    cleaned = replace(summary, plain_gain=terms[0], blend_k=terms[1], blend_k_per_ghz=terms[2], noise_variance=variance)

    rms = np.sqrt(np.mean(shapes[:, used] ** 2, axis=1))
    mode_series = found[:n_modes] * rms[:, None].astype(np.float32)
    order, added = np.argsort(-mode_series.std(axis=1)), _added_variance(summary, fit, found, parts, noise)
    shapes /= rms[:, None, None]
    return cleaned, GainModes(shapes[order], mode_series[order], len(found) - n_modes, fit.contradicted, added)


def _added_variance(
    summary: Summary, fit: PatternFit, found: np.ndarray, parts: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Return the variance (sideband, 3) that the errors of the modes add to gain, continuum and slope.

    The gain is taken to follow the sidebands' pooled y.
    """
    n_sidebands, n_modes = noise.shape[1], len(fit.directions)
    physical = parts[:n_modes].reshape(n_modes, noise.size)
    error = np.einsum("kl,kilj->ij", found @ found.T / found.shape[1], fit.covariance) * np.outer(noise, noise)
    error += physical.T @ fit.mode_noise @ physical
    weight = 1 / summary.noise_variance[:, 0]
    gain = np.pad(weight / (weight.sum() or 1), (0, 2 * n_sidebands))
    rows = np.eye(noise.size) - np.outer(np.append(np.zeros(n_sidebands), summary.gain_as_sky.T), gain)
    rows[:n_sidebands] = gain
    return np.einsum("ij,jk,ik->i", rows, error, rows).reshape(3, -1).T.clip(0)
