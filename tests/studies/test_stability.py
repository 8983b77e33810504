import json

import h5py
import numpy as np
import pytest
from typer.testing import CliRunner

from hpcsep.cli.app import app
from hpcsep.errors import HpcsepError
from hpcsep.job import load_job
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import stages
from hpcsep.studies import seasons
from hpcsep.studies.stability import Calibration, changes, stability_rows
from tests.simulated import simulate

GHZ = 28 + np.array([[-1], [1], [-1], [1]]) * np.arange(128) / 64 + np.array([[0], [0], [4], [4]])


def tsys(peak=40, height=60.0, floor=40.0):
    """Two spikes of three channels: one in sideband 0 at `peak`, and a steady one in sideband 1."""
    kelvin = np.full(GHZ.shape, floor)
    kelvin[0, peak - 1 : peak + 2] += height * np.array([0.5, 1, 0.5])
    kelvin[1, 89:92] += [30, 60, 30]
    return kelvin


def write_database(folder, spectra, hours_apart=1.0):
    folder.mkdir()
    for index, kelvin in enumerate(spectra):
        with h5py.File(folder / f"{30000 + index:07d}.h5", "w") as file:
            file["Tsys_obsidmean"], file["Phot"] = kelvin[None], np.ones((1, *kelvin.shape, 2))
            file["Thot"], file["successful"] = [[290, 290]], [[1, 1]]
            file["calib_times"] = np.full((1, 2), 59500 + index * hours_apart / 24)
    return folder


def test_a_moved_and_a_grown_spike():
    (moved,) = changes(Calibration(1, 0, GHZ, {3: tsys(), 4: tsys()}), Calibration(2, 0.5, GHZ, {3: tsys(peak=42)}))
    assert (moved.feed, moved.hours, moved.peak_moves.tolist()) == (3, 12, [-2, 0])
    (grown,) = changes(Calibration(1, 0, GHZ, {3: tsys()}), Calibration(2, 0, GHZ, {3: tsys(height=66)}))
    assert grown.area_ratios == pytest.approx((480 / (506 * 40), 492 / (506 * 40)))
    values = [row.value for row in stability_rows([moved, grown])]
    assert values[:2] == pytest.approx([25, 2])


def test_a_common_factor_and_a_lost_sideband_change_nothing():
    later = 1.2 * tsys()
    later[2] = np.nan
    (change,) = changes(Calibration(1, 0, GHZ, {1: tsys()}), Calibration(2, 0, GHZ, {1: later}))
    assert not change.peak_moves.any()
    assert change.area_ratios[0] == pytest.approx(change.area_ratios[1])


def test_another_frequency_grid_is_not_compared():
    assert changes(Calibration(1, 0, GHZ, {1: tsys()}), Calibration(2, 0, GHZ * 1.01, {1: tsys()})) == []


def test_a_long_database_counts_every_pair_once(tmp_path):
    database = write_database(tmp_path / "database", [tsys(peak=40 + index % 2) for index in range(70)])
    (database / "0030070.h5").write_text("damaged")
    done = CliRunner().invoke(app, ["stability", str(database), str(tmp_path / "out")], catch_exceptions=False)
    result = json.loads((tmp_path / "out" / "stability.json").read_text())
    assert (result["pairs"], result["median_hours"]) == (69, pytest.approx(1))
    assert [row["value"] for row in result["rows"]] == pytest.approx([50, 1, 0])
    assert "0030070.h5" in done.stdout
    assert (tmp_path / "out" / "stability.png").read_bytes().startswith(b"\x89PNG")


def test_calibrations_too_far_apart_are_refused(tmp_path):
    database = write_database(tmp_path / "database", 3 * [tsys()], hours_apart=30)
    measured = seasons.measure_stability(seasons.database_readers(database), Team())
    with pytest.raises(HpcsepError, match=r"0 pairs .* within 2 hours"):
        seasons.report_stability(measured, database, tmp_path, 2.0, Progress())


def test_a_job_s_level_2_shows_the_drift_that_was_put_in(tmp_path):

    simulated = simulate(tmp_path, observations=3, scans=1, scan_seconds=22, feeds=[1], tsys_drift=10, sky="empty")
    job = load_job(simulated.job, ["separation.prior=none"])
    stages.reduce(job, Team(), Progress())
    measured = seasons.measure_stability(seasons.level2_readers(job, Team(), Progress()), Team())
    found, cut = measured.changes, 0 * measured.shown[0].tsys_k[1]  # NaN in the channels that `reduce` cuts
    feeds = [simulated.truth.feed(1, observation) for observation in (0, 1)]
    (expected,) = changes(*(Calibration(0, 0, feed.frequency_ghz, {1: feed.tsys_k(1) + cut}) for feed in feeds))
    assert len(found) == 2
    assert abs(expected.area_ratios[1] / expected.area_ratios[0] - 1) > 0.005
    assert found[0].area_ratios == pytest.approx(expected.area_ratios, rel=1e-3)
