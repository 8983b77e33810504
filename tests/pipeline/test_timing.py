"""A lag and a time constant are simulated, found and undone; where there is none, nothing changes."""

import json
from dataclasses import replace

import numpy as np
import pytest

from hpcsep.analysis.timing_fit import Track, fit_timing
from hpcsep.calibration.timing import delayed
from hpcsep.errors import JobError
from hpcsep.io.corrections import Correction, read_corrections, read_with_doubts, write_corrections
from hpcsep.io.fits_maps import read_map
from hpcsep.io.map_summary import read_summary
from hpcsep.job import load_job
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import stages
from hpcsep.pipeline.flux_calibration import calibrate
from tests.mapmaking.synthetic import Season, blob
from tests.simulated import simulate

pytestmark = pytest.mark.slow

FIELD = {"sources": [{"peak_k": 8.0}], "observations": 2, "scans": 1, "scan_seconds": 60, "throw_deg": 0.2}
ONE_BAND = "bands.width_ghz=8"


def tracks(peak_k, lag_seconds, **season):
    found = []
    for number, scan in enumerate(Season([blob(peak_k)], **season).scans()):
        samples = np.arange(scan.mjd.size)
        for row in range(scan.feeds.size):
            early = (np.interp(samples + 50 * lag_seconds, samples, each[row]) for each in (scan.ra_deg, scan.dec_deg))
            found.append(Track(scan.data_k[row, 0], samples >= 0, 0 * samples, *early, 50.0, number))
    return found


def mapped(made, *overrides):
    """The summary, and the rms error of the bright pixels over the source's peak."""
    job = load_job(made.job, [ONE_BAND, "destriper.noise_draws=0", *overrides])
    stages.reduce(job, Team(), Progress())
    stages.make_maps(job, Team(), Progress())
    path = job.output.directory / "maps" / "continuum.fits"
    sky, truth = read_map(path).map, made.truth.on_map(path)
    return read_summary(job.output.directory), np.nanstd((sky - truth)[truth > 0.02 * truth.max()]) / truth.max()


@pytest.mark.parametrize("lag_seconds", [0.06, -0.013, 0.3])
def test_a_lag_of_any_size_and_sign_is_found(lag_seconds):
    fit = fit_timing(tracks(2.0, lag_seconds), 4.5)
    assert fit.timing.lag_seconds == pytest.approx(lag_seconds, abs=0.002)
    assert not fit.time_constant_seconds


def test_no_lag_comes_from_noise_or_from_feeds_that_disagree():
    assert fit_timing(tracks(0.0, 0.06, knee_hz=1.0), 4.5) is None
    for seed in range(3):
        rng, sound = np.random.default_rng(seed), tracks(30.0, 0.0, seed=seed)
        faulty = [
            replace(each, kelvin=each.kelvin * rng.normal(1, 0.1), lat_deg=each.lat_deg + rng.normal(0, 0.4) / 60)
            for each in sound
        ]
        assert not fit_timing(sound, 4.5).timing
        assert not fit_timing(faulty, 4.5).timing


def test_a_delay_crosses_north_but_no_gap():
    seconds = np.arange(40.0)
    trusted = (seconds < 20) | (seconds >= 30)
    (moved,), known = delayed(np.array([(350 + seconds) % 360]), seconds, trusted, 2.5)
    assert (moved[known] - 347.5) % 360 == pytest.approx(seconds[known])
    assert np.flatnonzero(~known).tolist() == [0, 1, *range(20, 33)]


def test_the_map_undoes_a_lag_and_a_time_constant(tmp_path):
    made = simulate(tmp_path, lag_seconds=-0.02, time_constant_seconds=0.07, **FIELD)
    summary, error = mapped(made)
    timing = summary["timing"]
    assert (timing["origin"], timing["applied"]) == ("fit", True)
    assert [timing["lag_seconds"], timing["time_constant_seconds"]] == pytest.approx([-0.02, 0.07], abs=0.006)
    assert mapped(made, "map.lag_seconds=-0.02", "map.time_constant_seconds=0.07")[1] == pytest.approx(error, abs=0.002)
    untimed, untimed_error = mapped(made, "map.lag_seconds=0")
    assert error < 0.006 < untimed_error / 3
    assert not untimed["timing"]["applied"]


@pytest.mark.parametrize(
    ("fault", "lag_seconds"),
    [({"lag_seconds": 0.05}, 0.05), ({"lag_seconds": -0.04}, -0.04), ({"rising_azimuth_arcsec": 100}, 0.0)],
)
def test_a_calibrators_lag_is_stored_and_is_no_offset(fault, lag_seconds, tmp_path):
    made = simulate(tmp_path, source="TauA", pattern="raster", scans=1, scan_seconds=90, throw_deg=0.25, **fault)
    path = calibrate(load_job(made.job, [ONE_BAND]), Team(), Progress())
    for each in read_corrections(path):
        assert each.lag_seconds == pytest.approx(lag_seconds, abs=0.002)
        assert each.offset_arcmin == pytest.approx([0, 0], abs=0.03)
        assert each.details["fwhm_arcmin"][0] == pytest.approx([4.5, 4.5], abs=0.05)
    if lag_seconds > 0:
        timing = mapped(made, f"map.corrections={path}")[0]["timing"]
        assert (timing["origin"], timing["lag_seconds"]) == ("corrections", pytest.approx(0.05, abs=0.002))


def test_frozen_pointing_and_planets_are_left_out_on_record(tmp_path):
    summary, error = mapped(simulate(tmp_path / "frozen", frozen_pointing_seconds=[20, 35], **FIELD))
    assert summary["hours"]["lost"]["frozen pointing"]["hours"] * 3600 == pytest.approx(30, abs=0.5)
    assert error < 0.006
    assert any("froze" in each for each in summary["warnings"])

    place = {"center_deg": [307.05, -19.5], "start_date": "2021-01-10", "days_apart": 30, "with_jupiter": True}
    made = simulate(tmp_path / "planet", **FIELD | place | {"sources": [{"peak_k": 0.01}], "throw_deg": 0.5})
    peaks = []
    for beams in (0, 3):
        summary = mapped(made, f"map.planet_mask_beams={beams}")[0]
        peaks.append(np.nanmax(read_map(made.directory / "out" / "maps" / "continuum.fits").map))
    assert peaks[1] < 0.15 < peaks[0] / 2
    assert "near Jupiter" in summary["hours"]["lost"]
    assert any("Jupiter" in each for each in summary["warnings"])


def test_slips_in_a_file_of_corrections_are_named(tmp_path):
    path = tmp_path / "corrections.json"
    write_corrections(path, [Correction(59000, 1, [30], [1.1]), Correction(59000, 2, [30], [1.2])])
    text = path.read_text()
    assert read_with_doubts(path)[1] == []
    path.write_text(text.replace("[1.1]", "[110]"))
    entries, (factor, checksum) = read_with_doubts(path)
    assert entries[0].flux_factor == [110]
    assert "Entry 1" in factor
    assert "110" in factor
    assert "checksum" in checksum

    faults = {
        text.replace("[1.2]", '"1.2"'): "Entry 2: flux_factor should be a list",
        text.replace('"feed": 2', '"fede": 2'): "Entry 2: 'fede' is not one of",
        text.replace('"lag_seconds": null', '"lag_seconds": 60', 1): "Entry 1: lag_seconds should be within",
        json.dumps(json.loads(text), indent=1).replace('"feed": 1,', '"feed": 1'): "at line 8,",
    }
    for faulty, message in faults.items():
        path.write_text(faulty)
        with pytest.raises(JobError, match=message):
            read_corrections(path)
