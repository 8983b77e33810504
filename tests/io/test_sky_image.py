"""Skies are written here as other tools write them, from a function of position that is then sought in them."""

import astropy_healpix as healpix
import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import FK4, SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from hpcsep.errors import JobError
from hpcsep.io.sky_image import read_sky_image
from tests.pipeline.reducing import reduce
from tests.simulated import simulate

PEAK = SkyCoord(82.95, 12.35, unit="deg")
_DRAWS = np.random.default_rng(0).uniform(-1, 1, (2, 3000))
ANYWHERE = SkyCoord(180 + 180 * _DRAWS[0], np.degrees(np.arcsin(0.98 * _DRAWS[1])), unit="deg")
NEARBY = PEAK.spherical_offsets_by(*_DRAWS[:, :50] * 0.3 * u.deg)
FRAMES = {
    "icrs": ("RA--", "DEC-", "icrs", {}),
    "b1950": ("RA--", "DEC-", FK4(), {"EPOCH": 1950.0}),
    "galactic": ("GLON", "GLAT", "galactic", {}),
    "ecliptic": ("ELON", "ELAT", "barycentricmeanecliptic", {"EQUINOX": 2000.0}),
    "supergalactic": ("SLON", "SLAT", "supergalactic", {}),
}


def dipole(where):
    return 2 + np.cos(where.separation(PEAK).rad)


def blob(where):
    return np.exp(-0.5 * (where.separation(PEAK).arcmin / 10) ** 2)


def cards(*axes, **more):
    keys = ("CTYPE", "CRVAL", "CRPIX", "CDELT")
    return {f"{key}{n}": value for n, axis in enumerate(axes, 1) for key, value in zip(keys, axis, strict=True)} | more


def small(code="SIN", **more):
    return cards((f"RA---{code}", 82.95, 31.0, -1 / 60), (f"DEC--{code}", 12.35, 31.0, 1 / 60), BUNIT="K") | more


def drawn(sky, header, shape, frame="icrs"):
    lon, lat = WCS(fits.Header(header), naxis=2).all_pix2world(*np.indices(shape)[::-1], 0)
    return sky(SkyCoord(lon, lat, unit="deg", frame=frame).icrs)


@pytest.fixture
def read(tmp_path):
    def read(data, header, **options):
        hdus = data if isinstance(data, list) else [fits.PrimaryHDU(data, fits.Header(header))]
        fits.HDUList(hdus).writeto(tmp_path / "sky.fits", overwrite=True, output_verify="ignore")
        return read_sky_image(tmp_path / "sky.fits", **options)

    return read


def assert_holds(image, sky, where, within):
    np.testing.assert_allclose(image.sample(where.ra.deg, where.dec.deg)[0], sky(where), atol=within)


@pytest.mark.filterwarnings("ignore:.celfix")
@pytest.mark.parametrize("name", FRAMES)
@pytest.mark.parametrize("code", ["TAN", "SIN", "CAR", "GLS"])
def test_a_field_is_placed_in_any_frame_and_nowhere_else(read, name, code):
    lon, lat, frame, more = FRAMES[name]
    centre = PEAK.transform_to(frame).spherical
    axes = (f"{lon}-{code}", centre.lon.deg, 51.0, -1 / 60), (f"{lat}-{code}", centre.lat.deg, 51.0, 1 / 60)
    header = cards(*axes, **more)
    image = read(drawn(blob, header, (101, 101), frame), header)
    assert_holds(image, blob, NEARBY, 3e-3)
    assert np.isnan(image.sample([262.95, 262.95, np.nan], [-12.35, 12.35, 0])).all()
    assert SkyCoord(*image.to_icrs(50.0, 50.0), unit="deg").separation(PEAK).arcsec < 0.1


@pytest.mark.parametrize(("reference", "pixel"), [(0.0, 180.5), (0.0, 360.5), (180.0, 180.5), (0.0, 1.0)])
@pytest.mark.parametrize("code", ["-CAR", ""])
def test_a_whole_sky_has_no_seam_wherever_its_reference_lies(read, reference, pixel, code):
    y, x = np.indices((180, 360))
    where = SkyCoord(reference - (x + 1 - pixel), y - 89.5, unit="deg", frame="galactic").icrs
    image = read(dipole(where), cards((f"GLON{code}", reference, pixel, -1.0), (f"GLAT{code}", 0.0, 90.5, 1.0)))
    assert_holds(image, dipole, ANYWHERE[abs(ANYWHERE.galactic.b.deg) < 89], 1e-4)
    assert SkyCoord(*image.to_icrs(x, y), unit="deg").separation(where).arcsec.max() < 0.1


@pytest.mark.parametrize("code", ["AIT", "MOL"])
def test_an_oval_sky(read, code):
    header = cards((f"GLON-{code}", 0.0, 180.5, -1.0), (f"GLAT-{code}", 0.0, 90.5, 1.0))
    found = read(drawn(dipole, header, (180, 360), "galactic"), header).sample(ANYWHERE.ra.deg, ANYWHERE.dec.deg)[0]
    error = abs(found - dipole(ANYWHERE))
    assert np.isnan(found).mean() < 0.005 and np.nanpercentile(error, 95) < 1e-3
    assert np.nanmax(error) < np.radians(2)  # At the rim, only the pixels on one side hold values.


def test_axes_in_any_order(read):
    plane = drawn(blob, small(), (41, 61))
    ra, dec = ("RA---SIN", 82.95, 31.0, -1 / 60), ("DEC--SIN", 12.35, 31.0, 1 / 60)
    cube = np.einsum("yx,s,f->xsyf", plane, [1, 7], [3, 2, 1])
    image = read(cube, cards(("FREQ", 31e9, 1.0, -1e9), dec, ("STOKES", 1.0, 1.0, 1.0), ra))
    np.testing.assert_allclose(image.edges_ghz, [28.5, 29.5, 30.5, 31.5])
    np.testing.assert_allclose(image.sample(82.95, 12.35), [1, 2, 3], rtol=1e-6)
    assert_holds(image, blob, NEARBY[NEARBY.dec.deg < 12.5], 3e-3)


def test_one_plane_is_a_map(read):
    header = small() | {"CTYPE3": "FREQ", "CRVAL3": 30e9, "CRPIX3": 1.0, "CDELT3": 1e9, "CTYPE4": "STOKES", "CRPIX4": 1}
    for shape in [(1, 1, 61, 61), (61, 61)]:
        image = read(np.ones(shape), header | {"CRVAL4": 1})
        assert image.edges_ghz is None and image.frequency_ghz == pytest.approx([30]) and not image.notes


def test_a_velocity_axis(read):
    header = small() | {"CTYPE3": "VRAD", "CUNIT3": "km/s", "CRPIX3": 0.5, "CDELT3": 299.792458, "SPECSYS": "LSRK"}
    image = read(np.ones((2, 3, 3)), header | {"RESTFRQ": 30e9})
    assert image.edges_ghz == pytest.approx([29.94, 29.97, 30]) and "LSRK" in image.notes[0]
    with pytest.raises(JobError, match="RESTFRQ"):
        read(np.ones((2, 3, 3)), header)


@pytest.mark.filterwarnings("ignore:Invalid 'BLANK'")
@pytest.mark.parametrize(
    ("dtype", "mark", "more"),
    [("f4", np.nan, {}), ("f8", 1e300, {}), ("f4", -1.6375e30, {}), ("i2", 0, {"BLANK": 0}), ("f4", -9, {"BLANK": -9})],
)
def test_blanks(read, dtype, mark, more):
    data = np.full((61, 61), 5, dtype)
    data[30, 30] = mark
    image = read(data, small(**more))
    assert image.planes_k[0, 30, 30] == 0 and image.blank.sum() == 1
    np.testing.assert_allclose(image.sample(82.95, 12.35 + np.array([0, 0.4, 0.6]) / 60), [[np.nan, np.nan, 5]])


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_an_extension_of_whole_numbers_inherits_its_unit_and_place(read, kind):
    image = read([fits.PrimaryHDU(None, fits.Header(small(BUNIT="mK"))), kind(np.full((61, 61), 40000, "u2"))], None)
    assert image.sample(82.95, 12.35) == pytest.approx(40) and not image.notes


_RJ = u.brightness_temperature(30 * u.GHz)
_MJY_PER_SR = (u.MJy / u.sr).to("K", 1, _RJ)
_K_CMB = u.K.to("MJy/sr", 1, u.thermodynamic_temperature(30 * u.GHz, 2.725 * u.K)) * _MJY_PER_SR
_JY_PER_BEAM = (u.Jy / (np.pi / 4 / np.log(2) * 0.1 * 0.05 * u.deg**2)).to(u.Jy / u.sr).value * _MJY_PER_SR / 1e6


@pytest.mark.parametrize(
    ("spellings", "kelvin"),
    [
        (["K", "K_RJ", "KELVIN", "K (Tb)", "K T_A*", ""], 1),
        (["mK", "mK_RJ", "MK"], 1e-3),
        (["K_CMB", "Kcmb"], _K_CMB),
        (["mK, thermodynamic"], _K_CMB / 1e3),
        (["MJy/sr", "MJY/SR", "MJy sr-1", "MJy.sr**-1", "MJy sr^-1"], _MJY_PER_SR),
        (["JY/BEAM", "Jy beam-1"], _JY_PER_BEAM),
        (["mJy/beam"], _JY_PER_BEAM / 1e3),
        (["Jy/pixel"], (u.Jy / u.arcmin**2).to("K", 1, _RJ)),
    ],
)
def test_units(read, spellings, kelvin):
    for unit in spellings:
        image = read(np.ones((2, 2)), small(BUNIT=unit, BMAJ=0.1, BMIN=0.05, RESTFRQ=30e9))
        assert image.planes_k[0, 0, 0] == pytest.approx(kelvin, rel=1e-5), unit
        assert bool(image.notes) == (not unit)


def test_a_given_frequency_comes_before_the_header_s(read):
    image = read(np.ones((2, 2)), small(BUNIT="MJy/sr", RESTFRQ=1e9), frequency_ghz=30)
    assert image.planes_k[0, 0, 0] == pytest.approx(_MJY_PER_SR)


def healpix_hdus(sky, nside, order, system="G", numbers=None, **more):
    frame = {"G": "galactic", "C": "icrs", "E": "barycentricmeanecliptic"}[system]
    centres = healpix.healpix_to_lonlat(np.arange(12 * nside**2) if numbers is None else numbers, nside, order=order)
    values = 1e3 * sky(SkyCoord(*centres, frame=frame).icrs)
    if numbers is None:
        columns = [fits.Column("I_STOKES", "1024E", "mK", array=values.reshape(-1, 1024))]
    else:
        columns = [fits.Column("PIXEL", "K", array=numbers), fits.Column("T", "E", "mK", array=values)]
    header = {"PIXTYPE": "HEALPIX", "ORDERING": order.upper(), "NSIDE": nside, "COORDSYS": system} | more
    return [fits.PrimaryHDU(), fits.BinTableHDU.from_columns(columns, fits.Header(header))]


def partial_healpix(sky):
    numbers = healpix.HEALPix(4096, "nested").cone_search_lonlat(PEAK.ra, PEAK.dec, 1 * u.deg)
    return healpix_hdus(sky, 4096, "nested", "C", numbers[::-1])


@pytest.mark.parametrize(("order", "system"), [("ring", "G"), ("nested", "C"), ("ring", "E")])
def test_healpix(read, order, system):
    image = read(healpix_hdus(dipole, 32, order, system), None)
    error = abs(image.sample(ANYWHERE.ra.deg, ANYWHERE.dec.deg)[0] - dipole(ANYWHERE))
    # At the eight points where only three of HEALPix's faces meet, its interpolation is good to a part of a pixel.
    assert np.percentile(error, 99) < 2e-3 and error.max() < np.radians(image.pixel_arcmin / 60) / 4


def test_partial_healpix(read):
    image = read(partial_healpix(blob), None)
    assert_holds(image, blob, NEARBY, 3e-3)
    assert np.isnan(image.sample(82.95, 14.0))


def test_a_healpix_frame_is_never_guessed(read):
    hdus = healpix_hdus(dipole, 16, "ring", COORDSYS="unknown")
    with pytest.raises(JobError, match="COORDSYS"):
        read(hdus, None)
    assert_holds(read(hdus, None, frame="galactic"), dipole, NEARBY, 5e-3)


def test_smoothing_is_round_on_the_sky(read):
    def wider(where):
        return 100 / 125 * np.exp(-0.5 * where.separation(PEAK).arcmin ** 2 / 125)

    # This plate carrée's equator lies far from the field, so that its columns are half as wide as its rows are tall.
    tall = cards(("RA---CAR", 82.95, 101.0, -1 / 60), ("DEC--CAR", -47.65, -3549.0, 1 / 60))
    around = NEARBY.ra.deg, NEARBY.dec.deg
    for image in (read(partial_healpix(blob), None), read(drawn(blob, tall, (101, 201)), tall)):
        assert_holds(image.smoothed(5 * 2.35482, around), wider, NEARBY, 4e-3)


@pytest.mark.parametrize(
    ("shape", "header", "cause"),
    [
        ((3, 3), small(CTYPE1="TLON-SIN", CTYPE2="TLAT-SIN"), "TLON"),
        ((3, 3), small(RADESYS="GAPPT"), "GAPPT"),
        ((3, 3), small("XYZ"), "XYZ"),
        ((3, 3), small(CTYPE1="OFFSET", CTYPE2="OFFSET"), "OFFSET"),
        ((3, 3), {key: value for key, value in small().items() if key != "CDELT2"}, "CDELT2"),
        ((3, 3), small(BUNIT="K km/s"), "K km/s"),
        ((3, 3), small(BUNIT="K_CMB"), "needs a frequency"),
        ((2, 3, 3), small(CTYPE3="TIME"), "TIME"),
        ((2, 3, 3), small(CTYPE3="FREQ", CRVAL3=30.0), "CUNIT"),
    ],
)
def test_what_cannot_be_placed_is_refused_by_name(read, shape, header, cause):
    with pytest.raises(JobError, match=rf"sky\.fits.*{cause}"):
        read(np.ones(shape), header)


def test_a_healpix_sky_is_smoothed_and_injected(tmp_path):
    fits.HDUList(partial_healpix(blob)).writeto(tmp_path / "sky.fits")
    job = simulate(tmp_path, sky="empty", center_deg=[82.95, 12.35], scans=1, feeds=[1], channels=16).job
    plain = ["separation.model=none", "instrument.beam_arcmin=11.7741"]  # Its σ is 5′.
    (before,) = reduce(job, *plain).scans
    (after,) = reduce(job, *plain, "injection.file=sky.fits", "injection.smooth=true", "injection.scale=0.1").scans
    arcmin = SkyCoord(after.ra_deg[0], after.dec_deg[0], unit="deg").separation(PEAK).arcmin
    added_k = (after.data_k - before.data_k)[0].mean(axis=0)
    assert np.polyfit(0.08 * np.exp(-0.5 * arcmin**2 / 125), added_k, 1)[0] == pytest.approx(1, abs=0.02)
