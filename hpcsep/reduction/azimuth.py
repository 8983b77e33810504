"""Pick-up that follows the telescope's own direction, and so falls on the same sky day after day."""

import numpy as np

from hpcsep.numerics.airmass import airmass_at
from hpcsep.numerics.jit import kernel
from hpcsep.numerics.series import segment_slices

_LEAST_RANGE_DEG = 0.05  # less than this is the drive's jitter
_LEAST_SHAPE = 1e-7  # of a template's mean square: what is left below this is rounding
_SAMPLES_PER_TEMPLATE = 4
_TURN_SECONDS = 0.1


def pointing_templates(
    az_deg: np.ndarray, el_deg: np.ndarray, good: np.ndarray, order: int, airmass: bool, turn_samples: int = 0
) -> np.ndarray:
    """Return a polynomial in azimuth and the airmass, where these change, as float32 (template, sample) of order 1.

    With `turn_samples`, each direction of the sweep has its own polynomial and level. The direction is judged over
    that many samples to either side, which the encoder's jitter cannot reverse.
    """
    rows, places = list[np.ndarray](), np.flatnonzero(good)
    if places.size < 2:
        return np.empty((0, good.size), np.float32)
    steps = np.diff(az_deg[places].astype(float), prepend=az_deg[places[0]])
    swept = np.interp(np.arange(good.size), places, np.cumsum(steps - 360 * np.round(steps / 360)))
    if np.ptp(swept) >= _LEAST_RANGE_DEG:
        shapes = np.polynomial.legendre.legvander(2 * (swept - swept.min()) / np.ptp(swept) - 1, order).T
        rows += list(shapes[1:])
        if turn_samples:
            padded = np.pad(swept, turn_samples, mode="edge")
            rows += list(shapes * np.where(padded[2 * turn_samples :] > padded[: -2 * turn_samples], 1, -1))
    if airmass and np.ptp(el_deg[places]) >= _LEAST_RANGE_DEG:
        path = airmass_at(el_deg)
        rows.append((path - path[places].mean()) / (np.ptp(path[places]) or 1))
    return np.array(rows, np.float32).reshape(-1, good.size)


def turn_samples(sample_rate_hz: float) -> int:
    """Return the number of samples, 0.1 s of them, over which the direction of the sweep is judged."""
    return max(round(_TURN_SECONDS * sample_rate_hz), 1)


def orthonormal(templates: np.ndarray, good: np.ndarray, segment: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis (shape, sample) of what the templates hold besides each segment's level.

    `segment` is each sample's segment number. The basis is 0 where the samples are not `good`, and is empty if there
    are too few good samples to fit it.
    """
    shapes = np.where(good, templates, 0).astype(float)
    for piece in segment_slices(segment):
        shapes[:, piece] -= shapes[:, piece].sum(axis=1, keepdims=True) / max(good[piece].sum(), 1) * good[piece]
    squares, mixes = np.linalg.eigh(shapes @ shapes.T)
    distinct = (squares > _LEAST_SHAPE * good.sum()) & (good.sum() >= _SAMPLES_PER_TEMPLATE * len(templates))
    return ((mixes[:, distinct] / np.sqrt(squares[distinct])).T @ shapes).astype(np.float32)


@kernel
def project_out(data: np.ndarray, basis: np.ndarray, amplitudes: np.ndarray) -> None:
    """Take an orthonormal `basis` (shape, sample) out of `data` (band, sample), and fill `amplitudes` (band, shape)."""
    for band in range(len(data)):
        values = data[band]
        for index in range(len(basis)):
            shape, total = basis[index], 0.0
            for t in range(values.size):
                total += np.float64(values[t]) * shape[t]
            amplitudes[band, index] = total
            amplitude = np.float32(total)
            for t in range(values.size):
                values[t] -= amplitude * shape[t]
