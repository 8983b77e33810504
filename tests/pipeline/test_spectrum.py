"""From raw power to the transfer function and the power spectrum."""

import numpy as np
import pytest
from astropy.table import Table

import hpcsep
from hpcsep.analysis import crossing
from hpcsep.errors import HpcsepError, JobError
from hpcsep.io.corrections import Correction, write_corrections
from hpcsep.job import load_job
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import stages, transfer
from hpcsep.pipeline.power_spectrum import measure_spectrum, spectrum_paths
from tests.pipeline.test_injection import blob, write_sky
from tests.simulated import simulate

pytestmark = pytest.mark.slow

CO_K = 0.03
# A sideband and a half, to save time.
CUBE = ("bands.start_ghz=28", "bands.stop_ghz=31", "map.splits=['half']", "spectrum.bins=5", "transfer.realisations=1")
FIELD = {"science": "lim", "sky": "empty", "scan_seconds": 60, "feeds": [1, 2, 5]}


def call(stage, job_file, *overrides):
    job = load_job(job_file, overrides)
    stage(job, Team(), Progress())
    return job


def spectrum(job_file, *overrides):
    call(stages.reduce, job_file, *CUBE, *overrides)
    return [Table.read(path) for path in spectrum_paths(call(measure_spectrum, job_file, *CUBE, *overrides))]


def files_in(directory):
    return {path: path.stat().st_mtime_ns for path in directory.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def blank(tmp_path_factory):
    """A field of noise alone, with its transfer function."""
    simulation = simulate(tmp_path_factory.mktemp("blank"), **FIELD)
    call(transfer.measure_transfer, simulation.job, *CUBE)
    return simulation.job


def test_a_gaussian_field_is_recovered(blank, tmp_path):
    borrowed, ratios = f"spectrum.transfer={blank.parent}/out/transfer/transfer.ecsv", []
    for seed in range(4):
        sphere, cylinder = spectrum(simulate(tmp_path / str(seed), **FIELD, co_k=CO_K, sky_seed=seed).job, borrowed)
        # A voxel of 2′ × 2′ × 31.25 MHz at z = 2.91, in Planck's 2018 cosmology.
        true = (1e6 * CO_K) ** 2 * 3.73**2 * 4.18
        ratios.append([sphere["power"] / true, sphere["error"] / true])
    ratio, error = np.mean(ratios, axis=0) / [[1], [2]]
    assert np.all(np.abs(ratio - 1) < np.maximum(0.1, 3 * error)) and np.sum(error < 0.04) >= 3
    assert np.average(ratio, weights=error**-2) == pytest.approx(1, abs=0.06)
    assert np.average(cylinder["power"], weights=cylinder["modes"]) == pytest.approx(true, rel=0.15)
    assert sphere["power"].unit == "uK2 Mpc3"


def test_a_bright_sky_is_warned_of_just_when_the_cube_pca_takes_modes(tmp_path):
    job = simulate(tmp_path, **FIELD, co_k=CO_K, sky_seed=1).job
    meta = spectrum(job, "spectrum.transfer=none", "cube_pca.enabled=true", "azimuth.enabled=true")[0].meta
    assert any("sky's own" in text for text in meta["warnings"]) == bool(meta["cube_pca"])


def test_noise_alone_is_consistent_with_zero(blank):
    sphere, cylinder = spectrum(blank)
    assert sphere.meta["chi2_of_zero"] < 16
    assert 0.4 < np.mean((cylinder["power"] / cylinder["error"]) ** 2) < 1.8


def test_units_and_scratch_on_disk_change_nothing(blank, monkeypatch):
    expected = spectrum(blank)[0]
    monkeypatch.setattr(crossing, "IN_MEMORY_BYTES", 0)
    assert np.allclose(
        spectrum(blank, "map.unit=jy/beam")[0]["power"], expected["power"], atol=1e-3 * expected["error"]
    )


def test_the_cube_loses_its_continuum_and_keeps_the_rest(blank, tmp_path):
    call(transfer.measure_transfer, blank, *CUBE, "azimuth.enabled=false", f"output.directory={tmp_path}")
    table = Table.read(tmp_path / "transfer/transfer.ecsv")
    assert np.all(table["power"][table["k_par_low"] == 0] < 0.2)
    assert np.median(table["power"][table["k_par_low"] > 0.1]) == pytest.approx(0.95, abs=0.05)
    # The azimuth filter then takes the gradients across the field, and with them the largest scales.
    kept = Table.read(blank.parent / "out/transfer/transfer.ecsv")["power"] / table["power"]
    along = table["k_par_low"] > 0.1
    assert np.median(kept[along & (table["k_perp_high"] < 0.06)]) < 0.4
    assert np.median(kept[along & (table["k_perp_low"] > 0.15)]) > 0.85


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("pca.threshold=2", "other settings than this job's: pca.threshold"),
        ("map.splits=[]", "to map.splits"),
        ("spectrum.cross=feed", "Add 'feed' to map.splits"),
        ("science=galactic", "needs a cube"),
        ("map.projection=healpix", "flat grid"),
        ("spectrum.range_ghz=[40, 50]", "0 planes"),
        ("spectrum.rest_ghz=1.4", "above the planes"),
        ("output.directory=elsewhere", "Run `hpcsep transfer`"),
        ("spectrum.transfer=job.toml", "a table that `hpcsep transfer` wrote"),
    ],
)
def test_a_job_that_cannot_give_a_spectrum_is_told_why(blank, override, message):
    with pytest.raises(JobError, match=message):
        call(measure_spectrum, blank, *CUBE, "bands.width_ghz=0.03125", override)


def test_a_table_of_another_split_is_refused_and_one_of_other_scans_is_doubted(blank):
    with pytest.raises(JobError, match="measured on the split half, but odd-even is crossed"):
        spectrum(blank, "map.splits=odd-even")
    assert not any("other scans" in text for text in spectrum(blank)[0].meta["warnings"])
    assert any("other scans" in text for text in spectrum(blank, "cuts.min_scan_seconds=7")[0].meta["warnings"])


def test_a_sky_of_a_microkelvin_loses_what_a_brighter_one_does(blank, tmp_path):
    faint = call(transfer.measure_transfer, blank, *CUBE, "transfer.rms_k=1e-6", f"output.directory={tmp_path}")
    ours, usual = (Table.read(folder / "transfer/transfer.ecsv") for folder in (tmp_path, blank.parent / "out"))
    precise = usual["power_error"] < 0.03 * usual["power"]
    assert faint.transfer.rms_k == 1e-6 and precise.sum() > 3
    assert np.allclose(ours["power"][precise], usual["power"][precise], rtol=0.03)


def test_the_efficiency_is_corrected_for_once(blank):
    def power(*overrides):
        return spectrum(blank, "spectrum.least_response=1e-4", "spectrum.k_masks=[[0.4, 9, 0, 9]]", *overrides)[0]

    def calibrated(*feeds):
        write_corrections(blank.parent / "flux.json", [Correction(59000, feed, [30], [1.0]) for feed in feeds])
        return power("spectrum.beam_efficiency=0.5", "map.corrections=flux.json")

    plain = power()["noise_error"][-1]
    assert power("spectrum.beam_efficiency=0.5")["noise_error"][-1] == pytest.approx(4 * plain, rel=0.01)
    assert calibrated(1, 2, 5)["noise_error"][-1] == pytest.approx(plain, rel=0.01)
    with pytest.raises(JobError, match=r"no flux factors for feeds \[5\]"):
        calibrated(1, 2)


def test_pairs_are_kept_and_a_feed_can_be_left_out(blank):
    spectrum(blank, "map.splits=feed-half", "spectrum.transfer=none", "spectrum.leave_out=2")
    pairs = Table.read(blank.parent / "out/spectrum/pairs.ecsv")
    assert set(zip(pairs["part_a"], pairs["part_b"], strict=True)) == {("1a", "5b"), ("1b", "5a")}
    with pytest.raises(JobError, match="leave_out names '7'"):
        spectrum(blank, "map.splits=feed-half", "spectrum.transfer=none", "spectrum.leave_out=7")


def test_a_limit_refuses_the_same_field_twice_and_unlike_bins(blank, tmp_path):
    for name, bins in (("a", 5), ("b", 5), ("c", 3)):
        spectrum(blank, f"spectrum.bins={bins}")[0].write(tmp_path / f"{name}.ecsv")
    for other, message in (("b", "the same spectrum"), ("c", "same k_edges")):
        with pytest.raises(JobError, match=message):
            hpcsep.limit([tmp_path / "a.ecsv", tmp_path / f"{other}.ecsv"], output=tmp_path, progress=False)


def test_one_feed_has_no_cross_spectrum(blank):
    with pytest.raises(HpcsepError, match="two independent parts"):
        spectrum(blank, "input.feeds=1", "map.splits=feed", "output.directory=one", "spectrum.transfer=none")


@pytest.fixture(scope="module")
def galactic(tmp_path_factory):
    job_file = simulate(tmp_path_factory.mktemp("galactic"), sky="empty", scan_seconds=60).job
    call(stages.reduce, job_file)
    return job_file


def test_a_continuum_transfer_resumes_and_leaves_the_job_alone(galactic, monkeypatch):
    out, runs, reduce = galactic.parent / "out", [], stages.reduce
    before = files_in(out)

    def counted(job, *arguments):
        runs.append(job.output.directory.name)
        if runs == ["plain", "run-0", "run-1"]:
            raise KeyboardInterrupt
        reduce(job, *arguments)
        assert (job.output.directory / "priors.json").read_text() == (out / "priors.json").read_text()

    monkeypatch.setattr(stages, "reduce", counted)
    with pytest.raises(KeyboardInterrupt):
        call(transfer.measure_transfer, galactic)
    for _ in range(2):
        path = transfer.table_path(call(transfer.measure_transfer, galactic))
    assert runs == ["plain", "run-0", "run-1", "run-1"]
    assert files_in(out) == before | {path: path.stat().st_mtime_ns}
    table = Table.read(path)
    assert np.median(table["amplitude"][(table["scale"] > 8) & (table["scale"] < 30)]) == pytest.approx(0.97, abs=0.05)


def test_a_given_sky_shows_that_the_linear_filter_removes_the_continuum(galactic, tmp_path):
    settings = f"transfer.sky={write_sky(tmp_path / 'sky.fits', blob())}", f"output.directory={tmp_path}"
    for model, kept in (("joint", 1), ("linear", 0)):
        job = call(transfer.measure_transfer, galactic, *settings, f"separation.model={model}")
        table = Table.read(transfer.table_path(job))
        assert np.median(table["amplitude"][table["scale"] > 15]) == pytest.approx(kept, abs=0.1)


def test_a_sky_that_misses_the_field_is_an_error(galactic, tmp_path):
    sky = write_sky(tmp_path / "sky.fits", blob(), (200.0, -40.0))
    with pytest.raises(JobError, match="is empty where"):
        call(transfer.measure_transfer, galactic, f"transfer.sky={sky}", f"output.directory={tmp_path}")
