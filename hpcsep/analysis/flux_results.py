"""From the measurements to a file of corrections, and to a table of every fit."""

import csv
import io
from itertools import groupby

import numpy as np

from hpcsep.analysis.flux_measuring import Measurement
from hpcsep.io.corrections import Correction
from hpcsep.model.calibrators import JUPITER

_COLUMNS = (
    "obsid calibrator mjd feed frequency_ghz model_jy rejection flux_factor flux_factor_error peak_k rms_k "
    "fwhm_az_arcmin fwhm_el_arcmin offset_az_arcmin offset_el_arcmin offset_az_error_arcmin offset_el_error_arcmin"
)


def corrections_of(measurements: list[Measurement], pointing: bool) -> list[Correction]:
    """One for each observation and feed that has an accepted band.

    Jupiter's place is known only to about 1′, so its offsets are used only for feeds that saw no other calibrator.
    """
    accepted = [each for each in measurements if not each.rejection]
    on_fixed_source = {each.feed for each in accepted if each.calibrator != JUPITER}
    corrections = []
    for (_, feed, name), bands in groupby(accepted, lambda each: (each.mjd, each.feed, each.calibrator)):
        corrections.append(_correction(list(bands), pointing and (name != JUPITER or feed not in on_fixed_source)))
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
