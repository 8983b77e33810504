"""Which of a feed's residual patterns are the receiver's, and what they put into the fitted terms.

The beam smooths all sky, so only the receiver changes from one sample to the next. Combinations of patterns that have
such fast power are gain modes, and are taken out of all the data. A slow one may be sky, so it is taken out of y alone,
and the data keep it. The slow one that follows the continuum shows a wrong Tsys, and is left to self-calibration.

Inside this module every series is in units of its white noise. A pattern's part along a fitted term, which the residual
cannot show, is then a plain ratio to the part that it does show.
"""

from dataclasses import dataclass

import numpy as np

from hpcsep.separation.cosines import from_cosines, octave_power, octaves, to_cosines

_FAST_OCTAVES = 3  # above a sixteenth of the sample rate
_STEEPEST_FALL = 10.0  # from one octave to the next; the tail of a beam falls faster, and a drift slower
_SHARPEST_BEND = 2.5  # one octave's fall over that of the octave before; a power law's is 1
_LEAST_FALL = 1.5  # over the fast octaves; a white pattern is a noisy channel, or sky that is not resolved
_SKY_REACH = 0.28  # cycles per σ of the beam, at which a point source's power has fallen twentyfold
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
        """Return the filters that best recover the patterns' series, by Gavish and Donoho's shrinkage per octave."""
        power, vectors = np.linalg.eigh(self.patterns)
        aspect = (len(power[0]) / self.counts)[:, None]
        clear = power > (1 + np.sqrt(aspect)) ** 2 + 2 * np.sqrt(2 / self.counts)[:, None]
        kept = clear * np.sqrt(np.abs((power - aspect - 1) ** 2 - 4 * aspect)) / np.maximum(power, 1)
        return (vectors * kept[:, None]) @ vectors.swapaxes(1, 2)


def _fast_directions(spectra: _Octaves, beam_samples: float) -> np.ndarray:
    """Find the combinations (direction, pattern) whose power reaches beyond the sky's and falls like a drift's.

    They are orthonormal.
    """
    n_patterns = spectra.patterns.shape[1]
    n_octaves = int(np.sum(beam_samples / 2.0 ** np.arange(2, 2 + _FAST_OCTAVES) > _SKY_REACH))
    if len(spectra.bands) <= _FAST_OCTAVES or not n_octaves:
        return np.zeros((0, n_patterns))
    power, vectors = np.linalg.eigh(spectra.patterns[-n_octaves:].mean(axis=0))
    independent = n_octaves**2 / np.sum(1 / spectra.counts[-n_octaves:])
    clear = power > (1 + np.sqrt(n_patterns / independent)) ** 2 + 4 * np.sqrt(2 / independent)
    shapes, size = vectors.T[clear], np.sqrt(power[clear] - 1)[:, None]
    # Strong sky and a mode of like power come out mixed. How much of each is in the top octave parts them again.
    strong, probes = size[:, 0] > 1, shapes.copy()
    scaled = shapes[strong] / size[strong]
    turn = np.linalg.eigh(scaled @ (spectra.patterns[-1] - np.eye(n_patterns)) @ scaled.T)[1].T
    probes[strong], shapes[strong] = turn @ scaled, turn @ (shapes * size)[strong]
    is_drift = _falls_as_a_drift(spectra, probes / np.linalg.norm(probes, axis=1, keepdims=True))
    return vectors.T[clear] if is_drift.all() else np.linalg.qr(shapes[is_drift].T)[0].T


def _falls_as_a_drift(spectra: _Octaves, directions: np.ndarray) -> np.ndarray:
    """Tell for each direction whether its power in the top octaves may be a falling power law."""
    top = slice(-_FAST_OCTAVES - 1, None)
    excess = np.einsum("kp,bpk->kb", directions, spectra.patterns[top] @ directions.T) - 1
    margin = 2 * (1 + excess) * np.sqrt(2 / spectra.counts[top])
    low, high = (excess - margin).clip(0), excess.clip(0) + margin
    is_cut_off = np.any(low[:, :-1] > _STEEPEST_FALL * high[:, 1:], axis=1)
    is_bent = np.any(low[:, 1:-1] ** 2 > _SHARPEST_BEND * high[:, :-2] * high[:, 2:], axis=1)
    is_white = excess[:, 0] < _LEAST_FALL * excess[:, -1]
    return ~(is_cut_off | is_bent | is_white)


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
    """Return how much of each direction is seen in each sideband, as (direction, sideband) with a mean of about 1.

    A line has no part in the other sidebands, but a gain mode may have one where it is too smooth to be seen.
    """
    seen = n_sidebands * directions**2 @ (sideband[:, None] == np.arange(n_sidebands))
    return seen + np.where(np.arange(len(directions)) < n_fast, 0.3, 0.003)[:, None]


def _regress(spectra: _Octaves, filters: np.ndarray, presence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit how much of each filtered series is in each term, as (series, term), and return its covariance too.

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
    """Tell for each sideband whether its mean moves with a spectrum so unlike the model's that y cannot be gain.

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


@dataclass(frozen=True)
class PatternFit:
    """What `fit_patterns` found. Along a `series` axis the gain modes come first, and then the slow patterns."""

    spectra: _Octaves
    directions: np.ndarray  # (mode, pattern): the patterns that each gain mode is made of
    filters: np.ndarray  # (octave, series, pattern)
    parts: np.ndarray  # (series, term): what is to be subtracted
    covariance: np.ndarray  # (series, term, series, term)
    mode_noise: np.ndarray  # (mode, mode): the covariance of the errors in the modes' series
    contradicted: np.ndarray  # (sideband,)

    def series(self, n_samples: int, patterns: np.ndarray | None = None) -> np.ndarray:
        """Return the time series of the modes and slow patterns, as float32 (series, sample) with means of 0.

        They are filtered from `patterns` (pattern, sample), or by default from the pattern series that were fitted.
        """
        coefficients = self.spectra.coefficients[: self.filters.shape[2]] if patterns is None else to_cosines(patterns)
        filtered = np.zeros((self.filters.shape[1], coefficients.shape[1]), np.float32)
        for band, each in zip(self.spectra.bands, self.filters.astype(np.float32), strict=True):
            filtered[:, band] = each @ coefficients[:, band]
        series = from_cosines(filtered, n_samples)
        return series - series.mean(axis=1, keepdims=True)


def fit_patterns(
    patterns: np.ndarray, sideband: np.ndarray, terms: np.ndarray, y_to_x: np.ndarray, beam_samples: float
) -> PatternFit | None:
    """Sort one feed's patterns into gain modes and slow patterns, and fit what each puts into the three terms.

    Parameters
    ----------
    patterns
        The patterns' time series, as (pattern, sample).
    sideband
        The sideband in which each pattern was found.
    terms
        Every sideband's y, then their continuum and then their slope if there were no gain, as (term, sample).
    y_to_x
        For each sideband, the noise of y over that of this continuum, both as fractions. It is 0 where there is no y.
    beam_samples
        The beam's σ in samples at the scan's top speed, or infinity if that is not known.

    Returns
    -------
    PatternFit or None
        None if the patterns are only noise.
    """
    spectra, n_sidebands = _Octaves(patterns, terms), y_to_x.size
    pooling = np.repeat([0, 1, 0], n_sidebands) * terms.any(axis=1)
    pooling = pooling / (np.linalg.norm(pooling) or 1)
    denoisers, fast = spectra.denoisers(), _fast_directions(spectra, beam_samples)
    while True:
        slow = _slow_directions(spectra, denoisers, fast)
        if not len(directions := np.vstack([fast, slow])):
            return None
        gain_filters = _without_sky(spectra, fast @ denoisers, slow @ denoisers)
        slow_filters, wrong_tsys = _split_off_continuum(spectra, gain_filters, slow @ denoisers, pooling)
        filters = np.concatenate([gain_filters, slow_filters], axis=1)
        parts, covariance = _regress(spectra, filters, _presence(directions, sideband, len(fast), n_sidebands))
        if len(fewer := _without_continuum(fast, parts, y_to_x)) == len(fast):
            break
        fast = fewer

    parts[len(fast) :, n_sidebands:] = 0
    lowest = spectra.coefficients[:, spectra.bands[0]]
    left = lowest[len(patterns) :] - parts.T @ filters[0] @ lowest[: len(patterns)]
    contradicted = _contradicted(spectra, slow, sideband, left, y_to_x, wrong_tsys)
    # The share of white noise that a Wiener filter lets through is also its error.
    mode_noise = spectra.total(fast @ denoisers @ fast.T) / spectra.counts.sum()
    return PatternFit(spectra, fast, filters, parts, covariance, mode_noise, contradicted)
