"""Dividing the data into parts whose noise is independent, along one variable or along several, one within another."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from hpcsep.errors import JobError
from hpcsep.instruments import instrument_named
from hpcsep.job import Job
from hpcsep.job.variables import FEED_VARIABLES, by_feed, variables_of
from hpcsep.pipeline.mapping.unit_table import UnitTable


@dataclass(frozen=True)
class Split:
    """A division of the kept units into parts, each of which is mapped on its own."""

    name: str
    parts: dict[str, str]  # each part's name, and what it holds
    unit_part: np.ndarray  # (unit,) int16: the place in `parts` of each kept unit
    # Each part's label along every variable. Parts that differ in all their labels have the least in common.
    labels: dict[str, dict[str, str]] = field(default_factory=dict)
    right_step: int = 0  # how much later in `parts` a unit's samples of rising azimuth go


def _upper_half(values: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    order = np.argsort(values, kind="stable")
    upper = np.empty(values.size, bool)
    upper[order] = np.cumsum(seconds[order]) - seconds[order] / 2 > seconds.sum() / 2
    return upper


def _upper_values(values: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Mark the upper values, as near half of the time as keeps equal ones together. Missing values alternate."""
    known, upper = ~np.isnan(values), np.zeros(values.size, bool)
    distinct, places = np.unique(values[known], return_inverse=True)
    if distinct.size > 1:
        below = np.cumsum(np.bincount(places, seconds[known]))
        upper[known] = places > np.argmin(np.abs(below[:-1] - below[-1] / 2))
    upper[~known] = np.arange(np.sum(~known)) % 2
    return upper


def _every_other(values: np.ndarray, _seconds: np.ndarray) -> np.ndarray:
    return np.argsort(np.argsort(values)) % 2


def _negative(values: np.ndarray, _seconds: np.ndarray) -> np.ndarray:
    return values < 0


def _odd(values: np.ndarray, _seconds: np.ndarray) -> np.ndarray:
    return values % 2 == 1


@dataclass(frozen=True)
class TwoWaySplit:
    """Divides by one column of the `UnitTable`: whole scans if it describes a scan, and else each feed's own."""

    column: str
    is_in_b: Callable[[np.ndarray, np.ndarray], np.ndarray]  # from each scan's value and its feed-seconds
    holds: tuple[str, str]


TWO_WAY_SPLITS = {
    "half": TwoWaySplit("mjd_middle", _upper_half, ("the earlier scans", "the later scans")),
    "odd-even": TwoWaySplit("mjd_middle", _every_other, ("scans 1, 3, 5... in time", "scans 2, 4, 6... in time")),
    "elevation": TwoWaySplit("el_deg", _upper_half, ("the lower scans", "the higher scans")),
    "day-night": TwoWaySplit("sun_el_deg", _negative, ("day", "night")),
    "obsid-parity": TwoWaySplit("obsid", _odd, ("even obsids", "odd obsids")),
}


def divide(name: str, table: UnitTable, kept: np.ndarray) -> Split:
    """Make the split `name` of the units whose places in the table are `kept`.

    The name may join several variables. One that is halved is halved within each part of those before it.
    """
    variables, holds = variables_of(name), list[dict[str, str]]()
    unit_part, outer = np.zeros((2, kept.size), np.int16)
    right_step = 0
    for variable in variables:
        if variable == "left-right":
            meanings, place = {"a": "falling azimuth", "b": "rising azimuth"}, np.zeros(kept.size, np.int16)
        elif variable in FEED_VARIABLES:  # all the feeds share one division of the scans, so `outer` stays
            meanings, place = _by_feed(variable, table, kept)
        else:
            meanings, place = _in_two(variable, table, kept, outer)
            outer = 2 * outer + place
        holds.append(meanings)
        unit_part = len(meanings) * unit_part + place
        right_step = len(meanings) * right_step + (variable == "left-right")
    labels = {"".join(each): dict(zip(variables, each, strict=True)) for each in product(*holds)}
    parts = dict(zip(labels, map(", ".join, product(*(each.values() for each in holds))), strict=True))
    return Split(name, parts, unit_part.astype(np.int16), labels, right_step)


def job_splits(job: Job, table: UnitTable, kept: np.ndarray) -> list[Split]:
    """Make the splits of `map.splits`, and then those of `splits_by_feed` where a saddlebag has more than one feed."""
    splits = {name: divide(name, table, kept) for name in job.map.splits}
    finer = {
        name: _feed_by_feed(splits[name], table.unit_feed[kept])
        for name in job.splits_by_feed
        if not splits[name].right_step
    }
    shared = [each for name, each in finer.items() if len(each.parts) > np.unique(splits[name].unit_part).size]
    return [*splits.values(), *shared]


def _feed_by_feed(split: Split, unit_feed: np.ndarray) -> Split:
    present, unit_part = np.unique(split.unit_part.astype(np.int64) << 16 | unit_feed, return_inverse=True)
    names, parts, labels = list(split.parts), {}, {}
    for place, feed in zip(*np.divmod(present, 1 << 16), strict=True):
        part = f"{names[place]}-{feed}"
        parts[part] = f"{split.parts[names[place]]}, feed {feed}"
        labels[part] = split.labels[names[place]] | {"feed": str(feed)}
    return Split(by_feed(split.name), parts, unit_part.astype(np.int16), labels)


def _by_feed(variable: str, table: UnitTable, kept: np.ndarray) -> tuple[dict[str, str], np.ndarray]:
    numbers, place = np.unique(table.unit_feed[kept], return_inverse=True)
    if variable == "saddlebag":
        instrument = min(table.instruments)
        groups = instrument_named(instrument).feed_groups
        group_of = {feed: number for number, feeds in enumerate(groups, 1) for feed in feeds}
        if strays := [feed for feed in numbers.tolist() if feed not in group_of]:
            raise JobError(f'Feed {strays[0]} of {instrument} is in no saddlebag. Split by "feed" instead.')
        numbers, group = np.unique([group_of[feed] for feed in numbers.tolist()], return_inverse=True)
        place = group[place]
    return {str(number): f"{variable} {number}" for number in numbers}, place


def _in_two(variable: str, table: UnitTable, kept: np.ndarray, outer: np.ndarray) -> tuple[dict[str, str], np.ndarray]:
    rule = TWO_WAY_SPLITS.get(variable) or TwoWaySplit(variable, _upper_values, (f"low {variable}", f"high {variable}"))
    values, scan = table.by_unit(rule.column)[kept], table.unit_scan[kept]
    table.require(rule.column, values)
    # One feed is always warmer than another, so a feed's own statistic is compared with that feed's other scans.
    groups = outer.astype(int) + (0 if table.describes_scans(rule.column) else table.unit_feed[kept].astype(int) << 8)
    is_in_b = np.zeros(kept.size, np.int16)
    for group in np.unique(groups):
        units = np.flatnonzero(groups == group)
        scans, scan_of_unit, n_units = np.unique(scan[units], return_inverse=True, return_counts=True)
        means = np.bincount(scan_of_unit, values[units]) / n_units
        is_in_b[units] = rule.is_in_b(means, n_units * table.scans["seconds"][scans])[scan_of_unit]
    return dict(zip("ab", rule.holds, strict=True)), is_in_b
