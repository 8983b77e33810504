"""Cuts and splits on any column of the statistics, and on a user's own."""

from dataclasses import replace

import numpy as np
import pytest

from hpcsep.job import load_job
from hpcsep.pipeline.mapping.selection import select
from tests.pipeline.test_map_selection import SMALL, run_maps

SEASON = replace(SMALL, n_scans=8, feeds=(1, 2, 4, 8))


@pytest.fixture
def records():
    return [scan.record for scan in SEASON.scans()]


def selected(folder, records, *settings):
    return select(load_job(SEASON.write(folder, []), settings), records)


def labels_of(selection):
    split = selection.splits[0]
    return [split.labels[part] for part in np.array(list(split.parts))[split.unit_part]]


def test_parts_of_saddlebags_and_elevation_are_labelled_in_the_summary(tmp_path):
    season = replace(SEASON, n_scans=2)
    summary = run_maps(season.write(tmp_path), "map.splits=Saddlebag + elevation", "destriper.noise_draws=0")
    labels = {entry["part"]: entry["labels"] for entry in summary["files"] if entry["kind"] == "split"}
    assert labels == {bag + half: {"saddlebag": bag, "elevation": half} for bag in "134" for half in "ab"}
    hours = {part: each["hours"] for part, each in summary["splits"]["saddlebag+elevation"]["parts"].items()}
    assert hours["1a"] == pytest.approx(2 * hours["4a"])


def test_a_feeds_own_statistic_is_halved_in_each_feed_and_outer_part(tmp_path, records):
    for index, record in enumerate(records):
        for unit in record.units:
            unit.tsys_k = [30.0 + 10 * unit.feed + index] * 2
    selection = selected(tmp_path, records, "map.splits=half+tsys_k")
    assert [each["tsys_k"] for each in labels_of(selection)] == ["aabbaabb"[scan] for scan in selection.unit_scan]
