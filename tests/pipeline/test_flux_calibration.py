"""Gain errors and pointing offsets are simulated, fitted on a calibrator, and undone in another job's map."""

import csv
from dataclasses import replace

import h5py
import numpy as np
import pytest

from hpcsep.analysis.flux import Measurement, corrections_of
from hpcsep.analysis.source_fit import SourceFit
from hpcsep.errors import HpcsepError, JobError
from hpcsep.io.corrections import read_corrections
from hpcsep.io.map_reader import read_map
from hpcsep.job import load_job
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import stages
from hpcsep.pipeline.flux_calibration import calibrate
from tests.simulated import simulate

pytestmark = pytest.mark.slow

GAINS, OFFSETS = {1: 1.1, 2: 0.9}, {1: (1.0, 0.0), 2: (-0.6, 0.8)}
FAULTY = {"flux_scale": GAINS, "pointing_offset_arcmin": OFFSETS, "channels": 128}
RASTER = FAULTY | {"pattern": "raster", "scans": 1, "scan_seconds": 90, "throw_deg": 0.25}


def calibrated(simulation, *overrides, **options):
    return calibrate(load_job(simulation.job, overrides), Team(), Progress(), **options)


def assert_recovered(corrections):
    assert [each.feed for each in corrections] == [1, 2]
    for each in corrections:
        assert each.frequency_ghz == [27, 29, 31, 33]
        assert np.array(each.flux_factor) * GAINS[each.feed] == pytest.approx(1, abs=0.01)
        assert each.offset_arcmin == pytest.approx(OFFSETS[each.feed], abs=0.1)
        assert np.array(each.details["fwhm_arcmin"]) == pytest.approx(4.5, abs=0.1)


@pytest.fixture(scope="module")
def tau_a(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("taua"), source="TauA", **RASTER)


def test_tau_a_gives_gain_and_pointing(tau_a):
    assert_recovered(read_corrections(calibrated(tau_a)))


@pytest.mark.parametrize(("source", "scans"), [("CasA", 2), ("CygA", 8), ("jupiter", 8)])
def test_the_fainter_calibrators_do_in_more_time(source, scans, tmp_path):
    assert_recovered(read_corrections(calibrated(simulate(tmp_path, source=source, **RASTER | {"scans": scans}))))


def test_the_corrections_mend_another_job(tau_a, tmp_path):
    field = simulate(tmp_path, sources=[{"peak_k": 3.0}], scan_seconds=60, start_date="2021-02-01", **FAULTY)

    def amplitude_and_misfit(*overrides):
        job = load_job(field.job, ["input.feeds=1", "map.pixel_arcmin=1", "destriper.noise_draws=0", *overrides])
        stages.run(job, Team(), Progress())
        path = job.output.directory / "maps" / "continuum.fits"
        sky, truth = read_map(path).map, field.truth.on_map(path)
        bright = (truth > 0.1) & np.isfinite(sky)
        amplitude = sky[bright] @ truth[bright] / np.sum(truth[bright] ** 2)
        return amplitude, np.std(sky[bright] - amplitude * truth[bright])

    before, after = amplitude_and_misfit(), amplitude_and_misfit(f"map.corrections={calibrated(tau_a)}")
    assert after[0] == pytest.approx(1, abs=0.025) != before[0]
    assert after[1] < before[1] / 2


def test_each_date_has_its_own_factors(tmp_path):
    for index, gain in enumerate((1.0, 1.2)):
        settings = {"flux_scale": {1: gain}, "feeds": [1], "pointing_offset_arcmin": {}, "first_obsid": 20001 + index}
        made = simulate(tmp_path / f"{index}", source="TauA", start_date=f"2021-0{index + 1}-10", **RASTER | settings)
    first, second = read_corrections(calibrated(made, f"input.level1={tmp_path}", pointing=False))
    assert second.mjd - first.mjd == pytest.approx(31, abs=1)
    assert np.mean(first.flux_factor) / np.mean(second.flux_factor) == pytest.approx(1.2, rel=0.01)
    assert first.offset_arcmin is None


def test_a_dead_sideband_costs_only_its_band(tmp_path):
    made = simulate(tmp_path, source="TauA", **RASTER)
    with h5py.File(made.level1[0], "r+") as file:
        file["spectrometer/tod"][0, 1] = 0
    path = calibrated(made)
    assert [each.frequency_ghz for each in read_corrections(path)] == [[27, 31, 33], [27, 29, 31, 33]]
    rows = list(csv.DictReader(path.with_name("fits.csv").read_text().splitlines()))
    assert [(row["feed"], row["frequency_ghz"]) for row in rows if row["rejection"]] == [("1", "29.0")]


def test_no_factor_comes_from_empty_sky(tmp_path):
    made = simulate(tmp_path, source="TauA", **RASTER | {"flux_scale": {1: 1e-6, 2: 1e-6}})
    with pytest.raises(HpcsepError, match="No fit of a calibrator is usable"):
        calibrated(made)
    assert not list(tmp_path.rglob("corrections.json"))


def test_the_cuts_apply(tau_a):
    with pytest.raises(HpcsepError, match=r"no scan is left \(cut: elevation\)"):
        calibrated(tau_a, "cuts.elevation_deg=[88, 89]")


def test_jobs_that_cannot_calibrate_are_told_why(tau_a, tmp_path):
    with pytest.raises(JobError, match='science = "galactic"'):
        calibrated(tau_a, "science=lim")
    with pytest.raises(JobError, match=r"no observation of TauA.*'field1'"):
        calibrated(simulate(tmp_path, feeds=[1], scans=1))


def test_jupiter_points_only_the_feeds_that_saw_nothing_else():
    fit = SourceFit(1.0, 23.0, 0.01, (1.0, 0.0), (0.01, 0.01), (4.5, 4.5), 0.01)
    fixed = Measurement(1, "TauA", 59000.0, 1, 27.0, 350.0, fit, 1.0, "")
    moving = replace(fixed, calibrator="jupiter", mjd=59001.0)
    corrections = corrections_of([fixed, moving, replace(moving, feed=2)], pointing=True)
    assert [each.offset_arcmin for each in corrections] == [[1, 0], None, [1, 0]]
