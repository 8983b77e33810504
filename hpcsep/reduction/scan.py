"""Finishing a scan: its units are solved and merged into one Level-2 scan."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcsep.job import Job
from hpcsep.model.observation import ScanSpan
from hpcsep.model.records import ScanRecord, UnitRecord
from hpcsep.model.scan import ARRAYS, STORED_MODES, ReducedScan
from hpcsep.model.work import Work
from hpcsep.numerics.airmass import airmass_at
from hpcsep.numerics.series import segment_slices
from hpcsep.reduction import cleaning
from hpcsep.reduction.condensed import CondensedUnit, UnitSeries
from hpcsep.reduction.filters import scan_filters
from hpcsep.reduction.solution import FeedSolution
from hpcsep.reduction.spectral_models import spectral_model
from hpcsep.separation import trust
from hpcsep.separation.harm import Outcome, weigh, without_false_own_gain
from hpcsep.separation.joint import Terms
from hpcsep.separation.shapes import MIN_CHANNELS
from hpcsep.separation.spectra import BIN_CENTRES_HZ, BIN_EDGES_HZ
from hpcsep.separation.summary import Summary

_WEATHER_SECONDS = 10.0


def scan_record(work: Work, scan: ScanSpan, level2: Path, units: list[UnitRecord]) -> ScanRecord:
    """Make the record of a scan, from its observation, the path of its Level-2 file and its units' records."""
    observation = work.observation
    return ScanRecord(
        level1=work.path,
        level2=level2.as_posix(),
        obsid=observation.obsid,
        scan=scan.number,
        source=observation.source,
        scan_type=scan.scan_type,
        mjd_start=scan.mjd_start,
        seconds=observation.seconds(scan),
        n_samples=scan.n_samples,
        sample_rate_hz=observation.sample_rate_hz,
        units=units,
        instrument=observation.instrument,
        site=observation.site,
        speed_deg_per_s=observation.speed_deg_per_s,
    )


def empty_scan(job: Job, work: Work, record: ScanRecord, provenance: dict[str, Any]) -> ReducedScan:
    """Allocate a Level-2 scan of zeros, with a row for each unit that has not failed."""
    feeds = [unit.feed for unit in record.units if unit.done]
    lengths = {"feed": len(feeds), "sample": record.n_samples, "band": job.bands.count, "edge": job.bands.count + 1}
    lengths |= {"sideband": work.observation.n_sidebands, "channel": work.observation.n_channels}
    lengths |= {"bin": BIN_CENTRES_HZ.size, "mode": min(max(len(unit.mode_rms) for unit in record.units), STORED_MODES)}
    arrays = {name: np.zeros([lengths[axis] for axis in each["axes"]], each["dtype"]) for name, each in ARRAYS.items()}
    scan = ReducedScan(record, provenance, **arrays)
    scan.feeds[:], scan.band_edges_ghz[:], scan.spectrum_hz[:] = feeds, job.bands.edges_ghz, BIN_CENTRES_HZ
    return scan


def add_unit(job: Job, scan: ReducedScan, part: CondensedUnit, solution: FeedSolution) -> None:
    """Solve one unit, and enter its cleaned bands and its record in the scan.

    Parameters
    ----------
    scan
        The scan from `empty_scan`. The unit's row and record are filled in place.
    part
        The condensed unit, with its summary, streams and bins.
    solution
        The prior and the leak of this feed in this observation.
    """
    summary, streams, bins = part.summary, part.streams, part.bins
    assert summary and streams and bins
    row = scan.feeds.tolist().index(part.record.feed)
    model = spectral_model(job)
    settings, shaped_k = job.separation, streams.shaped_k if streams.shaped_k.size else None
    limit, unproven = settings.fits_modes and settings.prior != "none", solution.prior is None
    terms = model.fit(summary, streams, solution)
    if part.record.mode_rms and settings.gain_scope == "auto" and solution.prior:
        pooled = replace(solution, prior=solution.prior.for_scope("feed"))
        terms = without_false_own_gain(summary, terms, lambda: model.fit(summary, streams, pooled))
    terms, outcome = weigh(summary, terms, segment_slices(streams.segment), shaped_k, limit=limit, unproven=unproven)
    series = model.term_series(summary, streams, terms, solution.leak.share)
    scan.weight[row], scan.band_sideband[row], scan.effective_ghz[row] = cleaning.clean_bands(
        model, summary, bins, series, streams.frequency_ghz, scan.data_k[row]
    )

    scan.mjd[:], scan.frequency_ghz[:] = streams.mjd, streams.frequency_ghz
    scan.ra_deg[row], scan.dec_deg[row], scan.az_deg[row], scan.el_deg[row] = streams.angles_deg
    scan.flags[row], scan.segment[row] = streams.flags, streams.segment
    scan.tsys_k[row], scan.channel_flags[row] = streams.tsys_k, streams.channel_flags
    scan.gain[row], scan.continuum_k[row], scan.slope_k_per_ghz[row] = (
        terms.gain,
        terms.continuum_k,
        terms.slope_k_per_ghz,
    )
    scan.gain_to_k[row] = summary.gain_as_sky[:, 0]
    for each in scan_filters(job):
        each.clean_feed(scan, row)
    scan.residual_k[row] = model.residual_k(streams, series, bins, scan.data_k[row])

    without_gain_k = summary.blend_k - summary.gain_as_sky[:, :1] * terms.gain
    scan.spectrum_before[row], scan.spectrum_after[row] = outcome.spectra(BIN_EDGES_HZ, summary.sample_rate_hz)
    # This rounding is far below the shapes' noise, and lets them be packed small.
    scan.mode_shapes[row, : len(streams.mode_shapes)] = np.round(streams.mode_shapes * 64) / 64
    record = next(unit for unit in scan.record.units if unit.feed == part.record.feed)
    record.weather_k = _weather_k(without_gain_k, summary, streams)
    if settings.fits_gain:
        record.fallback = trust.fallback(streams.contradicted, summary.informative, outcome, unproven)
        _record_trust(record, terms, outcome, bool(summary.informative.any()), not unproven)
    if settings.fits_gain and not (summary.informative | streams.contradicted).any():
        few = streams.frequency_ghz.shape[1] < MIN_CHANNELS
        record.separation_skipped = (
            "too few channels" if few else "no gain information, since Tsys has no structure above its noise"
        )
    else:
        _record_solution(record, terms, solution)


def _weather_k(continuum_k: np.ndarray, summary: Summary, streams: UnitSeries) -> float:
    """The rms of the continuum in blocks of 10 s, once each segment's level and the airmass are fitted out."""
    length = max(round(_WEATHER_SECONDS * summary.sample_rate_hz), 1)
    starts = np.arange(0, continuum_k.shape[1] - length + 1, length)
    starts = starts[streams.segment[starts] == streams.segment[starts + length - 1]]
    samples = starts[:, None] + np.arange(0, length, max(length // 50, 1))
    kelvin = continuum_k[summary.good.any(axis=1)][:, samples].mean(axis=(0, 2))
    airmass = np.mean(airmass_at(streams.angles_deg[3, samples]), axis=1)
    design = np.column_stack([streams.segment[starts, None] == np.unique(streams.segment[starts]), airmass])
    if len(design) <= design.shape[1]:
        return 0.0
    fit, _, rank, _ = np.linalg.lstsq(design, kelvin, rcond=1e-5)
    return float(np.sqrt(np.sum((kelvin - design @ fit) ** 2) / (len(design) - rank)))


def _record_trust(record: UnitRecord, terms: Terms, outcome: Outcome, has_gain: bool, has_prior: bool) -> None:
    noise_k = outcome.noise_k()
    record.unseparated_noise_k, record.noise_k = ([float(f"{each:.4g}") for each in row] for row in noise_k)
    record.shaped_share = round(trust.shaped_share(np.array(record.mode_rms), terms.gain), 4)
    record.doubt = trust.doubt(record.fit_chi2, noise_k if has_prior else None) if has_gain else ""


def _record_solution(record: UnitRecord, terms: Terms, solution: FeedSolution) -> None:
    report = terms.report
    record.iterations, record.residual = report.iterations, report.residual
    record.stop_reason, record.converged = report.reason, report.converged
    record.leak, record.leak_error = solution.leak.share.round(5).tolist(), solution.leak.error.round(5).tolist()
    record.notes += [solution.note] * bool(solution.note)
