"""The fitszilla reader, on files of a known source."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits

from hpcsep.errors import DataError
from hpcsep.instruments.fitszilla import Fitszilla
from hpcsep.instruments.recording import Diode, KnownGain, KnownTsys
from tests.instruments.single_dish import CENTRE, DIODE_K, PEAK_K, TSYS_K, mapped_source, raster, write_fitszilla

pytestmark = pytest.mark.slow

HORNS = ((0, 0), (2.3, 0), (-1.15, 2))
STILL = SkyCoord([CENTRE.ra.deg + 1] * 50, [CENTRE.dec.deg] * 50, unit="deg")


def power_of(recording, row):
    return recording.power[row, :, :, slice(None)]


def test_three_turned_horns_map_the_source_and_bad_files_cost_only_themselves(tmp_path):
    for number, track in enumerate(raster(11)):
        path = tmp_path / "raw" / f"20140603-0936{number:02}-test-field_001_{number:03}.fits"
        write_fitszilla(path, track, number, horns=HORNS, derotator=0.7)
    path.write_bytes(path.read_bytes()[:100])
    fits.PrimaryHDU().writeto(tmp_path / "raw/summary.fits")
    fits.PrimaryHDU(np.ones((3, 3))).writeto(tmp_path / "raw/picture.fits")
    peaks_k, miss_arcmin, printed = mapped_source(tmp_path)
    assert peaks_k == pytest.approx([PEAK_K], rel=0.04) and miss_arcmin < 0.05
    assert f"{path.name} is not a usable fitszilla file: it is cut short" in printed
    assert "summary.fits" not in printed and "picture.fits" not in printed and "Units: 126 done" in printed


@pytest.mark.parametrize("kind", ["spectra", "stokes", "2016"])
def test_spectra_keep_their_polarisations_and_frequencies(tmp_path, kind):
    write_fitszilla(tmp_path / "a.fits", kind=kind, bins=20)
    recording = Fitszilla().read(tmp_path / "a.fits")
    assert recording.feeds == [1, 1001] and recording.power.shape == (2, 1, 20, 120)
    assert [np.median(power_of(recording, n)) for n in (0, 1)] == pytest.approx([20 * TSYS_K, 40 * TSYS_K], rel=0.01)
    assert recording.frequency_ghz[0, [0, -1]] == pytest.approx([6.825, 7.775])
    assert np.flatnonzero(recording.bad_channels[0, 0]).tolist() == [0, 1, 16, 17, 18, 19]
    assert isinstance(recording.calibration, KnownTsys)
    assert recording.calibration.kelvin == pytest.approx(TSYS_K, rel=0.01)
    assert np.flatnonzero(recording.off_track).tolist() == [0, 1]


@pytest.mark.parametrize("derotator", [-9999.99, -1.1])
def test_horns_point_where_astropy_puts_them_unless_the_file_says(tmp_path, derotator):
    truth = write_fitszilla(tmp_path / "a.fits", horns=HORNS, derotator=derotator)
    recording = Fitszilla().read(tmp_path / "a.fits")
    assert recording.feeds == [1, 2, 3, 1001, 1002, 1003]
    for row in range(6):
        found = SkyCoord(recording.ra_deg[row], recording.dec_deg[row], unit="deg")
        assert found.separation(truth[row % 3]).arcsec.max() < 0.1
    columns = [fits.Column(name, "D", array=np.full(120, 0.5)) for name in ("raj2000", "decj2000", "az", "el")]
    with fits.open(tmp_path / "a.fits") as hdus:
        hdus.append(fits.BinTableHDU.from_columns(columns, name="Coord1"))
        hdus.writeto(tmp_path / "b.fits")
    assert Fitszilla().read(tmp_path / "b.fits").dec_deg[1] == pytest.approx(np.degrees(0.5))


@pytest.mark.parametrize("number", [0, 1])
def test_a_diode_within_the_subscan_comes_first_under_either_spelling(tmp_path, number):
    write_fitszilla(tmp_path / "a.fits", number=number, on=np.arange(120) < 20)
    diode = Fitszilla().read(tmp_path / "a.fits").calibration
    assert isinstance(diode, Diode) and diode.on.sum() == 20 and diode.kelvin == pytest.approx(DIODE_K)


@pytest.mark.parametrize("firing", ["subscan", "flag", "elsewhere"])
def test_a_diode_beside_the_subscan_calibrates_it_if_it_has_a_reference(tmp_path, firing):
    tracking = {"SubScanType": "TRACKING", "table": False, "kind": "stokes", "bins": 4}
    if firing == "flag":
        write_fitszilla(tmp_path / "1.fits", STILL, 1, on=np.arange(50) > 25, **tracking)
    else:
        reference = STILL if firing == "subscan" else STILL.directional_offset_by(0 * STILL.ra, STILL.dec / 10)
        write_fitszilla(tmp_path / "0.fits", reference, 0, SIGNAL="REFERENCE", **tracking)
        write_fitszilla(tmp_path / "1.fits", STILL, 1, SIGNAL="REFCAL", **tracking)
    write_fitszilla(tmp_path / "2.fits", number=2, table=False, kind="stokes", bins=4)
    recording = Fitszilla().read(tmp_path / "2.fits")
    if firing == "elsewhere":
        assert recording.calibration is None and "holds no temperatures" in recording.notes[0]
    else:
        assert isinstance(recording.calibration, KnownGain)
        counts_per_k = 1 / recording.calibration.kelvin_per_count
        assert counts_per_k.ravel() == pytest.approx([20] * 4 + [40] * 4, rel=0.01)


@pytest.mark.parametrize("fault", ["counts", "hot"])
def test_a_feed_whose_temperatures_are_false_is_left_uncalibrated(tmp_path, fault):
    write_fitszilla(tmp_path / "a.fits", horns=HORNS)
    with fits.open(tmp_path / "a.fits", mode="update") as hdus:
        table = hdus["ANTENNA TEMP TABLE"].data
        table["Ch2"] = np.median(hdus["DATA TABLE"].data["Ch2"]) if fault == "counts" else 12 * table["Ch2"]
    recording = Fitszilla().read(tmp_path / "a.fits")
    assert np.isnan(recording.calibration.kelvin_per_count[:, 0, 0]).tolist() == [False, True, *[False] * 4]
    assert recording.notes[0].startswith("feed 2 is not calibrated")


def test_a_late_stamp_is_no_gap_but_a_lost_sample_is(tmp_path):
    write_fitszilla(tmp_path / "a.fits")
    with fits.open(tmp_path / "a.fits", mode="update") as hdus:
        hdus["DATA TABLE"].data["time"][30] += 0.025 / 86400
        hdus["DATA TABLE"].data["time"][80:] += 0.04 / 86400
    assert np.flatnonzero(np.diff(Fitszilla().read(tmp_path / "a.fits").mjd) * 86400 > 0.041).tolist() == [79]


def test_damaged_files_are_refused_with_their_cause(tmp_path):
    write_fitszilla(tmp_path / "whole.fits", kind="spectra", bins=8)
    whole, path = (tmp_path / "whole.fits").read_bytes(), tmp_path / "bad.fits"
    faults = [("it is empty", b""), ("does not begin as FITS", b"<html>" * 600)]
    faults += [("cut short|has no", whole[:size]) for size in range(1000, len(whole) - 3000, 2880)]
    faults += [("has no column raj2000", whole.replace(b"raj2000", b"xaj2000"))]
    faults += [("has no column of power", whole.replace(b"'Ch", b"'Xh"))]
    for cause, content in faults:
        path.write_bytes(content)
        with pytest.raises(DataError, match=f"bad.fits is not a usable fitszilla file: .*({cause}).* Copy it again"):
            Fitszilla().read(path)
    with fits.open(tmp_path / "whole.fits") as hdus:
        hdus["SECTION TABLE"].data["bins"] = 6
        hdus.writeto(path, overwrite=True)
    with pytest.raises(DataError, match="8 values for 1 × 6 channels"):
        Fitszilla().read(path)
