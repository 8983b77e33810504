"""Taking the fitted terms out of a unit's frequency bins, and joining the bins into bands."""

import numpy as np

from hpcsep.calibration.bands import wanted_centres_ghz
from hpcsep.model.spectral_axis import SpectralAxis
from hpcsep.numerics.jit import kernel
from hpcsep.reduction.centring import Centring
from hpcsep.reduction.condensed import Bins
from hpcsep.reduction.spectral_models import SpectralModel
from hpcsep.separation.summary import Summary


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


@kernel
def subtract_products(data: np.ndarray, shapes: np.ndarray, series: np.ndarray) -> None:
    """Subtract `shapes` (bin, mode) @ `series` (mode, sample) from `data` (bin, sample) in place. All are float32."""
    for row in range(len(data)):
        target = data[row]
        for mode in range(len(series)):
            factor, source = shapes[row, mode], series[mode]
            for t in range(target.size):
                target[t] -= factor * source[t]


def clean_bands(
    model: SpectralModel, summary: Summary, bins: Bins, series: np.ndarray, channel_ghz: np.ndarray, out: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take the fitted terms out of a unit's bins, and average the bins into the job's bands.

    Parameters
    ----------
    model
        Says which terms the bands keep.
    summary, bins
        The unit's summary and its frequency bins.
    series
        The terms' time series from `model.term_series`, as (sideband, term, sample).
    channel_ghz
        The channels' frequencies, as (sideband, channel).
    out
        Receives the bands in K, as (band, sample). It must start as zeros.

    Returns
    -------
    weight, sideband, frequency_ghz
        For each band, its weight in 1/K² per sample, the sideband that gives most of that weight, and the frequency of
        the sky that it holds.
    """
    weight = np.bincount(bins.band, bins.weight, len(out))
    share = bins.weight / weight[bins.band]
    job = model.job
    has_continuum = job.separation.keeps_continuum and not job.goal.is_spectral
    wanted_ghz = wanted_centres_ghz(SpectralAxis.of(job.bands), channel_ghz) if has_continuum else None
    centring, recipe = Centring.of(summary, bins, len(out), wanted_ghz), model.recipe(bins)
    recipe[:, 3] += centring.shift_ghz
    recipe = (recipe * share[:, None]).astype(np.float32)
    _add_cleaned(bins.data_k, recipe, bins.band, bins.sideband, series, summary.good, out)
    main, rising = np.zeros(len(out), np.int16), np.argsort(share)
    main[bins.band[rising]] = bins.sideband[rising]
    for band in np.flatnonzero(np.bincount(bins.band) > 1):  # where one sideband is flagged, the other stands alone
        present = share[bins.band == band] @ summary.good[bins.sideband[bins.band == band]]
        out[band] *= summary.good[main[band]] / np.where(present > 0, present, 1)
    return centring.weight, main, centring.frequency_ghz
