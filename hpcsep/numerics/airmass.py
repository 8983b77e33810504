"""The path through a flat atmosphere. It is kept apart from `astrometry`, which takes longer to import."""

import numpy as np
from numpy.typing import ArrayLike

_LOWEST_ELEVATION_DEG = 3.0  # The formula grows without bound at the horizon, where the real path does not.


def airmass_at(el_deg: ArrayLike) -> np.ndarray:
    """Return 1 / sin(elevation) as float64, in the shape of `el_deg`. Elevations are held between 3° and 90°."""
    return 1 / np.sin(np.radians(np.clip(np.asarray(el_deg, float), _LOWEST_ELEVATION_DEG, 90)))
