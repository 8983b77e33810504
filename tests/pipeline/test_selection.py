"""What a job takes, and that whatever it leaves is listed."""

import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest

from hpcsep.errors import JobError
from hpcsep.instruments.comap import level1
from hpcsep.model.flags import ChannelFlag
from hpcsep.store.catalogue import describe
from tests.pipeline.reducing import copy_of, look, reduce
from tests.simulated import simulate

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def simulation(tmp_path_factory):
    settings = {"observations": 3, "scan_seconds": 21, "channels": 16, "source": "co2f", "feeds": [1, 2, 5]}
    return simulate(tmp_path_factory.mktemp("season"), first_obsid=100, start_date="2021-01-10", **settings)


@pytest.fixture
def season(simulation, tmp_path):
    return copy_of(simulation, tmp_path)


@pytest.mark.parametrize(
    ("override", "n_units", "words"),
    [
        ("input.sources=CO2", 18, ""),
        ("input.sources=['co*', 'x']", 18, ""),
        ("input.sources=co6", 0, "'co2f' is not in input.sources"),
        ("input.obsids=[101, 200]", 12, "obsid 100 is outside"),
        ("input.dates=[2021-01-01, 2021-01-11]", 12, "2021-01-12 is outside"),
        ("input.feeds=[5, 9]", 6, "not in input.feeds"),
        ("input.scan_types=raster", 0, "lissajous is not in input.scan_types"),
        ("input.level1=['level1/*/*0101-*', 'nowhere']", 6, "matches no file"),
        ("input.level1=['level1', 'level1/**/*.hd5', '.']", 18, ""),
    ],
)
def test_selection(simulation, override, n_units, words):
    result = look(simulation.job, override)
    assert result.status["units"]["pending"] == n_units
    assert words in result.told if words else not result.told


def test_an_empty_selection_is_a_wrong_job(season):
    with pytest.raises(JobError, match=r"(?s)matches no data.*is not in input.sources"):
        reduce(season[0], "input.sources=co6")


def test_an_exclusion_list_as_windows_saves_it(season, tmp_path):
    text = "# bad weather\r\n100\r\n101 – 150 Feeds = 2, 5  # firmware\r\n*\tfeed=1 sidebands=0,3\r\n"
    (tmp_path / "bad.txt").write_text(text, encoding="utf-8-sig")
    result = reduce(season[0], "input.exclude=bad.txt")
    assert [(scan.record.obsid, scan.feeds.tolist()) for scan in result.scans[::2]] == [(101, [1]), (102, [1])]
    assert (result.scans[0].weight[0] > 0).tolist() == [False, True, True, False]
    (tmp_path / "bad.txt").write_text("100\nfeed four\n")
    with pytest.raises(JobError, match=r"bad.txt, line 2: 'feed four'"):
        look(season[0], "input.exclude=bad.txt")


def test_a_runlist_picks_scans_by_their_times(season, tmp_path):
    scan = describe(season[1][1]).observation.scans[1]
    rows = [(10101, scan.mjd_start - 1e-3, scan.mjd_start - 9e-4, 8192), (10103, scan.mjd_start, scan.mjd_stop, 32768)]
    lines = ["1", "co2 1", "000101 0 0 02 /2021-01/x.hd5", *(f"  {' '.join(map(str, row))} 0 0 0 1 0" for row in rows)]
    (tmp_path / "runlist.txt").write_text("\n".join(lines))
    assert [(s.record.obsid, s.record.scan) for s in reduce(season[0], "input.runlist=runlist.txt").scans] == [(101, 2)]
    (tmp_path / "runlist.txt").write_text("\n".join(lines[:-1]))
    with pytest.raises(JobError, match="ends early"):
        look(season[0], "input.runlist=runlist.txt")


def test_engineering_runs_and_sky_dips_are_left_out_unless_asked_for(season):
    with h5py.File(season[1][0], "r+") as first, h5py.File(season[1][1], "r+") as second:
        first["spectrometer/features"][:] |= 1024
        second["comap"].attrs["comment"] = "Sky Nod"
    assert look(season[0]).status["units"]["pending"] == 6
    asked = look(season[0], "input.engineering=true", "input.scan_types=['Sky_Dip', 'lissajous']")
    assert asked.status["units"]["pending"] == 18


def test_copies_links_and_renamed_copies_count_once(season, tmp_path):
    original = season[1][0]
    shutil.copy(original, original.with_name("comp_" + original.name))
    shutil.copy(original, original.with_name("comap-0009999-2021-01-10-000000.hd5"))
    original.with_name("link.hd5").symlink_to(original)
    (tmp_path / "level1" / "loop").symlink_to(tmp_path / "level1")
    result = look(season[0])
    assert result.status["units"]["pending"] == 18
    assert result.told.count("duplicates data in") == 2


def test_a_file_that_is_being_written_is_not_called_corrupt_and_is_tried_again(season, monkeypatch):
    monkeypatch.setattr(level1, "_LOCK_WAITS_SECONDS", (0.01,))
    holding = "import h5py, sys; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", holding, season[1][0]], stdin=-1, stdout=-1) as writer:
        writer.stdout.readline()
        (failure,) = reduce(season[0]).status["failures"]
        writer.communicate(b"\n")
    assert f"{season[1][0]} is locked" in failure["reason"]
    assert reduce(season[0]).status["units"] == {"done": 18, "failed": 0, "pending": 0}


def test_a_file_system_without_locks_is_read_without_them(simulation, monkeypatch):
    real = h5py.File

    def without_locks(path, mode, locking=None):
        if locking is not False:
            raise OSError(37, "Unable to open file (unable to lock file, errno = 37, error message = 'No locks')")
        return real(path, mode, locking=False)

    monkeypatch.setattr(h5py, "File", without_locks)
    assert describe(simulation.level1[0]).observation.obsid == 100


@pytest.mark.parametrize(
    ("override", "exclusions", "words"),
    [
        ("input.feeds=[5, 9]", "", "input.feeds names 9, which no input file has. They have 1, 2, 5"),
        ("input.sources=['co2', 'co66']", "", "input.sources names 'co66'"),
        ("input.scan_types=['raster', 'lissajous']", "", "input.scan_types names raster"),
        ("flagging.masks={channels=[8, 16]}", "", "Entry 1 of flagging.masks names what the data lack: there is no ch"),
        ("flagging.masks={channels=1, feeds=21}", "", "no feed 21"),
        ("flagging.masks={channels=1, obsids=1000}", "", "no input has its obsids"),
        ("flagging.masks={range_ghz=[33, 34], sidebands=0}", "", "33 to 34 GHz"),
        ("flagging.masks={channels=1, feeds=19, from_obsid=100}", "", ""),
        ("input.exclude=bad.txt", "100\n1010 # slip", "leave nothing out: line 2 ('1010')"),
        ("input.exclude=bad.txt", "101 feeds=2,3", "line 1 ('101 feeds=2,3'): there is no feed 3"),
        ("input.exclude=bad.txt", "* sidebands=4", "no sideband 4"),
        ("input.exclude=bad.txt", "102 scans=3", "no scan 3"),
        ("input.exclude=bad.txt", "# 101", "holds no exclusion"),
        ("input.exclude=bad.txt", "90-100 feeds=5 sidebands=3 scans=2", ""),
    ],
)
def test_what_names_nothing_is_told(season, tmp_path, override, exclusions, words):
    (tmp_path / "bad.txt").write_text(exclusions)
    warnings = look(season[0], override).status["warnings"]
    assert len(warnings) == bool(words) and words in "".join(warnings)


RUNLIST = """2
co2 1
  000101 59000.0 59000.1 02 /2021-01/x.hd5
    00010101 59000.00 59000.01 8192 40.0 50.0 0.1 0 1
    00010102 59000.02 59000.03 32 40.0 50.0 0.1 0 1
co6 1
  000777 59001.0 59001.1 01 /2021-01/y.hd5
    00077702 59001.02 59001.03 32 40.0 50.0 0.1 0 1
"""


@pytest.mark.parametrize(
    ("right", "wrong", "words"),
    [
        ("2\n", "1\n", "line 6, it goes on for 3 more lines"),
        ("co6 1", "co6 0", "line 7, it goes on for 2 more"),
        ("co2 1", "co2 0", "line 3, its counts call for a field"),
        ("co2 1", "co2 2", "line 6, its counts call for an observation"),
        (" 02 /", " 01 /", "line 5, its counts call for a field"),
        (" 02 /", " 03 /", "line 6, its counts call for a scan"),
        ("59000.02", "59000,02", "line 5, its counts call for a scan"),
        ("59000.03", "5900.03", "line 5, a scan does not end after"),
    ],
)
def test_a_runlist_must_agree_with_its_counts(season, tmp_path, right, wrong, words):
    (tmp_path / "runlist.txt").write_text(RUNLIST.replace(right, wrong, 1))
    with pytest.raises(JobError, match=words):
        look(season[0], "input.runlist=runlist.txt")


def test_listed_observations_that_are_absent_are_told(season, tmp_path):
    (tmp_path / "runlist.txt").write_text(RUNLIST)
    assert "input.level1 lacks: 777" in look(season[0], "input.runlist=runlist.txt").status["warnings"][0]


def test_a_calibrators_raster_is_no_engineering_run(season):
    for path, source in zip(season[1], ("TauA", "jupiter", "co2"), strict=True):
        with h5py.File(path, "r+") as file:
            features = file["spectrometer/features"]
            features[:] = np.where(features[:] & 8192, 8192, 1536)
            file["comap"].attrs.update(source=source, features=1536)
    assert [each["obsid"] for each in look(season[0]).status["left_out"]] == [102]


@pytest.mark.parametrize("pattern", ["level1", "level1/*/*.hd5"])
def test_a_sidecar_is_no_unreadable_file(season, pattern):
    with h5py.File(season[1][0].with_stem(season[1][0].stem + "_s1"), "w") as file:
        file["tsys/m1/gain"] = [1.0]
    status = look(season[0], f"input.level1={pattern}").status
    assert not status["failures"] and not status["warnings"] and status["units"]["pending"] == 18


def test_a_mask_changes_only_what_it_names(season):
    plain = reduce(season[0], "separation.prior=none")
    assert not any((scan.channel_flags & ChannelFlag.JOB_MASK).any() for scan in plain.scans)
    mask = "flagging.masks=[{obsids=101, feeds=[5, 2], sidebands=1, channels=[3, 5]}]"
    assert look(season[0], "separation.prior=none", mask).status["units"] == {"done": 12, "failed": 0, "pending": 6}
    masked = reduce(season[0], "separation.prior=none", mask)
    for scan, before in zip(masked.scans, plain.scans, strict=True):
        places = np.argwhere(scan.channel_flags & ChannelFlag.JOB_MASK).tolist()
        assert places == [[row, 1, n] for row in (1, 2) for n in (3, 4, 5) if scan.record.obsid == 101]
        assert np.array_equal(scan.data_k, before.data_k) == (not places)
    assert masked.status["lost_feed_hours"]["job mask"] > 0
    respelt = mask.replace("[5, 2]", "[2, 5]").replace("obsids=101", "obsids=[101, 101]")
    assert not look(season[0], "separation.prior=none", respelt).status["units"]["pending"]
