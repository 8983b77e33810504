import shutil
import subprocess
import warnings

import numpy as np
import pytest
from astropy.io import fits

from hpcsep.errors import DataError, HpcsepError
from hpcsep.io import fits_maps
from hpcsep.io.fits_maps import Axes, Layer, header_text, write_map
from hpcsep.io.map_reader import read_map
from hpcsep.mapmaking.grid import FlatGrid, HealpixGrid
from tests.mapmaking.synthetic import Season, blob, run_maps

LAYERS = [Layer("MAP", "K", np.nan), Layer("WEIGHT", "K-2"), Layer("HITS", "count", dtype=">i4")]
PIXELS = [np.array([0, 6, 7, 34]), np.array([], int), np.array([7, 20])]
AWKWARD = 'λ Ori\'s "ring"\nEND     / ' + "'" * 80 + "&"


def planes():
    for index, pixels in enumerate(PIXELS):
        yield np.rec.fromarrays(
            [pixels, pixels + 100.0 * index, pixels + 1.0, pixels + 2], names="pixel,map,weight,hits"
        )


def write(path, healpix=False, beam_arcmin=()):
    grid = HealpixGrid("icrs", 2, (0, 0)) if healpix else FlatGrid("icrs", "tan", (10, 20), 2, (5, 7), (3, 2))
    axes = Axes(grid.header(), None if healpix else grid.shape, [27, 29, 31], 2, beam_arcmin)
    write_map(path, axes, LAYERS, planes, {"OBJECT": (AWKWARD, "the field")}, [AWKWARD])
    return path


@pytest.mark.parametrize("healpix", [False, True])
def test_a_file_written_in_small_pieces_reads_back(tmp_path, monkeypatch, healpix):
    monkeypatch.setattr(fits_maps, "_PIECE_VALUES", 2)
    found = read_map(write(tmp_path / "map.fits", healpix))
    assert found.frequency_ghz.tolist() == [27, 29, 31] and found.unit == "K"
    numbers = found.healpix_pixels if healpix else np.arange(35)
    for index, pixels in enumerate(PIXELS):
        seen = np.isin(numbers, pixels)
        np.testing.assert_array_equal(found.map[index].ravel(), np.where(seen, numbers + 100 * index, np.nan))
        np.testing.assert_array_equal(found.weight[index].ravel(), seen * (numbers + 1))
        np.testing.assert_array_equal(found.hits[index].ravel(), seen * (numbers + 2))


def test_users_text_stays_text(tmp_path):
    header = fits.getheader(write(tmp_path / "map.fits"))
    assert header["OBJECT"].startswith('\\u03bb Ori\'s "ring"\\nEND')
    assert "".join(header["HISTORY"]).replace(" ", "") == header_text(AWKWARD, None).replace(" ", "")


def test_other_cut_and_newer_files_are_refused_by_name(tmp_path):
    path = write(tmp_path / "map.fits")
    fits.setval(path, "FORMATV", value=99)
    with pytest.raises(HpcsepError, match="version 99"):
        read_map(path)
    path.write_bytes(write(path).read_bytes()[:-4000])
    with pytest.raises(DataError, match=r"map\.fits cannot be read"):
        read_map(path)
    fits.writeto(path, np.ones((2, 2)), overwrite=True)
    with pytest.raises(DataError, match="not an hpcsep map"):
        read_map(path)


@pytest.fixture(scope="module")
def products(tmp_path_factory):
    """The maps folders of three jobs that between them write every kind of file."""
    season, folders = Season([blob(1.0)], n_scans=2, feeds=(1,), n_bands=2, seconds=30, throw_deg=0.15), {}
    scans = season.scans()
    for scan in scans:
        scan.record.source = AWKWARD
    for name, science, overrides in [
        ("kelvin", "galactic", ["map.terms=true", "map.spectral_index=true", "map.splits=half"]),
        ("jansky", "lim", ["map.unit=Jy/beam", "map.frame=galactic", "map.projection=car"]),
        ("healpix", "galactic", ["map.projection=healpix", "map.spectral_index=true"]),
    ]:
        folder = tmp_path_factory.mktemp(name)
        run_maps(season.write(folder, scans, science), *overrides)
        folders[name] = folder / "out" / "maps"
    return folders


@pytest.mark.skipif(not shutil.which("fitsverify"), reason="needs fitsverify, from the package of that name")
def test_every_product_passes_fitsverify(products):
    paths = [path for folder in products.values() for path in folder.rglob("*.fits")]
    assert len(paths) == 11
    for path in paths:
        report = subprocess.run(["fitsverify", path], capture_output=True, text=True, check=False)
        assert "found 0 warning(s) and 0 error(s)" in report.stdout, report.stdout[-3000:] + report.stderr


def test_spectral_cube_and_reproject_agree_on_units_beam_and_axes(products):
    from astropy import units
    from reproject import reproject_interp
    from spectral_cube import SpectralCube

    with warnings.catch_warnings(action="error", category=UserWarning):
        kelvin = SpectralCube.read(products["kelvin"] / "continuum.fits", hdu="MAP")
        jansky = SpectralCube.read(products["jansky"] / "cube.fits", hdu="MAP")
    assert (kelvin.unit, jansky.unit) == (units.K, units.Jy / units.beam)
    assert kelvin.beam.major.to_value("arcmin") == pytest.approx(4.5)
    assert jansky.spectral_axis.to_value("GHz").tolist() == [28, 32]

    # A Galactic CAR map in Jy/beam, taken to K and to the equatorial TAN grid by the libraries alone.
    image, _ = reproject_interp(jansky.to(units.K)[1].hdu, kelvin.wcs.celestial, kelvin.shape[1:])
    ours = kelvin[1].value
    both = np.isfinite(image + ours)
    assert np.corrcoef(image[both], ours[both])[0, 1] > 0.95
    assert np.polyfit(ours[both], image[both], 1)[0] == pytest.approx(0.9, abs=0.12)  # interpolation smooths the peak
    exact = jansky.to(units.K)[1].value / jansky[1].value
    assert np.nanmedian(exact) == pytest.approx(1 / 61.09, rel=1e-3)


@pytest.mark.parametrize("healpix", [False, True])
def test_astropy_agrees_with_the_checksums_and_any_changed_byte_is_refused(tmp_path, healpix):
    path = write(tmp_path / "map.fits", healpix, beam_arcmin=[4.8, 4.5, 4.2])
    with fits.open(path) as hdus:
        assert [(hdu.verify_checksum(), hdu.verify_datasum()) for hdu in hdus] == [(1, 1)] * 5
    np.testing.assert_allclose(read_map(path).beam_arcmin, [4.8, 4.5, 4.2], rtol=1e-6)
    whole = path.read_bytes()
    for place in range(3, len(whole), 331):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 2]) + whole[place + 1 :])
        with pytest.raises(HpcsepError, match=r"map\.fits"):
            read_map(path)


def test_a_damaged_map_is_made_again(tmp_path):
    season = Season([blob(1.0)], n_scans=1, feeds=(1,), n_bands=2, seconds=20, throw_deg=0.15)
    job = season.write(tmp_path, season.scans())
    run_maps(job)
    path = tmp_path / "out" / "maps" / "continuum.fits"
    before = read_map(path).map.copy()
    with fits.open(path) as hdus:
        start = hdus["MAP"].fileinfo()["datLoc"]
    with path.open("r+b") as file:
        file.seek(start)
        file.write(bytes(512))
    with pytest.raises(DataError, match=r"continuum\.fits .*MAP is damaged"):
        read_map(path)
    run_maps(job)
    np.testing.assert_array_equal(read_map(path).map, before)
