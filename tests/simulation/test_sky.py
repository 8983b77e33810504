import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from hpcsep.errors import JobError
from hpcsep.numerics.astrometry import body_icrs, displaced
from hpcsep.simulation.settings import check_settings
from hpcsep.simulation.truth import Truth

PLANES = np.linspace(26, 34, 257)


def truth_of(**settings):
    return Truth(check_settings(settings))


def on_grid(truth, edges_ghz, side=64, pixel_arcmin=1.0):
    north, east = (np.indices((side, side)) - side // 2) * pixel_arcmin / 60
    return truth.sky_k(*displaced(*truth.center_deg, east, north), edges_ghz)


def write_cube(path, kelvin, unit="K", first_ghz=27.0, step_ghz=2.0, center=(192.8, -11.3), axes=("GLON", "GLAT")):
    wcs = WCS(naxis=3)
    wcs.wcs.ctype, wcs.wcs.cunit = [*(f"{axis:-<4}-TAN" for axis in axes), "FREQ"], ["deg", "deg", "Hz"]
    wcs.wcs.crval, wcs.wcs.cdelt = [*center, first_ghz * 1e9], [-1 / 30, 1 / 30, step_ghz * 1e9]
    wcs.wcs.crpix = [(kelvin.shape[-1] + 1) / 2, (kelvin.shape[-2] + 1) / 2, 1]
    wcs = wcs if kelvin.ndim == 3 else wcs.celestial
    fits.writeto(path, kelvin, wcs.to_header() + fits.Header({"BUNIT": unit}))
    return wcs.celestial


def test_a_line_keeps_its_area_and_frequency():
    truth = truth_of(sources={"peak_k": 2.0, "line_ghz": 27.31, "line_width_ghz": 0.05})
    spectrum = truth.sky_k(*truth.center_deg, PLANES)
    assert spectrum.sum() / 32 == pytest.approx(2 * 0.05 * 1.0645, rel=1e-3)
    assert np.average(PLANES[1:] - 1 / 64, weights=spectrum) == pytest.approx(27.31, abs=1e-3)


def test_tau_a_has_its_flux():
    image = on_grid(truth_of(source="TauA", start_date="2021-01-01"), [29.99, 30.01])
    jansky = image.sum() * np.radians(1 / 60) ** 2 * 2 * 1.380649e-23 / (299792458 / 30e9) ** 2 * 1e26
    assert jansky == pytest.approx(10**2.506 * 0.75**-0.302 * (1 - 0.0021 * 16), rel=1e-3)


def test_jupiter_is_followed_as_it_moves():
    truth = truth_of(source="jupiter", start_date="2021-07-15", days_apart=20, scans=1, channels=8, throw_deg=0.15)
    feed = truth.feed(1, observation=1)
    kelvin = feed.sky_k(1, slice(None))[-1]
    brightest = kelvin.argmax()
    beam = SkyCoord(feed.ra_deg[brightest], feed.dec_deg[brightest], unit="deg")
    assert beam.separation(SkyCoord(*body_icrs("jupiter", feed.mjd[brightest])[:2], unit="deg")).arcmin < 1
    assert beam.separation(SkyCoord(*truth.center_deg, unit="deg")).deg > 1
    assert 2.5 < kelvin.max() < 3.3


@pytest.mark.parametrize(("key", "ratio"), [("diffuse_k", (33 / 27) ** -2.1), ("cmb_k", 0.9907)])
def test_fields_have_their_rms_and_spectrum(key, ratio):
    planes = on_grid(truth_of(**{key: 0.05}), [26.99, 27.01, 29.99, 30.01, 32.99, 33.01], 108, 1.5)
    assert planes[2].std() == pytest.approx(0.05, rel=0.05)
    assert planes[4].std() / planes[0].std() == pytest.approx(ratio, rel=1e-3)


def test_the_co_cube_has_its_power_and_the_beam_s():
    cube = on_grid(truth_of(co_k=0.1, throw_deg=0.2), PLANES[:65], 48, 1.9)
    window = np.outer(*2 * [np.hanning(48)])
    power = np.mean(np.abs(np.fft.fft2(cube * window)) ** 2, axis=0) / np.sum(window**2) * 1.9**2
    cycles = np.hypot(*np.meshgrid(*2 * [np.fft.fftfreq(48, 1.9)]))
    expected = 0.1**2 * 2**2 * np.exp(-((2 * np.pi * cycles * 4.5 / 2.3548) ** 2))
    for low, high in ((0.02, 0.06), (0.08, 0.12)):
        assert np.mean((power / expected)[(cycles > low) & (cycles < high)]) == pytest.approx(1, rel=0.06)


def test_the_sky_seed_fixes_the_sky_whatever_the_noise():
    first, same, other = (
        on_grid(truth_of(**seeds), [26, 34]) for seeds in ({}, {"seed": 2, "sky_seed": 1}, {"seed": 2})
    )
    np.testing.assert_array_equal(first, same)
    assert np.abs(first - other).max() > 0.1


def test_a_galactic_fits_cube_with_falling_frequency_in_mk(tmp_path):
    values = np.random.default_rng(0).normal(size=(3, 7, 9))
    values[0, 0, 0] = np.nan
    wcs = write_cube(tmp_path / "sky.fits", values, "mK", first_ghz=31, step_ghz=-2)
    truth = truth_of(sky_fits=tmp_path / "sky.fits")
    y, x = np.indices((7, 9))
    where = wcs.pixel_to_world(x, y).icrs
    expected = np.concatenate([np.nan_to_num(values[::-1]), np.zeros((1, 7, 9))]) * 1e-3
    np.testing.assert_allclose(truth.sky_k(where.ra.deg, where.dec.deg, [26, 28, 30, 32, 34]), expected, atol=1e-8)
    assert not truth.sky_k([10.0, 263.0], [40.0, -12.0], [26, 34]).any()


def test_a_fits_map_is_the_same_at_every_frequency(tmp_path):
    write_cube(tmp_path / "sky.fits", np.full((5, 5), 2.0), center=(83, 12.5), axes=("RA", "DEC"))
    np.testing.assert_allclose(truth_of(sky_fits=tmp_path / "sky.fits").sky_k(83, 12.5, [26, 27, 34]), 2)


def test_the_truth_on_a_map_keeps_a_source_s_place_and_flux(tmp_path):
    truth = truth_of(sources={"peak_k": 1.0, "index": 0, "east_arcmin": 6, "north_arcmin": -3})
    field = SkyCoord(83, 12.5, unit="deg")
    wcs = write_cube(tmp_path / "map.fits", np.zeros((4, 31, 33)), center=(field.galactic.l.deg, field.galactic.b.deg))
    image = truth.on_map(tmp_path / "map.fits")[2]
    y, x = (np.average(axis, weights=image) for axis in np.indices(image.shape))
    east, north = field.spherical_offsets_to(wcs.pixel_to_world(x, y).icrs)
    assert (east.arcmin, north.arcmin) == pytest.approx((6, -3), abs=0.01)
    assert image.sum() * 4 == pytest.approx(1.1331 * 4.5**2, rel=1e-3)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda path: None, "No such file"),
        (lambda path: path.write_text("not FITS"), "sky.fits"),
        (lambda path: fits.writeto(path, np.ones((3, 3))), "not sky coordinates"),
        (lambda path: write_cube(path, np.ones((3, 3)), "Jy/beam"), "its unit is Jy/beam"),
    ],
)
def test_an_unusable_fits_file_is_named(tmp_path, write, cause):
    write(tmp_path / "sky.fits")
    with pytest.raises(JobError, match=cause):
        truth_of(sky_fits=tmp_path / "sky.fits").sky_k(83, 12.5, [26, 34])
