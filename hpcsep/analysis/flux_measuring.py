"""Fitting the calibrator in one observation, for each feed and band."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from hpcsep.analysis.source_fit import NoSource, SourceFit, fit_source, near_source, number_passes
from hpcsep.errors import DataError
from hpcsep.io.level2 import read_scan
from hpcsep.job import Job
from hpcsep.model import calibrators
from hpcsep.model.observation import Site
from hpcsep.model.records import ScanRecord
from hpcsep.model.scan import ReducedScan
from hpcsep.numerics import astrometry
from hpcsep.pipeline.cut_units import CutUnits

_MOST_FLUX_ERROR = 0.05
_WIDTH_RANGE = (0.6, 2.5)  # of the nominal beam; Tau A and Cas A are as large as the beam
_FACTOR_RANGE = (1 / 3, 3.0)
_SR_PER_ARCMIN2 = np.radians(1 / 60) ** 2


@dataclass(frozen=True)
class Measurement:
    """One band of one feed in one observation. It is used unless it has a `rejection`."""

    obsid: int
    calibrator: str
    mjd: float
    feed: int
    frequency_ghz: float
    model_jy: float
    fit: SourceFit | None
    flux_factor: float  # true = measured × factor; 0 without a fit
    rejection: str


@dataclass(frozen=True)
class _Passes:
    """One unit's samples near the calibrator, which lies at x (azimuth × cos elevation) and y from the beam."""

    kelvin: np.ndarray  # (band, sample)
    good: np.ndarray
    geometry: np.ndarray  # (x y seconds pass, sample)


def measure_observation(job: Job, records: list[ScanRecord]) -> list[Measurement]:
    """`records` are the scans of one observation of a calibrator."""
    name, mjd = calibrators.calibrator_name(records[0].source), float(np.mean([each.mjd_middle for each in records]))
    site = records[0].site
    assert name and site
    cuts = CutUnits.of(job, records)
    reasons = {feed: f"no scan is left ({'; '.join(causes)})" for feed, causes in cuts.causes.items()}
    passes: defaultdict[int, list[_Passes]] = defaultdict(list)
    for record in records:
        if feeds := [unit.feed for unit in record.units if cuts.kept_sidebands.get((record.scan, unit.feed))]:
            try:
                scan = read_scan(job.output.directory / record.level2)
            except DataError as error:
                reasons |= dict.fromkeys(feeds, str(error))
                continue
            target = astrometry.icrs_to_horizontal(*calibrators.position_deg(name, scan.mjd, site), scan.mjd, site)
            for feed in feeds:
                passes[feed].append(_passes(job, scan, site, feed, target, cuts.kept_sidebands[record.scan, feed]))

    measurements, edges = [], job.bands.edges_ghz
    for band in range(job.bands.count):
        ghz = np.linspace(edges[band], edges[band + 1], 33)[1::2]
        jansky = calibrators.flux_jy(name, ghz, mjd)
        volume = float(np.mean(jansky / calibrators.jansky_per_kelvin(ghz, _SR_PER_ARCMIN2)))
        for feed in sorted(reasons):
            outcome = _fit(job, passes[feed], band, volume) if passes[feed] else (None, 0.0, reasons[feed])
            place = records[0].obsid, name, mjd, feed, (edges[band] + edges[band + 1]) / 2
            measurements.append(Measurement(*place, float(jansky.mean()), *outcome))
    return sorted(measurements, key=lambda each: each.feed)


def _passes(
    job: Job, scan: ReducedScan, site: Site, feed: int, target_deg: tuple[np.ndarray, np.ndarray], kept: int
) -> _Passes:
    row = scan.feeds.tolist().index(feed)
    # From the recorded RA and Dec, which the maps use: azimuth and elevation may lack the pointing model.
    beam_deg = astrometry.icrs_to_horizontal(scan.ra_deg[row], scan.dec_deg[row], scan.mjd, site)
    x, y = 60 * np.array(astrometry.offsets_deg(*target_deg, *beam_deg))
    near = near_source(x, y, job.instrument.beam_arcmin)
    passes = number_passes(near, scan.segment[row], scan.record.sample_rate_hz) + scan.record.scan * 2.0**32
    sideband = scan.band_sideband[row]
    is_live = (scan.weight[row] > 0) & (kept >> sideband & 1 == 1)
    good = (scan.flags[row][:, near] == 0)[sideband] & is_live[:, None]
    geometry = np.array([x, y, (scan.mjd - scan.mjd[0]) * 86400, passes])[:, near]
    return _Passes(scan.data_k[row][:, near], good, geometry)


def _fit(job: Job, units: list[_Passes], band: int, model_volume: float) -> tuple[SourceFit | None, float, str]:
    kelvin = np.concatenate([unit.kelvin[band, unit.good[band]] for unit in units])
    x, y, seconds, passes = np.hstack([unit.geometry[:, unit.good[band]] for unit in units])
    try:
        fit = fit_source(kelvin, x, y, seconds, passes, job.instrument.beam_arcmin)
    except NoSource as error:
        return None, 0.0, str(error)
    factor = model_volume / fit.volume_k_arcmin2
    return fit, factor, _rejection(fit, factor, job.instrument.beam_arcmin)


def _rejection(fit: SourceFit, factor: float, beam_arcmin: float) -> str:
    if fit.volume_error > _MOST_FLUX_ERROR:
        return f"the flux is uncertain by more than {_MOST_FLUX_ERROR:.0%}"
    if not all(_WIDTH_RANGE[0] < width / beam_arcmin < _WIDTH_RANGE[1] for width in fit.fwhm_arcmin):
        return "the width is far from instrument.beam_arcmin"
    if not _FACTOR_RANGE[0] < factor < _FACTOR_RANGE[1]:
        return f"the flux is more than {_FACTOR_RANGE[1]:g} times off the model"
    return ""
