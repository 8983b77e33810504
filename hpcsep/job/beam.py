"""The beam's width as a job gives it: one number, or a table against frequency."""

from bisect import bisect_left
from itertools import pairwise
from math import isfinite
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator

from hpcsep.errors import JobError

BeamTable = tuple[tuple[float, float], ...]  # rows of (GHz, arcmin), rising in frequency
_FORM = "should be a number above 0, or two or more rows of [GHz, arcmin], such as [[26, 4.82], [34, 4.26]]"


def _positive(value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(_FORM) from None
    if isinstance(value, bool) or not (isfinite(number) and number > 0):
        raise ValueError(_FORM)
    return number


def _number_or_table(value: Any) -> float | BeamTable:
    if not isinstance(value, list | tuple):
        return _positive(value)
    if len(value) < 2 or any(not isinstance(row, list | tuple) or len(row) != 2 for row in value):
        raise ValueError(_FORM)
    rows = tuple(sorted((_positive(ghz), _positive(arcmin)) for ghz, arcmin in value))
    for (ghz, _), (next_ghz, _) in pairwise(rows):
        if ghz == next_ghz:
            raise ValueError(f"should give each frequency once, but has {ghz:g} GHz twice")
    return rows


Beam = Annotated[float | BeamTable, BeforeValidator(_number_or_table)]


def fwhm_arcmin(beam: float | BeamTable, frequency_ghz: float) -> float:
    """Return the FWHM at one frequency. Between a table's rows it is linear in wavelength, as diffraction makes it.

    Beyond the ends it follows the last two rows, but stays between a constant width and one in proportion to the
    wavelength, so that two noisy measurements cannot run away with it.
    """
    if not isinstance(beam, tuple):
        return beam
    upper = min(max(bisect_left(beam, (frequency_ghz,)), 1), len(beam) - 1)
    (low_ghz, at_low), (high_ghz, at_high) = beam[upper - 1], beam[upper]
    width = at_low + (at_high - at_low) * (1 / frequency_ghz - 1 / low_ghz) / (1 / high_ghz - 1 / low_ghz)
    if not low_ghz <= frequency_ghz <= high_ghz:
        end_ghz, at_end = beam[0] if frequency_ghz < low_ghz else beam[-1]
        least, most = sorted((at_end, at_end * end_ghz / frequency_ghz))
        width = min(max(width, least), most)
    return float(width)


def check_reach(beam: float | BeamTable, start_ghz: float, stop_ghz: float, job_path: Path) -> None:
    """Refuse a table that is for other frequencies, as it is if it has the wrong unit or its columns are swapped."""
    if isinstance(beam, tuple) and not (beam[0][0] <= 1.5 * start_ghz and beam[-1][0] >= stop_ghz / 1.5):
        raise JobError(
            f"instrument.beam_arcmin in {job_path} covers {beam[0][0]:g} to {beam[-1][0]:g} GHz, but the bands run "
            f"from {start_ghz:g} to {stop_ghz:g} GHz. Give rows of [GHz, arcmin] that span them."
        )
