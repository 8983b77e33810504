"""Dividing the data into parts whose noise is independent. Only the splits by feed divide a scan."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from hpcsep.pipeline.mapping.unit_table import UnitTable


@dataclass(frozen=True)
class Split:
    name: str
    parts: dict[str, str]  # each part's name, and what it holds
    unit_part: np.ndarray  # (unit,) int16: the place in `parts` of each kept unit


def _upper_half(values: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    order = np.argsort(values, kind="stable")
    upper = np.empty(values.size, bool)
    upper[order] = np.cumsum(seconds[order]) - seconds[order] / 2 > seconds.sum() / 2
    return upper


def _every_other(values: np.ndarray, _seconds: np.ndarray) -> np.ndarray:
    return np.argsort(np.argsort(values)) % 2


def _negative(values: np.ndarray, _seconds: np.ndarray) -> np.ndarray:
    return values < 0


@dataclass(frozen=True)
class TwoWaySplit:
    """Divides whole scans by the mean over their units of one column of the `UnitTable`."""

    column: str
    is_in_b: Callable[[np.ndarray, np.ndarray], np.ndarray]  # from each scan's value and its feed-seconds
    holds: tuple[str, str]


TWO_WAY_SPLITS = {
    "half": TwoWaySplit("mjd_middle", _upper_half, ("the earlier scans", "the later scans")),
    "odd-even": TwoWaySplit("mjd_middle", _every_other, ("scans 1, 3, 5... in time", "scans 2, 4, 6... in time")),
    "elevation": TwoWaySplit("el_deg", _upper_half, ("the lower scans", "the higher scans")),
    "day-night": TwoWaySplit("sun_el_deg", _negative, ("day", "night")),
}


def divide(name: str, table: UnitTable, kept: np.ndarray) -> Split:
    """`kept` lists the units to divide."""
    if name == "feed":
        feeds, part = np.unique(table.unit_feed[kept], return_inverse=True)
        return Split(name, {str(feed): f"feed {feed}" for feed in feeds}, part.astype(np.int16))
    if name == "feed-half":
        feeds_alone, halves = divide("feed", table, kept), divide("half", table, kept)
        pairs = product(feeds_alone.parts.items(), halves.parts.items())
        parts = {feed + half: f"{which}, {when}" for (feed, which), (half, when) in pairs}
        return Split(name, parts, 2 * feeds_alone.unit_part + halves.unit_part)

    rule = TWO_WAY_SPLITS[name]
    scans, scan_of_unit, n_units = np.unique(table.unit_scan[kept], return_inverse=True, return_counts=True)
    values = np.bincount(scan_of_unit, table.column(rule.column)[kept]) / n_units
    is_in_b = rule.is_in_b(values, n_units * table.scans["seconds"][scans])
    return Split(name, dict(zip("ab", rule.holds, strict=True)), is_in_b[scan_of_unit].astype(np.int16))
