"""The noise that a cube's time-domain filters took away.

It is a few modes of each stream, too few to show in the stream's variance. But they are the modes that look most like
sky, so over a whole cube the maps scatter measurably less than their weights say.
"""

from dataclasses import dataclass

import numpy as np

from hpcsep.mapmaking.streams import AZIMUTH_BINS, PlaneData, Streams

_HIGHEST_KNEES = 6  # above this many times its knee, the high-pass takes nothing to speak of
_TURN_SAMPLES = 5


@dataclass(frozen=True)
class TimeFilters:
    """The filters that the streams passed through in the reduction. It is false if there were none."""

    highpass_hz: float = 0.0  # the knee of the response f⁴ / (f⁴ + knee⁴)
    azimuth_order: int = 0  # of a polynomial that was fitted and removed
    each_direction: bool = False
    airmass: bool = False

    def __bool__(self) -> bool:
        return bool(self.highpass_hz or self.azimuth_order or self.airmass)


def draw_filtered(streams: Streams, plane: PlaneData, filters: TimeFilters, seeds: np.ndarray) -> PlaneData:
    """Draw streams whose covariance is that of the plane's white noise, less that of what the filters leave of it.

    `seeds` (stream, any) set each stream's random numbers.
    """
    from scipy.fft import idct, next_fast_len

    values = np.zeros(plane.values.size, np.float32)
    for stream in np.flatnonzero(plane.variance).tolist():
        span, rng = streams.samples(stream), np.random.default_rng(seeds[stream])
        n_samples = span.stop - span.start
        if filters.highpass_hz:
            modes = np.zeros(next_fast_len(n_samples, real=True), np.float32)
            knees_per_mode = streams.sample_rate_hz[stream] / (2 * modes.size * filters.highpass_hz)
            knees = np.arange(min(int(_HIGHEST_KNEES / knees_per_mode) + 2, modes.size), dtype=float)
            knees = np.maximum(knees - 0.5, 0) * knees_per_mode  # The filter's ends are free, which lowers each mode.
            modes[: knees.size] = np.sqrt(1 - (1 - 1 / (1 + knees**4)) ** 2) * rng.standard_normal(knees.size)
            values[span] = idct(modes, norm="ortho")[:n_samples]
        if len(templates := _templates(streams, span, filters)):
            templates -= templates.mean(axis=1, keepdims=True)
            squares, mixes = np.linalg.eigh(templates @ templates.T)
            amplitudes = rng.standard_normal(squares.size) * (squares > 1e-8) / np.sqrt(np.maximum(squares, 1e-8))
            values[span] += mixes @ amplitudes @ templates
        values[span] *= np.sqrt(plane.variance[stream])
    return PlaneData(values, plane.flag_bit, plane.variance)


def _templates(streams: Streams, span: slice, filters: TimeFilters) -> np.ndarray:
    swept = 2 * streams.azimuth[span].astype(float) / (AZIMUTH_BINS - 1) - 1
    shapes = np.polynomial.legendre.legvander(swept, filters.azimuth_order).T
    rows = [*shapes[1:], *([streams.airmass[span]] if filters.airmass else [])]
    if filters.each_direction:
        rows += list(shapes * np.sign(np.roll(swept, -_TURN_SAMPLES) - np.roll(swept, _TURN_SAMPLES)))
    return np.array(rows)
