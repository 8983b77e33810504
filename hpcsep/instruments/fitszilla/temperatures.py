"""How a subscan's counts become kelvins: by its own diode, by a diode subscan beside it, or by its table."""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcsep.errors import DataError
from hpcsep.instruments.fits_tables import faults_named, leading_keywords
from hpcsep.instruments.fitszilla.subscan import DIODE_SIGNALS, Band, Input, Subscan
from hpcsep.instruments.recording import Diode, KnownGain, KnownTsys
from hpcsep.numerics.astrometry import separation_deg

_FURTHEST_PAIR_DEG = 0.02  # between the pointings with the diode on and off
_FURTHEST_PAIR_DAYS = 10 / 1440
_LEAST_SIGNIFICANCE = 5.0
_WORST_TSYS_RATIO = 5.0  # to the other inputs' median; beyond it the telescope's own diode measurement has failed

Layout = list[list[Input | None]]


class _Firing(NamedTuple):
    """One use of the diode in a folder."""

    name: str
    mjd: float
    kelvin_per_count: dict[tuple[int, Band, float], np.ndarray]  # (channel,) by `Input.setting`


def calibration_of(subscan: Subscan, layout: Layout, notes: list[str]) -> Diode | KnownGain | KnownTsys | None:
    """Return the best calibration that the inputs of `layout` (feed, sideband) have, or None.

    The subscan's own diode is preferred, then the nearest diode subscan in its folder, and then its ANTENNA TEMP TABLE.
    Oddities are added to `notes`.
    """
    inputs = [each for row in layout for each in row if each]
    n_channels, on = inputs[0].band.n_channels, subscan.diode_on

    def laid_out(value: Callable[[Input], float | np.ndarray]) -> np.ndarray:
        return np.array([[np.broadcast_to(value(e) if e else np.nan, n_channels) for e in row] for row in layout])

    if on.any() and not on.all():
        is_stated = any(each.diode_k > 0 for each in inputs)
        return Diode(laid_out(lambda each: each.diode_k) if is_stated else None, on=on)
    folder = subscan.path.parent
    firings = [f for f in _firings(folder, _contents(folder)) if any(e.setting in f.kelvin_per_count for e in inputs)]
    if firings:
        nearest = min(firings, key=lambda firing: abs(firing.mjd - np.nanmedian(subscan.mjd)))
        if lacking := sorted({each.feed for each in inputs if each.setting not in nearest.kelvin_per_count}):
            notes.append(f"the diode subscan {nearest.name} does not calibrate feeds {_listed(lacking)}")
        return KnownGain(laid_out(lambda each: nearest.kelvin_per_count.get(each.setting, np.nan)))
    tsys_k = {each: _table_kelvin(subscan, each) for each in inputs}
    if not (stated := [kelvin for kelvin in tsys_k.values() if kelvin > 0]):
        notes.append("the ANTENNA TEMP TABLE holds no temperatures, and no subscan in its folder has the diode on")
        return None
    for each, kelvin in tsys_k.items():
        if not 0 < kelvin < _WORST_TSYS_RATIO * np.median(stated):
            what = f"{kelvin:.0f} K, against {np.median(stated):.0f} K for most" if kelvin > 0 else "no temperatures"
            notes.append(f"feed {each.feed} is not calibrated: the ANTENNA TEMP TABLE gives it {what}")
            tsys_k[each] = np.nan
    if n_channels > 1:
        return KnownTsys(laid_out(lambda each: tsys_k[each]))
    return KnownGain(laid_out(lambda each: tsys_k[each] / _usual(subscan.counts(each)[0])))


def _listed(numbers: list[int]) -> str:
    return ", ".join(map(str, numbers))


def _usual(values: np.ndarray) -> float:
    positive = values[np.isfinite(values) & (values > 0)]
    return float(np.median(positive.astype(float))) if positive.size else np.nan


def _table_kelvin(subscan: Subscan, each: Input) -> float:
    """The median of an input's column in the ANTENNA TEMP TABLE, which may be of any length; NaN if it has none."""
    table = subscan.tables.get("ANTENNA TEMP TABLE")
    if table is None or (column := f"Ch{each.section}") not in table:
        return np.nan
    cells = table.cells(column)
    if cells.shape[1] == 1 and any(other.place for other in subscan.inputs):
        # Sections of two inputs have either a pair of numbers in each cell, or a column for each input.
        if (column := f"Ch{each.row}") not in table:
            return np.nan
        cells = table.cells(column)
    kelvin = _usual(cells[:, min(each.place, cells.shape[1] - 1)])
    # Where the telescope has measured no Tsys, it writes the counts themselves.
    is_counts = each.band.n_channels == 1 and np.isclose(kelvin, _usual(subscan.counts(each)[0]), rtol=1e-5)
    return np.nan if is_counts else kelvin


def _contents(folder: Path) -> tuple[int, int]:
    """A mark that changes when files are added to a folder."""
    status = folder.stat()
    return status.st_mtime_ns, status.st_size


@lru_cache(maxsize=64)
def _firings(folder: Path, _mark: tuple[int, int]) -> list[_Firing]:
    """The diode's uses in a scan's folder, between subscans or within one that tracks."""
    paths = sorted(folder.glob("*.fits*"))
    headers = [(path, header) for path in paths for header in leading_keywords(path) if "SUBSCANID" in header]
    firings = []
    for place, (path, header) in enumerate(headers):
        if header.get("SIGNAL", "").upper() in DIODE_SIGNALS or header.get("SUBSCANTYPE", "").upper() == "TRACKING":
            beside = [headers[n][0] for n in (place - 1, place + 1, place - 2, place + 2) if 0 <= n < len(headers)]
            if firing := _firing(path, beside):
                firings.append(firing)
    return firings


def _opened(path: Path) -> tuple[Subscan, np.ndarray, np.ndarray] | None:
    """Return a subscan, its samples with the diode on, and its RA and Dec; or None if it moves or is damaged.

    A damaged one is reported when its own turn comes.
    """
    with suppress(DataError), faults_named(path, "fitszilla"):
        subscan = Subscan(path)
        angles = [subscan.data.numbers(name) for name in ("raj2000", "decj2000")]
        ra, dec = np.degrees(angles)
        middle = np.array([ra[ra.size // 2], dec[ra.size // 2]])
        is_still = np.mean(separation_deg(ra, dec, *middle) < _FURTHEST_PAIR_DEG) > 0.5
        return (subscan, subscan.diode_on, middle) if is_still else None
    return None


def _firing(path: Path, beside: list[Path]) -> _Firing | None:
    """The diode's power is measured against samples without it at the same place, in this subscan or one beside it."""
    if not (opened := _opened(path)) or not opened[1].any():
        return None
    hot, on, position = opened
    mjd = float(np.nanmedian(hot.mjd))
    for cold, also_on, there in filter(None, map(_opened, [path, *beside])):
        is_soon = abs(np.nanmedian(cold.mjd) - mjd) < _FURTHEST_PAIR_DAYS
        if also_on.all() or not is_soon or separation_deg(*position, *there) > _FURTHEST_PAIR_DEG:
            continue
        cold_inputs, gains = {each.setting: each for each in cold.inputs}, {}
        for each in hot.inputs:
            if each.diode_k > 0 and each.setting in cold_inputs:
                step = _step(hot.counts(each, on), cold.counts(cold_inputs[each.setting], ~also_on))
                if np.isfinite(step).any():
                    gains[each.setting] = each.diode_k / step
        return _Firing(path.name, mjd, gains)
    return None


def _step(on: np.ndarray, off: np.ndarray) -> np.ndarray:
    """Return the counts that the diode adds to each channel, from two arrays (channel, sample).

    The result is NaN unless the step stands well above the noise.
    """
    step = np.median(on, axis=1).astype(float) - np.median(off, axis=1)
    live = np.isfinite(step)
    if not live.any():
        return step
    totals = [counts[live].mean(axis=0, dtype=float) for counts in (on, off)]
    error = np.hypot(*(1.86 * np.median(np.abs(t - np.median(t))) / np.sqrt(t.size) for t in totals))
    return np.where((step > 0) & (step[live].mean() > _LEAST_SIGNIFICANCE * error), step, np.nan)
