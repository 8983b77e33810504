"""Stretches of a stream that the other streams contradict: interference, satellites, a receiver's own faults.

The sky is the same whenever it is seen, and a fault is not. But a fault also marks the map, so that the sound streams
that cross it seem to be wrong too. They are wrong only where they cross, and the faulty one all along its way. So each
stretch is weighted by its own scatter, the map is corrected with those weights, and only then are the stretches judged.
This does not take streams to be independent, and so holds when the polarisations or feeds of a scan share a fault.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hpcsep.mapmaking.layout import Layout
from hpcsep.mapmaking.visits import inverse
from hpcsep.numerics.series import MAD_TO_SIGMA, median
from hpcsep.parallel.pixels import PixelExchange

WIDEST_PIXEL_BEAMS = 0.6  # a map of wider pixels cannot tell what a sample near a compact source should hold
_SIGMAS = 7.0  # of the visit that starts an outlier
_WING_CHI2 = 4.0  # per visit, of the offsets beside it that go with it
_SKY_SHARE = 0.25  # of the sky's range nearby: what errors of gain, pointing and beam may leave of it
_MOST_SCATTER = 3.0  # the most that a stream's own scatter excuses, over that of the usual stream
_REWEIGHTINGS = 4
_FEWEST_VISITS = 3  # that vouch for a pixel: more than the two polarisations of one feed


@dataclass(frozen=True)
class Misfit:
    """What a fit leaves of each visit, and what that is judged against."""

    residual: np.ndarray  # (visit,) the data less the sky, the offsets and the templates
    weight: np.ndarray  # (visit,) of white noise
    sky: np.ndarray  # (pixel,)


def find_outliers(
    misfit: Misfit, layout: Layout, neighbours: np.ndarray, exchange: PixelExchange, pixel_beams: float
) -> np.ndarray:
    """Find the stretches of the streams that the others contradict. All ranks must call this together.

    Parameters
    ----------
    misfit, layout
        What the fit has left of this rank's visits, and how those are arranged.
    neighbours
        The four neighbours of each of this rank's pixels, as (pixel, 4), with -1 for none.
    exchange
        Adds up maps over the ranks.
    pixel_beams
        A pixel's side over the beam's FWHM.

    Returns
    -------
    numpy.ndarray
        True for each visit that is to be left out. Offsets are left out whole.
    """
    from scipy.ndimage import binary_propagation

    residual, weight = misfit.residual, misfit.weight
    if not exchange.team.total(float(np.any(residual**2 * weight > _SIGMAS**2))):
        return np.zeros(residual.size, bool)
    visits, correction = layout.visits(weight), np.zeros(exchange.size)
    n_visits = np.diff(layout.starts).astype(float)
    for _ in range(_REWEIGHTINGS):
        chi2 = visits.sum_by_offset(weight * (residual - correction[layout.pixel]) ** 2)
        scatter = _around(chi2, layout, 0).sum(axis=0) * inverse(_around(n_visits, layout, 0).sum(axis=0))
        robust = layout.visits(weight / visits.repeat(np.maximum(scatter, 1)))
        sums = exchange.total(np.array([robust.bin(residual), robust.bin_offsets(np.ones(visits.n_offsets))]))
        correction = sums[0] * inverse(sums[1])

    deviation = np.abs(residual - correction[layout.pixel])
    per_sigma = np.sqrt(weight) / layout.per_visit(_stream_scatter(deviation * np.sqrt(weight), layout, exchange))
    sky_range = _sky_range(misfit.sky + correction, neighbours, layout, exchange)
    # A point source also varies across a pixel, the more so the wider that is.
    sky_share = _SKY_SHARE + np.expm1(4 * np.log(2) * pixel_beams**2) / 2
    cores = visits.sum_by_offset((deviation - sky_share * sky_range) * per_sigma > _SIGMAS) > 0
    # Beside a fault the sky excuses nothing, since the fault may have put it there.
    wings = visits.sum_by_offset((deviation * per_sigma) ** 2) > _WING_CHI2 * n_visits
    if not cores.any():
        return np.zeros(residual.size, bool)
    # A blank between the chains keeps an outlier from growing into the next one.
    places = np.arange(cores.size) + layout.chains.repeat(np.arange(layout.chain_stream.size))
    spaced = np.zeros((2, places[-1] + 1), bool)
    spaced[:, places] = cores, cores | wings
    return visits.repeat(binary_propagation(spaced[0], mask=spaced[1])[places]) > 0


def _around(per_offset: np.ndarray, layout: Layout, beyond: float) -> np.ndarray:
    """Return the previous, own and next value (3, offset) of each offset, with `beyond` past its chain's ends."""
    rows = np.array([np.roll(per_offset, 1), per_offset, np.roll(per_offset, -1)])
    rows[0, layout.chains.starts[:-1]] = rows[2, layout.chains.starts[1:] - 1] = beyond
    return rows


def _stream_scatter(sigmas: np.ndarray, layout: Layout, exchange: PixelExchange) -> np.ndarray:
    """Each stream's robust rms over its white noise. Drifts that are too fast for the offsets raise it above 1."""
    starts = layout.stream_visits
    scatter = np.array([np.fmax(MAD_TO_SIGMA * median(sigmas[a:b]), 1) for a, b in pairwise(starts)], float)
    logs, count = exchange.team.reduce(np.array([np.log(scatter) @ np.diff(starts), sigmas.size], float))
    return np.minimum(scatter, _MOST_SCATTER * np.exp(logs / count))


def _sky_range(sky: np.ndarray, neighbours: np.ndarray, layout: Layout, exchange: PixelExchange) -> np.ndarray:
    """For each visit, the range of the sky about its pixel, and along the way of its offset and the two next to that.

    Offsets spread a source's misfit along the way. A pixel that no other stream has seen leaves none to spread.
    """
    n_visits = exchange.total(np.bincount(layout.pixel, minlength=sky.size).astype(float))
    nearby = np.column_stack([np.arange(sky.size), neighbours])
    nearby_sky, nearby_visits = sky[nearby], n_visits[nearby] * (nearby >= 0)
    filled, total = np.flatnonzero(np.diff(layout.starts)), np.zeros(layout.pixel.size)
    for sign in (1, -1):
        highest = np.full(layout.starts.size - 1, -np.inf)
        seen, vouched = (
            np.where(nearby_visits >= least, sign * nearby_sky, -np.inf).max(axis=1)[layout.pixel]
            for least in (1, _FEWEST_VISITS)
        )
        highest[filled] = np.maximum.reduceat(vouched, layout.starts[filled].astype(np.int64))
        on_the_way = np.repeat(_around(highest, layout, -np.inf).max(axis=0), np.diff(layout.starts).astype(int))
        total += np.maximum(on_the_way, seen)
    return total
