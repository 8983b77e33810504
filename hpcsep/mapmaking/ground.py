"""How much ground pick-up to allow. Its templates cost some large-scale sky, so the data must ask for them."""

import numpy as np

from hpcsep.mapmaking.templates import Templates
from hpcsep.mapmaking.visits import inverse
from hpcsep.mapmaking.white import is_excess
from hpcsep.parallel.team import Team


def is_present(templates: Templates, residual: np.ndarray, n_pixels: int, team: Team) -> bool:
    """Whether what a fit has left of each visit follows azimuth, in one stream or in all together. Collective."""
    overlap = templates.project(residual, np.zeros(n_pixels))[1][:, 1:]
    informed = templates.ground_weight > 1e-6 * templates.precision[:, 1:]
    chi2 = overlap**2 * inverse(templates.ground_weight) * informed
    alone = is_excess(chi2.sum(axis=1), informed.sum(axis=1)).sum()
    pooled = team.reduce(np.array([chi2.sum(axis=0), informed.sum(axis=0), np.full(chi2.shape[1], alone)]))
    return bool(pooled[2].any() or is_excess(pooled[0], pooled[1]).any())


def prior_variance(amplitudes: np.ndarray, in_use: np.ndarray, team: Team) -> tuple[np.ndarray, float]:
    """The prior (stream, order) that a fit's amplitudes suggest, and their rms in all. Collective."""
    pooled = team.reduce(np.append(np.sum(amplitudes[in_use] ** 2, axis=0), in_use.sum()))
    by_order = pooled[:-1] / max(pooled[-1], 1)
    return np.maximum(by_order + amplitudes**2, 1e-60), float(np.sqrt(by_order.sum()))
