"""How one set of frequency intervals falls into another."""

import numpy as np


def plane_shares(edges_ghz: np.ndarray, low_ghz: np.ndarray, high_ghz: np.ndarray) -> np.ndarray:
    """Return the share of each band that lies in each plane, with shape (band, plane).

    The planes lie between the rising `edges_ghz`, and the bands between `low_ghz` and `high_ghz`.

    A band that could fit in a plane takes only the one that holds its centre. Channels are not aligned with planes,
    and sharing would blur the cube as no real sky is blurred. A centre on an edge goes the way that the bands run.
    """
    if low_ghz.size > 1 and np.max(high_ghz - low_ghz) < 1.001 * np.diff(edges_ghz).min():
        centres_ghz = (low_ghz + high_ghz) / 2 + 1e-3 * (low_ghz[-1] - low_ghz[0]) / low_ghz.size
        return 1.0 * (np.digitize(centres_ghz, edges_ghz)[:, None] == np.arange(1, edges_ghz.size))
    overlap = np.minimum(high_ghz[:, None], edges_ghz[1:]) - np.maximum(low_ghz[:, None], edges_ghz[:-1])
    return np.maximum(overlap, 0) / (high_ghz - low_ghz)[:, None]
