"""Oslo's calibration database in place of the vane. The database is built here, from the simulator's truth."""

import h5py
import numpy as np
import pytest

from tests.pipeline.reducing import copy_of, reduce
from tests.simulated import simulate

VANE_BIT = 1 << 13


@pytest.fixture(scope="module")
def observed(tmp_path_factory):
    made = simulate(tmp_path_factory.mktemp("observed"), feeds=[2, 5], scans=1)
    return made, reduce(made.job).scans[0]


def write_database(path, made, layout, failed_feed=None):
    hot_power, hot_k, times = np.zeros((20, 4, 64, 2)), np.zeros((20, 2)), np.zeros((20, 2, 2))
    with h5py.File(made.level1[0]) as file:
        mjd, clock, kelvin = (
            file[name][()] for name in ("spectrometer/MJD", *(f"hk/antenna0/vane/{n}" for n in ("utc", "Tvane")))
        )
        for row, feed in enumerate(file["spectrometer/feeds"][()].tolist()):
            covered = np.flatnonzero(made.truth.feed(feed).vane_cover > 0.9999)
            for event, hot in enumerate((covered[covered < mjd.size / 2], covered[covered > mjd.size / 2])):
                hot_power[feed - 1, ..., event] = file["spectrometer/tod"][row][..., hot].mean(axis=-1)
                hot_k[feed - 1, event] = np.interp(mjd[hot].mean(), clock, kelvin) / 100 + 273.15
                times[feed - 1, event] = mjd[hot[[0, -1]]]
    status = (hot_k > 0).astype(int)
    if failed_feed:
        status[failed_feed - 1] = -3
    with h5py.File(path, "w") as file:
        group = file.create_group("obsid/0020001") if layout == "groups" else file
        group.update(Phot=hot_power, Thot=hot_k, successful=status, Tsys_obsidmean=np.full((20, 4, 64), 44.0))
        group["calib_times"] = times if layout == "groups" else times.mean(axis=2)


def without_vanes(made, folder):
    job, (path,) = copy_of(made, folder)
    with h5py.File(path, "r+") as file:
        for name in ("spectrometer/features", "hk/array/frame/features"):
            file[name][...] = np.where(file[name][()] & VANE_BIT, 0, file[name][()])
    return job


@pytest.mark.parametrize(("layout", "given"), [("groups", "database/all.h5"), ("flat", "database")])
def test_the_database_calibrates_a_file_that_has_no_vane_event(observed, layout, given, tmp_path):
    made, by_vane = observed
    job = without_vanes(made, tmp_path)
    (tmp_path / "database").mkdir()
    write_database(tmp_path / "database" / ("all.h5" if layout == "groups" else "0020001.h5"), made, layout)
    (scan,) = reduce(job, f"calibration.database={given}").scans
    assert scan.feeds.tolist() == [2, 5]
    assert scan.tsys_k == pytest.approx(by_vane.tsys_k, rel=0.005)
    assert np.sum(scan.data_k * by_vane.data_k) / np.sum(by_vane.data_k**2) == pytest.approx(1, abs=0.01)


def test_a_negative_status_loses_that_feed_alone(observed, tmp_path):
    job, _ = copy_of(observed[0], tmp_path)
    write_database(tmp_path / "all.h5", observed[0], "groups", failed_feed=2)
    reduced = reduce(job, "calibration.database=all.h5")
    assert reduced.scans[0].feeds.tolist() == [5]
    assert "no successful vane event" in reduced.unit(feed=2).failure
