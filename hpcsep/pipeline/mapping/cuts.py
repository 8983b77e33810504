"""Scan cuts. They work on the records alone, so changing one needs no new reduction."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import ge, le
from typing import Any

import numpy as np

from hpcsep.instruments import usual_cuts
from hpcsep.job import Job
from hpcsep.mapmaking.streams import FLAG_BITS
from hpcsep.pipeline.mapping.hours import Hours
from hpcsep.pipeline.mapping.unit_table import UnitTable


@dataclass(frozen=True)
class Cut:
    """One named key of the job's `[cuts]` table, and the test that it applies."""

    key: str  # in [cuts]
    cause: str
    column: str  # of the `UnitTable`
    passes: Callable[[np.ndarray, Any], np.ndarray]  # from the column and the limit
    is_default: bool = False  # the instrument's usual value applies unless the job sets another


def _within(values: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    return (values >= limits[0]) & (values <= limits[1])


CUTS = (
    Cut("min_scan_seconds", "short scan", "seconds", ge, is_default=True),
    Cut("elevation_deg", "elevation", "el_deg", _within),
    Cut("min_sun_deg", "Sun", "sun_distance_deg", ge),
    Cut("min_moon_deg", "Moon", "moon_distance_deg", ge),
    Cut("max_tsys_k", "Tsys", "tsys_k", le),
    Cut("max_weather_k", "weather", "weather_k", le),
    Cut("max_fit_chi2", "fit quality", "fit_chi2", le),
    Cut("min_gain_information", "gain information", "feed_gain_information", ge),
)


def _cuts_of(job: Job) -> list[Cut]:
    """List the cuts, with that on gain information applied as the gain is fitted: by feed, by sideband or not."""
    cuts = {cut.key: cut for cut in CUTS}
    if job.separation.model == "none":
        del cuts["min_gain_information"]
    elif job.separation.gain_scope == "band":
        cuts["min_gain_information"] = replace(cuts["min_gain_information"], column="sideband_gain_information")
    return list(cuts.values())


def apply_cuts(
    job: Job, table: UnitTable, hours: Hours, is_sample: bool = False
) -> tuple[np.ndarray, list[dict[str, Any]]]:
    """Apply the job's exclusions and cuts to the units of a table.

    Parameters
    ----------
    hours
        The time that each cut drops is entered here.
    is_sample
        Whether the table holds only a sample of the job's scans. If not, a cut on a column that has no value at all is
        an error.

    Returns
    -------
    kept
        Each unit's kept sidebands, as the bits of a uint16. It is 0 for a unit that is dropped whole.
    advice
        For each cut that the job does not set, the hours that it would drop at the instrument's usual value, if any.
    """
    live = table.live
    seconds = table.column("seconds") / live.sum(axis=1)
    kept = np.ones((len(live), FLAG_BITS), bool)
    present, unset = kept[:, : live.shape[1]], []

    def failing(cut: Cut, limit: Any, units: np.ndarray) -> np.ndarray:
        return present & live & units[:, None] & ~cut.passes(table.column(cut.column), limit).reshape(len(live), -1)

    excluded = table.excluded_sidebands[:, None] >> np.arange(live.shape[1]) & 1 > 0
    hours.add_many("exclusion list", table.unit_feed, seconds * np.sum(excluded & live, axis=1))
    present &= ~excluded
    for cut in _cuts_of(job):
        stated = getattr(job.cuts, cut.key)
        for instrument in sorted(table.instruments):
            limit = usual_cuts(instrument).get(cut.key) if stated is None else stated
            if limit is None:
                continue
            if stated is None and not cut.is_default:
                unset.append((cut, limit, table.taken_by(instrument)))
                continue
            dropped = failing(cut, limit, table.taken_by(instrument))
            hours.add_many(f"cut: {cut.cause}", table.unit_feed, seconds * dropped.sum(axis=1))
            present &= ~dropped
    for passes, limits in ((ge, job.cuts.min), (le, job.cuts.max)):
        for name, limit in limits.items():
            values = table.column(name).reshape(len(live), -1)
            if not is_sample:
                table.require(name, np.where(live, values, np.nan))
            for cause, bad in ((f"no {name}", np.isnan(values)), (name, ~passes(values, limit))):
                dropped = present & live & bad
                hours.add_many(f"cut: {cause}", table.unit_feed, seconds * dropped.sum(axis=1))
                present &= ~dropped
    advice = [
        {"key": f"cuts.{cut.key}", "cause": cut.cause, "usual": np.array(usual).tolist(), "hours": float(lost / 3600)}
        for cut, usual, units in unset
        if (lost := seconds @ failing(cut, usual, units).sum(axis=1))
    ]
    kept[~(present & live).any(axis=1)] = False
    return np.packbits(kept, axis=1, bitorder="little").view("<u2")[:, 0], advice
