"""The normalisation for line-intensity mapping: taking out a low-pass copy with the response 1 / (1 + (f / knee)⁴).

That response belongs to a smoother that penalises curvature. Solved in time, it needs no padding, never joins the
ends of a scan and ignores flagged samples. On small fluctuations, subtracting the copy is the same as dividing by it.
"""

import numpy as np

from hpcsep.numerics.jit import kernel

_KNOTS_PER_PERIOD = 20
_MAX_KNOTS = 2048


@kernel
def _onto_knots(series: np.ndarray, good: np.ndarray, start: int, stop: int, spacing: int, sums: np.ndarray) -> None:
    for row in range(len(series)):
        for knot in range(sums.shape[1] - 1):
            first = start + knot * spacing
            values, weights = series[row, first : min(first + spacing, stop)], good[first:]
            total = moment = np.float32(0)
            for t in range(values.size):
                total += values[t] * weights[t]
                moment += values[t] * weights[t] * np.float32(t)
            sums[row, knot] += total - moment / spacing
            sums[row, knot + 1] += moment / spacing


@kernel
def _subtract(series: np.ndarray, good: np.ndarray, start: int, stop: int, spacing: int, knots: np.ndarray) -> None:
    for row in range(len(series)):
        for knot in range(knots.shape[1] - 1):
            first = start + knot * spacing
            values, weights = series[row, first : min(first + spacing, stop)], good[first:]
            base, slope = np.float32(knots[row, knot]), np.float32((knots[row, knot + 1] - knots[row, knot]) / spacing)
            for t in range(values.size):
                values[t] = (values[t] - base - slope * np.float32(t)) * weights[t]


def highpass(series: np.ndarray, good: np.ndarray, segment: slice, knee_cycles_per_sample: float) -> None:
    """Filter one segment of every row of float32 `series` (row, sample) in place. Flagged samples become 0."""
    weights, n_samples = good.astype(np.float32), segment.stop - segment.start
    spacing = max(int(1 / (_KNOTS_PER_PERIOD * knee_cycles_per_sample)), n_samples // _MAX_KNOTS + 1)
    spacing = min(spacing, n_samples)
    n_knots = -(-n_samples // spacing) + 1
    sums = np.zeros((len(series), n_knots))
    _onto_knots(series, weights, segment.start, segment.stop, spacing, sums)

    knot, right = np.divmod(np.flatnonzero(good[segment]), spacing)
    right = right / spacing
    between = np.diag(np.bincount(knot, right * (1 - right), n_knots - 1), 1)
    overlap = np.diag(np.bincount(knot, (1 - right) ** 2, n_knots) + np.bincount(knot + 1, right**2, n_knots))
    curvature = np.diff(np.eye(n_knots), 2, axis=0)
    stiffness = spacing / (2 * np.pi * knee_cycles_per_sample * spacing) ** 4
    normal = overlap + between + between.T + stiffness * curvature.T @ curvature + 1e-6 * np.eye(n_knots)
    knots = np.ascontiguousarray(np.linalg.solve(normal, sums.T).T)
    _subtract(series, weights, segment.start, segment.stop, spacing, knots)
