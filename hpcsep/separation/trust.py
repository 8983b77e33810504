"""How far a fit can be trusted: its figures, and the reasons in words for subtracting less gain or for doubt."""

import numpy as np

from hpcsep.separation.harm import Outcome
from hpcsep.separation.modes import GainModes
from hpcsep.separation.summary import Summary

CONTRADICTED = "the continuum's spectrum contradicts Tsys"
HARMFUL = "the fitted gain added noise"
NO_PRIOR = "too few samples to fit a prior"
MISFIT = "the data contradict the model"
NOISIER = "separation raised the noise"

_MOST_CHI2 = 2.0
_MOST_NOISE_RATIO = 1.3


class SeparationWarning(UserWarning):
    """The data contradict the fit that `separate` was asked for, or it fell back on less."""


def fallback(contradicted: np.ndarray, informative: np.ndarray, outcome: Outcome, unproven: bool = False) -> str:
    """Say why less than the fitted gain was subtracted, or return "" if all was. The arrays are (sideband,)."""
    if contradicted.any() and not informative.any():
        return CONTRADICTED
    if outcome.withheld.any():
        return NO_PRIOR if unproven else HARMFUL
    return CONTRADICTED if contradicted.any() else ""


def doubt(chi2: float, noise_k: np.ndarray | None) -> str:
    """Say why the result may be wrong, or return "" if nothing suggests that it is.

    `noise_k` is the result of `Outcome.noise_k`, or None if no prior was used.
    """
    if chi2 > _MOST_CHI2:
        return MISFIT
    return NOISIER if noise_k is not None and np.any(noise_k[1] > _MOST_NOISE_RATIO * noise_k[0]) else ""


def warning(fallback: str, doubt: str, chi2: float, with_modes: bool) -> str:
    """Word the warning that `separate` gives for a fallback and a doubt, or return "" if there is neither."""
    sentences = [f"Less than the fitted gain was subtracted: {fallback}."] * bool(fallback)
    if doubt:
        remedy = "Check Tsys and the channels' flags" if with_modes else 'Try gain_modes="fit"'
        sentences.append(f"The continuum may be wrong: {doubt} (chi-square {chi2:.3g}). {remedy}.")
    return " ".join(sentences)


def mean_chi2(values: list[float]) -> float:
    """Average the sidebands' chi-square, leaving out the zeros of those in which it could not be measured."""
    return float(np.sum(values) / max(np.count_nonzero(values), 1))


def widened_errors(errors: np.ndarray, summary: Summary, modes: GainModes, withheld: np.ndarray) -> np.ndarray:
    """Add to the `errors` (3, sideband) of gain, continuum and slope those of the modes and of any gain left in.

    `withheld` (sideband, sample) is the fitted gain that was not subtracted. The gain that stays in a sideband is at
    most all that its mean holds.
    """
    fell_back = modes.contradicted | withheld.any(axis=1)
    variance = errors**2 + modes.variance.T
    left_in = np.minimum(variance[0] + withheld.var(axis=1), summary.blend.var(axis=1))
    bounded = [left_in, *(summary.noise_variance[:, 1:].T + summary.gain_as_sky.T**2 * left_in)]
    return np.sqrt(np.where(fell_back, bounded, variance))


def shaped_share(mode_rms: np.ndarray, gain: np.ndarray) -> float:
    """Return the share of the gain's variance, over channels and samples, that is in the modes.

    `mode_rms` has the shape (mode,), and `gain` is the flat gain, as (sideband, sample).
    """
    if not (shaped := float(np.sum(np.square(mode_rms)))):
        return 0.0
    flat = gain.var(axis=1)
    return shaped / (shaped + float(flat.sum()) / max(int(np.count_nonzero(flat)), 1))
