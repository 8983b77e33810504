"""Checking that a fitted gain helps, and subtracting no more of it than does.

True gain is in the band's mean power as well as in y, so taking it out lowers that power. What is in y alone raises it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcsep.separation.cosines import from_cosines, octaves, to_cosines
from hpcsep.separation.joint import Terms
from hpcsep.separation.summary import Summary

_LEAST_PER_OCTAVE = 8
_HARMFUL_POWER = 1.15  # after the subtraction over before it
_SIGNIFICANCE = 4.0
_NOTABLE_OWN_SHARE = 0.003
_LEAST_HELD = 0.8


@dataclass(frozen=True)
class Outcome:
    """What separation did to each sideband's mean, in K."""

    before: np.ndarray  # (sideband, coefficient): the cosines of the mean with no gain taken out
    after: np.ndarray
    withheld: np.ndarray  # (sideband,): the share of the fitted gain's variance that was not subtracted

    def noise_k(self) -> np.ndarray:
        """Return the noise per sample in K, as (2, sideband): first without separation, and then with it.

        It is the geometric mean over the octaves, so that neither a bright source nor the white noise decides it.
        """
        bands = octaves(self.before.shape[1], _LEAST_PER_OCTAVE)
        power = np.array([_octave_means(np.square(each), bands) for each in (self.before, self.after)])
        return np.exp(np.log(power.clip(1e-60)).mean(axis=2) / 2) * (power.max(axis=2) > 0)

    def spectra(self, edges_hz: np.ndarray, sample_rate_hz: float) -> np.ndarray:
        """Return the power (2, sideband, bin) before and after separation, in K² as |DFT|²/N. Empty bins hold 0."""
        n = self.before.shape[1]
        edges = np.ceil(edges_hz * 2 * n / sample_rate_hz).astype(int).clip(2, n)
        counts, power = np.diff(edges), np.zeros((2, len(self.before), edges.size - 1))
        if (filled := counts > 0).any():
            squares = np.square([self.before[:, : edges[-1]], self.after[:, : edges[-1]]])
            power[..., filled] = np.add.reduceat(squares, edges[:-1][filled], axis=2) / counts[filled]
        return power


def _octave_means(products: np.ndarray, bands: list[slice]) -> np.ndarray:
    """Average into (series, octave). The first octave is weighted by frequency, lest its slowest drift dominate."""
    sums = np.add.reduceat(products, [band.start for band in bands], axis=1).astype(float)
    tilt = np.arange(bands[0].start, bands[0].stop) ** 2.0
    sums[:, 0] = products[:, bands[0]] @ (tilt / tilt.mean())
    return sums / [band.stop - band.start for band in bands]


def _levelled(series: np.ndarray, segments: list[slice]) -> np.ndarray:
    """Shift each segment, in place, to start where the last one ended, so that a jump does not pass for noise."""
    for piece in segments[1:]:
        series[:, piece] -= (series[:, piece.start] - series[:, piece.start - 1])[:, None]
    return series


def _rests_on_few(mean: np.ndarray, gain: np.ndarray) -> bool:
    """Whether the harm is gone without its two worst coefficients, as when the scan's own period meets the gain."""
    kept = np.argsort(gain * (gain - 2 * mean))[:-2]
    return bool(np.sum((mean - gain)[kept] ** 2) <= _HARMFUL_POWER * np.sum(mean[kept] ** 2))


def _helpful_shares(mean: np.ndarray, gain: np.ndarray, bands: list[slice], unproven: bool) -> np.ndarray:
    """Return the share of the gain to subtract, as (sideband, octave).

    It is 1 unless the gain clearly does harm, and then the share of it that the band's mean holds. An `unproven` gain
    starts from 0 instead, and must clearly help.
    """
    total, crossed, own = (_octave_means(each, bands) for each in (mean * mean, mean * gain, gain * gain))
    own, freedom = own.clip(1e-60), np.array([band.stop - band.start - 1 for band in bands], float)
    freedom[0] *= 5 / 9  # the weighting by frequency leaves this share
    held = crossed / own
    freedom = freedom.clip(1)
    error = np.sqrt((total - held * crossed).clip(0) / own / freedom)
    if unproven:
        return np.where(held > _SIGNIFICANCE * error, held.clip(0, 1), 0)
    # This is Student's t for that significance, since the error itself is measured on few coefficients.
    threshold = np.sqrt(freedom * np.expm1(_SIGNIFICANCE**2 / (freedom - 0.5)))
    harmful = (total - 2 * crossed + own > _HARMFUL_POWER * total) & (1 - held > threshold * error)
    for row, octave in np.argwhere(harmful):
        band = bands[octave]
        harmful[row, octave] = not _rests_on_few(mean[row, band], gain[row, band])
    shares = np.where(harmful, held.clip(0, 1), 1)
    # Drifts grow towards low frequencies, where the sky hides them. Harm is taken to go on until help is shown.
    for octave in range(len(bands) - 2, -1, -1):
        unshown = held[:, octave].clip(max=1.5) - 2 * error[:, octave] < 0.5
        shares[:, octave] = np.minimum(shares[:, octave], np.where(unshown, shares[:, octave + 1], 1))
    return shares


def without_false_own_gain(summary: Summary, terms: Terms, pooled: Callable[[], Terms]) -> Terms:
    """Move the terms towards the fit of one shared gain, as far as the sidebands' means lack their own gains.

    What is left of modes that are too weak to find differs between the sidebands' y, and so passes for their own gain.

    `pooled` makes the fit with one shared gain, and is called only if that is needed.
    """
    live = summary.informative
    own = terms.gain[live] - terms.gain[live].mean(axis=0) if live.sum() > 1 else np.zeros((1, 1))
    if own.var(axis=1).mean() <= _NOTABLE_OWN_SHARE * terms.gain.var(axis=1).mean():
        return terms
    mean, own = to_cosines(summary.blend[live] - summary.blend[live].mean(axis=0)), to_cosines(own)
    bands = octaves(mean.shape[1], _LEAST_PER_OCTAVE)
    total, crossed, power = (_octave_means(each, bands).sum(axis=0) for each in (mean * mean, mean * own, own * own))
    weight = (live.sum() - 1) * np.array([band.stop - band.start for band in bands]) / total.clip(1e-60)
    held, error = weight @ crossed / (weight @ power), (weight @ power) ** -0.5
    if held + _SIGNIFICANCE * error > _LEAST_HELD:
        return terms
    one = pooled()
    return Terms.given_gain(summary, one.gain + max(held, 0) * (terms.gain - one.gain), one.report)


def weigh(
    summary: Summary, terms: Terms, segments: list[slice], shaped_k: np.ndarray | None, *, limit: bool, unproven: bool
) -> tuple[Terms, Outcome]:
    """Measure what subtracting the fitted gain does to the noise, and hold back any gain that adds to it.

    Parameters
    ----------
    summary, terms
        One feed's series, and the terms that were fitted to them.
    segments
        The scan's unbroken runs of samples.
    shaped_k
        What gain modes had added to the sidebands' means, as (sideband, sample), or None if there were no modes.
    limit
        Whether to hold back harmful gain. If false, the noise is only measured.
    unproven
        True if no prior could be fitted. With `limit`, the gain is then subtracted only where it clearly helps.

    Returns
    -------
    terms
        The terms to use.
    outcome
        The sidebands' means with and without the gain taken out.
    """
    n_sidebands, n_samples = summary.good.shape
    withheld = np.zeros(n_sidebands)
    if n_samples < 2:
        return terms, Outcome(np.zeros((n_sidebands, 2)), np.zeros((n_sidebands, 2)), withheld)
    mean = to_cosines(_levelled(summary.blend_k.astype(np.float32), segments))
    gain_k = to_cosines(_levelled((terms.gain * summary.gain_as_sky[:, :1]).astype(np.float32), segments))
    bands = octaves(mean.shape[1], _LEAST_PER_OCTAVE)
    shares = _helpful_shares(mean, gain_k, bands, unproven) if limit else np.ones(1)
    if np.any(shares < 1):
        counts = np.diff([0, *(band.stop for band in bands)])
        harmful = gain_k * np.repeat(1 - shares, counts, axis=1).astype(np.float32)
        withheld = np.sum(harmful**2, axis=1, dtype=float) / np.sum(gain_k**2, axis=1, dtype=float).clip(1e-60)
        gain = terms.gain - from_cosines(harmful, n_samples) / summary.kelvin_per_gain[:, None]
        gain_k -= harmful
        terms = Terms.given_gain(summary, gain * shares.any(axis=1, keepdims=True), terms.report)
    return terms, Outcome(mean if shaped_k is None else mean + to_cosines(shaped_k), mean - gain_k, withheld)
