import h5py
import numpy as np
import pytest
from PIL import Image

from hpcsep.errors import DataError, JobError
from hpcsep.job import load_job
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import stages
from hpcsep.report.inspection import chosen_scan, raw, summarise_file
from tests.pipeline.reducing import copy_of
from tests.simulated import simulate
from tests.support import hpcsep

pytestmark = pytest.mark.slow


def inspected(path, scan=None, feed=None, every_scan=False):
    return "\n".join(summarise_file(path, None, Team(), Progress(), scan=scan, feed=feed, every_scan=every_scan))


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    made = simulate(tmp_path_factory.mktemp("made"), feeds=[1, 5])
    stages.run(load_job(made.job, ["destriper.noise_draws=0"]), Team(), Progress())
    return made


def test_level1_lists_scans_vanes_and_the_true_tsys(made):
    text = inspected(made.level1[0])
    assert "Obsid 20001, source field1" in text and "Feeds 1, 5" in text and text.endswith("Nothing wrong was found.")
    assert (text.count("lissajous"), text.count("Tvane")) == (2, 2)
    row = next(line for line in text.splitlines() if line.split()[:4] == ["5", "2", "of", "2"])
    assert np.array(row.split()[4:8], float) == pytest.approx(np.median(made.truth.feed(5).tsys_k(1), axis=1), rel=0.03)


def test_faults_are_named_by_feed_and_scan_and_the_file_is_untouched(made, tmp_path):
    _, (path,) = copy_of(made, tmp_path)
    start = made.truth.feed(5).scan_samples(2).start
    with h5py.File(path, "r+") as file:
        file["spectrometer/tod"][0, 2] = 0
        file["spectrometer/tod"][1, :, :, start + 300 : start + 340] = np.nan
        file["comap"].attrs["source"] = "red\x1b[31m"
    before = sorted(tmp_path.rglob("*")), path.read_bytes()
    printed = hpcsep("inspect", path, "--plot", tmp_path / "scan.png", "--scan", 2, ranks=2).stdout
    assert printed.count("feed 1, scan 2: sideband 2 is lost") == 1 and "feed 5, scan 2: dropout" in printed
    assert "\x1b" not in printed
    assert np.array(Image.open(tmp_path / "scan.png")).std() > 10
    (tmp_path / "scan.png").unlink()
    assert before == (sorted(tmp_path.rglob("*")), path.read_bytes())
    assert "feed 1, scan 1, 2: sideband 2 is lost" in inspected(path, feed=1)


def test_a_large_file_is_sampled_unless_asked(made, monkeypatch):
    monkeypatch.setattr(raw, "_MOST_BYTES_UNASKED", 1000)
    assert "Only scan 2 was read. --all-scans" in inspected(made.level1[0])
    assert "Only scan" not in inspected(made.level1[0], every_scan=True)


def test_a_file_without_vane_events_says_so(made, tmp_path):
    _, (path,) = copy_of(made, tmp_path)
    with h5py.File(path, "r+") as file:
        for name in ("spectrometer/features", "hk/array/frame/features"):
            file[name][...] = file[name][()] & ~(1 << 13)
    assert "it has no vane event" in inspected(path)
    assert "1 K stands for 1% of Tsys" in inspected(path, scan=1, feed=1)
    assert chosen_scan(path, None, None, None)[0].tsys_k.max() == 100


def test_level2_and_maps(made):
    level2, sky = sorted(made.directory.rglob("scan*.h5"))[1], made.directory / "out" / "maps" / "continuum.fits"
    assert "Obsid 20001, scan 2 (lissajous)" in inspected(level2) and "4 bands from 26 to 34 GHz" in inspected(level2)
    scan, row = chosen_scan(level2, None, None, 5)
    assert scan.feeds[row] == 5
    text = inspected(sky)
    assert "about (83.000°, 12.500°)" in text and "4 planes of 2000 MHz" in text and "destriper converged" in text


@pytest.mark.parametrize("pattern", ["*.hd5", "scan*.h5", "continuum.fits"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_cut_off_file_of_any_kind_is_named(made, pattern, share, tmp_path):
    whole = next(made.directory.rglob(pattern))
    (tmp_path / whole.name).write_bytes(whole.read_bytes()[: int(share * whole.stat().st_size)])
    with pytest.raises(DataError, match=whole.name):
        inspected(tmp_path / whole.name)


def test_wrong_calls_name_the_choices(made):
    calls = {
        "Its scans: 1, 2": (made.level1[0], 7),
        "Its feeds: 1, 5": (made.level1[0], None, 2),
        "does not exist": (made.directory / "absent.hd5",),
        "is a folder": (made.directory,),
        "is a job file": (made.job,),
    }
    for message, arguments in calls.items():
        with pytest.raises(JobError, match=message):
            inspected(*arguments)
