"""Dividing the data into parts whose noise is independent. Only the splits by feed divide a scan."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from hpcsep.pipeline.mapping.unit_table import UnitTable


@dataclass(frozen=True)
class Split:
    name: str
    parts: dict[str, str]  # each part's name, and what it holds
    unit_part: np.ndarray  # (unit,) int8: the place in `parts` of each kept unit


def divide(name: str, catalogue: UnitTable, kept: np.ndarray) -> Split:
    """`kept` lists the units to divide."""
    if name == "feed":
        feeds, part = np.unique(catalogue.unit_feed[kept], return_inverse=True)
        return Split(name, {str(feed): f"feed {feed}" for feed in feeds}, part.astype(np.int8))
    if name == "feed-half":
        feeds_alone, halves = divide("feed", catalogue, kept), divide("half", catalogue, kept)
        pairs = product(feeds_alone.parts.items(), halves.parts.items())
        parts = {feed + half: f"{which}, {when}" for (feed, which), (half, when) in pairs}
        return Split(name, parts, 2 * feeds_alone.unit_part + halves.unit_part)

    scans, first_unit, scan_of_unit = np.unique(catalogue.unit_scan[kept], return_index=True, return_inverse=True)
    mjd, n_units = catalogue.scans["mjd_middle"][scans], np.bincount(scan_of_unit)
    seconds = n_units * catalogue.scans["seconds"][scans]
    if name == "half":
        second, meanings = _upper_half(mjd, seconds), ("the earlier scans", "the later scans")
    elif name == "odd-even":
        second, meanings = np.argsort(np.argsort(mjd)) % 2, ("scans 1, 3, 5... in time", "scans 2, 4, 6... in time")
    elif name == "elevation":
        elevation = np.bincount(scan_of_unit, catalogue.units["el_deg"][kept]) / n_units
        second, meanings = _upper_half(elevation, seconds), ("the lower scans", "the higher scans")
    else:
        second, meanings = catalogue.body("sun")[2][kept][first_unit] < 0, ("day", "night")
    return Split(name, dict(zip("ab", meanings, strict=True)), second[scan_of_unit].astype(np.int8))


def _upper_half(values: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    order = np.argsort(values, kind="stable")
    upper = np.empty(values.size, bool)
    upper[order] = np.cumsum(seconds[order]) - seconds[order] / 2 > seconds.sum() / 2
    return upper
