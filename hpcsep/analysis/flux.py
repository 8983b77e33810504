"""From observations of a calibrator to flux factors and pointing offsets, for each feed and band."""

import csv
import io
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import groupby, islice

import numpy as np

from hpcsep.analysis.source_fit import NoSource, SourceFit, fit_source, near_source, number_passes
from hpcsep.analysis.timing_fit import TimingFit, Track, bright_patches, fit_patches
from hpcsep.calibration.pointing import azimuth_rises, frozen_pointing
from hpcsep.calibration.timing import Timing, delayed, joined_samples, sharpen
from hpcsep.errors import DataError
from hpcsep.io.corrections import LIKELY_FACTORS, Correction
from hpcsep.io.level2 import read_scan
from hpcsep.job import Job
from hpcsep.model.flags import SampleFlag
from hpcsep.model.observation import Site
from hpcsep.model.records import ScanRecord
from hpcsep.model.scan import ReducedScan
from hpcsep.numerics import astrometry, calibrators

_MOST_FLUX_ERROR = 0.05
_WIDTH_RANGE = (0.6, 2.5)  # of the nominal beam; Tau A and Cas A are as large as the beam
_DECISIVE_MISFIT = 1.1
_MOST_TIMED_FEEDS = 6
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
    timing: Timing | None = None  # what was undone before the fit, if it could be measured or the job set it
    timing_fit: TimingFit | None = None
    rising_azimuth_arcsec: float = 0.0  # what was added to the azimuth while it rose


@dataclass(frozen=True)
class _Unit:
    """One scan of one feed, with arrays over its samples."""

    scan: ScanRecord
    kelvin: np.ndarray  # (band, sample)
    good: np.ndarray
    weight: np.ndarray  # (band,)
    seconds: np.ndarray
    segment: np.ndarray
    has_pointing: np.ndarray
    source_deg: (
        np.ndarray
    )  # (2, sample): the calibrator's place from the beam, in azimuth × cos elevation and elevation
    rising: np.ndarray  # cos elevation while the azimuth rises, and else 0

    def moved(self, rising_azimuth_arcsec: float) -> "_Unit":
        return replace(self, source_deg=self.source_deg - np.outer([rising_azimuth_arcsec / 3600, 0], self.rising))

    def track(self) -> Track:
        kelvin = (self.weight / max(self.weight.sum(), 1e-300)) @ self.kelvin
        good, (x, y) = np.asarray(self.good[self.weight > 0].all(axis=0) & self.weight.any()), self.source_deg
        return Track(kelvin, good, self.segment, x, y, self.scan.sample_rate_hz, self.scan.scan)


@dataclass(frozen=True)
class _Passes:
    """One unit's samples near the calibrator, which lies at x (azimuth × cos elevation) and y from the beam."""

    kelvin: np.ndarray  # (band, sample)
    good: np.ndarray
    geometry: np.ndarray  # (x y seconds pass, sample)


def measure_calibrator(
    job: Job,
    records: list[ScanRecord],
    kept_sidebands: dict[tuple[int, int], int],
    causes: dict[int, list[str]],
    rising_azimuth_arcsec: float = 0.0,
) -> list[Measurement]:
    """Fit the timing and then the calibrator in the Level 2 of one observation.

    Parameters
    ----------
    records : list of ScanRecord
        The scans of the observation.
    kept_sidebands : dict
        The sidebands that the cuts leave, as bits, by scan and feed.
    causes : dict
        Why data were lost, by feed.
    rising_azimuth_arcsec : float
        How far the recorded azimuth may trail while it rises, and only then. The fit is tried with and without it.

    Returns
    -------
    list of Measurement
        One for each feed and band, including those that are rejected.
    """
    name, mjd = calibrators.calibrator_name(records[0].source), float(np.mean([each.mjd_middle for each in records]))
    site = records[0].site
    assert name and site
    reasons = {feed: f"no scan is left ({'; '.join(lost)})" for feed, lost in causes.items()}
    units: defaultdict[int, list[_Unit]] = defaultdict(list)
    for record in records:
        if feeds := [unit.feed for unit in record.units if kept_sidebands.get((record.scan, unit.feed))]:
            try:
                scan = read_scan(job.output.directory / record.level2)
            except DataError as error:
                reasons |= dict.fromkeys(feeds, str(error))
                continue
            target = astrometry.icrs_to_horizontal(*calibrators.position_deg(name, scan.mjd, site), scan.mjd, site)
            for feed in feeds:
                units[feed].append(_unit(scan, site, feed, target, kept_sidebands[record.scan, feed]))
    timing, timing_fit, shift = _timing(job, list(units.values()), rising_azimuth_arcsec)
    passes = {feed: [_passes(job, each.moved(shift), timing or Timing()) for each in units[feed]] for feed in reasons}

    measurements, edges = [], job.bands.edges_ghz
    for band in range(job.bands.count):
        ghz = np.linspace(edges[band], edges[band + 1], 33)[1::2]
        jansky = calibrators.flux_jy(name, ghz, mjd)
        volume = float(np.mean(jansky / calibrators.jansky_per_kelvin(ghz, _SR_PER_ARCMIN2)))
        for feed in sorted(reasons):
            outcome = _fit(job, passes[feed], band, volume) if passes[feed] else (None, 0.0, reasons[feed])
            place = records[0].obsid, name, mjd, feed, (edges[band] + edges[band + 1]) / 2
            measurements.append(Measurement(*place, float(jansky.mean()), *outcome, timing, timing_fit, shift))
    return sorted(measurements, key=lambda each: each.feed)


def _unit(scan: ReducedScan, site: Site, feed: int, target_deg: tuple[np.ndarray, np.ndarray], kept: int) -> _Unit:
    row, seconds = scan.feeds.tolist().index(feed), (scan.mjd - scan.mjd[0]) * 86400
    angles = np.array([scan.ra_deg[row], scan.dec_deg[row], scan.az_deg[row], scan.el_deg[row]])
    has_pointing = ~frozen_pointing(angles, seconds) & (scan.flags[row, 0] & SampleFlag.POINTING == 0)
    # From the recorded RA and Dec, which the maps use: azimuth and elevation may lack the pointing model.
    az, el = astrometry.icrs_to_horizontal(scan.ra_deg[row], scan.dec_deg[row], scan.mjd, site)
    sideband = scan.band_sideband[row]
    weight = scan.weight[row] * (kept >> sideband.astype(np.int64) & 1)
    good = (scan.flags[row] == 0)[sideband] & (weight[:, None] > 0) & has_pointing
    place = np.array(astrometry.offsets_deg(*target_deg, az, el)), azimuth_rises(az) * np.cos(np.radians(el))
    return _Unit(scan.record, scan.data_k[row], good, weight, seconds, scan.segment[row], has_pointing, *place)


def _timing(
    job: Job, feeds: list[list[_Unit]], suspected_arcsec: float
) -> tuple[Timing | None, TimingFit | None, float]:
    """The timing that the feeds share, its fit, and the lag of the rising azimuth alone."""

    def fitted(shift_arcsec: float) -> TimingFit | None:
        # Each feed has its own beam and offset, and so its own sky.
        tracks = ([unit.moved(shift_arcsec).track() for unit in units] for units in feeds)
        patches = (patch for each in tracks for patch in bright_patches(each, job.beam_arcmin, most=1))
        return fit_patches(list(islice(patches, _MOST_TIMED_FEEDS)))

    stated = None if isinstance(job.map.lag_seconds, str) else job.map.lag_seconds
    fit, shift = fitted(0.0), 0.0
    if suspected_arcsec and (other := fitted(suspected_arcsec)):
        # At a steady speed a one-sided lag looks just like a plain one and an offset. The smaller lag is then believed.
        ratio = fit.misfit / other.misfit if fit else np.inf
        is_smaller = not fit or abs(other.lag_seconds - (stated or 0)) < abs(fit.lag_seconds - (stated or 0))
        if ratio > _DECISIVE_MISFIT or (ratio > 1 / _DECISIVE_MISFIT and is_smaller):
            fit, shift = other, suspected_arcsec
    if stated is not None or not fit:
        constant = job.map.time_constant_seconds
        return None if stated is None and constant is None else Timing(stated or 0.0, constant or 0.0), fit, shift
    fit = fit.given(job.map.time_constant_seconds)
    return fit.timing, fit, shift


def _passes(job: Job, unit: _Unit, timing: Timing) -> _Passes:
    source_deg, good, kelvin, rate_hz = unit.source_deg, unit.good, unit.kelvin, unit.scan.sample_rate_hz
    if timing.time_constant_seconds:
        kelvin = kelvin.copy()
        sharpen(kelvin, joined_samples(good, unit.segment), timing.time_constant_seconds * rate_hz)
    if timing.lag_seconds:
        source_deg, known = delayed(source_deg, unit.seconds, unit.has_pointing, timing.lag_seconds)
        good = good & known
    x, y = 60 * source_deg
    near = near_source(x, y, job.beam_arcmin)
    passes = number_passes(near, unit.segment, rate_hz) + unit.scan.scan * 2.0**32
    return _Passes(kelvin[:, near], good[:, near], np.array([x, y, unit.seconds, passes])[:, near])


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
    if not LIKELY_FACTORS[0] < factor < LIKELY_FACTORS[1]:
        return f"the flux is more than {LIKELY_FACTORS[1]:g} times off the model"
    return ""


def corrections_of(measurements: list[Measurement], pointing: bool) -> list[Correction]:
    """Return a correction for each observation and feed that has an accepted band, with offsets if `pointing`.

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
    timing = {} if bands[0].timing is None else vars(bands[0].timing)
    if bands[0].timing_fit:
        details["timing_fit"] = vars(bands[0].timing_fit)
    if bands[0].rising_azimuth_arcsec:
        details["rising_azimuth_arcsec"] = bands[0].rising_azimuth_arcsec
    return Correction(
        bands[0].mjd, bands[0].feed, frequency_ghz, factors, offset if with_offset else None, details, **timing
    )


def table_of(measurements: list[Measurement]) -> str:
    """Return the text of a CSV table with a row for each measurement."""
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
    """Return the lines of a table with each feed's median flux factor, beam and offset, and notes on the timing."""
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
    timed = {each.mjd: each for each in corrections if each.lag_seconds is not None}.values()
    if timed:
        lag, constant = 1e3 * np.median([[each.lag_seconds or 0, each.time_constant_seconds or 0] for each in timed], 0)
        lines.append(f"Lag {lag:.1f} ms and time constant {constant:.1f} ms, as medians; 0 if too small to tell.")
    if obsids := {each.details["obsid"] for each in corrections if "rising_azimuth_arcsec" in each.details}:
        lines.append(
            f"In {len(obsids)} observations the azimuth lags only while it rises. The offsets are free of that."
        )
    return lines
