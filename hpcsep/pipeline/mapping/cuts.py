"""Scan cuts. They work on the records alone, so changing one needs no new reduction."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcsep.job import Job
from hpcsep.pipeline.mapping.hours import Hours
from hpcsep.pipeline.mapping.unit_table import MAX_SIDEBANDS, UnitTable

_SET_ELEVATION_DEG = -1.0  # a body lower than this is behind the horizon


@dataclass(frozen=True)
class Cut:
    key: str  # in [cuts]
    cause: str
    usual: Any
    passes: Callable[[Any], np.ndarray]  # for a limit: (unit,) or (unit, sideband)


def _cuts(job: Job, catalogue: UnitTable) -> list[Cut]:
    units, z = catalogue.units, catalogue.gain_information
    information = z if job.separation.gain_scope == "band" else z.sum(axis=1)

    def clear_of(body: str) -> Callable[[float], np.ndarray]:
        def passes(least_deg: float) -> np.ndarray:
            from hpcsep.numerics.astrometry import separation_deg

            ra, dec, elevation = catalogue.body(body)
            distance = separation_deg(units["ra_deg"], units["dec_deg"], ra, dec)
            return (distance >= least_deg) | (elevation < _SET_ELEVATION_DEG)

        return passes

    def in_range(limits: tuple[float, float]) -> np.ndarray:
        return (units["el_deg"] >= limits[0]) & (units["el_deg"] <= limits[1])

    return [
        Cut("min_scan_seconds", "short scan", 20, lambda least: catalogue.per_unit("seconds") >= least),
        Cut("elevation_deg", "elevation", [35, 65], in_range),
        Cut("min_sun_deg", "Sun", 40, clear_of("sun")),
        Cut("min_moon_deg", "Moon", 10, clear_of("moon")),
        Cut("max_tsys_k", "Tsys", 65, lambda most: catalogue.tsys_k <= most),
        Cut("max_weather_k", "weather", 0.5, lambda most: units["weather_k"] <= most),
        Cut("max_fit_chi2", "fit quality", 2, lambda most: units["fit_chi2"] <= most),
        Cut("min_gain_information", "gain information", 1, lambda least: information >= least),
    ]


def apply_cuts(job: Job, catalogue: UnitTable, hours: Hours) -> tuple[np.ndarray, list[dict[str, Any]]]:
    """Each unit's kept sidebands as bits, and what each cut that is not set would drop at its usual value."""
    live = catalogue.tsys_k > 0
    live[~live.any(axis=1)] = True
    seconds = catalogue.per_unit("seconds") / live.sum(axis=1)
    kept, unset = np.ones((len(live), MAX_SIDEBANDS), bool), []

    def failing(cut: Cut, limit: Any) -> np.ndarray:
        return kept & live & ~cut.passes(limit).reshape(len(live), -1)

    for cut in _cuts(job, catalogue):
        if (limit := getattr(job.cuts, cut.key)) is None:
            unset.append(cut)
            continue
        dropped = failing(cut, limit)
        hours.add_many(f"cut: {cut.cause}", catalogue.unit_feed, seconds * dropped.sum(axis=1))
        kept &= ~dropped
    advice = [
        {"key": f"cuts.{cut.key}", "cause": cut.cause, "usual": cut.usual, "hours": float(lost_seconds / 3600)}
        for cut in unset
        if (lost_seconds := seconds @ failing(cut, cut.usual).sum(axis=1))
    ]
    kept[~(kept & live).any(axis=1)] = False
    return np.packbits(kept, axis=1, bitorder="little")[:, 0], advice
