"""`hpcsep simulate` and the files that it leaves."""

import json
import re

import h5py
import numpy as np
import pytest

from hpcsep.errors import HpcsepError, JobError
from hpcsep.io.atomic import write_json
from hpcsep.job import load_job
from hpcsep.simulation.settings import Settings
from hpcsep.simulation.truth import Truth
from tests.simulated import simulate
from tests.support import ROOT, hpcsep

pytestmark = pytest.mark.slow

SMALL = {"observations": 2, "scans": 1, "scan_seconds": 40, "feeds": [7, 2, 3], "channels": 8, "throw_deg": 0.5}


def datasets(path):
    found = {}
    with h5py.File(path) as file:
        file.visititems(lambda name, item: found.update({name: item[()]} if isinstance(item, h5py.Dataset) else {}))
    return found


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("serial"), **SMALL)


@pytest.mark.parametrize(("ranks", "options"), [(2, ["--compress"]), (3, [])])
def test_any_rank_count_and_packing_gives_the_same_data(serial, tmp_path, ranks, options):
    sizes = "--scans", 1, "--scan-seconds", 40, "--feeds", "7,2-3", "--set", "channels=8"
    hpcsep("simulate", tmp_path, *sizes, *options, ranks=ranks)
    written = sorted(path for path in (tmp_path / "level1").rglob("*") if path.is_file())
    assert [path.name for path in written] == [path.name for path in serial.level1]
    for ours, theirs in zip(written, serial.level1, strict=True):
        np.testing.assert_equal(datasets(ours), datasets(theirs))
    with h5py.File(written[0]) as file:
        tod = file["spectrometer/tod"]
        assert (tod.chunks, tod.shuffle, tod.compression_opts) == (
            ((1, 4, 8, 4000), True, 3) if options else (None, False, None)
        )


def test_a_feed_s_data_do_not_depend_on_the_other_feeds(serial, tmp_path):
    alone = simulate(tmp_path, **SMALL | {"feeds": [2], "observations": 1})
    tods = [datasets(each.level1[0])["spectrometer/tod"] for each in (alone, serial)]
    np.testing.assert_array_equal(tods[0][0], tods[1][1])


def test_the_file_has_comap_s_layout(serial):
    data, schedule = datasets(serial.level1[1]), serial.truth.schedules[1]
    assert re.fullmatch(r"2021-01/comap-0020002-2021-01-11-\d{6}\.hd5", "/".join(serial.level1[1].parts[-2:]))
    assert np.sign(np.diff(data["spectrometer/frequency"])[:, 0]).tolist() == [-1, 1, -1, 1]
    np.testing.assert_allclose(data["spectrometer/frequency"].mean(axis=1), [27, 29, 31, 33], atol=1e-3)
    assert np.diff(data["spectrometer/MJD"]).mean() * 86400 == pytest.approx(0.02000025, rel=1e-6)
    np.testing.assert_allclose(data["spectrometer/band_average"], data["spectrometer/tod"].mean(axis=2), rtol=1e-5)
    np.testing.assert_allclose(data["spectrometer/time_average"], data["spectrometer/tod"].mean(axis=3), rtol=1e-5)
    assert data["spectrometer/pixel_pointing/pixel_ra"].shape == (3, data["spectrometer/MJD"].size)
    scanning = data["hk/antenna0/deTracker/utc"][data["hk/antenna0/deTracker/lissajous_status"] == 1]
    np.testing.assert_allclose((scanning[[0, -1]] - schedule.start_mjd) * 86400, schedule.scans_s[0], atol=0.7)
    assert data["hk/antenna0/vane/angle"].min() < 7000 < 18000 < data["hk/antenna0/vane/angle"].max()


def test_the_job_and_the_truth_load(serial, tmp_path):
    job = load_job(serial.job)
    assert (job.science, job.map.center_deg) == ("galactic", (83, 12.5))
    assert Truth.load(serial.directory) == serial.truth
    write_json(tmp_path / "truth.json", json.loads((serial.directory / "truth.json").read_text())["format"], 99, {})
    with pytest.raises(HpcsepError, match="version 99"):
        Truth.load(tmp_path)


def test_a_new_simulation_replaces_the_old_one_s_files(tmp_path):
    simulate(tmp_path, **SMALL | {"feeds": [1], "sample_rate_hz": 5})
    new = simulate(tmp_path, channels=8, sample_rate_hz=5, start_times=["2021-01-10T22:00:00-08:00"])
    assert list(tmp_path.rglob("*.hd5")) == new.level1
    assert new.level1[0].name == "comap-0020001-2021-01-11-060000.hd5"


def test_someone_s_own_job_is_never_overwritten(tmp_path):
    (tmp_path / "job.toml").write_text("mine")
    with pytest.raises(JobError, match="not from a simulation"):
        simulate(tmp_path)
    assert (tmp_path / "job.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"chanels": 64}, "Did you mean channels"),
        ({"sources": [{"peak_k": 1, "size": 3}]}, "Did you mean size_arcmin"),
        ({"feeds": [1, 21]}, "feeds = 21"),
        ({"feeds": [1, 1]}, "each feed once"),
        ({"flux_scale": {5: 1.1}}, "feed 5"),
        ({"elevations_deg": 80}, "never stands at"),
        ({"center_deg": (10, -60)}, "elevations"),
        ({"database": "absent.h5"}, "absent.h5"),
        ({"scan_seconds": 1e7}, "more observations"),
        (
            {
                "channels": 4096,
                "feeds": [*range(1, 21)],
                "scan_seconds": 1800,
                "sample_rate_hz": 1000,
                "observations": 400,
            },
            "GB free",
        ),
    ],
)
def test_wrong_settings_are_refused_before_anything_is_written(tmp_path, settings, message):
    with pytest.raises(JobError, match=message):
        simulate(tmp_path, **settings)
    assert not list(tmp_path.iterdir())


def test_the_manual_names_every_setting():
    manual = (ROOT / "docs" / "simulator.md").read_text()
    assert [name for name in Settings.model_fields if f"`{name}`" not in manual] == []
