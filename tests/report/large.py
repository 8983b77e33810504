"""Seasons and maps of any size that are made up, not reduced: the worst that a report has to hold."""

from dataclasses import replace

import numpy as np

from hpcsep.io.fits_maps import Axes, Layer, write_map
from hpcsep.pipeline.season import Season
from hpcsep.pipeline.selection import Omission, Selection

LONG_TEXT = '"<&>' * 200  # each letter grows fivefold when it is escaped
_PIXEL = [("pixel", "i8"), ("map", "f4"), ("weight", "f4"), ("hits", "i4")]


class RepeatedSeason(Season):
    """One reduced scan, as if 19 feeds had observed it over and over, and every unit had a long note."""

    def __init__(self, season, n_observations, scans_each, n_rejected):
        work, self._record = season.selection.work[0], next(season.records())
        scans = [replace(work.scans[0], number=number + 1) for number in range(scans_each)]
        work = replace(work, scans=scans, feeds=list(range(1, 20)))
        works = [replace(work, path=f"/data/{index}/{LONG_TEXT[:200]}.hd5") for index in range(n_observations)]
        omitted = [Omission(f"/data/{LONG_TEXT[:200]}{i}", i, "unreadable", LONG_TEXT) for i in range(n_rejected)]
        super().__init__(season.job, Selection(works, omitted, omitted), season.store, {})

    def records_of(self, work):
        day, unit = int(work.path.split("/")[2]) / 10, self._record.units[0]
        rng = np.random.default_rng(round(10 * day))
        for scan in work.scans:
            tsys_k = (np.array(unit.tsys_k) * rng.normal(1 + 0.1 * np.sin(day / 58), 0.03, (19, 1))).tolist()
            units = [replace(unit, feed=feed, tsys_k=tsys_k[feed - 1], notes=[LONG_TEXT]) for feed in work.feeds]
            yield replace(self._record, scan=scan.number, mjd_start=self._record.mjd_start + day, units=units)


def write_noise(path, grid, n_planes):
    """Uniform noise in every layer and pixel, which no compression helps."""

    def planes():
        rng, plane = np.random.default_rng(0), np.zeros(grid.n_pixels, _PIXEL)
        plane["pixel"] = np.arange(grid.n_pixels)
        for _ in range(n_planes):
            plane["map"], plane["weight"], hits = rng.random((3, grid.n_pixels), np.float32) + 1e-3
            plane["map"], plane["hits"] = plane["map"] - 0.5, 1 + 1000 * hits
            yield plane

    layers = [Layer("MAP", "K", np.nan), Layer("WEIGHT", "K-2"), Layer("HITS", "count", dtype=">i4")]
    axes = Axes(grid.header(), grid.shape, (26 + 8 * (np.arange(n_planes) + 0.5) / n_planes).tolist(), 8 / n_planes)
    write_map(path, axes, layers, planes, {})
