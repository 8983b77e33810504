"""Small operations on flagged time series."""

import numpy as np

MAD_TO_SIGMA = 1.4826


def runs(mask: np.ndarray) -> list[tuple[int, int]]:
    """The (start, stop) of every run of true values."""
    edges = np.flatnonzero(np.diff(mask.astype(bool), prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def segment_slices(segment: np.ndarray) -> list[slice]:
    """The stretches over which a per-sample segment number stays the same."""
    edges = [0, *(np.flatnonzero(np.diff(segment)) + 1).tolist(), segment.size]
    return [slice(start, stop) for start, stop in zip(edges, edges[1:], strict=False)]  # noqa: RUF007


def robust_sigma(values: np.ndarray) -> float:
    """The standard deviation of the Gaussian core, whatever the outliers."""
    return float(MAD_TO_SIGMA * np.median(np.abs(values - np.median(values)))) if values.size else 0.0


def mirror_sources(flagged: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flagged samples, and for each a good one that mirrors it about the start of its gap.

    Filling a gap with these keeps the series' spectrum, which zeros or a straight line would not.
    """
    bad, good = np.flatnonzero(flagged), np.flatnonzero(~flagged)
    if not good.size:
        return good, good
    before = np.searchsorted(good, bad) - 1
    depth = np.abs(bad - good[np.maximum(before, 0)])
    return bad, good[np.abs(np.maximum(before, 0) - depth) % good.size]
