"""Fitting a compact source in time-ordered data: its integrated brightness, its place and its width.

The model is an elliptical Gaussian on a sloping sky. Each pass over the source has a level and a drift of its own,
which are projected out of the data and the model alike, so that they take none of the source with them.
"""

from dataclasses import dataclass

import numpy as np

from hpcsep.model.constants import FWHM_PER_SIGMA

_SEARCH_BEAMS = 2.0  # how far from its expected place the source is sought
_REACH_BEAMS = 4.5  # how far from it samples are fitted
_LONGEST_PASS_SECONDS = 4.0
_FEWEST_IN_PASS = 4
_FEWEST_SAMPLES = 50
_MOST_STEPS = 60


class NoSource(ValueError):
    """The data do not determine a source. The message says why."""


@dataclass(frozen=True)
class SourceFit:
    """The Gaussian that fits a source. Each pair of values is along x and y."""

    peak_k: float
    volume_k_arcmin2: float  # the integral over the sky, which the source's own size does not change
    volume_error: float  # as a fraction of the volume
    offset_arcmin: tuple[float, float]
    offset_error_arcmin: tuple[float, float]
    fwhm_arcmin: tuple[float, float]
    rms_k: float  # of the residuals


def near_source(x_arcmin: np.ndarray, y_arcmin: np.ndarray, beam_arcmin: float) -> np.ndarray:
    """Tell which samples, at these offsets from the source's expected place, are close enough to be fitted."""
    return np.hypot(x_arcmin, y_arcmin) < _REACH_BEAMS * beam_arcmin


def number_passes(near: np.ndarray, segment: np.ndarray, sample_rate_hz: float) -> np.ndarray:
    """Number the passes over the source: the stretches of samples that share a baseline.

    A pass ends where `near` or `segment` changes, and long ones are cut up. The numbers (sample,) rise with time.
    """
    starts = np.flatnonzero(np.diff(2 * segment.astype(np.int64) + near, prepend=-1))
    lengths = np.diff(starts, append=near.size)
    pieces = np.ceil(lengths / max(_LONGEST_PASS_SECONDS * sample_rate_hz, 4 * _FEWEST_IN_PASS)).astype(int)
    run = np.repeat(np.arange(starts.size), lengths)
    return (np.cumsum(pieces) - pieces)[run] + (np.arange(near.size) - starts[run]) * pieces[run] // lengths[run]


class Baselines:
    """Projects out a line in time from each pass, and a plane on the sky, such as the airmass makes, from all."""

    def __init__(self, passes: np.ndarray, seconds: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        self.starts = np.flatnonzero(np.diff(passes, prepend=passes[0] - 1))
        self._lengths = np.diff(self.starts, append=passes.size)
        ramp = seconds - self._pass_means(seconds)
        self._ramp = ramp / np.sqrt(np.maximum(self._pass_means(ramp**2), 1e-30))
        shapes, strengths, _ = np.linalg.svd(self._without_lines(np.array([x, y])).T, full_matrices=False)
        self._plane = shapes[:, strengths > 1e-6]

    def _pass_means(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(np.add.reduceat(values, self.starts, axis=-1) / self._lengths, self._lengths, axis=-1)

    def _without_lines(self, values: np.ndarray) -> np.ndarray:
        return values - self._pass_means(values) - self._ramp * self._pass_means(values * self._ramp)

    def removed(self, values: np.ndarray) -> np.ndarray:
        """Return `values` (..., sample) without each pass's line and without the plane on the sky."""
        values = self._without_lines(values)
        return values - values @ self._plane @ self._plane.T


def _gaussian(parameters: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The model's derivatives by its parameters: volume, x, y, the logarithms of two widths, and a shear."""
    volume, x0, y0, log_x, log_y, shear = parameters
    per_x, per_y = np.exp(-log_x), np.exp(-log_y)
    v = (y - y0) * per_y
    straight = (x - x0) * per_x
    u = straight - shear * v
    shape = np.exp(-0.5 * (u**2 + v**2)) * per_x * per_y / (2 * np.pi)
    along_y = v - shear * u
    factors = [u * per_x, along_y * per_y, u * straight - 1, along_y * v - 1, u * v]
    return np.array([shape, *(volume * shape * factor for factor in factors)])


def _first_guess(data: np.ndarray, x: np.ndarray, y: np.ndarray, baselines: Baselines, beam: float) -> np.ndarray:
    """The best match to a plain beam, on a grid of half a beam."""
    sigma, best = beam / FWHM_PER_SIGMA, (0.0, 0.0, 0.0, 0.0)
    places = np.arange(-_SEARCH_BEAMS, _SEARCH_BEAMS + 0.1, 0.5) * beam
    across, up = (np.exp(-0.5 * ((axis - places[:, None]) / sigma) ** 2) for axis in (x, y))
    for y0, row in zip(places, up, strict=True):
        shapes = baselines.removed(across * row)
        norm = np.sum(shapes**2, axis=1) + 1  # which keeps a place that no pass came near from winning
        match = shapes @ data
        at = int(np.argmax(match / np.sqrt(norm)))
        best = max(best, (match[at] / np.sqrt(norm[at]), match[at] / norm[at], places[at], y0))
    if not best[0] > 0:
        raise NoSource("no source is seen")
    return np.array([best[1] * 2 * np.pi * sigma**2, best[2], best[3], np.log(sigma), np.log(sigma), 0.0])


def _errors(jacobian: np.ndarray, residuals: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, float]:
    """The larger of the white-noise errors and those from the scatter between passes; and the residuals' rms."""
    rms = float(np.sqrt(residuals @ residuals / (residuals.size - 2 * starts.size - 8)))
    curvature = jacobian @ jacobian.T
    scale = np.sqrt(np.outer(curvature.diagonal(), curvature.diagonal()))
    if not np.all(scale > 0) or np.linalg.cond(curvature / scale) > 1e10:
        raise NoSource("the passes do not cover the source")
    inverse = np.linalg.inv(curvature / scale) / scale
    pulls = inverse @ np.add.reduceat(jacobian * residuals, starts, axis=1)
    return np.sqrt(np.maximum(rms**2 * inverse.diagonal(), np.sum(pulls**2, axis=1))), rms


def fit_source(
    kelvin: np.ndarray,
    x_arcmin: np.ndarray,
    y_arcmin: np.ndarray,
    seconds: np.ndarray,
    passes: np.ndarray,
    beam_arcmin: float,
) -> SourceFit:
    """Fit an elliptical Gaussian to the good samples near a source.

    Parameters
    ----------
    kelvin, seconds : ndarray (sample,)
        The temperature and the time of each sample, in order of time.
    x_arcmin, y_arcmin : ndarray (sample,)
        The offsets between the beam and the source's expected place.
    passes : ndarray (sample,)
        The pass of each sample, from `number_passes`.
    beam_arcmin : float
        The beam's expected FWHM.

    Returns
    -------
    SourceFit

    Raises
    ------
    NoSource
        If the data are too few, show no source, or do not determine it.
    """
    from scipy.optimize import least_squares

    _, which, counts = np.unique(passes, return_inverse=True, return_counts=True)
    kept = counts[which] >= _FEWEST_IN_PASS
    if kept.sum() < _FEWEST_SAMPLES:
        raise NoSource("too few good samples lie near the source")
    x, y = x_arcmin[kept].astype(float), y_arcmin[kept].astype(float)
    baselines = Baselines(passes[kept], seconds[kept].astype(float), x, y)
    data = baselines.removed(kelvin[kept].astype(float))
    guess = _first_guess(data, x, y, baselines, beam_arcmin)
    room = np.array([np.inf, 2 * beam_arcmin, 2 * beam_arcmin, 1.5, 1.5, 2.0])
    found = least_squares(
        lambda parameters: parameters[0] * baselines.removed(_gaussian(parameters, x, y)[0]) - data,
        guess,
        lambda parameters: baselines.removed(_gaussian(parameters, x, y)).T,
        bounds=(guess - room, guess + room),
        x_scale="jac",
        ftol=1e-7,
        max_nfev=_MOST_STEPS,
    )
    volume, x0, y0, log_x, log_y, shear = found.x.tolist()
    if not found.success or found.active_mask.any() or volume <= 0:
        raise NoSource("no source is seen, or the fit did not converge")
    errors, rms_k = _errors(found.jac.T, found.fun, baselines.starts)
    return SourceFit(
        peak_k=float(volume / (2 * np.pi * np.exp(log_x + log_y))),
        volume_k_arcmin2=volume,
        volume_error=float(errors[0] / volume),
        offset_arcmin=(x0, y0),
        offset_error_arcmin=(float(errors[1]), float(errors[2])),
        fwhm_arcmin=(
            float(FWHM_PER_SIGMA * np.exp(log_x) * np.hypot(1, shear)),
            float(FWHM_PER_SIGMA * np.exp(log_y)),
        ),
        rms_k=rms_k,
    )
