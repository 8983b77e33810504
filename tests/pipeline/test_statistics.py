"""Cuts and splits on any column of the statistics, and on a user's own."""

from dataclasses import replace

import numpy as np
import pytest

from hpcsep.errors import JobError
from hpcsep.io.user_table import parse_user_table
from hpcsep.job import load_job
from hpcsep.model.statistics import TRUST_STATISTICS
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


def test_equal_values_stay_together(tmp_path, records):
    for index, record in enumerate(records):
        record.pca_modes = int(index in (2, 5))
    selection = selected(tmp_path, records, "map.splits=shared_pca_modes")
    assert set(selection.unit_scan[selection.splits[0].unit_part == 1]) == {2, 5}


def test_a_cut_on_any_column_takes_only_its_sideband(tmp_path, records):
    for record in records:
        for unit in record.units:
            unit.statistics = {"kurtosis": [0.0, 0.0]}
    records[1].units[2].statistics, records[3].units[0].statistics = {"kurtosis": [0.0, 3.0]}, {}
    selection = selected(tmp_path, records, "cuts.max.kurtosis=1")
    lost = {cause: each["by_feed"] for cause, each in selection.hours.to_json()["lost"].items()}
    unit_hours = records[0].seconds / 3600
    assert lost == {
        "cut: kurtosis": {"4": pytest.approx(unit_hours / 2)},
        "cut: no kurtosis": {"1": pytest.approx(unit_hours)},
    }
    assert selection.kept_sidebands[(selection.unit_scan == 1) & (selection.unit_feed == 4)] & 3 == 1


@pytest.mark.parametrize("name", TRUST_STATISTICS)
def test_the_trust_in_separation_is_cut_on_where_it_was_measured(tmp_path, records, name):
    for record in records:
        for unit in record.units:
            unit.fit_chi2 = unit.plain_chi2 = 0.4
    vars(records[1].units[2]).update(plain_chi2=9, shaped_share=0.6, fallback="it added noise", doubt="a misfit")
    records[3].units[0].plain_chi2 = 0  # This is how release 0.1.0 left it.
    lost = selected(tmp_path, records, f"cuts.max.{name}=0.5").hours.to_json()["lost"]
    assert {cause: [*each["by_feed"]] for cause, each in lost.items()} == {
        f"cut: {name}": ["4"],
        f"cut: no {name}": ["1"],
    }


@pytest.mark.parametrize(
    "text", ["Site log\nobsid;wind\n7;1,5\n8;\n", '# by feed, obsid\nobsid wind\n# feed 3 was warm\n7 1.5\n8 ""\n']
)
def test_a_users_table_is_read_as_people_save_it(tmp_path, text):
    table = parse_user_table(text, tmp_path)
    assert table.look_up("wind", {"obsid": np.array([8, 7])}) == pytest.approx([np.nan, 1.5], nan_ok=True)


def test_a_users_table_is_cut_and_split_on(tmp_path, records):
    rows = [f"{record.obsid}, {record.scan}, {index}, calm" for index, record in enumerate(records)]
    (tmp_path / "own.csv").write_text("\n".join(["# a log", "ObsID,scan,Wind speed,remark", *rows[:0:-1]]))
    selection = selected(tmp_path, records, "cuts.table=own.csv", "cuts.max.wind_speed=6", "map.splits=wind_speed")
    halves = {
        int(scan): each["wind_speed"] for scan, each in zip(selection.unit_scan, labels_of(selection), strict=True)
    }
    assert halves == dict(enumerate("aaabbb", 1))
    assert selection.hours.to_json()["lost"].keys() == {"cut: wind_speed", "cut: no wind_speed"}


@pytest.mark.parametrize(
    ("table", "setting", "message"),
    [
        (None, "map.splits=elevaton", "Did you mean 'elevation'"),
        (None, "cuts.min.knee=1", "Did you mean 'knee_hz'"),
        (None, "map.splits=half+feed-half", "different variables"),
        (None, "map.splits=kurtosis", "No scan has a value of kurtosis"),
        ("feed wind\n1 3", "map.splits=wnd", "Did you mean 'wind'"),
        ("feed wind\n1 3\n1 4", "cuts.max.wind=3", "more than one row for feed 1"),
        ("feed wind\n1 calm", "cuts.max.wind=3", "should hold numbers"),
        ("feed wind\n1", "cuts.max.wind=3", "has 2 columns"),
        ("feed wind\n19 3", "cuts.max.wind=3", "for none of these scans"),
        ("day wind\n1 3", "cuts.max.wind=3", "obsid or feed"),
    ],
)
def test_a_wrong_column_or_table_is_named(tmp_path, records, table, setting, message):
    (tmp_path / "own.txt").write_text(table or "")
    with pytest.raises(JobError, match=message):
        selected(tmp_path, records, setting, *["cuts.table=own.txt"] * bool(table))


def test_an_exclusion_names_some_feeds_and_sidebands_of_a_scan(tmp_path, records):
    first, last = records[0], records[-1]
    lines = f"{first.obsid} scan={first.scan} feeds=2,8\n{last.obsid} scans={last.scan} feed=1 sideband=0"
    (tmp_path / "bad.txt").write_text(lines)
    selection = selected(tmp_path, records, "input.exclude=bad.txt")
    assert selection.unit_feed[selection.unit_scan == 0].tolist() == [1, 4] and selection.unit_scan.size == 30
    assert (selection.kept_sidebands[selection.unit_scan == 7] & 3).tolist() == [2, 3, 3, 3]
