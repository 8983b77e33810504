"""Gain modes: which of a feed's residual patterns are the receiver's, and what they put into the fitted terms.

The beam smooths all sky, so only the receiver changes from one sample to the next. Combinations of patterns that have
such fast power are gain modes, and are taken out of all the data. A slow one may be sky, so it is taken out of y alone,
and the data keep it. The slow one that follows the continuum shows a wrong Tsys, and is left to self-calibration.

Inside this module every series is in units of its white noise. A pattern's part along a fitted term, which the residual
cannot show, is then a plain ratio to the part that it does show.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcsep.numerics.series import mirror_sources
from hpcsep.separation.cosines import from_cosines, octave_power, octaves, to_cosines
from hpcsep.separation.patterns import Patterns
from hpcsep.separation.shapes import SpectralShapes
from hpcsep.separation.summary import Summary

_FAST_OCTAVES = 3  # above a sixteenth of the sample rate
_STEEPEST_FALL = 10.0  # from one octave to the next; the tail of a beam falls faster, and a drift slower
_LEAST_PER_OCTAVE = 16
_LEAST_SLOW_POWER = 50.0
_SPILT_SHARE = 5e-4  # of the modes' power, which the noise in their shapes spreads to the other combinations
_MOST_SLOW = 12
_SKY_OVERLAP = 0.3  # the expected part of a sky pattern along a gain mode
_PART_SIZES = np.array([0.5, 2.0, 1.0])  # the expected parts of a mode along y, the continuum and the slope
_LARGEST_TSYS_ERROR = 0.3  # rms over the channels
_LARGEST_CONTINUUM_PART = 8.0  # a mode that is mostly continuum is sky, however fast
_MOST_MISSING_Z = 0.6  # the structure that the sky shows and Tsys lacks, over that which Tsys has
_CLOSE_CORRELATION = 0.8
_ROUNDS = 4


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
        shapes, series = np.zeros((0, n_sidebands, n_channels)), np.zeros((0, n_samples), np.float32)
        return cls(shapes, series, 0, np.zeros(n_sidebands, bool), np.zeros((n_sidebands, 3)))


class _Octaves:
    """The cross-spectra of the patterns' series and the terms. A `filters` array is (octave, output, pattern)."""

    def __init__(self, patterns: np.ndarray, terms: np.ndarray) -> None:
        self.coefficients, n = to_cosines(np.vstack([patterns, terms], dtype=np.float32)), len(patterns)
        self.bands = octaves(self.coefficients.shape[1], max(_LEAST_PER_OCTAVE, len(terms) * 2, n // 2))
        self.counts = np.array([band.stop - band.start for band in self.bands]) * patterns.shape[1]
        self.counts = self.counts / self.coefficients.shape[1]
        power = octave_power(self.coefficients, self.bands)
        self.patterns, self.crossed, self.terms = power[:, :n, :n], power[:, :n, n:], power[:, n:, n:]

    def power(self, filters: np.ndarray, others: np.ndarray | None = None) -> np.ndarray:
        return filters @ self.patterns @ (filters if others is None else others).swapaxes(1, 2)

    def total(self, per_octave: np.ndarray, weight: np.ndarray | float = 1.0) -> np.ndarray:
        return np.tensordot(self.counts * weight, per_octave, 1)

    def denoisers(self) -> np.ndarray:
        """The filters that best recover the patterns' series: Gavish and Donoho's shrinkage in each octave."""
        power, vectors = np.linalg.eigh(self.patterns)
        aspect = (len(power[0]) / self.counts)[:, None]
        clear = power > (1 + np.sqrt(aspect)) ** 2 + 2 * np.sqrt(2 / self.counts)[:, None]
        kept = clear * np.sqrt(np.abs((power - aspect - 1) ** 2 - 4 * aspect)) / np.maximum(power, 1)
        return (vectors * kept[:, None]) @ vectors.swapaxes(1, 2)


def _fast_directions(spectra: _Octaves) -> np.ndarray:
    """(direction, pattern): orthonormal combinations whose power reaches the highest frequencies as a drift's does."""
    n_patterns = spectra.patterns.shape[1]
    if len(spectra.bands) <= _FAST_OCTAVES:
        return np.zeros((0, n_patterns))
    counts = spectra.counts[-_FAST_OCTAVES:]
    power, vectors = np.linalg.eigh(spectra.patterns[-_FAST_OCTAVES:].mean(axis=0))
    independent = _FAST_OCTAVES**2 / np.sum(1 / counts)
    directions = vectors.T[power > (1 + np.sqrt(n_patterns / independent)) ** 2 + 4 * np.sqrt(2 / independent)]
    excess = np.einsum("kp,bpk->kb", directions, spectra.patterns[-_FAST_OCTAVES - 1 :] @ directions.T) - 1
    cut_off = excess[:, :-1] > _STEEPEST_FALL * (excess[:, 1:].clip(0) + 2 * np.sqrt(2 / counts))
    return directions[~cut_off.any(axis=1)]


def _slow_directions(spectra: _Octaves, denoisers: np.ndarray, fast: np.ndarray) -> np.ndarray:
    rest = np.eye(fast.shape[1]) - fast.T @ fast
    power, vectors = np.linalg.eigh(spectra.total(spectra.power(rest @ denoisers)))
    spilt = _SPILT_SHARE * np.trace(spectra.total(spectra.power(fast @ denoisers)))
    return vectors.T[power > _LEAST_SLOW_POWER + spilt + 1e-9 * power[-1]][-_MOST_SLOW:]


def _without_sky(spectra: _Octaves, modes: np.ndarray, slow: np.ndarray) -> np.ndarray:
    """The modes' filters, less what clearly follows a slow pattern: a line or a source overlaps a mode's shape."""
    if not (modes.shape[1] and slow.shape[1]):
        return modes
    weight = spectra.counts[:, None] / (1 + np.einsum("bkk->bk", spectra.power(modes)))
    covariance = np.linalg.inv(np.tensordot(weight.T, spectra.power(slow), 1) + np.eye(slow.shape[1]) / _SKY_OVERLAP**2)
    overlap = np.einsum("kij,kj->ki", covariance, np.einsum("bk,bkj->kj", weight, spectra.power(modes, slow)))
    doubt = 4 * np.einsum("kii->ki", covariance) / np.maximum(overlap**2, 1e-30)
    return modes - (overlap * (1 - doubt).clip(0)) @ slow


def _split_off_continuum(
    spectra: _Octaves, modes: np.ndarray, slow: np.ndarray, continuum: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The slow filters less what a wrong Tsys explains, and whether it explains any.

    `continuum` (term,) is the unit vector that pools the sidebands' gain plus continuum.
    """
    n_slow = slow.shape[1]
    if not n_slow:
        return slow, False
    both, power = np.concatenate([slow, modes], axis=1), spectra.terms @ continuum @ continuum + 1
    crossed = (both @ (spectra.crossed @ continuum)[..., None])[..., 0]
    covariance = np.linalg.inv(spectra.total(spectra.power(both), 1 / power) + 1e-6 * np.eye(both.shape[1]))
    factors = (covariance @ spectra.total(crossed, 1 / power))[:n_slow]
    significance = factors @ np.linalg.solve(covariance[:n_slow, :n_slow], factors)
    following = spectra.total(spectra.power(slow), 1 / power) @ factors
    sizes = following / max(factors @ following, 1e-30)
    if significance < n_slow + 3 * np.sqrt(2 * n_slow) + 2 or np.linalg.norm(sizes) > _LARGEST_TSYS_ERROR:
        return slow, False
    return slow - np.outer(sizes, factors) @ slow, True


def _presence(directions: np.ndarray, sideband: np.ndarray, n_fast: int, n_sidebands: int) -> np.ndarray:
    """(direction, sideband): how much of each is seen in a sideband, with a mean of about 1.

    A line has no part in the other sidebands, but a gain mode may have one where it is too smooth to be seen.
    """
    seen = n_sidebands * directions**2 @ (sideband[:, None] == np.arange(n_sidebands))
    return seen + np.where(np.arange(len(directions)) < n_fast, 0.3, 0.003)[:, None]


def _regress(spectra: _Octaves, filters: np.ndarray, presence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each filtered series' part in each term (series, term), and their covariance (series, term, series, term).

    This is generalised least squares under the cross-spectra of what is left, so the octaves that hold sky count for
    little, and the gain that the sidebands share cancels. A part's prior variance is in proportion to the series'
    `presence` (series, sideband), and its scale is fitted.
    """
    own, crossed = spectra.power(filters), filters @ spectra.crossed
    n_series, n_terms = crossed.shape[1:]
    expected = np.tile(_PART_SIZES**2, (n_series, 1))
    parts, prior = np.zeros((n_series, n_terms)), expected
    for _ in range(_ROUNDS):
        explained = parts.T @ crossed
        power, vectors = np.linalg.eigh(spectra.terms - explained - explained.swapaxes(1, 2) + parts.T @ own @ parts)
        # An octave's covariance is measured on its own few coefficients, which flatters its weight.
        trust = (spectra.counts - n_terms / 2).clip(1)[:, None, None]
        weight = trust * (vectors / power.clip(1)[:, None]) @ vectors.swapaxes(1, 2)
        normal = np.tensordot(own, weight, (0, 0)).swapaxes(1, 2).reshape(parts.size, -1)
        covariance = np.linalg.inv(normal + np.diag(1 / (prior[..., None] * presence[:, None]).ravel()))
        parts = (covariance @ np.sum(crossed @ weight, axis=0).ravel()).reshape(parts.shape)
        squares = (parts**2 + np.diag(covariance).reshape(parts.shape)).reshape(n_series, 3, -1)
        prior = np.mean(squares / presence[:, None], axis=2) + 1e-3 * expected
    return parts, covariance.reshape(*parts.shape, *parts.shape)


def _without_continuum(fast: np.ndarray, parts: np.ndarray, y_to_x: np.ndarray) -> np.ndarray:
    """The fast directions, less one that is nearly all continuum and little gain."""
    y, x, _ = np.split(parts[: len(fast)], 3, axis=1)
    if not len(fast):
        return fast
    turn, size, _ = np.linalg.svd(x)
    is_sky = size[0] > _LARGEST_CONTINUUM_PART and np.linalg.norm(turn[:, 0] @ (x - y * y_to_x)) > size[0] / 2
    return turn[:, 1:].T @ fast if is_sky else fast


def _contradicted(
    spectra: _Octaves, slow: np.ndarray, sideband: np.ndarray, left: np.ndarray, y_to_x: np.ndarray, wrong_tsys: bool
) -> np.ndarray:
    """(sideband,): whether what moves the band's mean has a spectrum so far from the model's that y cannot be gain.

    `left` (term, coefficient) are the cleaned terms in the lowest octave. A drift has too few turns to prove a
    `wrong_tsys`, but one that the mean, y and a pattern all follow closely cannot be told from sky either.
    """
    y, x, _ = np.split(left, 3)
    patterns = slow.T @ slow @ spectra.coefficients[: len(sideband), spectra.bands[0]]
    contradicted = np.zeros(len(x), bool)
    for index in np.intersect1d(sideband, np.flatnonzero(y_to_x)):
        own = patterns[sideband == index]
        error = own @ x[index] / max(x[index] @ x[index], 1e-30)
        if error @ error * y_to_x[index] ** 2 > _MOST_MISSING_Z:
            unit = [each / np.linalg.norm(each) for each in (error @ own, x[index], y[index])]
            contradicted[index] = wrong_tsys or min(unit[0] @ unit[1], abs(unit[0] @ unit[2])) > _CLOSE_CORRELATION
    return contradicted


def _filled(series: np.ndarray, good: np.ndarray) -> np.ndarray:
    targets, sources = mirror_sources(~good)
    series[:, targets] = series[:, sources]
    return series


def _completed(series: np.ndarray, known: np.ndarray, common: np.ndarray) -> np.ndarray:
    """Where only some sidebands are flagged, their patterns' series are foretold from the others'."""
    covariance, partial = np.atleast_2d(np.cov(series[:, common])), np.flatnonzero(known.any(axis=0) & ~common)
    kinds, kind = np.unique(known[:, partial], axis=1, return_inverse=True)
    for index, seen in enumerate(kinds.T):
        samples = partial[kind.ravel() == index]
        foretell = np.linalg.solve(covariance[np.ix_(seen, seen)] + np.eye(seen.sum()), covariance[np.ix_(seen, ~seen)])
        series[np.ix_(~seen, samples)] = foretell.T @ series[np.ix_(seen, samples)]
    return _filled(series, np.asarray(known.any(axis=0)))


def remove_modes(
    summary: Summary,
    templates: list[SpectralShapes],
    patterns: list[Patterns],
    series: list[np.ndarray],
    sigma: np.ndarray,
) -> tuple[Summary, GainModes]:
    """Find one feed's gain modes, and take them out of its summary.

    The lists run over the sidebands. `series` (pattern, sample) are each one's patterns applied to its normalised data,
    without their own noise, and `sigma` is its white noise per channel.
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
    spectra = _Octaves(_filled(seen.copy(), common), _filled(whitened, common))
    noise[~np.isfinite(noise)] = 0

    x_noise = noise[1] / summary.kelvin_per_gain
    y_to_x = np.divide(noise[0], x_noise, out=np.zeros(n_sidebands), where=x_noise > 0)
    pooling = np.concatenate([np.zeros(n_sidebands), live / np.sqrt(live.sum()), np.zeros(n_sidebands)])
    denoisers, fast = spectra.denoisers(), _fast_directions(spectra)
    while True:
        slow = _slow_directions(spectra, denoisers, fast)
        gain_filters = _without_sky(spectra, fast @ denoisers, slow @ denoisers)
        slow_filters, wrong_tsys = _split_off_continuum(spectra, gain_filters, slow @ denoisers, pooling)
        filters = np.concatenate([gain_filters, slow_filters], axis=1)
        if not filters.shape[1]:
            return summary, modes
        parts, covariance = _regress(
            spectra, filters, _presence(np.vstack([fast, slow]), sideband, len(fast), n_sidebands)
        )
        if len(fewer := _without_continuum(fast, parts, y_to_x)) == len(fast):
            break
        fast = fewer

    coefficients = spectra.coefficients[: len(seen)]
    if not np.array_equal(common, summary.good[live].any(axis=0)):
        coefficients = to_cosines(_completed(seen, summary.good[sideband], common))
    filtered = np.zeros((filters.shape[1], coefficients.shape[1]), np.float32)
    for band, each in zip(spectra.bands, filters.astype(np.float32), strict=True):
        filtered[:, band] = each @ coefficients[:, band]
    found, n_fast = from_cosines(filtered, n_samples), len(fast)
    found -= found.mean(axis=1, keepdims=True)

    parts[n_fast:, n_sidebands:] = 0
    lowest = spectra.coefficients[:, spectra.bands[0]]
    left = lowest[len(seen) :] - parts.T @ filters[0] @ lowest[: len(seen)]
    contradicted = _contradicted(spectra, slow, sideband, left, y_to_x, wrong_tsys)
    parts = parts.reshape(-1, 3, n_sidebands) * noise
    shapes = np.zeros((n_fast, n_sidebands, n_channels))
    for index in np.flatnonzero(live):
        if index in chosen:
            shapes[:, index] = sigma[index] * fast[:, sideband == index] @ patterns[index].spectra
        hidden = parts[:n_fast, :, index] - shapes[:, index] @ templates[index].estimators.T
        hidden[:, 1:] -= hidden[:, :1] * summary.gain_as_sky[index]
        shapes[:, index] += hidden @ templates[index].shapes
    # A mode's mean over the channels is flat gain, and stays in the summary to be fitted as such.
    used = np.array([each.used for each in templates]) & live[:, None]
    means = shapes[:, used].mean(axis=1)[:, None, None]
    shapes -= means * used
    parts[:n_fast] -= means * np.vstack([np.ones(n_sidebands), summary.gain_as_sky.T]) * (noise > 0)
    terms -= (parts.reshape(len(found), -1).T.astype(np.float32) @ found).reshape(terms.shape)

    variance = summary.noise_variance.copy()
    variance[contradicted, 0], terms[0, contradicted] = np.inf, 0
    cleaned = replace(summary, plain_gain=terms[0], blend_k=terms[1], blend_k_per_ghz=terms[2], noise_variance=variance)

    errors = _added_variance(summary, spectra, fast @ denoisers @ fast.T, found, parts, covariance, noise)
    rms = np.sqrt(np.mean(shapes[:, used] ** 2, axis=1))
    mode_series = found[:n_fast] * rms[:, None].astype(np.float32)
    order = np.argsort(-mode_series.std(axis=1))
    return cleaned, GainModes((shapes / rms[:, None, None])[order], mode_series[order], len(slow), contradicted, errors)


def _added_variance(
    summary: Summary,
    spectra: _Octaves,
    passed: np.ndarray,
    found: np.ndarray,
    parts: np.ndarray,
    covariance: np.ndarray,
    noise: np.ndarray,
) -> np.ndarray:
    """(sideband, 3): the variance that the errors of the modes' parts and series give to gain, continuum and slope.

    `passed` (octave, mode, mode) is the share of white noise that the modes' filters let through, which for a Wiener
    filter is also its error. The gain is taken to follow the sidebands' pooled y.
    """
    n_sidebands, n_fast = noise.shape[1], passed.shape[1]
    physical = parts[:n_fast].reshape(n_fast, noise.size)
    error = np.einsum("kl,kilj->ij", found @ found.T / found.shape[1], covariance) * np.outer(noise, noise)
    error += physical.T @ (spectra.total(passed) / spectra.counts.sum()) @ physical
    weight = 1 / summary.noise_variance[:, 0]
    gain = np.pad(weight / (weight.sum() or 1), (0, 2 * n_sidebands))
    rows = np.eye(noise.size) - np.outer(np.append(np.zeros(n_sidebands), summary.gain_as_sky.T), gain)
    rows[:n_sidebands] = gain
    return np.einsum("ij,jk,ik->i", rows, error, rows).reshape(3, -1).T.clip(0)
