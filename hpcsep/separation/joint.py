"""The three-term fit: the gain from y under its prior, then continuum and slope from what is left."""

from dataclasses import dataclass

import numpy as np

from hpcsep.numerics.cg import SolverReport
from hpcsep.separation.priors import FeedPrior, GainScope
from hpcsep.separation.spectra import variance_without_leak
from hpcsep.separation.summary import Summary
from hpcsep.separation.wiener import Component, error_covariance, wiener_filter


@dataclass(frozen=True)
class Terms:
    """The fitted gain (a fraction), continuum and slope, each with the shape (sideband, sample).

    Continuum and slope are 0 at flagged samples, while a prior carries the gain through them.
    """

    gain: np.ndarray
    continuum_k: np.ndarray
    slope_k_per_ghz: np.ndarray
    report: SolverReport

    @classmethod
    def given_gain(cls, summary: Summary, gain: np.ndarray, report: SolverReport) -> "Terms":
        """Return the terms whose continuum and slope best fit the data once `gain` (sideband, sample) is fixed."""
        continuum_k = (summary.blend_k - summary.gain_as_sky[:, :1] * gain) * summary.good
        slope = (summary.blend_k_per_ghz - summary.gain_as_sky[:, 1:] * gain) * summary.good
        return cls(gain, continuum_k, slope, report)

    def __add__(self, other: "Terms") -> "Terms":
        slope, report = self.slope_k_per_ghz + other.slope_k_per_ghz, SolverReport.worst([self.report, other.report])
        return Terms(self.gain + other.gain, self.continuum_k + other.continuum_k, slope, report)

    @classmethod
    def joined(cls, pieces: "list[Terms]") -> "Terms":
        """Join the terms of consecutive segments, and keep the worst of their solver reports."""
        names = ("gain", "continuum_k", "slope_k_per_ghz")
        gain, continuum_k, slope = (np.hstack([getattr(piece, name) for piece in pieces]) for name in names)
        return cls(gain, continuum_k, slope, SolverReport.worst([piece.report for piece in pieces]))


def gain_measurement(summary: Summary, leak: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return y (sideband, sample) with the leaked continuum taken out, and its white variance (sideband,)."""
    variance = variance_without_leak(summary.noise_variance[:, 0], summary.blend_variance, leak)
    if not leak.any():
        return summary.plain_gain, variance
    return (summary.plain_gain - leak[:, None] * summary.blend) / (1 - leak[:, None]), variance


def gain_components(prior: FeedPrior, n_sidebands: int) -> list[Component]:
    """List the gain that the sidebands share, and then each one's own. A part without power is left out."""
    parts = [Component(np.ones(n_sidebands), prior.shared), *(Component(row, prior.own) for row in np.eye(n_sidebands))]
    return [part for part in parts if part.prior.power_at_1hz > 0] or parts[:1]


def _per_sample_gain(measured: np.ndarray, variance: np.ndarray, good: np.ndarray, scope: GainScope) -> np.ndarray:
    weight = good / variance[:, None]
    if scope != "feed":
        return measured * (weight > 0)
    total = weight.sum(axis=0)
    return np.tile(np.sum(measured * weight, axis=0) / np.where(total > 0, total, 1), (len(measured), 1))


def _filtered_gain(
    measured: np.ndarray, variance: np.ndarray, good: np.ndarray, prior: FeedPrior, rate_hz: float
) -> tuple[np.ndarray, SolverReport]:
    if prior.shared.power_at_1hz == 0 and len(measured) > 1:  # the sidebands are independent, and quicker alone
        rows = [slice(row, row + 1) for row in range(len(measured))]
        alone = [_filtered_gain(measured[row], variance[row], good[row], prior, rate_hz) for row in rows]
        return np.vstack([gain for gain, _ in alone]), SolverReport.worst([report for _, report in alone])
    components = gain_components(prior, len(measured))
    fit = wiener_filter(measured, good, variance, components, rate_hz)
    mixing = np.array([component.mixing for component in components]).T
    return np.dot(mixing, fit.components) + fit.constants[:, None], fit.report


def fit_joint(summary: Summary, prior: FeedPrior | None, scope: GainScope, leak: np.ndarray) -> Terms:
    """Fit gain, continuum and slope to one unbroken segment of a feed's data.

    Parameters
    ----------
    summary
        The feed's series in this segment.
    prior
        The gain's power spectra. With None, each sample is fitted alone.
    scope
        Whether the sidebands have a gain each ("band"), one gain ("feed") or both ("auto"). Without a prior, "auto"
        means "band".
    leak
        The share of the continuum that is in each sideband's y, with the shape (sideband,).

    Returns
    -------
    Terms
        The three fitted series of each sideband, and the solver's report.
    """
    measured, variance = gain_measurement(summary, leak)
    if prior is None:
        return Terms.given_gain(summary, _per_sample_gain(measured, variance, summary.good, scope), SolverReport())
    filtered = _filtered_gain(measured, variance, summary.good, prior.for_scope(scope), summary.sample_rate_hz)
    return Terms.given_gain(summary, *filtered)


def expected_errors(summary: Summary, prior: FeedPrior | None, scope: GainScope, leak: np.ndarray) -> np.ndarray:
    """Return the rms errors per sample (3, sideband) of the terms of `fit_joint`, if the prior is right."""
    variance = variance_without_leak(summary.noise_variance[:, 0], summary.blend_variance, leak)
    if prior is not None:
        components = gain_components(prior.for_scope(scope), variance.size)
        mixing = np.array([component.mixing for component in components]).T
        covariance = error_covariance(variance, components, summary.good.shape[1], summary.sample_rate_hz)
        variance = np.einsum("ik,kl,il->i", mixing, covariance, mixing)
    elif scope == "feed" and np.isfinite(variance).any():
        variance = np.full(variance.size, 1 / np.sum(1 / variance))
    from_gain = summary.gain_as_sky.T**2 * np.where(summary.gain_as_sky.T == 0, 0, variance)
    return np.sqrt([variance, *(summary.noise_variance[:, 1:].T + from_gain)])
