"""Which lag and time constant the maps undo: the job's, the corrections', or those that a sample of the scans shows."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from hpcsep.analysis.corrections import Corrections
from hpcsep.analysis.timing_fit import Track, fit_timing
from hpcsep.calibration.timing import Timing
from hpcsep.errors import DataError
from hpcsep.io.level2 import checked_scan
from hpcsep.job import Job
from hpcsep.pipeline.mapping.selection import MappedUnits, ScanShare, scan_seed
from hpcsep.pipeline.mapping.tracks import feed_tracks

_MOST_SAMPLES = 250_000
_RUNS_OF_SCANS = 4


def choose_timing(job: Job, selection: MappedUnits, corrections: Corrections) -> tuple[Corrections, dict[str, Any]]:
    """Decide which lag and time constant to undo, fitting them on a sample of the scans if the job asks for that.

    Returns the corrections with that timing, and the summary's entry `timing`. Only rank 0 calls this.
    """
    lag, constant = job.map.lag_seconds, job.map.time_constant_seconds
    account: dict[str, Any] = {"origin": "job", "lag_error_seconds": None, "time_constant_error_seconds": None}
    if lag == "auto" and constant is None and corrections.has_timing:
        typical = corrections.timing(int(selection.unit_feed[0]), float(np.mean(selection.field.mjd_range)))
        return corrections, account | asdict(typical) | {"origin": "corrections", "applied": True}
    found = undone = Timing(0.0 if isinstance(lag, str) else lag, constant or 0.0)
    # A cube has lost its continuum, and an injected sky follows the recorded pointing whatever the real one does.
    if lag == "auto" and (job.goal.is_spectral or job.injection.file):
        account["origin"] = "job" if constant else "not fitted"
    elif isinstance(lag, str):
        tracks = [track for share in _sample(selection) for track in _read(job, selection, corrections, share)]
        fit = fit_timing(tracks, job.beam_arcmin)
        account["origin"] = "fit" if fit else "job" if constant else "nothing bright"
        if fit:
            fit = fit.given(constant)
            found, undone = Timing(fit.lag_seconds, fit.time_constant_seconds), fit.timing
            account |= {key: getattr(fit, key) for key in ("lag_error_seconds", "time_constant_error_seconds")}
    return Corrections(corrections.entries, undone), account | asdict(found) | {"applied": bool(undone)}


def describe_timing(account: dict[str, Any]) -> str:
    """Word a sentence on a timing that was applied, from the account that `choose_timing` gave."""
    words = f"The power lags the pointing by {1e3 * account['lag_seconds']:.1f}"
    words += f" ± {1e3 * error:.1f} ms" if (error := account["lag_error_seconds"]) else " ms"
    if constant := account["time_constant_seconds"]:
        words += f", and has a time constant of {1e3 * constant:.1f} ms"
    return f"{words} (from the {account['origin']}). The maps allow for it."


def _sample(selection: MappedUnits) -> list[ScanShare]:
    """A few runs of consecutive scans from across the data: neighbours in time are the likeliest to overlap."""
    ends = np.cumsum(selection.unit_samples)
    middles = (np.arange(_RUNS_OF_SCANS) + 0.5) / _RUNS_OF_SCANS * ends[-1]
    reach = (_MOST_SAMPLES / _RUNS_OF_SCANS + selection.unit_samples) / 2
    is_chosen = np.any([np.abs(ends - selection.unit_samples / 2 - middle) <= reach for middle in middles], axis=0)
    units = np.flatnonzero(is_chosen)
    by_unit = {name: getattr(selection, name)[units] for name in ("unit_scan", "unit_feed", "kept_sidebands")}
    return replace(selection, **by_unit).share(0, 1)


def _read(job: Job, selection: MappedUnits, corrections: Corrections, share: ScanShare) -> list[Track]:
    """A scan's broad-band streams. A damaged file gives none; loading it for the map puts it on record."""
    try:
        with checked_scan(job.output.directory / share.level2) as file:
            rows = [file.read("feeds").tolist().index(feed) for feed in share.feeds]
            angles = np.stack([file.read(name, rows) for name in ("ra_deg", "dec_deg", "az_deg", "el_deg")], axis=1)
            flags, segments, weight, sideband = (
                file.read(name, rows) for name in ("flags", "segment", "weight", "band_sideband")
            )
            weight = weight * (share.kept_sidebands[:, None] >> sideband.astype(np.int64) & 1)
            by_sideband = np.sum(weight[:, None] * (sideband[:, None] == np.arange(flags.shape[1])[:, None]), axis=2)
            shares, name = (by_sideband, "continuum_k") if job.goal.is_spectral else (weight, "data_k")
            shares = shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
            kelvin = [each.astype("f4") @ file.read(name, [row])[0] for each, row in zip(shares, rows, strict=True)]
            untimed = Corrections(corrections.entries, Timing())
            paths = feed_tracks(job, selection.field, untimed, share, angles, flags, file.read("mjd"))
            good = ~np.any((flags != 0) & (by_sideband[..., None] > 0), axis=1)
            good = [
                np.all([each, *(~lost for lost in path.lost.values())], 0)
                for each, path in zip(good, paths, strict=True)
            ]
    except DataError:
        return []
    scan = scan_seed(share.mjd) % 10**8
    return [
        Track(values, is_good, segment, *path.sky_deg, share.sample_rate_hz, scan)
        for values, is_good, segment, path in zip(kelvin, good, segments, paths, strict=True)
        if values.any()
    ]
