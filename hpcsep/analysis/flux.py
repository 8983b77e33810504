"""From observations of a calibrator to flux factors and pointing offsets, for each feed and band."""

import csv
import io
from collections import defaultdict
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from hpcsep.analysis.source_fit import NoSource, SourceFit, fit_source, near_source, number_passes
from hpcsep.errors import DataError
from hpcsep.io.corrections import Correction
from hpcsep.io.level2 import read_scan
from hpcsep.job import Job
from hpcsep.model import calibrators
from hpcsep.model.observation import Site
from hpcsep.model.records import ScanRecord
from hpcsep.model.scan import ReducedScan
from hpcsep.numerics import astrometry

_MOST_FLUX_ERROR = 0.05
_WIDTH_RANGE = (0.6, 2.5)  # of the nominal beam; Tau A and Cas A are as large as the beam
_FACTOR_RANGE = (1 / 3, 3.0)
_SR_PER_ARCMIN2 = np.radians(1 / 60) ** 2
_COLUMNS = (
    "obsid calibrator mjd feed frequency_ghz model_jy rejection flux_factor flux_factor_error peak_k rms_k "
    "fwhm_az_arcmin fwhm_el_arcmin offset_az_arcmin offset_el_arcmin offset_az_error_arcmin offset_el_error_arcmin"
)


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


def measure_calibrator(
    job: Job, records: list[ScanRecord], kept_sidebands: dict[tuple[int, int], int], causes: dict[int, list[str]]
) -> list[Measurement]:
    """Fit the calibrator in `records`, the scans of one observation.

    `kept_sidebands` are those that the cuts leave, as bits by scan and feed; `causes` tell by feed what was lost.
    """
    name, mjd = calibrators.calibrator_name(records[0].source), float(np.mean([each.mjd_middle for each in records]))
    site = records[0].site
    assert name and site
    reasons = {feed: f"no scan is left ({'; '.join(lost)})" for feed, lost in causes.items()}
    passes: defaultdict[int, list[_Passes]] = defaultdict(list)
    for record in records:
        if feeds := [unit.feed for unit in record.units if kept_sidebands.get((record.scan, unit.feed))]:
            try:
                scan = read_scan(job.output.directory / record.level2)
            except DataError as error:
                reasons |= dict.fromkeys(feeds, str(error))
                continue
            target = astrometry.icrs_to_horizontal(*calibrators.position_deg(name, scan.mjd, site), scan.mjd, site)
            for feed in feeds:
                passes[feed].append(_passes(job, scan, site, feed, target, kept_sidebands[record.scan, feed]))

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
    near = near_source(x, y, job.beam_arcmin)
    passes = number_passes(near, scan.segment[row], scan.record.sample_rate_hz) + scan.record.scan * 2.0**32
    sideband = scan.band_sideband[row]
    is_live = (scan.weight[row] > 0) & (kept >> sideband.astype(np.int64) & 1 == 1)
    good = (scan.flags[row][:, near] == 0)[sideband] & is_live[:, None]
    geometry = np.array([x, y, (scan.mjd - scan.mjd[0]) * 86400, passes])[:, near]
    return _Passes(scan.data_k[row][:, near], good, geometry)


def _fit(job: Job, units: list[_Passes], band: int, model_volume: float) -> tuple[SourceFit | None, float, str]:
    kelvin = np.concatenate([unit.kelvin[band, unit.good[band]] for unit in units])
    x, y, seconds, passes = np.hstack([unit.geometry[:, unit.good[band]] for unit in units])
    beam_arcmin = job.instrument.fwhm_arcmin(job.bands.start_ghz + (band + 0.5) * job.bands.width_ghz)
    try:
        fit = fit_source(kelvin, x, y, seconds, passes, beam_arcmin)
    except NoSource as error:
        return None, 0.0, str(error)
    factor = model_volume / fit.volume_k_arcmin2
    return fit, factor, _rejection(fit, factor, beam_arcmin)


def _rejection(fit: SourceFit, factor: float, beam_arcmin: float) -> str:
    if fit.volume_error > _MOST_FLUX_ERROR:
        return f"the flux is uncertain by more than {_MOST_FLUX_ERROR:.0%}"
    if not all(_WIDTH_RANGE[0] < width / beam_arcmin < _WIDTH_RANGE[1] for width in fit.fwhm_arcmin):
        return "the width is far from instrument.beam_arcmin"
    if not _FACTOR_RANGE[0] < factor < _FACTOR_RANGE[1]:
        return f"the flux is more than {_FACTOR_RANGE[1]:g} times off the model"
    return ""


def corrections_of(measurements: list[Measurement], pointing: bool) -> list[Correction]:
    """One for each observation and feed that has an accepted band.

    Jupiter's place is known only to about 1′, so its offsets are used only for feeds that saw no other calibrator.
    """
    accepted = [each for each in measurements if not each.rejection]
    on_fixed_source = {each.feed for each in accepted if each.calibrator != calibrators.JUPITER}
    corrections = []
    for (_, feed, name), bands in groupby(accepted, lambda each: (each.mjd, each.feed, each.calibrator)):
        corrections.append(
            _correction(list(bands), pointing and (name != calibrators.JUPITER or feed not in on_fixed_source))
        )
    return corrections


def _correction(bands: list[Measurement], with_offset: bool) -> Correction:
    fits = [each.fit for each in bands if each.fit]
    weights = np.array([fit.offset_error_arcmin for fit in fits]).clip(1e-6) ** -2
    offset = np.average([fit.offset_arcmin for fit in fits], axis=0, weights=weights).round(4).tolist()
    details = {
        "calibrator": bands[0].calibrator,
        "obsid": bands[0].obsid,
        "flux_factor_error": [each.flux_factor * fit.volume_error for each, fit in zip(bands, fits, strict=True)],
        "peak_k": [fit.peak_k for fit in fits],
        "fwhm_arcmin": [fit.fwhm_arcmin for fit in fits],
        "offset_arcmin": offset,
        # The bands share most of their noise, so their mean is hardly better than one of them.
        "offset_error_arcmin": (weights.mean(axis=0) ** -0.5).tolist(),
    }
    frequency_ghz, factors = [each.frequency_ghz for each in bands], [each.flux_factor for each in bands]
    return Correction(bands[0].mjd, bands[0].feed, frequency_ghz, factors, offset if with_offset else None, details)


def table_of(measurements: list[Measurement]) -> str:
    """As CSV."""
    text = io.StringIO()
    table = csv.DictWriter(text, _COLUMNS.split(), lineterminator="\n")
    table.writeheader()
    for each in measurements:
        row = [each.obsid, each.calibrator, round(each.mjd, 5), each.feed, each.frequency_ghz, round(each.model_jy, 3)]
        row.append(each.rejection)
        if fit := each.fit:
            flux = each.flux_factor, each.flux_factor * fit.volume_error, fit.peak_k, fit.rms_k
            row += [f"{value:.5g}" for value in (*flux, *fit.fwhm_arcmin, *fit.offset_arcmin, *fit.offset_error_arcmin)]
        table.writerow(dict(zip(table.fieldnames, row, strict=False)))
    return text.getvalue()


def summary_lines(corrections: list[Correction]) -> list[str]:
    """Each feed's medians over its dates and bands."""
    lines = ["feed  dates  flux factor   error  FWHM az, el (′)  offset az, el (′)"]
    for feed in sorted({each.feed for each in corrections}):
        own = [each for each in corrections if each.feed == feed]
        factor = np.median([value for each in own for value in each.flux_factor])
        error = np.median([value for each in own for value in each.details["flux_factor_error"]])
        fwhm = np.median([pair for each in own for pair in each.details["fwhm_arcmin"]], axis=0)
        offset = np.median([each.details["offset_arcmin"] for each in own], axis=0)
        lines.append(
            f"{feed:4d}  {len(own):5d}  {factor:11.4f}  {error:6.4f}  {fwhm[0]:9.2f} {fwhm[1]:5.2f}  "
            f"{offset[0]:+11.2f} {offset[1]:+5.2f}"
        )
    return lines
