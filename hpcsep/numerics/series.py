"""Small operations on flagged time series."""

import numpy as np

MAD_TO_SIGMA = 1.4826


def runs(mask: np.ndarray) -> list[tuple[int, int]]:
    """Return the (start, stop) indices of every run of true values in a 1-D mask."""
    edges = np.flatnonzero(np.diff(mask.astype(bool), prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def segment_slices(segment: np.ndarray) -> list[slice]:
    """Return a slice for each stretch over which `segment`, a number for each sample, stays the same."""
    edges = [0, *(np.flatnonzero(np.diff(segment)) + 1).tolist(), segment.size]
    return [slice(start, stop) for start, stop in zip(edges, edges[1:], strict=False)]  # noqa: RUF007


def median(values: np.ndarray) -> float:
    """Return the median of `values`, which must be finite, or NaN if there are none.

    On short series it is several times quicker than NumPy's.
    """
    if not values.size:
        return np.nan
    ordered = np.sort(values, axis=None)
    return (float(ordered[(values.size - 1) // 2]) + float(ordered[values.size // 2])) / 2


def robust_sigma(values: np.ndarray) -> float:
    """Estimate the standard deviation from the median absolute deviation, which outliers hardly move."""
    return MAD_TO_SIGMA * median(np.abs(values - median(values))) if values.size else 0.0


def mirror_sources(flagged: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the flagged samples, and of the good ones that mirror them about the start of each gap.

    Filling a gap with these keeps the series' spectrum, which zeros or a straight line would not.
    """
    bad, good = np.flatnonzero(flagged), np.flatnonzero(~flagged)
    if not good.size:
        return good, good
    before = np.searchsorted(good, bad) - 1
    depth = np.abs(bad - good[np.maximum(before, 0)])
    return bad, good[np.abs(np.maximum(before, 0) - depth) % good.size]


def cheapest_cover(bad: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return masks of the channels and of the times to drop, so that no `bad` cell (channel, time) is left.

    Times at which much of the band is bad go first. A few channels are then dropped whole, which keeps every sample;
    where there are many, the line between dropping channels and dropping times is drawn where it costs least.
    """
    n_rows = len(bad)
    rows = np.asarray(bad.all(axis=1))
    columns = bad[~rows].sum(axis=0) > 0.5 * (n_rows - rows.sum())
    touched = np.flatnonzero((bad & ~columns).any(axis=1) & ~rows)
    rest = bad[touched] & ~columns
    counts = rest.sum(axis=1)

    def kept_share(limit: int) -> float:
        return float((1 - np.sum(counts > limit) / n_rows) * (1 - rest[counts <= limit].any(axis=0).mean()))

    limit = 0
    if touched.size > 0.02 * n_rows:
        limit = max([0, *np.unique(np.quantile(counts, np.linspace(0, 1, 9), method="higher"))], key=kept_share)
    rows[touched[counts > limit]] = True
    return rows, columns | rest[counts <= limit].any(axis=0)


def running_median(values: np.ndarray) -> np.ndarray:
    """Return the running median over five samples, with the ends mirrored."""
    if values.size < 3:
        return values.copy()
    padded = np.concatenate([values[2:0:-1], values, values[-2:-4:-1]])
    a, b, c, d, e = (padded[shift : shift + values.size] for shift in range(5))
    low, high = np.maximum(np.minimum(a, b), np.minimum(d, e)), np.minimum(np.maximum(a, b), np.maximum(d, e))
    return np.maximum(np.minimum(low, high), np.minimum(np.maximum(low, high), c))
