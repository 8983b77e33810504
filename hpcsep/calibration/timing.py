"""How the power trails the pointing, and undoing that."""

from dataclasses import dataclass

import numpy as np

_LONGEST_BRIDGED_SAMPLES = 3.5


@dataclass(frozen=True)
class Timing:
    """The power at time t is that of the sky where the beam was at t − lag, smoothed by a one-pole filter."""

    lag_seconds: float = 0.0  # of either sign
    time_constant_seconds: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.lag_seconds or self.time_constant_seconds)


def delayed(
    angles_deg: np.ndarray, seconds: np.ndarray, trusted: np.ndarray, lag_seconds: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the angles (angle, sample) as they were `lag_seconds` earlier, and the samples for which that is known.

    Only `trusted` samples are interpolated, and never across a gap. Angles may wrap at 360°, and the results are not
    wrapped again.
    """
    times, known = seconds[trusted], np.zeros(seconds.size, bool)
    rising = times > np.maximum.accumulate(np.append(-np.inf, times[:-1]))
    sources, times, wanted = np.flatnonzero(trusted)[rising], times[rising], seconds - lag_seconds
    if times.size < 2:
        return angles_deg, known
    steps = np.diff(times)
    before = np.clip(np.searchsorted(times, wanted) - 1, 0, steps.size - 1)
    share, usual_step = (wanted - times[before]) / steps[before], np.median(steps)
    known = trusted & (steps[before] < _LONGEST_BRIDGED_SAMPLES * usual_step) & (np.abs(share - 0.5) < 1.5)
    start, stop = (angles_deg[:, sources[before + end]].astype(float) for end in (0, 1))
    moved = start + share * ((stop - start + 180) % 360 - 180)
    return np.where(known, moved, angles_deg), known


def sharpen(values: np.ndarray, joined: np.ndarray, time_constant_samples: float) -> None:
    """Undo a one-pole filter in place, along the last axis, by adding the time constant times the slope.

    `joined` (..., sample − 1) tells which samples and their successors are both good, with no break between them.
    """
    steps = np.where(joined, np.diff(values), 0)
    ends = np.pad(joined.astype(np.int8), [(0, 0)] * (joined.ndim - 1) + [(1, 1)])
    n_steps = np.maximum(ends[..., 1:] + ends[..., :-1], 1)
    scale = (time_constant_samples / n_steps).astype(values.dtype)
    values[..., :-1] += steps * scale[..., :-1]
    values[..., 1:] += steps * scale[..., 1:]


def joined_samples(good: np.ndarray, segment: np.ndarray) -> np.ndarray:
    """Tell for each sample but the last whether it and the next are both good, and in the same segment."""
    return good[..., 1:] & good[..., :-1] & (segment[1:] == segment[:-1])
