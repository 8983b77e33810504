"""A user's telescope, from its reader's arrays to a map of a known source."""

import json
import os
from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time

from hpcsep.errors import HpcsepError, JobError
from hpcsep.instruments import registered
from hpcsep.instruments.recording import Diode
from hpcsep.io.map_summary import read_summary
from hpcsep.numerics.astrometry import use_offline_astropy
from tests.instruments.dish import CENTRE, Dish, amplitudes, observed, recording, run, write
from tests.pipeline import reducing
from tests.simulated import simulate
from tests.support import ROOT, hpcsep

pytestmark = pytest.mark.slow


def reduce(job_file, *overrides):
    with registered(Dish):
        return reducing.reduce(job_file, *overrides)


@pytest.mark.parametrize("calibration", ["diode", "fast diode", "phases", "vane", "tsys", "gain"])
def test_each_calibration_gives_the_source_its_temperature(tmp_path, calibration):
    found = run(observed(tmp_path, calibration=calibration))
    assert found.frequency_ghz == pytest.approx([20.5, 21.5])
    assert 60 * found.header["BMAJ"] == pytest.approx(6.0)
    assert amplitudes(found) == pytest.approx([1, 1], abs=0.025)


def test_one_channel_in_two_polarisations_skips_separation_and_says_so(tmp_path):
    job = observed(tmp_path, n_sidebands=1, n_channels=1, feeds=(1, 1001))
    assert amplitudes(run(job)) == pytest.approx([1], abs=0.025)
    told = hpcsep("status", job).stdout
    assert "Gain separation was skipped in 4 units: too few channels" in told and "chi-square" not in told
    assert reduce(job, "input.feeds=1").status["units"]["done"] == 4
    assert not [text for text in read_summary(tmp_path / "out")["warnings"] if "usual cut" in text]


def test_a_flat_tsys_skips_separation_and_says_so(tmp_path):
    skipped = reduce(observed(tmp_path, calibration="diode")).status["unseparated_units"]
    assert skipped == {"no gain information, since Tsys has no structure above its noise": 2}


@pytest.mark.parametrize("n_channels", [2, 3, 4, 5])
def test_a_few_channels_are_enough(tmp_path, n_channels):
    assert amplitudes(run(observed(tmp_path, n_channels=n_channels))) == pytest.approx([1, 1], abs=0.025)


@pytest.mark.parametrize(
    ("calibration", "key"), [("unknown diode", "calibration.diode_k=3"), ("none", "calibration.tsys_k=50")]
)
def test_the_job_supplies_what_the_file_lacks(tmp_path, calibration, key):
    job = observed(tmp_path, calibration=calibration, n_sidebands=1)
    with pytest.raises(HpcsepError, match=rf"0\.dat has .*{key.partition('=')[0]}"):
        run(job)
    assert amplitudes(run(job, key)) == pytest.approx([1], abs=0.025)


def test_a_diode_that_does_not_fire_costs_its_file_on_record(tmp_path):
    silent = recording(2, "tsys")
    silent = replace(silent, calibration=Diode(3.0, np.arange(1300) % 200 < 30))
    reduced = reduce(write(tmp_path, recording(0), silent))
    assert reduced.status["units"] == {"done": 1, "failed": 1, "pending": 0}
    assert "the noise diode adds no significant power" in reduced.told


def test_the_site_places_the_telescope_and_the_sun(tmp_path):
    job = observed(tmp_path)
    run(job, 'map.splits=["day-night"]')
    hours = {
        part: each["hours"] for part, each in read_summary(tmp_path / "out")["splits"]["day-night"]["parts"].items()
    }
    assert hours["a"] == 0 < hours["b"]
    use_offline_astropy()
    scan = reduce(job).scans[0]
    frame = AltAz(obstime=Time(scan.mjd[0], format="mjd"), location=EarthLocation.from_geodetic(*Dish.site))
    assert scan.el_deg[0, 0] == pytest.approx(
        SkyCoord(scan.ra_deg[0, 0], scan.dec_deg[0, 0], unit="deg").transform_to(frame).alt.deg, abs=1e-3
    )


def test_units_are_converted_and_masked_power_is_missing(tmp_path):
    def dressed(plain):
        mask = np.zeros(plain.power.shape, bool)
        mask[..., 700:710] = True
        return replace(
            plain,
            mjd=Time(plain.mjd, format="mjd").tai,
            frequency_ghz=plain.frequency_ghz * 1e3 * u.MHz,
            ra_deg=np.radians(plain.ra_deg) * u.rad,
            power=np.ma.array(np.where(mask, 1e9, plain.power), mask=mask),
            calibration=Diode(3000 * u.mK, plain.calibration.on),
        )

    job = write(tmp_path, dressed(recording(0)), dressed(recording(1)))
    assert amplitudes(run(job)) == pytest.approx([1, 1], abs=0.025)
    reduced = reduce(job)
    assert "dropout: 10 samples masked (700-709)" in reduced.told
    assert reduced.scans[0].mjd[0] == pytest.approx(recording(0).mjd[0], abs=1e-8)


def test_two_spectrometers_at_once_are_not_copies_and_a_file_may_hold_both(tmp_path):
    both = {"low": recording(0), "high": recording(0, low_ghz=23.0)}
    found = run(write(tmp_path, both, recording(1), recording(1, low_ghz=23.0), recording(1)))
    assert found.frequency_ghz == pytest.approx([20.5, 21.5, 22.5, 23.5, 24.5])
    assert np.isnan(found.map[2]).all()
    assert amplitudes(replace(found, map=found.map[[0, 1, 3, 4]])) == pytest.approx([1] * 4, abs=0.025)
    assert reduce(tmp_path / "job.toml").told.count("it duplicates data") == 1


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"mjd": np.float32(recording().mjd)}, "float64"),
        ({"mjd": recording().mjd + 2400000.5}, "not MJD"),
        ({"frequency_ghz": recording().frequency_ghz * 1e9}, "not in GHz"),
        ({"ra_deg": np.zeros(7)}, "ra_deg has the shape (7,)"),
        ({"dec_deg": None}, "neither ra_deg and dec_deg"),
        ({"power": np.ones((2, 16, 1300))}, "should be (feed, sideband, channel, sample)"),
        ({"feeds": [0]}, "different numbers from 1"),
    ],
)
def test_a_wrong_recording_costs_only_its_file(tmp_path, changes, cause):
    reduced = reduce(write(tmp_path, recording(0), replace(recording(1), **changes)))
    (failure,) = reduced.status["failures"]
    assert "1.dat" in failure["reason"]
    assert cause in failure["reason"]
    assert reduced.status["units"]["done"] == 1


def test_bands_that_the_job_states_in_part_are_completed_from_the_data(tmp_path):
    job = observed(tmp_path)
    assert reduce(job, "bands.width_ghz=0.75").scans[0].band_edges_ghz == pytest.approx([20, 20.75, 21.5, 22.25])
    assert reduce(job, "bands.start_ghz=21").scans[0].band_edges_ghz == pytest.approx([21, 22])
    assert reduce(job, "science=lim").scans[0].band_edges_ghz == pytest.approx(np.linspace(20, 22, 33))


def test_comap_and_its_priors_stay_apart_from_other_telescopes(tmp_path):
    job = observed(tmp_path)
    (tmp_path / "calibrations").mkdir()
    with pytest.raises(JobError, match="for COMAP's data alone"):
        reduce(job, "calibration.database=calibrations")
    comap = simulate(tmp_path / "raw" / "comap", scans=1, feeds=[1], channels=16)
    with pytest.raises(JobError, match="several telescopes"):
        reduce(job)
    with pytest.raises(JobError, match="whole bands"):
        reduce(comap.job, "bands.width_ghz=3")


def test_an_entry_point_serves_the_commands_and_level2_maps_without_it(tmp_path):
    job, package = observed(tmp_path), tmp_path / "site" / "dish-1.dist-info"
    package.mkdir(parents=True)
    (package / "METADATA").write_text("Metadata-Version: 2.1\nName: dish\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[hpcsep.instruments]\ndish = tests.instruments.dish:Dish\n")
    assert "matches no Level-1 file" in hpcsep("reduce", job, status=2).stderr
    hpcsep("reduce", job, ranks=2, env=os.environ | {"PYTHONPATH": f"{package.parent}{os.pathsep}{ROOT}"})
    hpcsep("map", job)
    assert json.loads(hpcsep("status", job, "--json").stdout)["units"]["done"] == 2
    assert read_summary(tmp_path / "out")["grid"]["center_deg"] == list(CENTRE)
