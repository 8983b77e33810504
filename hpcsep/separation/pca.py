"""Standing waves: modes that are a spectrum times a time series, found by principal components and subtracted.

The modes are sought in block means of the noise-weighted data, which is cheaper and more sensitive to slow waves than
the full rate. Their spectra are then fitted to every sample. Three tests tell a wave from noise and from sky:

- its power is above the largest that white noise gives a matrix of this shape;
- it stands apart from the modes below it, whereas a random sky gives a continuum of modes;
- it is spread over frequency. The few bands that a line fills are taken out of the search, and of the fit.
"""

from dataclasses import dataclass

import numpy as np

_LANCZOS_STEPS = 20
_LANCZOS_TOLERANCE = 1e-3
_ROUGH_TOLERANCE = 0.05  # while strong modes are left, since each fit refines those before it
_FIT_ROUNDS = 12
_FIT_TOLERANCE = 1e-5
_GAP = 1.2  # in power, to the next mode
_TOWERING = 4.0  # times what all the remaining variance could give by chance: such a mode needs no gap
_LINE_CONTRAST = 5.0  # in power, over the strongest band beyond a line's width; a ripple has 1, and noise about 3
_RIPPLE_CONTRAST = 1.5
_MOST_LINES = 16
_FEWEST_BLOCKS = 16


@dataclass(frozen=True)
class Search:
    """The settings of a search for standing waves."""

    most_modes: int
    threshold: float  # of a mode's singular value, over the largest of white noise
    block_samples: int
    line_bands: int  # a mode that is confined to this many bands is sky


@dataclass(frozen=True)
class Stretch:
    """Neighbouring bands of one feed that share their flags."""

    data: np.ndarray  # (band, sample), float32; a view, which is cleaned in place
    weight: np.ndarray  # (band,): the inverse of a sample's noise variance, or 0
    good: np.ndarray  # (sample,)
    first_band: int


@dataclass(frozen=True)
class Removal:
    """How many modes were subtracted, and which bands were found to hold lines."""

    n_modes: int
    line_bands: np.ndarray  # (band,) bool: those kept out of the fit


def remove_modes(stretches: list[Stretch], search: Search, line_bands: np.ndarray) -> Removal:
    """Find the standing waves that all of `stretches` share, and subtract them from the data in place.

    Parameters
    ----------
    stretches
        The runs of bands to be searched together, from one feed or from several.
    search
        The limits and thresholds of the search.
    line_bands
        True for each band that is already known to hold a line.

    Returns
    -------
    Removal
        The number of modes, and the bands with lines, including any that this search found.
    """
    if not (stretches and search.most_modes):
        return Removal(0, line_bands)
    blocks = _Blocks(stretches, search, line_bands)
    spectra = blocks.waves()
    if spectra.shape[1]:
        _subtract(stretches, blocks.rows, blocks.without_lines(spectra), blocks.fitted)
    return Removal(spectra.shape[1], blocks.line_bands)


def _solve(normal: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Solve a batch of normal equations. A mode that has no data gets 0."""
    ridge = 1e-7 * np.einsum("...ii->...i", normal).reshape(-1, normal.shape[-1]).max(axis=0) + 1e-30
    return np.linalg.solve(normal + np.diag(ridge), target)


def _courses(projected: np.ndarray, overlaps: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Fit the modes' time series (mode, time), where stretch s has the normal matrix overlaps[s] × share[s, time]."""
    courses = _solve(overlaps.sum(axis=0), projected)
    if (partial := np.flatnonzero((share < 1).any(axis=0))).size:
        normal = np.tensordot(share[:, partial].T, overlaps, 1) + 1e-6 * overlaps.sum(axis=0)
        courses[:, partial] = _solve(normal, projected.T[partial, :, None])[..., 0].T
    return courses.astype(np.float32)


def _subtract(stretches: list[Stretch], rows: list[slice], spectra: np.ndarray, fitted: np.ndarray) -> None:
    projected, overlaps = np.zeros((spectra.shape[1], stretches[0].good.size)), []
    for each, own in zip(stretches, rows, strict=True):
        used = spectra[own] * fitted[own, None]
        projected += ((used.T * np.sqrt(each.weight)).astype(np.float32) @ each.data) * each.good
        overlaps.append(used.T.astype(float) @ used)
    courses = _courses(projected, np.array(overlaps), np.array([each.good for each in stretches]))
    for each, own in zip(stretches, rows, strict=True):
        noise = np.where(each.weight > 0, each.weight, np.inf) ** -0.5
        each.data[:] -= np.dot((spectra[own] * noise[:, None]).astype(np.float32), courses * each.good)


class _Blocks:
    """The data summed in blocks, as (row, block) with a noise of 1, and the modes that are fitted to them.

    A row is one band of one stretch. The model is root[stretch] × (spectra @ courses), where `courses` are the modes'
    time series and `root` is the square root of the unflagged share of each block.
    """

    def __init__(self, stretches: list[Stretch], search: Search, line_bands: np.ndarray) -> None:
        self._search, self.line_bands = search, line_bands.copy()
        sizes, n_samples = [len(each.data) for each in stretches], stretches[0].good.size
        length = min(search.block_samples, n_samples)
        n_blocks, ones = n_samples // length, np.ones(length, np.float32)
        self._starts = np.cumsum([0, *sizes[:-1]])
        self.rows = [slice(start, start + size) for start, size in zip(self._starts, sizes, strict=True)]
        self._stretch = np.repeat(np.arange(len(sizes)), sizes)
        self._band = np.concatenate([each.first_band + np.arange(len(each.data)) for each in stretches])
        self._live = np.concatenate([(each.weight > 0) & each.good.any() for each in stretches])
        self._variance = np.concatenate([1 / np.where(each.weight > 0, each.weight, np.inf) for each in stretches])
        self._sums = np.empty((sum(sizes), n_blocks), np.float32)
        self._root = np.empty((len(sizes), n_blocks), np.float32)
        for each, own, root in zip(stretches, self.rows, self._root, strict=True):
            good, data = each.good[: n_blocks * length], each.data[:, : n_blocks * length]
            count = good.reshape(n_blocks, length) @ ones
            np.matmul((data if good.all() else data * good).reshape(-1, n_blocks, length), ones, out=self._sums[own])
            self._sums[own] *= np.sqrt(each.weight, dtype=np.float32)[:, None] / np.sqrt(np.maximum(count, 1))
            root[:] = np.sqrt(count / length)
        self._squares = np.einsum("rb,rb->r", self._sums, self._sums).astype(float)
        self._left = self._squares  # each row's sum of squares, once the model is out
        self._spectra, self._courses = np.zeros((sum(sizes), 0), np.float32), np.zeros((0, n_blocks), np.float32)
        self._start = np.random.default_rng(0).standard_normal(sum(sizes), dtype=np.float32)

    @property
    def fitted(self) -> np.ndarray:
        return self._live & ~self.line_bands[self._band]

    def waves(self) -> np.ndarray:
        """Return the spectra (row, mode) of the modes that pass all three tests, in units of each row's noise."""
        search, n_lines, accepted, last_power = self._search, 0, self._spectra, 0.0
        n_blocks = int(self._root.any(axis=0).sum())
        while n_blocks >= _FEWEST_BLOCKS and (n_rows := int(self.fitted.sum())) > search.line_bands:
            noise_power = (np.sqrt(n_rows) + np.sqrt(n_blocks)) ** 2
            power, spectrum = self._leading_mode(noise_power)
            significant = power > search.threshold**2 * noise_power
            lines = self._lines(spectrum)
            if significant and lines.any() and n_lines < _MOST_LINES:
                self.line_bands |= lines
                n_lines += 1
                if self._courses.size and self.fitted.any():
                    self._fit(self._spectra, np.inf)
                continue
            chance = noise_power * np.median(self._left[self.fitted]) / n_blocks
            if last_power > min(_GAP * power, _TOWERING * max(chance, noise_power)):
                accepted = self._spectra
            most_modes = min(search.most_modes, n_rows // 4, n_blocks // 4)
            if not significant or lines.any() or self._spectra.shape[1] >= most_modes:
                break
            self._fit(np.column_stack([self._spectra, spectrum]), self._left[self.fitted].sum() - power)
            last_power = power
        return accepted

    def without_lines(self, spectra: np.ndarray) -> np.ndarray:
        """Return the spectra with zeros where a mode would take away a bright line.

        Fitting the continuum spreads a negative shadow of such a line over its sideband, and that shadow is a mode.
        Shadows mix, so a band that towers over any mode keeps only those in which it is like the other bands.
        """
        towering, high = (
            np.array([self._lines(spectrum, contrast) for spectrum in spectra.T])
            for contrast in (_LINE_CONTRAST, _RIPPLE_CONTRAST)
        )
        return spectra * ~(high & towering.any(axis=0) & self.line_bands)[:, self._band].T

    def _lines(self, spectrum: np.ndarray, contrast: float = _LINE_CONTRAST) -> np.ndarray:
        """The bands that stand out both against their noise and in K: a quiet or a noisy band does only one."""
        size, scaled = self.line_bands.size, (spectrum**2, spectrum**2 * self._variance)
        power = np.array([np.bincount(self._band, each, size) for each in scaled])
        others = np.sort(power * ~self.line_bands)[:, -min(self._search.line_bands + 1, size), None]
        return np.all(power > contrast * others, axis=0)

    def _covariance_times(self, spectrum: np.ndarray) -> np.ndarray:
        """Multiply a spectrum by R Rᵀ, where R is what the model leaves."""
        course = spectrum @ self._sums
        if not self._courses.size:
            return self._sums @ course
        overlap = np.add.reduceat(self._spectra * spectrum[:, None], self._starts)
        course -= np.einsum("sb,sb->b", np.dot(overlap, self._courses), self._root)
        amplitude = (self._root * course) @ self._courses.T
        return self._sums @ course - np.einsum("rm,rm->r", self._spectra, amplitude[self._stretch])

    def _leading_mode(self, noise_power: float) -> tuple[float, np.ndarray]:
        """Find the next mode's squared singular value and spectrum, by Lanczos's method from a fixed start."""
        fitted = self.fitted
        basis, small = np.zeros((_LANCZOS_STEPS, fitted.size), np.float32), np.zeros((_LANCZOS_STEPS, _LANCZOS_STEPS))
        vector = self._start * fitted
        for size in range(1, _LANCZOS_STEPS + 1):
            basis[size - 1] = vector / np.linalg.norm(vector)
            vector = self._covariance_times(basis[size - 1]) * fitted
            small[size - 1, :size] = basis[:size] @ vector
            for _ in range(2):
                vector -= (basis[:size] @ vector) @ basis[:size]
            powers, mixes = np.linalg.eigh(small[:size, :size])
            tolerance = _ROUGH_TOLERANCE if powers[-1] > _TOWERING * noise_power else _LANCZOS_TOLERANCE
            if np.linalg.norm(vector) * abs(mixes[-1, -1]) <= tolerance * abs(powers[-1]):
                break
        return float(powers[-1]), mixes[:, -1].astype(np.float32) @ basis[:size]

    def _fit(self, spectra: np.ndarray, misfit: float) -> None:
        """Refit all modes by alternating least squares, so that a wave stays one mode whatever the flags hide of it.

        `misfit` is the sum of squares that the first guess leaves.
        """
        fitted, share = self.fitted, self._root**2
        noise = np.count_nonzero(share, axis=1)[self._stretch[fitted]].sum()
        pieces = list(zip(self.rows, self._root, strict=True))
        for _ in range(_FIT_ROUNDS):
            used = spectra * fitted[:, None]
            overlaps = np.array([used[own].T.astype(float) @ used[own] for own in self.rows])
            projected = np.sum([(used[own].T @ self._sums[own]) * root for own, root in pieces], axis=0, dtype=float)
            courses, spectra, left = _courses(projected, overlaps, share), np.empty_like(spectra), self._squares.copy()
            for own, root in pieces:
                seen = courses * root
                products = seen @ self._sums[own].T
                spectra[own] = _solve(seen.astype(float) @ seen.T, products).T
                left[own] -= np.einsum("rm,mr->r", spectra[own], products, dtype=float)
            before, misfit = misfit, left[fitted].sum()
            if before - misfit < max(_FIT_TOLERANCE * noise, _ROUGH_TOLERANCE * (misfit - noise)):
                break
        self._spectra, self._courses, self._left = spectra, courses, left
