"""Exports are read back with h5py and astropy alone, and held against the simulated sky at their own coordinates."""

import shutil
import subprocess

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import hpcsep
from hpcsep.errors import HpcsepError, JobError
from hpcsep.job import load_job
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import stages
from hpcsep.pipeline.exports import export
from tests.simulated import simulate

LINE = {"peak_k": 8.0, "line_ghz": 27.3, "east_arcmin": 6, "north_arcmin": -4}
SMALL_CUBE = "bands.width_ghz=0.5", "map.splits=half", "map.size_deg=[1.2, 1]", "pca.enabled=false"


def exported(simulation, layout, *overrides, name=None):
    job = load_job(simulation.job, overrides)
    stages.reduce(job, Team(), Progress())
    return export(job, layout, Team(), Progress(), name)


@pytest.fixture(scope="module")
def cube(tmp_path_factory):
    made = simulate(
        tmp_path_factory.mktemp("lim"), science="lim", sources=[LINE], source="co7", feeds=[1, 4, 6], pattern="raster"
    )
    (path,) = exported(made, "oslo", *SMALL_CUBE, name="test")
    with h5py.File(path) as file:
        yield made, path, file


def test_the_cube_has_oslos_layout(cube):
    _, path, file = cube
    assert path.name == "co7_test.h5"
    for name in ("map", "sigma_wn", "nhit"):
        assert file[name].shape == file[f"multisplits/half/{name}_half1"].shape == (20, 4, 4, 30, 36)
        assert (file[f"{name}_coadd"].shape, file[f"{name}_saddlebag"].shape) == ((4, 4, 30, 36), (4, 4, 4, 30, 36))
    assert [file[f"n_{axis}"][()] for axis in ("ra", "dec", "sidebands", "channels")] == [36, 30, 4, 4]
    assert file["freq_edges"][1].tolist() == [28, 28.5, 29, 29.5, 30]
    assert file["patch_center"][()] == pytest.approx([83.0, 12.5])
    assert file["params/bands.width_ghz"][()] == 0.5
    hits = file["nhit"][()]
    assert np.flatnonzero(hits.any(axis=(1, 2, 3, 4))).tolist() == [0, 3, 5]
    assert np.array_equal(np.isnan(file["map"]), hits == 0) and np.array_equal(np.isnan(file["sigma_wn"]), hits == 0)


def test_feeds_saddlebags_and_splits_add_up(cube):
    file = cube[2]
    hits = file["nhit"][()]
    assert np.array_equal(hits.sum(axis=0), file["nhit_coadd"])
    assert np.array_equal(hits, file["multisplits/half/nhit_half0"][()] + file["multisplits/half/nhit_half1"][()])
    assert np.array_equal(hits[0] + hits[3], file["nhit_saddlebag"][0])
    weight = np.nan_to_num(file["sigma_wn"][()] ** -2)
    assert np.nan_to_num(file["sigma_wn_saddlebag"][0] ** -2) == pytest.approx(weight[0] + weight[3], rel=1e-4)
    assert np.array_equal(file["map_saddlebag"][1], file["map"][5], equal_nan=True)


def test_nested_splits_and_saddlebags_have_oslos_names_and_meanings(tmp_path):
    made = simulate(tmp_path, science="lim", observations=2, days_apart=183, scan_seconds=25, feeds=[1, 4])
    splits = 'map.splits=["odd-even", "day-night", "saddlebag+odd-even+half"]'
    (path,) = exported(made, "oslo", *SMALL_CUBE, splits, "bands.width_ghz=2")
    table = hpcsep.statistics(made.job, overrides=[*SMALL_CUBE, "bands.width_ghz=2"])
    odd_is_day = table["sun_el_deg"][table["obsid"] % 2 == 1][0] > 0
    with h5py.File(path) as file:
        assert not file["is_sim"][()] and not file["is_simcube"][()]
        hits = {
            name[5:]: each[()]
            for group in file["multisplits"].values()
            for name, each in group.items()
            if name[:4] == "nhit"
        }
    assert hits["dayn0"].any() and np.array_equal(hits["dayn1"], hits["odde1" if odd_is_day else "odde0"])
    assert hits["odde1half0"].any() and np.array_equal(hits["odde1half0"] + hits["odde1half1"], hits["odde1"])
    assert np.array_equal(hits["saddlebag_odde1half0"][0], hits["odde1half0"].sum(axis=0))


def test_a_line_lies_where_the_cubes_axes_say(cube):
    file = cube[2]
    significance = np.nan_to_num(file["map_coadd"][()] / file["sigma_wn_coadd"][()])
    sideband, channel, y, x = np.unravel_index(significance.argmax(), significance.shape)
    assert file["freq_centers"][sideband, channel] == 27.25
    place = file["ra_centers"][x], file["dec_centers"][y]
    assert place == pytest.approx((83 + 0.1 / np.cos(np.radians(12.5)), 12.5 - 4 / 60), abs=2.1 / 60)
    header = {key: value.asstr()[()] if value.dtype == object else value[()] for key, value in file["wcs"].items()}
    assert (header["CTYPE1"], header["CRVAL2"]) == ("RA---CAR", 0)
    assert WCS(header).wcs_pix2world(x, y, 0) == pytest.approx(place, abs=1e-9)


@pytest.fixture(scope="module")
def bands(tmp_path_factory):
    sky = [{"peak_k": 3.0, "size_arcmin": 6, "index": -3, "east_arcmin": 5}]
    made = simulate(tmp_path_factory.mktemp("galactic"), sources=sky, source="a/b <c>", scan_seconds=60)
    return made, exported(made, "manchester", "bands.width_ghz=1", "map.unit=jy/beam", "destriper.noise_draws=1")


def test_manchesters_bands_hold_the_sky_in_native_order(bands):
    made, paths = bands
    assert [path.name for path in paths] == [f"a-b-c_band{band:02d}_feed01-02.fits" for band in range(8)]
    for path, ghz in zip(paths, (27.5, 26.5, 28.5, 29.5, 31.5, 30.5, 32.5, 33.5), strict=True):
        with fits.open(path) as hdus:
            header, sky = hdus[0].header, hdus[0].data
            assert [hdu.name for hdu in hdus] == ["PRIMARY", "NAIVE", "HITS", "RMS"]
            assert (header["BUNIT"], header["CTYPE1"], header["FREQ"]) == ("K_RJ", "GLON-CAR", ghz * 1e9)
            seen = hdus["HITS"].data > 0
            assert all(np.array_equal(np.isfinite(hdus[index].data), seen) for index in (0, 1, 3))
            place = WCS(header).pixel_to_world(*np.nonzero(seen)[::-1]).icrs
            truth = made.truth.sky_k(place.ra.deg, place.dec.deg, np.array([ghz - 0.5, ghz + 0.5]))[0]
            assert np.polyfit(truth, sky[seen], 1)[0] == pytest.approx(1, abs=0.04)
            tilt = np.column_stack([np.ones(truth.size), *np.nonzero(seen)])  # Scans at one angle leave it free.
            naive, destriped = np.linalg.lstsq(
                tilt, np.column_stack([hdus["NAIVE"].data[seen], sky[seen]]) - truth[:, None]
            )[1]
            assert naive > 2 * destriped
    assert not (made.directory / "out" / "maps").exists()


@pytest.mark.skipif(not shutil.which("fitsverify"), reason="needs fitsverify")
def test_the_files_pass_fitsverify(bands):
    done = subprocess.run(["fitsverify", "-q", bands[1][0]], capture_output=True, text=True)
    assert "verification OK" in done.stdout


@pytest.mark.parametrize(
    ("layout", "overrides", "name", "message"),
    [
        ("bonn", [], None, "oslo or manchester"),
        ("oslo", [], "../x", "--name"),
        ("oslo", ["bands.start_ghz=28"], None, "26 to 34 GHz"),
        ("manchester", ["science=lim"], None, "--format oslo"),
    ],
)
def test_a_wrong_call_is_named(bands, layout, overrides, name, message):
    with pytest.raises(JobError, match=message):
        export(load_job(bands[0].job, overrides), layout, Team(), Progress(), name)


def test_nothing_is_exported_before_the_reduction(bands, tmp_path):
    with pytest.raises(HpcsepError, match="hpcsep reduce"):
        export(load_job(bands[0].job, [f"output.directory={tmp_path}"]), "oslo", Team(), Progress())
