"""How much ground pick-up to allow. Its templates cost some large-scale sky, so the data must ask for them."""

import numpy as np

from hpcsep.mapmaking.destriper import Destriper
from hpcsep.mapmaking.templates import Templates
from hpcsep.mapmaking.visits import inverse
from hpcsep.mapmaking.white import is_excess
from hpcsep.parallel.team import Team

_SIGMAS = 3.0
_FEEDS_PER_SCAN, _FEWEST_SCANS = 19, 4
_ALONE_CHI2 = 50.0


def is_present(destriper: Destriper, templates: Templates, cleaned: np.ndarray, excess: np.ndarray, team: Team) -> bool:
    """Whether visits that `destriper` has cleaned still follow azimuth, in one stream or in all together. Collective.

    This is a score test. Offsets hide much of any pick-up, so what is left is judged against what they would leave.
    `excess` is how far each stream's noise may exceed what the destriper assumes.
    """
    overlap = templates.project(cleaned, destriper.mean_map(cleaned))[1][:, 1:]
    no_offsets, information = np.zeros(destriper.visits.n_offsets), np.empty_like(overlap)
    for order in range(overlap.shape[1]):
        amplitudes = np.zeros(templates.shape)
        amplitudes[:, 1 + order] = 1
        information[:, order] = destriper.leftover(templates.expand(no_offsets, amplitudes), templates.stream_starts)
    informed = information > 1e-6 * templates.precision[:, 1:]
    chi2 = overlap**2 * inverse(information * excess[:, None]) * informed
    # The orders are not independent in one stream, so its largest stands for it, with room for a season's streams.
    alone = np.sum(chi2.max(axis=1) > _ALONE_CHI2)
    pooled = team.reduce(np.array([chi2.sum(axis=0), informed.sum(axis=0), np.full(chi2.shape[1], alone)]))
    # The feeds of a scan look through one atmosphere, and may all err alike.
    freedom = np.maximum(pooled[1] / _FEEDS_PER_SCAN, np.minimum(pooled[1], _FEWEST_SCANS))
    return bool(pooled[2].any() or is_excess(pooled[0] * inverse(pooled[1]) * freedom, freedom, _SIGMAS).any())


def prior_variance(amplitudes: np.ndarray, in_use: np.ndarray, team: Team) -> tuple[np.ndarray, float]:
    """The prior (stream, order) that a fit's amplitudes suggest, and their rms in all. Collective."""
    pooled = team.reduce(np.append(np.sum(amplitudes[in_use] ** 2, axis=0), in_use.sum()))
    by_order = pooled[:-1] / max(pooled[-1], 1)
    return np.maximum(by_order + amplitudes**2, 1e-60), float(np.sqrt(by_order.sum()))
