"""A prior on the atmosphere, for LIM: continuum and slope become random series that a feed's sidebands share.

Without it each sideband loses a level and a tilt at every sample, and with them most of the CO on scales of 2 GHz and
more. With it a feed loses one level and one tilt, and only at the temporal frequencies where the atmosphere exceeds the
noise. The fit is one Wiener filter of all the feed's summary series, whose white noises are made independent.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcsep.separation.joint import Terms, gain_components
from hpcsep.separation.priors import FeedPrior, GainPrior
from hpcsep.separation.spectra import binned_spectra, scan_bins_hz
from hpcsep.separation.summary import Summary
from hpcsep.separation.whittle import fit_power_laws
from hpcsep.separation.wiener import Component, error_covariance, wiener_filter

_TURBULENCE_SLOPE = -8 / 3
_SLOPE_RANGE = (-3.5, -1.0)
_LOG_POWER_SPREAD, _SLOPE_SPREAD = 5.0, 0.5


@dataclass(frozen=True)
class AtmospherePrior:
    """The power spectra that the atmosphere's drifts are expected to have, each as a power law in time.

    Parameters
    ----------
    continuum
        That of the continuum at the feed's mean frequency, in K².
    slope
        That of the continuum's slope across the band, in (K/GHz)².
    own
        That of each sideband's departure from this line, in K², as from a curved spectrum or an error of calibration.
    """

    continuum: GainPrior
    slope: GainPrior
    own: GainPrior | None = None


class _Model:
    """How the terms (gain, continuum, slope) × sideband enter the series (y, blend, slope) × sideband."""

    def __init__(self, summary: Summary, leak: np.ndarray) -> None:
        self.n_sidebands = n = summary.z.size
        live = np.isfinite(summary.noise_variance[:, 2])
        tilt = np.where(live, summary.blend_slope_covariance / summary.noise_variance[:, 2], 0)
        self.data = np.vstack(
            [summary.plain_gain, summary.blend_k - tilt[:, None] * summary.blend_k_per_ghz, summary.blend_k_per_ghz]
        )
        self.good, self.noise_variance = np.tile(summary.good, (3, 1)), summary.noise_variance.T.flatten()
        self.noise_variance[n : 2 * n] -= tilt * summary.blend_slope_covariance
        level, slope = summary.gain_as_sky.T
        ones, zeros = np.ones(n), np.zeros(n)
        rows = [
            [ones, leak / summary.kelvin_per_gain, zeros],
            [level - tilt * slope, ones, -tilt],
            [slope, zeros, ones],
        ]
        self.response = np.block([[np.diag(factors) for factors in row] for row in rows])
        offset_ghz = summary.centre_ghz - summary.centre_ghz.mean()
        self.sky_terms = [
            [np.concatenate([zeros, ones, zeros])],
            [np.concatenate([zeros, offset_ghz, ones])],
            [np.concatenate([zeros, row, zeros]) for row in np.eye(n)] if n > 1 else [],
        ]

    def terms(self, gain: FeedPrior, sky: AtmospherePrior | None) -> list[Component]:
        """The random series, each with its share in every term."""
        padding = (0, 2 * self.n_sidebands)
        parts = [
            Component(np.pad(part.mixing, padding), part.prior) for part in gain_components(gain, self.n_sidebands)
        ]
        for law, mixings in zip((sky.continuum, sky.slope, sky.own) if sky else (), self.sky_terms, strict=False):
            parts += [Component(mixing, law) for mixing in mixings if law and law.power_at_1hz > 0]
        return parts

    def seen(self, terms: list[Component]) -> list[Component]:
        """Return the same random series, with their shares in the measured series in place of the terms."""
        return [Component(self.response @ part.mixing, part.prior) for part in terms]


def fit_atmosphere(summary: Summary, gain: FeedPrior, leak: np.ndarray, segments: list[slice]) -> AtmospherePrior:
    """Fit the atmosphere's power laws to what the gain's prior and the white noise do not explain.

    `leak` has the shape (sideband,), and `segments` are the scan's unbroken runs of samples.
    """
    model, rate_hz = _Model(summary, leak), summary.sample_rate_hz
    live = np.isfinite(model.noise_variance)
    whiten = model.noise_variance[live] ** -0.5
    edges_hz = scan_bins_hz(summary.good.shape[1], rate_hz)
    frequency_hz, n_modes, power = binned_spectra(model.data[live] * whiten[:, None], segments, rate_hz, edges_hz)
    frequency_hz, n_modes, power = (each[n_modes > 0] for each in (frequency_hz, n_modes, power))

    def shape(mixing: np.ndarray) -> np.ndarray:
        seen = (model.response @ mixing)[live] * whiten
        return np.outer(seen, seen)

    known = np.eye(live.sum()) + sum(
        part.prior.power(frequency_hz, rate_hz)[:, None, None] * shape(part.mixing) for part in model.terms(gain, None)
    )
    shapes = [np.sum([shape(mixing) for mixing in mixings], axis=0) for mixings in model.sky_terms if mixings]
    # Each law starts by crossing the white noise at 0.1 Hz.
    start = np.ravel(
        [(-np.log(np.trace(each)) - _TURBULENCE_SLOPE * np.log(0.1), _TURBULENCE_SLOPE) for each in shapes]
    )
    precision = np.diag([_LOG_POWER_SPREAD**-2, _SLOPE_SPREAD**-2] * len(shapes))
    found = fit_power_laws(np.log(frequency_hz), n_modes, power, known, shapes, start, precision, _SLOPE_RANGE)
    return AtmospherePrior(
        *(GainPrior(float(np.exp(log)), float(slope), rate_hz) for log, slope in found.reshape(-1, 2))
    )


def fit_with_atmosphere(summary: Summary, gain: FeedPrior, sky: AtmospherePrior, leak: np.ndarray) -> Terms:
    """Fit gain, continuum and slope to one unbroken segment, under priors on both the gain and the atmosphere.

    Parameters
    ----------
    summary
        The feed's series in this segment.
    gain, sky
        The priors on the gain and on the atmosphere.
    leak
        The share of the continuum that is in each sideband's y, with the shape (sideband,).

    Returns
    -------
    Terms
        The three fitted series of each sideband, and the solver's report.
    """
    model = _Model(summary, leak)
    parts = model.terms(gain, sky)
    fit = wiener_filter(model.data, model.good, model.noise_variance, model.seen(parts), summary.sample_rate_hz)
    values = np.array([part.mixing for part in parts]).T @ fit.components
    gains, continuum_k, slope = np.split(values + np.linalg.solve(model.response, fit.constants)[:, None], 3)
    return Terms(gains, continuum_k * summary.good, slope * summary.good, fit.report)


def errors_with_atmosphere(summary: Summary, gain: FeedPrior, sky: AtmospherePrior, leak: np.ndarray) -> np.ndarray:
    """Return the rms errors per sample (3, sideband) of gain, continuum and slope, if the priors are right."""
    model = _Model(summary, leak)
    parts = model.terms(gain, sky)
    covariance = error_covariance(
        model.noise_variance, model.seen(parts), summary.good.shape[1], summary.sample_rate_hz
    )
    mixing = np.array([part.mixing for part in parts]).T
    return np.sqrt(np.einsum("ik,kl,il->i", mixing, covariance, mixing)).reshape(3, -1)


def split_off(summary: Summary, templates: np.ndarray) -> tuple[Summary, Summary]:
    """Split the summary into the part that follows `templates` (template, sample) and the rest.

    The airmass and the ground repeat with the scan, so no power law describes them. They are fitted without a prior.
    """
    names = ("plain_gain", "blend_k", "blend_k_per_ghz")
    following = {name: np.zeros(summary.good.shape) for name in names}
    for sideband in np.flatnonzero(summary.good.sum(axis=1) > 4 * len(templates)):
        good = summary.good[sideband]
        design = templates - templates[:, good].mean(axis=1, keepdims=True)
        series = np.array([getattr(summary, name)[sideband, good] for name in names])
        fitted = np.linalg.lstsq(design[:, good].T, series.T, rcond=1e-6)[0].T @ design
        for name, values in zip(names, fitted, strict=True):
            following[name][sideband] = values
    rest = {name: getattr(summary, name) - values for name, values in following.items()}
    return replace(summary, **following), replace(summary, **rest)  # type: ignore[arg-type]
