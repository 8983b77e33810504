"""Solving a plane again with less weight on the scans that disagree with the others, and the record of that."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hpcsep.mapmaking.grid import Grid
from hpcsep.mapmaking.plane import PlaneSettings, SolvedPlane
from hpcsep.mapmaking.stray_scans import CELL_BEAMS, MapSoFar, scan_distrust
from hpcsep.mapmaking.streams import PlaneData, Streams
from hpcsep.parallel.team import Team
from hpcsep.pipeline.mapping.selection import MappedUnits, scan_seed

_SEARCHES = 2  # The first map holds part of a stray scan's pattern, so the second search sees more of it.
_NOTABLE_RISE = 2.0
_FLOOR_PER_STATED = 0.25  # The solver measures each stream's variance, but takes no less than this of the stated one.
_MOST_LISTED = 50


def solve_with_weights(
    solve: Callable[[PlaneData], SolvedPlane],
    streams: Streams,
    data: PlaneData,
    settings: PlaneSettings,
    grid: Grid,
    team: Team,
) -> tuple[SolvedPlane, PlaneData, dict[str, float]]:
    """Solve a plane, and solve it again with less weight on any scans that disagree with the others.

    `solve` makes the plane from its data. Returns the plane, the data with the variances that were used, and the
    relative weight of each scan that lost some, by its streams' seed. All ranks must call this together.
    """
    solved, weighted, distrust = solve(data), data, np.ones(len(streams))
    if not settings.reject_outliers:
        return solved, data, {}
    x, y = (grid.positions(streams.pixels) // max(CELL_BEAMS / settings.pixel_beams, 1)).astype(np.int64)
    for _ in range(_SEARCHES):
        maps, has_ground = solved.maps, solved.ground_rms is not None
        so_far = MapSoFar(maps.sky, maps.subpixel_variance, (y << 32) + x, has_ground)
        found = scan_distrust(streams.without(solved.outliers), data, so_far, team)
        if not team.total(float(np.any(found > _NOTABLE_RISE * distrust))):
            break
        distrust = np.maximum(distrust, found)
        weighted = replace(data, variance=data.variance * np.where(distrust > 1, distrust / _FLOOR_PER_STATED, 1))
        solved = solve(weighted)
    own = {str(streams.seed[stream]): float(1 / distrust[stream]) for stream in np.flatnonzero(distrust > 1)}
    everyones = team.allgather(own) if team.total(len(own)) else []
    return solved, weighted, {seed: weight for each in everyones for seed, weight in each.items()}


def downweighted_scans(steps: list[dict[str, Any]], selection: MappedUnits) -> dict[str, Any]:
    """Return the summary's entry `downweighted`, from the planes' figures, with the scans that lost most first."""
    seeds = np.array([scan_seed(mjd) for mjd in selection.scans["mjd_middle"].tolist()], np.int64)
    stray = {int(seed) for step in steps for seed in step.get("scan_weights", {})}
    listed = []
    for scan in np.intersect1d(np.flatnonzero(np.isin(seeds, list(stray))), selection.unit_scan).tolist():
        weights = [float(f"{step.get('scan_weights', {}).get(str(seeds[scan]), 1):.3g}") for step in steps]
        when = float(selection.scans["mjd_middle"][scan])
        listed.append({"level2": selection.level2[scan], "mjd": when, "weight": min(weights), "by_plane": weights})
    listed.sort(key=lambda each: each["weight"])
    return {"count": len(listed), "scans": listed[:_MOST_LISTED]}


def downweighting_warnings(account: dict[str, Any]) -> list[str]:
    """Word a warning on the result of `downweighted_scans`. The list is empty if no scan lost weight."""
    return [
        f"Scans that disagree with the map of the others, as in a sidelobe of the Sun, and were given less weight: "
        f"{account['count']}. The worst is {worst['level2']}, at {worst['weight']:.2g} of its weight."
        for worst in account["scans"][:1]
    ]
