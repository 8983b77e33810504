"""Fitting the lag and the time constant on bright sky that is crossed in several directions.

The sky in a small patch is any sum of Gaussians a little narrower than the beam, and each pass over the patch has a
level and a drift of its own. A lag moves what a pass sees along its way, and a time constant also skews it. Both are
odd in time, so no sky and no beam can mimic them once passes run both ways.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcsep.analysis.source_fit import Baselines, number_passes
from hpcsep.calibration.timing import Timing, delayed, joined_samples, sharpen
from hpcsep.model.constants import FWHM_PER_SIGMA
from hpcsep.numerics.series import robust_sigma

_PATCH_BEAMS = 2.2  # the radius
_KNOTS = np.arange(-8, 9) * 0.36  # in beams
_KNOT_SIGMA = 0.8 / FWHM_PER_SIGMA
_KNOT_IS_USED = np.hypot(*np.meshgrid(_KNOTS, _KNOTS)) < _KNOTS[-1] + 0.01
_MOST_PATCH_SAMPLES = 2500
_FEWEST_PASSES, _FEWEST_IN_PASS = 6, 5
_BRIGHT_SIGMAS = 6.0
_MOST_STEPS = 12
_SIGNIFICANT_SIGMAS, _SKEW_SIGMAS = 5.0, 4.0
_TORN_SHARE = 0.1
_LEAST_SHIFT_BEAMS = 0.005  # a smaller shift changes a point source by under 1% of its peak
_LEAST_TIME_CONSTANT_BEAMS = 0.05  # a shorter one acts as a lag alone, to 1% of that peak
_MOST_SHIFT_BEAMS = 2.0
_SHARED_NOISE_SECONDS = 2.0


@dataclass(frozen=True)
class Track:
    """One stream, with arrays over its samples."""

    kelvin: np.ndarray
    good: np.ndarray
    segment: np.ndarray
    lon_deg: np.ndarray  # in any frame in which the sky stands still
    lat_deg: np.ndarray
    sample_rate_hz: float
    scan: int  # the same for streams that were taken together


@dataclass(frozen=True)
class TimingFit:
    """The fitted lag and time constant, with errors from the scatter between passes.

    The time constant is 0 unless it is significant.
    """

    lag_seconds: float
    lag_error_seconds: float
    time_constant_seconds: float
    time_constant_error_seconds: float | None
    beam_seconds: float  # the time in which the passes cross one FWHM
    misfit: float  # the mean square of the residuals over that of white noise

    @property
    def is_significant(self) -> bool:
        """Whether there is a delay beyond doubt, and large enough to matter."""
        least = max(_SIGNIFICANT_SIGMAS * self.lag_error_seconds, _LEAST_SHIFT_BEAMS * self.beam_seconds)
        return bool(self.time_constant_seconds or abs(self.lag_seconds) > least)

    def given(self, time_constant_seconds: float | None) -> "TimingFit":
        """Return the fit with its time constant replaced by a known one, or unchanged for None.

        The lag moves to keep the sum of the two, which the data fix much better than either.
        """
        if time_constant_seconds is None:
            return self
        lag = self.lag_seconds + self.time_constant_seconds - time_constant_seconds
        return replace(
            self, lag_seconds=lag, time_constant_seconds=time_constant_seconds, time_constant_error_seconds=None
        )

    @property
    def timing(self) -> Timing:
        """The timing to undo, which is none unless the fit is significant."""
        found = Timing(round(self.lag_seconds, 5), round(self.time_constant_seconds, 5))
        return found if self.is_significant else Timing()


def fit_timing(tracks: Sequence[Track], beam_arcmin: float) -> TimingFit | None:
    """The timing of streams that share one sky, or None if they hold nothing bright that is crossed both ways."""
    rough = fit_patches(bright_patches(tracks, beam_arcmin))
    if not rough or abs(rough.lag_seconds) < rough.beam_seconds / 2:
        return rough
    # So long a lag has put the patches beside their sources.
    fine = fit_patches(bright_patches([_delayed(track, rough.lag_seconds) for track in tracks], beam_arcmin))
    return replace(fine, lag_seconds=rough.lag_seconds + fine.lag_seconds) if fine else rough


def _delayed(track: Track, lag_seconds: float) -> Track:
    seconds = np.arange(track.good.size) / track.sample_rate_hz
    (lon, lat), known = delayed(np.array([track.lon_deg, track.lat_deg]), seconds, track.good, lag_seconds)
    return replace(track, lon_deg=lon, lat_deg=lat, good=known)


def bright_patches(tracks: Sequence[Track], beam_arcmin: float, most: int = 4) -> list["Patch"]:
    """The passes over each of the places that stand out most at the beam's scale."""
    tracks = [track for track in tracks if track.good.sum() > 2 * _FEWEST_IN_PASS]
    places = [_unit_vectors(track) / np.float32(np.radians(beam_arcmin / 60)) for track in tracks]
    patches = (Patch.about(centre, tracks, places) for centre in _bright_places(tracks, places, most))
    return [patch for patch in patches if patch]


def _unit_vectors(track: Track) -> np.ndarray:
    lon, lat = np.radians(track.lon_deg, dtype=np.float32), np.radians(track.lat_deg, dtype=np.float32)
    return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _bright_places(tracks: Sequence[Track], places: list[np.ndarray], most: int) -> list[np.ndarray]:
    """`places` (3, sample) lie on a sphere on which a beam has the width 1."""
    from scipy.ndimage import uniform_filter1d

    where, contrast = [], []
    for track, place in zip(tracks, places, strict=True):
        kelvin, place = track.kelvin[track.good], place[:, track.good]
        speed = np.median(np.linalg.norm(place[:, 4::16] - place[:, :-4:16], axis=0)) / 4
        width = 2 * int(0.4 / max(speed, 1e-3)) + 1
        wide = uniform_filter1d(uniform_filter1d(kelvin, 3 * width), 3 * width)
        peaks = (uniform_filter1d(kelvin, width) - wide)[:: width // 2 + 1]
        if sigma := robust_sigma(peaks):
            where.append(place[:, :: width // 2 + 1])
            contrast.append(peaks / sigma)
    if not where:
        return []
    place = np.hstack(where)
    _, first, cell, count = np.unique(
        np.floor(place.T / 0.8).astype(np.int64) @ [1, 1 << 20, 1 << 40], True, True, True
    )
    strength = np.bincount(cell, np.concatenate(contrast)) / np.sqrt(count) * (count >= _FEWEST_PASSES)
    least = max(_BRIGHT_SIGMAS * max(robust_sigma(strength[count >= _FEWEST_PASSES]), 1), 0.05 * strength.max())
    centres: list[np.ndarray] = []
    while len(centres) < most and strength.max() > least:
        centres.append(place[:, cell == np.argmax(strength)].mean(axis=1, dtype=float))
        strength[np.linalg.norm(place[:, first].T - centres[-1], axis=1) < 2 * _PATCH_BEAMS] = 0
    return centres


@dataclass(frozen=True)
class _Pull:
    """A patch's normal equations for a further delay, a smoothing and a skew, with its sky marginalised."""

    shapes: np.ndarray  # (3, sample) over the residuals' rms
    residuals: np.ndarray
    misfit: float
    is_torn: bool  # the passes disagree by a good part of the sky that they see


class Patch:
    """The passes over one place. Positions are in beams, and a lag carries the patch along with what it sees."""

    def __init__(self, runs: list[tuple[Track, np.ndarray, np.ndarray, np.ndarray]]) -> None:
        """Each run is a track, its positions (2, sample), the chosen samples and their passes."""
        self._runs = runs
        self._passes = np.concatenate([passes + (index << 32) for index, (*_, passes) in enumerate(runs)])
        seconds = np.concatenate([samples / track.sample_rate_hz for track, _, samples, _ in runs])
        kelvin, slopes = [], []
        for track, _, samples, _ in runs:
            sharpened = track.kelvin.astype(float)
            sharpen(sharpened, joined_samples(track.good, track.segment), track.sample_rate_hz)
            kelvin.append(track.kelvin[samples].astype(float))
            slopes.append(sharpened[samples] - kelvin[-1])
        self._baselines = Baselines(self._passes, seconds, *self._positions(0))
        self._kelvin, self._slope = (self._baselines.removed(np.concatenate(each)) for each in (kelvin, slopes))
        self._white_variance = max(robust_sigma(np.diff(self._kelvin, 2)) ** 2 / 6, 1e-8 * np.mean(self._kelvin**2))
        self.beam_seconds = 0.1 / max(
            float(np.median(np.hypot(*(self._positions(0.05) - self._positions(-0.05))))), 1e-9
        )
        # Feeds and polarisations that pass at one time share their atmosphere, and count as one pass in the errors.
        starts = self._baselines.starts
        scans = np.concatenate([np.full(samples.size, track.scan) for track, _, samples, _ in runs])
        moment = scans[starts] * 1e6 + seconds[starts] // _SHARED_NOISE_SECONDS
        self.group = np.repeat(np.unique(moment, return_inverse=True)[1], np.diff(starts, append=seconds.size))

    @classmethod
    def about(cls, centre: np.ndarray, tracks: Sequence[Track], places: list[np.ndarray]) -> "Patch | None":
        """Gather the passes near `centre`, or return None if they are too few. A random share is taken of very many.

        `places` holds each track's positions (3, sample), on a sphere on which a beam has the width 1.
        """
        axes = np.linalg.svd(centre[None])[2][1:]
        runs = []
        for track, place in zip(tracks, places, strict=True):
            near = track.good & (np.sum((place - centre[:, None].astype("f4")) ** 2, axis=0) < _PATCH_BEAMS**2)
            if near.any():
                passes = number_passes(near, track.segment, track.sample_rate_hz)
                near &= np.bincount(passes)[passes] >= _FEWEST_IN_PASS
                runs.append((track, axes @ place, np.flatnonzero(near), passes[near]))
        share, rng = _MOST_PATCH_SAMPLES / max(sum(run[2].size for run in runs), 1), np.random.default_rng(0)
        chosen = []
        for track, positions, samples, passes in runs:
            if (kept := rng.random(passes.max(initial=0) + 1)[passes] < share).any():
                chosen.append((track, positions, samples[kept], passes[kept]))
        n_passes = sum(np.unique(run[3]).size for run in chosen)
        return cls(chosen) if n_passes >= _FEWEST_PASSES else None

    def _positions(self, lag_seconds: float) -> np.ndarray:
        moved = []
        for track, positions, samples, _ in self._runs:
            wanted = samples - lag_seconds * track.sample_rate_hz
            before = np.clip(wanted.astype(int), 0, positions.shape[1] - 2)
            moved.append(positions[:, before] + (wanted - before) * (positions[:, before + 1] - positions[:, before]))
        return np.hstack(moved)

    def _profiles(self, lag_seconds: float) -> np.ndarray:
        """Return the Gaussians' profiles along each axis, as (axis, knot, sample)."""
        distance = (self._positions(lag_seconds)[:, None] - _KNOTS[:, None]) / _KNOT_SIGMA
        return np.exp(-0.5 * np.minimum(distance**2, 100))

    def pull(self, timing: Timing) -> _Pull:
        """Fit the patch's sky under this timing, and return the residuals and how they depend on a change of it."""
        from scipy.linalg import cho_factor, cho_solve

        across, up = self._profiles(timing.lag_seconds)
        rows, columns = np.nonzero(_KNOT_IS_USED)
        design = self._baselines.removed(across[columns] * up[rows])
        data = self._kelvin + timing.time_constant_seconds * self._slope
        ridge = self._white_variance / np.max(self._kelvin**2)  # No Gaussian is much brighter than the whole source.
        factor = cho_factor(design @ design.T + ridge * np.eye(len(design)))
        sky = np.zeros(_KNOT_IS_USED.shape)
        sky[rows, columns] = cho_solve(factor, design @ data)

        step = 0.1 * self.beam_seconds
        later = (self._profiles(timing.lag_seconds + shift * step) for shift in (-2, -1, 0, 1, 2))
        models = np.array([np.sum(sky @ across * up, axis=0) for across, up in later])
        stencils = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1], [-6, 12, 0, -12, 6]]) / 12
        # By Taylor's series, the coefficients of these shapes are the cumulants of the delay.
        shapes = self._baselines.removed(stencils @ models / np.array([[step], [2 * step**2], [6 * step**3]]))
        shapes -= cho_solve(factor, design @ shapes.T).T @ design
        residuals = data - sky[rows, columns] @ design
        left, white = float(np.mean(residuals**2)), self._white_variance
        rms = max(left, white) ** 0.5
        return _Pull(shapes / rms, residuals / rms, left / white, left - white > _TORN_SHARE * np.mean(data**2))


def _solve(patches: Sequence[Patch], pulls: list[_Pull], terms: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The chosen cumulants, and their errors from leaving out each group of passes in turn."""
    curvatures, gradients = [], []
    for patch, pull in zip(patches, pulls, strict=True):
        shapes = pull.shapes[terms]
        curvatures += [[[np.bincount(patch.group, a * b) for a in shapes] for b in shapes]]
        gradients += [[np.bincount(patch.group, a * pull.residuals) for a in shapes]]
    curvature, gradient = np.concatenate(curvatures, axis=-1).T, np.concatenate(gradients, axis=-1).T[..., None]
    covariance = np.linalg.inv(curvature.sum(axis=0))
    found = covariance @ gradient.sum(axis=0)
    without = np.linalg.solve(curvature.sum(axis=0) - curvature, gradient.sum(axis=0) - gradient)
    return found[:, 0], np.sqrt(np.maximum(np.sum((without - found)[..., 0] ** 2, axis=0), covariance.diagonal()))


def fit_patches(patches: Sequence[Patch]) -> TimingFit | None:
    """One timing for all the patches, each with a sky of its own; or None if they do not determine any."""
    try:
        return _fit_patches(patches) if patches else None
    except np.linalg.LinAlgError:
        return None


def _fit_patches(patches: Sequence[Patch]) -> TimingFit | None:
    beam_seconds = float(np.median([patch.beam_seconds for patch in patches]))

    def pulled(lag: float, constant: float = 0.0) -> list[_Pull]:
        return [patch.pull(Timing(lag, constant)) for patch in patches]

    lag, error, pulls = _descend(patches, 0.0, beam_seconds)
    if pulls[0].is_torn:  # A lag of a beam or so shows each source twice, and the misfit then has several minima.
        others = [_descend(patches, beams * beam_seconds, beam_seconds) for beams in (-0.8, 0.8, -1.5, 1.5)]
        # Where passes are few, a false lag that scatters them lowers the misfit too, but it never mends it.
        mended = [each for each in others if not each[2][0].is_torn and _misfit(each[2]) < _misfit(pulls) / 2]
        lag, error, pulls = min(mended, key=lambda each: _misfit(each[2]), default=(lag, error, pulls))
    if pulls[0].is_torn or not (abs(lag) < _MOST_SHIFT_BEAMS * beam_seconds and np.isfinite(error)):
        return None
    plain = TimingFit(float(lag), float(error), 0.0, None, beam_seconds, _misfit(pulls))

    # An elliptical beam smooths as a time constant does, so only the skew, 2τ³, is taken as evidence of one.
    cumulants, errors = _solve(patches, pulls, [0, 1, 2])
    if cumulants[2] < max(_SKEW_SIGMAS * errors[2], 2 * (_LEAST_TIME_CONSTANT_BEAMS * beam_seconds) ** 3):
        return plain
    delay, skew, secant = lag, 0.0, _Secant()
    for _ in range(_MOST_STEPS):
        move = secant.move(cumulants[2], 2 * (beam_seconds / 2) ** 3)
        delay, skew = delay + cumulants[0] * min(move / cumulants[2], 3), max(skew + move, skew / 8)
        constant = float(np.cbrt(skew / 2))
        pulls = pulled(delay - constant, constant)
        cumulants, errors = _solve(patches, pulls, [0, 1, 2])
        if abs(cumulants[2]) < max(errors[2] / 2, 0.01 * skew):
            constant_error = float(errors[2] / secant.shrinkage / (6 * constant**2))
            lag, error = delay + cumulants[0] - constant, np.hypot(errors[0], constant_error)
            return TimingFit(float(lag), float(error), constant, constant_error, beam_seconds, _misfit(pulls))
    return plain


def _descend(patches: Sequence[Patch], lag: float, beam_seconds: float) -> tuple[float, float, list[_Pull]]:
    """The nearest lag at which the misfit is least, and its error, which is infinite if there is none."""
    pulls, secant = [patch.pull(Timing(lag)) for patch in patches], _Secant()
    for _ in range(_MOST_STEPS):
        (step,), (error,) = _solve(patches, pulls, [0])
        move = secant.move(step, beam_seconds / 3)
        if abs(move) < max(error, _LEAST_SHIFT_BEAMS * beam_seconds) / 2:
            return lag + move, error, pulls
        if _misfit(moved := [patch.pull(Timing(lag + move)) for patch in patches]) < _misfit(pulls):
            lag, pulls = lag + move, moved
        elif move == step:  # Even the plain step does harm, so the lag is known no better than that.
            return lag, max(error, abs(step)), pulls
        else:
            secant = _Secant()
    return lag, np.inf, pulls


def _misfit(pulls: list[_Pull]) -> float:
    return float(np.exp(np.mean(np.log([pull.misfit for pull in pulls]))))


class _Secant:
    """Lengthens Gauss-Newton steps, which fall short where the fitted sky takes up part of what is sought."""

    def __init__(self) -> None:
        self._step = self._move = 0.0
        self.shrinkage = 1.0

    def move(self, step: float, farthest: float) -> float:
        if self._move:
            self.shrinkage = max((self._step - step) / self._move, 0.05)
        self._step, self._move = step, float(np.clip(step / self.shrinkage, -farthest, farthest))
        return self._move
