"""Shaped gain through `reduce`: what Level 2, `status` and the report hold, the flags, and fits that fail."""

import shutil
from functools import partial

import h5py
import numpy as np
import pytest

import hpcsep
from hpcsep.model.flags import ChannelFlag
from hpcsep.reduction import scan as scans
from hpcsep.separation import prior_fit, trust
from tests.pipeline.reducing import copy_of, reduce
from tests.simulated import simulate

pytestmark = pytest.mark.slow

QUIET = {"sky": "empty", "zenith_k": 0, "turbulence_k": 0, "feeds": [1], "scans": 1, "scan_seconds": 60}


@pytest.fixture(scope="module")
def flat(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("flat"), **QUIET | {"feeds": [1, 2], "scans": 2, "scan_seconds": 25})


@pytest.fixture(scope="module")
def shaped(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("shaped"), shaped_gain_share=0.5, gain_shapes=3, **QUIET)


def slow_noise_k(result):
    data_k = result.scans[0].data_k[0, :, :1200]
    return data_k.reshape(len(data_k), -1, 50).mean(axis=2).std(axis=1).mean()


def test_modes_reach_level_2_and_status_and_the_plain_fit_is_doubted(shaped):
    plain, result = reduce(shaped.job, "separation.gain_modes=none"), reduce(shaped.job)
    unit, totals = result.unit(), result.status["separation"]
    assert slow_noise_k(result) < slow_noise_k(plain) / 4
    assert len(unit.mode_rms) == totals["modes"] == 3
    assert result.scans[0].mode_shapes[0][:, result.scans[0].channel_flags[0] == 0].std(axis=1) == pytest.approx(
        [1] * 3, abs=0.01
    )
    assert totals["shaped_share"] == pytest.approx(0.5, abs=0.2)
    assert totals["chi2"] < 1.2 < 5 < totals["plain_chi2"]
    assert totals["noise_over_unseparated"] < 0.5
    assert totals["fallbacks"] == totals["doubts"] == {}
    assert plain.status["separation"]["doubts"] == {trust.MISFIT: 1}


def test_a_doubt_is_a_warning_in_each_quiet_call(shaped, tmp_path, capsys):
    job, _ = copy_of(shaped, tmp_path)
    options = {"overrides": ["separation.gain_modes=none", "destriper.noise_draws=0"], "progress": False}
    for stage in hpcsep.reduce, hpcsep.map, partial(hpcsep.export, format="manchester"):
        stage(job, **options)
        assert f"Warning: The separation may be wrong in 1 unit: {trust.MISFIT}" in capsys.readouterr().err
    assert trust.MISFIT in repr(hpcsep.map(job, **options))


def test_lim_bands_are_white_once_the_modes_are_out(shaped):
    def chi2(choice):
        options = "science=lim", "pca.enabled=false", f"separation.gain_modes={choice}"
        scan = reduce(shaped.job, *options).scans[0]
        return np.mean(scan.data_k[0, :, :2800].reshape(256, -1, 100).mean(axis=2) ** 2 * 100 * scan.weight[0, :, None])

    assert chi2("fit") < 1.1 < 3 < chi2("none")


def test_a_fallback_is_counted_and_keeps_the_report_from_green(flat, tmp_path):
    job, (path,) = copy_of(flat, tmp_path)
    tsys_k = reduce(job).scans[0].tsys_k[0]
    shutil.rmtree(tmp_path / "out")
    with h5py.File(path, "r+") as file:  # only the spikes drift, which y cannot tell from gain
        power = file["spectrometer/tod"]
        for index, kelvin in enumerate(np.where(tsys_k > 0, tsys_k, np.inf)):
            design = np.array([1 / kelvin, np.arange(kelvin.size) / kelvin]).T
            unseen = 1 - design @ np.linalg.lstsq(design, np.ones(kelvin.size) * np.isfinite(kelvin), rcond=None)[0]
            power[0, index] *= 1 + 0.02 * unseen[:, None] * np.random.default_rng(0).standard_normal(power.shape[3])
    result = hpcsep.run(job, overrides=["flagging.enabled=false"])
    assert result.status["separation"]["fallbacks"] == {trust.HARMFUL: 2}
    page = (tmp_path / "out/report/index.html").read_text()
    assert f"Less than the fitted gain was subtracted in 2 units: {trust.HARMFUL}" in page
    assert "Converged, with" in page
    assert 'id="trust-table"' in page


def test_wandering_spikes_are_not_masked(tmp_path):
    result = reduce(simulate(tmp_path, spike_drift_mhz=0.4, **QUIET | {"channels": 256}).job)
    assert result.unit().plain_chi2 > 3
    assert not np.any(result.scans[0].channel_flags & (ChannelFlag.CORRELATED | ChannelFlag.INTERFERENCE))


def test_an_extended_line_is_kept_and_a_wandering_channel_is_not(tmp_path):
    cloud = {"peak_k": 2.0, "size_arcmin": 14, "line_ghz": 29.39, "line_width_ghz": 0.03}
    simulation = simulate(tmp_path, science="lim", sources=[cloud], **QUIET | {"throw_deg": 0.25})
    with h5py.File(simulation.level1[0], "r+") as file:
        power = file["spectrometer/tod"]
        power[0, 2, 20] *= 1 + 0.01 * np.sin(np.arange(power.shape[3]) / 170)
    flags = reduce(simulation.job).scans[0].channel_flags[0]
    assert np.argwhere(flags & ChannelFlag.CORRELATED).tolist() == [[2, 20]]


def test_gain_information_does_not_depend_on_channel_averaging(tmp_path):
    fine = simulate(tmp_path / "fine", **QUIET | {"channels": 1024, "scan_seconds": 21})
    job, (path,) = copy_of(fine, tmp_path / "coarse")
    with h5py.File(path, "r+") as file:
        for name in ("spectrometer/tod", "spectrometer/frequency"):
            values = file.pop(name)[()]
            axis = 2 if values.ndim == 4 else 1
            file[name] = np.add.reduceat(values, np.arange(0, 1024, 2), axis) / 2
    whole, halved = (sum(reduce(each).unit().gain_information) for each in (fine.job, job))
    assert halved == pytest.approx(whole, rel=0.1)


def test_a_copy_of_64_channels_passes_the_usual_cut_on_gain_information(tmp_path):
    fine = simulate(tmp_path, **QUIET | {"channels": 1024, "scan_seconds": 21})
    with h5py.File(fine.level1[0], "r+") as file:
        for name, axis in ("spectrometer/tod", 2), ("spectrometer/frequency", 1):
            file[name] = np.add.reduceat(file.pop(name)[()], np.arange(0, 1024, 16), axis) / 16
    unit = reduce(fine.job).unit()
    assert not unit.separation_skipped
    assert sum(unit.gain_information) > 1


def test_a_fit_that_fails_costs_only_its_unit(flat, tmp_path, monkeypatch):
    job, _ = copy_of(flat, tmp_path)
    add_unit = scans.add_unit

    def failing(job, scan, part, solution):
        if (scan.record.scan, part.record.feed) == (2, 2):
            raise np.linalg.LinAlgError("Singular matrix")
        add_unit(job, scan, part, solution)

    monkeypatch.setattr(scans, "add_unit", failing)
    result = reduce(job)
    assert result.status["units"] == {"done": 3, "failed": 1, "pending": 0}
    assert "cannot be fitted (Singular matrix)" in result.told


def test_a_unit_that_breaks_the_priors_fit_is_left_out_of_it(flat, tmp_path, monkeypatch):
    job, _ = copy_of(flat, tmp_path)
    fit, poisoned = prior_fit._fit, []

    def failing(spectra, leaks):
        poisoned.append(poisoned[0] if poisoned else spectra[0].power.sum())
        if any(each.power.sum() == poisoned[0] for each in spectra):
            raise np.linalg.LinAlgError("Singular matrix")
        return fit(spectra, leaks)

    monkeypatch.setattr(prior_fit, "_fit", failing)
    assert reduce(job).status["units"]["done"] == 4
    assert sorted(prior.scans for prior in hpcsep.priors(job).values()) == [1, 2]


def test_priors_do_not_fail_without_gain_information(flat, tmp_path, monkeypatch):
    job, _ = copy_of(flat, tmp_path)
    monkeypatch.setattr("hpcsep.separation.shapes._FLAT_TSYS", 1.0)
    assert hpcsep.priors(job) == {}
    assert sum(reduce(job).status["unseparated_units"].values()) == 4
