"""Seasons and maps of any size that are made up, not reduced: the worst that a report has to hold."""

import json
from dataclasses import replace

import numpy as np

from hpcsep.io.fits_maps import Axes, Layer, write_map
from hpcsep.model.records import ScanRecord
from hpcsep.pipeline.season import Season
from hpcsep.pipeline.selection import Omission, Selection
from hpcsep.store.ledger import Ledger

LONG_TEXT = '"<&>' * 200  # each letter grows fivefold when it is escaped
_LAYERS = [Layer("MAP", "K", np.nan), Layer("WEIGHT", "K-2"), Layer("HITS", "count", dtype=">i4")]
_PIXEL = [("pixel", "i8"), ("map", "f4"), ("weight", "f4"), ("hits", "i4")]


class RepeatedSeason(Season):
    """One reduced scan, as if 19 feeds had observed it over and over. Each unit of a first scan has a long note."""

    def __init__(self, season, n_observations, scans_each, n_rejected):
        work, record = season.selection.work[0], next(season.records())
        scans = [replace(work.scans[0], number=number + 1) for number in range(scans_each)]
        work = replace(work, scans=scans, feeds=list(range(1, 20)))
        works = [replace(work, path=f"/data/{index}/{LONG_TEXT[:200]}.hd5") for index in range(n_observations)]
        omitted = [Omission(f"/data/{LONG_TEXT[:200]}{i}", i, "unreadable", LONG_TEXT) for i in range(n_rejected)]
        super().__init__(season.job, Selection(works, omitted, omitted), season.store, {})
        units = [replace(record.units[0], feed=feed) for feed in work.feeds]
        self._line = json.dumps(replace(record, units=units).to_json())
        self._ledger = Ledger.of("", list(self.records_of(works[0])), {})

    def summary_of(self, work):
        return self._ledger

    def records_of(self, work):
        index = int(work.path.split("/")[2])
        factors = np.random.default_rng(index).normal(1 + 0.1 * np.sin(index / 580), 0.03, 19).tolist()
        for scan in work.scans:
            record = ScanRecord.from_json(json.loads(self._line))  # as slow as reading a ledger
            record.scan, record.mjd_start = scan.number, record.mjd_start + index / 10
            for unit, factor in zip(record.units, factors, strict=True):
                unit.tsys_k, unit.notes = [factor * kelvin for kelvin in unit.tsys_k], [LONG_TEXT] * (scan.number == 1)
            yield record


def write_noise(path, grid, n_planes, seed=0):
    """Weights and hits that are random in every pixel, which no compression helps, and noise to match the weights."""

    def planes():
        rng, plane = np.random.default_rng(seed), np.zeros(grid.n_pixels, _PIXEL)
        plane["pixel"] = np.arange(grid.n_pixels)
        for _ in range(n_planes):
            plane["map"], plane["weight"], hits = rng.random((3, grid.n_pixels), np.float32) + 1e-3
            plane["map"], plane["hits"] = (plane["map"] - 0.5) * (12 / plane["weight"]) ** 0.5, 1 + 1000 * hits
            yield plane

    axes = Axes(grid.header(), grid.shape, (26 + 8 * (np.arange(n_planes) + 0.5) / n_planes).tolist(), 8 / n_planes)
    write_map(path, axes, _LAYERS, planes, {})


def write_planes(path, grid, planes_k, error_k):
    """A flat map with these (pixel,) planes and errors, in bands of 2 GHz from 26 GHz. NaN is unobserved."""

    def planes():
        for kelvin in planes_k:
            plane = np.zeros(grid.n_pixels, _PIXEL)
            plane["pixel"], plane["map"], plane["weight"], plane["hits"] = (
                np.arange(grid.n_pixels),
                kelvin,
                error_k**-2,
                1,
            )
            yield plane[np.isfinite(kelvin)]

    axes = Axes(grid.header(), grid.shape, (27.0 + 2 * np.arange(len(planes_k))).tolist(), 2.0)
    write_map(path, axes, _LAYERS, planes, {})
