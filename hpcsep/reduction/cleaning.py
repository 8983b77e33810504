"""Solving one unit, and taking the fitted terms out of its frequency bins."""

import numpy as np

from hpcsep.job import Job
from hpcsep.numerics.cg import SolverReport
from hpcsep.numerics.jit import kernel
from hpcsep.numerics.series import segment_slices
from hpcsep.reduction.condensed import Bins, UnitSeries
from hpcsep.reduction.solution import FeedSolution
from hpcsep.separation import atmosphere
from hpcsep.separation.joint import Terms, fit_joint
from hpcsep.separation.priors import FeedPrior
from hpcsep.separation.summary import Summary

# A band's value is moved along the fitted slope from its weighted frequency to its centre, but no further than this:
# beyond it the slope's noise would show.
_MOST_SHIFT_GHZ = 0.15


def _fit_with_atmosphere(summary: Summary, streams: UnitSeries, gain: FeedPrior, leak: np.ndarray) -> Terms:
    az_deg, el_deg = streams.angles_deg[2:].astype(float)
    scan_pattern = np.array([1 / np.sin(np.radians(el_deg)), np.radians(np.unwrap(az_deg, period=360))])
    following, rest = atmosphere.split_off(summary, scan_pattern)
    pieces = segment_slices(streams.segment)
    sky = atmosphere.fit_atmosphere(rest, gain, leak, pieces)
    random = Terms.joined([atmosphere.fit_with_atmosphere(rest.cut(piece), gain, sky, leak) for piece in pieces])
    return random + fit_joint(following, None, "band", leak)


def fit_terms(job: Job, summary: Summary, streams: UnitSeries, solution: FeedSolution) -> Terms:
    if job.separation.atmosphere_prior and solution.prior:
        gain = solution.prior.for_scope(job.separation.gain_scope)
        return _fit_with_atmosphere(summary, streams, gain, solution.leak.share)
    if job.separation.model == "joint":
        scope, leak = job.separation.gain_scope, solution.leak.share
        pieces = segment_slices(streams.segment)
        return Terms.joined([fit_joint(summary.cut(piece), solution.prior, scope, leak) for piece in pieces])
    nothing = np.zeros(summary.good.shape)
    if job.separation.model == "none":
        return Terms.given_gain(summary, nothing, SolverReport())
    return Terms(streams.extra[:, 0] * summary.good, nothing, nothing, SolverReport())


def model_series(job: Job, summary: Summary, streams: UnitSeries, terms: Terms, leak: np.ndarray) -> np.ndarray:
    """(sideband, term, sample): the series that go with `Bins.shapes_k`."""
    series = np.zeros((len(terms.gain), 4, terms.gain.shape[1]), np.float32)
    if job.separation.model.startswith("linear"):
        series[:, :2] = streams.extra
    else:
        series[:, 0], series[:, 1], series[:, 2] = terms.gain, terms.continuum_k, terms.slope_k_per_ghz
        series[:, 3] = (leak / summary.kelvin_per_gain)[:, None] * terms.continuum_k
    return series


def _recipe(job: Job, bins: Bins, centre_ghz: np.ndarray, share: np.ndarray) -> np.ndarray:
    """(bin, 5): the factors on a bin's data and on the four model series that give its cleaned value."""
    model, recipe = job.separation.model, np.column_stack([np.ones(len(share)), -bins.shapes_k])
    if job.science == "lim" or model.startswith("linear"):
        recipe[:, 1:] *= model != "none"
        return recipe
    if job.separation.continuum == "direct":
        recipe *= [0, 0, -1, -1, 0]
    else:
        recipe[:, 2:] = 0
    edges_ghz = np.array(job.bands.edges_ghz)
    weighted_ghz = np.bincount(bins.band, share * (centre_ghz[bins.sideband] + bins.shapes_k[:, 2]))[bins.band]
    shift_ghz = (edges_ghz[bins.band] + edges_ghz[bins.band + 1]) / 2 - weighted_ghz
    recipe[:, 3] += shift_ghz.clip(-_MOST_SHIFT_GHZ, _MOST_SHIFT_GHZ)
    return recipe


@kernel
def _add_cleaned(
    data: np.ndarray,
    recipe: np.ndarray,
    band: np.ndarray,
    sideband: np.ndarray,
    series: np.ndarray,
    good: np.ndarray,
    out: np.ndarray,
) -> None:
    for row in range(len(data)):
        own, a, b, c, d = recipe[row]
        source, terms, keep, target = data[row], series[sideband[row]], good[sideband[row]], out[band[row]]
        for t in range(source.size):
            value = own * source[t] + a * terms[0, t] + b * terms[1, t] + c * terms[2, t] + d * terms[3, t]
            target[t] += value if keep[t] else np.float32(0)


def clean_bands(
    job: Job, summary: Summary, bins: Bins, series: np.ndarray, out: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fill `out` (band, sample), which starts as zeros. Returns each band's weight, and the sideband it mostly is."""
    weight = np.bincount(bins.band, bins.weight, len(out))
    share = bins.weight / weight[bins.band]
    recipe = (_recipe(job, bins, summary.centre_ghz, share) * share[:, None]).astype(np.float32)
    _add_cleaned(bins.data_k, recipe, bins.band, bins.sideband, series, summary.good, out)
    main, rising = np.zeros(len(out), np.int16), np.argsort(share)
    main[bins.band[rising]] = bins.sideband[rising]
    for band in np.flatnonzero(np.bincount(bins.band) > 1):  # where one sideband is flagged, the other stands alone
        present = share[bins.band == band] @ summary.good[bins.sideband[bins.band == band]]
        out[band] *= summary.good[main[band]] / np.where(present > 0, present, 1)
    return weight, main
