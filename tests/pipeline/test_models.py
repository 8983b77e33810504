"""Each model and option of `reduce`, against the simulator's truth in Level 2."""

import h5py
import numpy as np
import pytest

from hpcsep.errors import JobError
from hpcsep.io.priors import read_priors
from hpcsep.model.flags import ChannelFlag
from tests.pipeline.reducing import reduce
from tests.simulated import simulate

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def galactic(tmp_path_factory):
    quiet = {"zenith_k": 0, "turbulence_k": 0, "scan_seconds": 120, "feeds": [3], "channels": 256}
    return simulate(tmp_path_factory.mktemp("galactic"), sources=[{"peak_k": 1.5, "size_arcmin": 10}], **quiet)


@pytest.fixture(scope="module")
def lim(tmp_path_factory):
    sources = [
        {"peak_k": 2.0, "size_arcmin": 10},
        *({"peak_k": 1.0, "size_arcmin": 10, "line_ghz": g} for g in (26.48, 29.36)),
    ]
    return simulate(tmp_path_factory.mktemp("lim"), science="lim", sources=sources, channels=256, feeds=[3])


def against_truth(simulation, *overrides):
    """Each band's amplitude, and the rms that the sky does not explain."""
    scans = reduce(simulation.job, *overrides).scans
    data = np.hstack([scan.data_k[0] - scan.data_k[0].mean(axis=1, keepdims=True) for scan in scans])
    sky = [simulation.truth.sky_k(scan.ra_deg[0], scan.dec_deg[0], scan.band_edges_ghz) for scan in scans]
    sky = np.hstack([each - each.mean(axis=1, keepdims=True) for each in sky])
    return np.sum(np.diff(data[:, ::10]) * np.diff(sky[:, ::10]), axis=1) / np.sum(
        np.diff(sky[:, ::10]) ** 2, axis=1
    ), np.std(data - sky)


def test_the_models_rank_as_they_should_and_keep_the_sky(galactic):
    choices = [
        "separation.gain_scope=auto",
        "separation.gain_scope=band",
        "separation.prior=none",
        "separation.model=none",
    ]
    amplitudes, noise = zip(*(against_truth(galactic, choice) for choice in choices), strict=True)
    np.testing.assert_allclose(amplitudes, 1, atol=0.04)
    assert noise[0] < 0.8 * noise[1]
    assert noise[1] < 0.9 * noise[2]
    assert noise[1] < 0.7 * noise[3]


@pytest.mark.parametrize(
    "overrides",
    [
        ["separation.continuum=direct", "bands.width_ghz=0.25"],
        ["bands.width_ghz=1"],
        ["bands.width_ghz=8"],
        ["bands.start_ghz=27", "bands.stop_ghz=33", "bands.width_ghz=3"],
        ["calibration.normalisation=mean"],
    ],
)
def test_other_bands_and_ways_keep_the_sky(galactic, overrides):
    np.testing.assert_allclose(against_truth(galactic, *overrides)[0], 1, atol=0.03)


def test_the_stored_gain_is_the_true_one(galactic):
    scan, truth = reduce(galactic.job).scans[0], galactic.truth.feed(3)
    with h5py.File(galactic.level1[0]) as file:
        gain = truth.gain[:, np.searchsorted(file["spectrometer/MJD"][()], scan.mjd)]
    assert np.std(scan.gain[0] - gain, axis=1).max() < 0.45 * gain.std()
    assert 0 < scan.record.units[0].iterations < 15
    assert scan.record.units[0].stop_reason == "tolerance"


def test_fitted_priors_recover_the_simulated_ones_and_serve_another_job(galactic):
    fitted, path = reduce(galactic.job), galactic.directory / "out" / "priors.json"
    power, slope = read_priors(path)[3].total
    assert power == pytest.approx(galactic.truth.gain_power_at_1hz, rel=0.2)
    assert slope == pytest.approx(-1, abs=0.1)
    borrowed = reduce(galactic.job, f"separation.prior={path}", "output.directory=other")
    np.testing.assert_array_equal(borrowed.scans[0].data_k, fitted.scans[0].data_k)


def test_comaps_prior_file(galactic, tmp_path):
    with h5py.File(tmp_path / "Cf_prior.hdf5", "w") as file:
        file["fknee_prior"], file["alpha_prior"] = np.full(20, 8.0), np.full(20, -1.0)
        file["sigma0_prior"] = np.where(np.arange(20) == 2, np.sqrt(galactic.truth.gain_power_at_1hz / 8), 1e-7)
    noise = against_truth(galactic, f"separation.prior={tmp_path}/Cf_prior.hdf5")[1]
    assert noise == pytest.approx(against_truth(galactic)[1], rel=0.02)
    with pytest.raises(JobError, match=r"job.toml: it is neither"):
        reduce(galactic.job, "separation.prior=job.toml")


def test_lim_puts_each_line_in_its_plane_and_the_joint_fit_removes_the_continuum(lim):
    left = {}
    for model in ("none", "linear", "linear-masked", "joint"):
        scan = reduce(lim.job, f"separation.model={model}", "pca.enabled=false", "azimuth.enabled=false").scans[0]
        sky = lim.truth.sky_k(scan.ra_deg[0], scan.dec_deg[0], scan.band_edges_ghz)
        continuum = sky[200] - sky[200].mean()
        left[model] = np.sqrt(
            np.mean((scan.data_k[0, 128:] @ continuum / (continuum @ continuum))[scan.weight[0, 128:] > 0] ** 2)
        )
        assert np.any(scan.channel_flags == ChannelFlag.TSYS_SPIKE) == (model == "linear-masked")
    assert left["none"] > 0.8
    assert left["linear"] > left["linear-masked"] > 2 * left["joint"]
    for plane in (15, 107):  # in a falling and in a rising sideband
        line = sky[plane] - sky[plane + 8]
        assert np.argmax(scan.data_k[0, plane - 8 : plane + 8] @ line) == 8


def test_lim_weights_are_the_white_noise(lim):
    scan = reduce(lim.job).scans[0]
    used = scan.weight[0] > 0
    assert np.mean(np.diff(scan.data_k[0, used]) ** 2 * scan.weight[0, used, None]) / 2 == pytest.approx(0.96, abs=0.03)
