"""Beams that differ between planes, the zero level and photometry, on reduced scans of a known sky."""

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy_healpix import HEALPix

from hpcsep.analysis.flux_table import flux_table
from hpcsep.analysis.photometry import Apertures
from hpcsep.errors import JobError
from hpcsep.io.source_catalogue import read_catalogue
from hpcsep.numerics.astrometry import displaced, galactic_to_icrs, icrs_to_galactic, offsets_deg
from tests.mapmaking.synthetic import Season, blob, product, run_maps

pytestmark = pytest.mark.slow

BEAM = "instrument.beam_arcmin=[[28, 4.8], [32, 4.2]]"
CENTER = Season.center_deg
# The flux in Jy at 30 GHz, its index, the offsets east and north in arcmin, and the size.
SOURCES = {
    "bright": (60, -0.1, -12.3, 9.1, 0),
    "wide": (70, 2.0, 13.4, 12.2, 5),
    "pair": (20, -0.7, 3.3, -13.6, 0),
    "its neighbour": (9, 0, 8.1, -16.0, 0),
    "nothing": (0, 0, -15, -12, 0),
}


def source(jansky, index, east, north, size):
    def brightness(x, y, ghz):
        fwhm = np.hypot(134.4 / ghz, size)
        peak_k = 1222e3 * jansky * (ghz / 30) ** index / (ghz * 60 * fwhm) ** 2
        return blob(peak_k, fwhm, east, north)(x, y, ghz)

    return brightness


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    season = Season([source(*each) for each in SOURCES.values()], n_bands=2, white_k=0.02)
    job = season.write(tmp_path_factory.mktemp("sources"))
    extras = "map.noise_maps=32", "map.smooth_arcmin=7", "map.unit=Jy/beam", "map.spectral_index=true"
    run_maps(job, BEAM, *extras)
    return job


def test_spectral_cube_reads_each_planes_beam_and_jansky_per_beam_uses_it(field):
    from spectral_cube import SpectralCube

    cube = SpectralCube.read(field.parent / "out/maps/continuum.fits", hdu="MAP")
    assert cube.beams.major.to_value("arcmin") == pytest.approx([4.8, 4.2])
    season = Season([source(*each) for each in SOURCES.values()], n_bands=2)
    kelvin, truth = cube.to(units.K).filled_data[:].value, season.truth(product(field))
    assert kelvin[truth > 0.3].sum() == pytest.approx(truth[truth > 0.3].sum(), rel=0.02)


def test_the_smoothed_map_has_one_beam_and_true_errors_and_the_index_is_flat(field):
    smoothed, index = product(field, "smoothed/continuum"), product(field, "spectral-index")
    assert smoothed.beam_arcmin.tolist() == pytest.approx([7, 7]) and "CASAMBM" not in smoothed.header
    x, y = smoothed.wcs.celestial.wcs_world2pix(*displaced(*CENTER, -12.3 / 60, 9.1 / 60), 0)
    near = np.hypot(*(np.indices(index.map.shape[1:]) - np.reshape([y, x], (2, 1, 1)))) < 2.5
    assert np.max(np.abs(index.map[0][near] + 0.1) * index.weight[0][near] ** 0.5) < 4
    assert np.median(index.weight[0][near]) > 0.1**-2
    noises = np.array([product(field, f"smoothed/noise/continuum-{number}").map for number in range(9, 13)])
    assert 0.7 < np.nanmean(noises**2 * smoothed.weight) < 2


def test_fluxes_agree_with_the_truth_within_their_errors(field, tmp_path):
    ra, dec = displaced(*CENTER, *np.transpose([each[2:4] for each in SOURCES.values()]) / 60)
    dec[0] += 0.01
    rows = [",".join(map(str, row)) for row in zip(SOURCES, ra, dec, strict=True)]
    (tmp_path / "list.csv").write_text("\n".join(["name,ra,dec", *rows, "elsewhere,10,10"]))
    noises = [product(field, f"noise/continuum-{number}") for number in range(1, 33)]
    columns, meta = flux_table(product(field), noises, read_catalogue(tmp_path / "list.csv"), Apertures())
    table = {name: values for name, (values, _, _) in columns.items()}
    true_jy = np.array([each[0] * (np.array([28, 32]) / 30) ** each[1] for each in SOURCES.values()])
    for method in ("fit", "aperture"):
        error = table[f"{method}_error"][:5]
        assert np.abs((table[f"{method}_flux"][:5] - true_jy) / error).max() < 4 and error.max() < 1.5
        assert table[f"{method}_index"][:2] == pytest.approx([-0.1, 2], abs=0.2) and np.isnan(
            table[f"{method}_index"][4]
        )
    assert table["fit_size"][1] == pytest.approx(5, abs=0.15) and table["fit_offset"][0] == pytest.approx(0.6, abs=0.05)
    assert (
        table["flags"][[1, 4, 5]].tolist() == ["resolved", "ok", "unobserved"] and "1 of the 6" in meta["warnings"][0]
    )


CLOUDS = [(0.3, 40, 5, 10), (0.15, 25, -20, -15), (0.1, 300, 60, 0)]  # peak, FWHM, east, north


def clouds(beam_arcmin):
    widths = [np.sqrt(each[1] ** 2 + beam_arcmin**2 - 4.5**2) for each in CLOUDS]
    return [blob(k * (w0 / w) ** 2, w, *at, index=-2.1) for (k, w0, *at), w in zip(CLOUDS, widths, strict=True)]


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """A field without empty sky, and its true sky at 20′ and 28.4 GHz as a piece of a HEALPix map in K_CMB."""
    folder, sphere = tmp_path_factory.mktemp("clouds"), HEALPix(1024, "nested")
    pixels = np.sort(sphere.cone_search_lonlat(*icrs_to_galactic(*CENTER) * units.deg, 2.5 * units.deg))
    east, north = offsets_deg(*galactic_to_icrs(*(each.deg for each in sphere.healpix_to_lonlat(pixels))), *CENTER)
    kelvin = 1.021 * sum(each(east, north, 28.4) for each in clouds(20))
    columns = [fits.Column("PIXEL", "K", array=pixels), fits.Column("I_STOKES", "E", "K_CMB", array=kelvin)]
    table = fits.BinTableHDU.from_columns(columns)
    table.header.update(PIXTYPE="HEALPIX", ORDERING="NESTED", NSIDE=1024, COORDSYS="G", INDXSCHM="EXPLICIT")
    table.writeto(folder / "outside.fits")
    season = Season(clouds(4.5), n_scans=2, knee_hz=0.5, seconds=80)
    return season, season.write(folder)


ANCHOR = "map.anchor.file=outside.fits", "map.anchor.beam_arcmin=20", "map.anchor.frequency_ghz=28.4"


def test_an_outside_map_sets_the_level_and_mends_the_large_scales(filled):
    season, job = filled
    assert any("zero level is arbitrary" in each for each in run_maps(job)["warnings"])
    loose = product(job)
    truth, weight = season.truth(loose), loose.white_weight
    loose_error = np.nan_to_num(loose.map - truth)
    loose_error -= np.average(loose_error, weights=weight)

    summary = run_maps(job, *ANCHOR, "map.noise_maps=4", "map.splits=half")
    assert not [each for each in summary["warnings"] if "outside" in each or "level" in each]
    error = np.nan_to_num(product(job).map - truth)
    assert abs(np.average(error, weights=weight)) < 3 * summary["zero_level"]["error_k"][0] < 0.01
    assert np.sum(error**2 * weight) < 0.9 * np.sum(loose_error**2 * weight)
    assert 0.6 < np.mean((error**2 * product(job).weight)[weight > 0]) < 1.6
    assert np.nanmean(product(job, "splits/continuum-half-a").map - truth) == pytest.approx(0, abs=0.01)


def test_an_outside_map_that_does_not_suit_is_named(filled):
    _, job = filled
    assert any("disagrees" in each for each in run_maps(job, *ANCHOR, "map.anchor.unit=mK_CMB")["warnings"])
    with pytest.raises(JobError, match=r"outside\.fits.*map\.anchor\.frequency_ghz"):
        run_maps(job, ANCHOR[0])
    with pytest.raises(JobError, match=r"Set map\.anchor\.beam_arcmin"):
        run_maps(job, *ANCHOR[::2])


def test_a_background_region_reads_zero(filled):
    _, job = filled
    place = np.array(displaced(*CENTER, 0.3, -0.3))
    region = [*map(float, icrs_to_galactic(*place)), 0.1]
    summary = run_maps(job, f"map.background_deg={region}", "map.background_frame=galactic")
    assert summary["zero_level"]["gradients"] == [0]
    found = product(job)
    x, y = np.round(found.wcs.celestial.wcs_world2pix(*place, 0)).astype(int)
    assert np.nanmean(found.map[0, y - 2 : y + 3, x - 2 : x + 3]) == pytest.approx(0, abs=0.005)
    with pytest.raises(JobError, match="holds no observed pixel"):
        run_maps(job, "map.background_deg=[10, 10, 1]")


def test_healpix_maps_are_anchored_and_measured_too(filled, tmp_path):
    _, job = filled
    summary = run_maps(job, *ANCHOR, "map.projection=healpix", "map.frame=galactic", "map.noise_maps=8")
    assert summary["zero_level"]["disagreement"] == [None]
    sky, noises = product(job), [product(job, f"noise/continuum-{number}") for number in range(1, 9)]
    where = HEALPix(sky.header["NSIDE"], "nested").healpix_to_lonlat(sky.healpix_pixels)
    east, north = offsets_deg(*galactic_to_icrs(where[0].deg, where[1].deg), *CENTER)
    truth = sum(each(east, north, 30) for each in clouds(4.5))
    assert np.average(sky.map[0] - truth, weights=sky.weight[0]) == pytest.approx(0, abs=0.005)

    sky.map[0] += source(40, 0, 3, -12, 0)(east, north, 30)
    (tmp_path / "list.csv").write_text("ra dec\n{} {}".format(*displaced(*CENTER, 0.05, -0.2)))
    columns, _ = flux_table(sky, noises, read_catalogue(tmp_path / "list.csv"), Apertures())
    assert columns["aperture_flux"][0][0, 0] == pytest.approx(40, rel=0.08)
