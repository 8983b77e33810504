import os

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from hpcsep.errors import JobError
from hpcsep.job import load_job
from hpcsep.model.flags import SampleFlag
from hpcsep.simulation.injection import injected_sky
from tests.pipeline.reducing import copy_of, level2_times, reduce
from tests.simulated import simulate

EMPTY = {"sky": "empty", "scans": 1, "feeds": [1], "channels": 128}


def write_sky(path, kelvin, center_deg=(83.0, 12.5)):
    """On a grid of 1′; a cube's 64 planes fall from 34 GHz."""
    wcs = WCS(naxis=3)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN", "FREQ"], [*center_deg, 34e9]
    wcs.wcs.cdelt, wcs.wcs.crpix = [-1 / 60, 1 / 60, -0.125e9], [31, 31, 0.5]
    header = (wcs if kelvin.ndim == 3 else wcs.celestial).to_header()
    header["BUNIT"] = "K"
    fits.writeto(path, kelvin.astype(np.float32), header, overwrite=True)
    return path


def blob(peak_k=0.5):
    y, x = np.indices((61, 61))
    return peak_k * np.exp(-((x - 35) ** 2 + (y - 26) ** 2) / 60)


@pytest.fixture(scope="module")
def empty(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("empty"), **EMPTY)


@pytest.mark.parametrize("science", ["galactic", "lim"])
def test_an_injected_sky_reduces_as_an_observed_one_does(empty, science, tmp_path):
    spectrum = np.random.default_rng(1).normal(0, 0.1, (64, 1, 1)) if science == "lim" else 1
    sky = write_sky(tmp_path / "sky.fits", blob() * spectrum)
    settings, before = (f"science={science}", "separation.prior=none"), empty.level1[0].read_bytes()
    observed = reduce(simulate(tmp_path / "observed", **EMPTY, sky_fits=sky).job, *settings).scans[0].data_k
    plain = reduce(empty.job, *settings, f"output.directory={tmp_path}/a").scans[0].data_k
    injected = reduce(empty.job, *settings, f"output.directory={tmp_path}/b", f"injection.file={sky}").scans[0].data_k
    assert np.std(injected - observed) < 0.02 * np.std(observed - plain)
    assert empty.level1[0].read_bytes() == before


def test_dropouts_stay_dropouts(empty, tmp_path):
    job, (path,) = copy_of(empty, tmp_path)
    with h5py.File(path, "r+") as file:
        power = file["spectrometer/tod"]
        power[..., 1600:1650], power[..., 2000:2040], power[0, 2, 7] = 0, np.nan, 0
        power[..., 2400:2500] = power[..., 2399:2400][()].repeat(100, axis=-1)
    plain = reduce(job).scans[0]
    injected = reduce(job, f"injection.file={write_sky(tmp_path / 'sky.fits', blob())}").scans[0]
    assert np.count_nonzero(plain.flags[0, 0] & SampleFlag.DROPOUT) >= 190
    assert np.array_equal(injected.flags & SampleFlag.DROPOUT, plain.flags & SampleFlag.DROPOUT)
    assert np.array_equal(injected.channel_flags, plain.channel_flags)


def test_level_2_follows_the_files_content(empty, tmp_path):
    sky = write_sky(tmp_path / "sky.fits", blob())
    settings, times = (f"injection.file={sky}", f"output.directory={tmp_path}"), sky.stat()
    first, made = reduce(empty.job, *settings).scans[0].data_k, level2_times(tmp_path)
    write_sky(sky, blob())
    reduce(empty.job, *settings)
    assert level2_times(tmp_path) == made
    os.utime(write_sky(sky, blob(-0.5)), ns=(times.st_atime_ns, times.st_mtime_ns))
    assert np.min(reduce(empty.job, *settings).scans[0].data_k - first) < -0.7


def test_smoothing_gives_a_point_the_beams_width(empty, tmp_path):
    point = np.zeros((61, 61))
    point[30, 30] = 1
    sky = write_sky(tmp_path / "sky.fits", point)
    profile = injected_sky(load_job(empty.job, [f"injection.file={sky}", "injection.smooth=true"])).planes_k[0].sum(0)
    assert 2.3548 * np.sqrt(profile @ (np.arange(61) - 30) ** 2) == pytest.approx(4.5, rel=0.01)


def test_a_sky_that_lies_elsewhere_is_on_record(empty, tmp_path):
    sky = write_sky(tmp_path / "sky.fits", blob(), (200.0, -40.0))
    assert "nothing was injected" in reduce(empty.job, f"injection.file={sky}", f"output.directory={tmp_path}").told


def test_a_bad_file_is_named(empty, tmp_path):
    settings = f"injection.file={tmp_path}/sky.fits", f"output.directory={tmp_path}"
    with pytest.raises(JobError, match=r"injection\.file names .*sky\.fits"):
        reduce(empty.job, *settings)
    (tmp_path / "sky.fits").write_text("no image")
    with pytest.raises(JobError, match=r"Cannot use .*sky\.fits as a sky"):
        reduce(empty.job, *settings)


def test_a_sky_below_the_last_digit_of_the_raw_data_is_added_in_full():
    from hpcsep.simulation.injection import _brighten

    before = np.random.default_rng(0).uniform(1e5, 1e6, (20, 2000)).astype(np.float32)
    after, fraction = before.copy(), np.full(before.shape, 2e-8, np.float32)
    fraction[:5] = 0
    _brighten(after, 0, fraction, np.zeros(2000, bool))
    assert np.array_equal(after[:5], before[:5])
    assert np.mean((after - before)[5:] / before[5:]) == pytest.approx(2e-8, rel=0.03)
