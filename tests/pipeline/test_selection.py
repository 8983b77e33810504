"""What a job takes, and that whatever it leaves is listed."""

import shutil
import subprocess
import sys

import h5py
import pytest

from hpcsep.errors import JobError
from hpcsep.instruments.comap import level1
from hpcsep.store.catalogue import describe
from tests.pipeline.reducing import copy_of, look, reduce
from tests.simulated import simulate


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
