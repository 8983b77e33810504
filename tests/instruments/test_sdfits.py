"""The SDFITS reader, on files of a known source."""

import tracemalloc

import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, TETE, SkyCoord
from astropy.io import fits
from astropy.time import Time

from hpcsep.errors import DataError
from hpcsep.instruments.recording import Diode, KnownTsys, Vane
from hpcsep.instruments.sdfits import Sdfits
from tests.instruments.single_dish import DIODE_K, PEAK_K, TSYS_K, mapped_source, raster, sdfits_rows, write_sdfits

pytestmark = pytest.mark.slow

TRACK = raster(1, 40)[0]


def read(tmp_path, *tables, **options):
    return Sdfits().read(write_sdfits(tmp_path / "a.fits", *tables, **options))


def raster_rows(**options):
    return [rows for scan, track in enumerate(raster(9, 80), 2) for rows in sdfits_rows(track, scan, **options)]


def test_three_banks_with_a_diode_map_the_source_and_only_a_true_copy_is_dropped(tmp_path):
    rows = raster_rows(codes=(-5, -6, -7), windows=(4.6e9, 4.68e9))

    def bank(codes, window):
        return [each for each in rows if each["CRVAL4"][0] in codes and each["IFNUM"][0] == window]

    write_sdfits(tmp_path / "raw/A.fits", bank((-5, -7), 0))
    write_sdfits(tmp_path / "raw/B.fits", bank((-6,), 0))
    last = write_sdfits(tmp_path / "raw/C.fits", bank((-5, -6), 1))
    (tmp_path / "raw/copy.fits").write_bytes(last.read_bytes())
    (tmp_path / "raw/session.raw.vegas.D.fits").write_bytes(b"")
    peaks_k, miss_arcmin, printed = mapped_source(tmp_path)
    assert peaks_k == pytest.approx(PEAK_K, rel=0.04) and miss_arcmin < 0.05
    assert "Units: 72 done, 0 failed" in printed and "vegas.D.fits is not a usable SDFITS file" in printed


def test_a_vane_calibrates_a_map(tmp_path):
    # The vane hides the microwave background, which is part of the sky's Tsys.
    vane = sdfits_rows(TRACK[:3], 1, diode=False, load_k=280 - 2.725, OBJECT="VANE", TWARM=6.85)
    write_sdfits(tmp_path / "raw/A.fits", vane + raster_rows(diode=False, TWARM=6.85))
    peaks_k, miss_arcmin, _ = mapped_source(tmp_path)
    assert peaks_k == pytest.approx(PEAK_K, rel=0.04) and miss_arcmin < 0.05


def test_shuffled_rows_are_laid_out_and_missing_ones_are_noted(tmp_path):
    rows = sdfits_rows(windows=(4.8e9, 4.6e9), codes=(-5, -6, -7, -8))
    rows[1].remove_row(7)
    recording = read(tmp_path, rows)
    assert recording.feeds == [1, 1001] and recording.scan_type == "raster"
    assert recording.frequency_ghz[:, [0, 8]] == pytest.approx(np.array([[4.64, 4.6], [4.84, 4.8]]))
    assert Time(recording.mjd[0], format="mjd").isot == "2017-05-17T19:00:30.100"
    off = recording.power[0, :, :, 0:10]
    assert np.array_equal(off[1, :, :7], rows[1]["DATA"][:7].T) and np.isnan(off[1, :, 7]).all()
    assert np.array_equal(recording.calibration.on_power[1, :, :, 0:40][1], rows[2]["DATA"].T)
    assert recording.calibration.kelvin == pytest.approx(DIODE_K) and recording.notes == ["1 of 320 rows are missing"]


@pytest.mark.parametrize("frame", ["FK4", "FK5", "GAPPT", "GLON", "AZ", "OLON"])
def test_positions_in_any_frame_come_out_as_icrs(tmp_path, frame):
    rows = sdfits_rows()
    frames = {"FK4": FK4(), "FK5": FK5(equinox="J1975"), "GAPPT": TETE(obstime="2017-05-17T19:00"), "GLON": "galactic"}
    for each in rows:
        if frame in frames:
            there = TRACK.transform_to(frames[frame]).spherical
            each["CRVAL2"], each["CRVAL3"] = there.lon.deg, there.lat.deg
        else:
            each["CRVAL2"], each["CRVAL3"] = each["AZIMUTH"] * (frame == "AZ"), each["ELEVATIO"]
        each.replace_column("RADESYS" if frame in ("FK4", "FK5", "GAPPT") else "CTYPE2", [frame] * len(each))
        each["EQUINOX"] = {"FK4": 1950.0, "FK5": 1975.0}.get(frame, 0.0)
    recording = read(tmp_path, rows)
    assert SkyCoord(recording.ra_deg[0], recording.dec_deg[0], unit="deg").separation(TRACK).arcsec.max() < 1
    assert len(recording.notes) == (frame == "OLON")


def test_sources_tables_and_tunings_become_recordings_of_their_own(tmp_path):
    tracked = [rows for scan, hz in enumerate([0, 1e6, 4e6], 1) for rows in sdfits_rows(scan=scan, CRVAL1=4.6e9 + hz)]
    switched = sdfits_rows(scan=4, OBJECT="other") + sdfits_rows(scan=4, OBJECT="other", SIG="F", CRVAL1=4.62e9)
    beams = sdfits_rows(scan=5, OBSMODE="Tip:NONE:BSW") + sdfits_rows(scan=5, OBSMODE="Tip:NONE:BSW", SIG="F")
    found = read(tmp_path, tracked + switched, beams)
    assert {name: (each.mjd.size, round(each.frequency_ghz[0, 8], 3)) for name, each in found.items()} == {
        "field from scan 1": (80, 4.6),
        "field from scan 3": (40, 4.604),
        "other from scan 4": (40, 4.6),
        "other from scan 4, second tuning": (40, 4.62),
        "field from scan 5": (40, 4.6),
    }
    assert found["field from scan 5"].scan_type == "sky-dip"
    assert "reference phase (SIG = F) of 1 scans is left out" in found["field from scan 5"].notes[0]


@pytest.mark.parametrize(("twarm", "kelvin"), [(12.0, 285.15), (290.0, 290.0), (99.0, 270.0)])
def test_the_vane_temperature_is_in_celsius_or_kelvins_or_false(tmp_path, twarm, kelvin):
    usual = {"diode": False, "TWARM": twarm, "TAMBIENT": 270.0}
    rows = sdfits_rows(TRACK[:2], 1, OBJECT="VANE", **usual) + sdfits_rows(TRACK[:2], 2, OBJECT="SKY", **usual)
    recording = read(tmp_path, rows + sdfits_rows(scan=3, **usual))
    vane = recording.calibration
    assert isinstance(vane, Vane) and np.flatnonzero(vane.on).tolist() == [0, 1] and recording.mjd.size == 42
    assert vane.kelvin[0] == pytest.approx(kelvin) and len(recording.notes) == (twarm == 99)


def test_placeholders_are_not_taken_for_temperatures(tmp_path):
    tables = sdfits_rows(TCAL=1.0), sdfits_rows(scan=2, diode=False), sdfits_rows(scan=3, diode=False, TSYS=TSYS_K)
    diode, nothing, stated = (each.calibration for each in read(tmp_path, *tables).values())
    assert isinstance(diode, Diode) and diode.kelvin is None and nothing is None
    assert isinstance(stated, KnownTsys) and stated.kelvin == pytest.approx(TSYS_K)


def test_spurs_and_overlapping_windows_are_masked_and_the_site_may_be_in_columns(tmp_path):
    columns = {"VSPRVAL": 16.0, "VSPDELT": 8.0, "VSPRPIX": 3.0, "SITELONG": -79.8, "SITELAT": 38.4, "SITEELEV": 800.0}
    recording = read(tmp_path, sdfits_rows(windows=(4.6e9, 4.66e9), **columns), site=False)
    assert [np.flatnonzero(bad).tolist() for bad in recording.bad_channels[0]] == [[2, 10], [2, 10, 12, 13, 14, 15]]
    assert recording.site == (-79.8, 38.4, 800) and recording.beam_arcmin == 0


def test_the_spectra_stay_on_disk_and_scaled_integers_are_scaled(tmp_path):
    rows = sdfits_rows(codes=(-5,), diode=False)
    rows[0]["DATA"] = np.full((40, 1 << 16), 40000, np.uint16)
    path = write_sdfits(tmp_path / "a.fits", rows)
    tracemalloc.start()
    recording = Sdfits().read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 2 and np.all(recording.power[0, :, :, 3:5] == 40000)


@pytest.mark.parametrize(
    ("cause", "columns"),
    [
        ("calibrated spectra in Ta", {"TUNIT7": "Ta"}),
        ("spectral axis is 'VELO-LSR'", {"CTYPE1": "VELO-LSR"}),
        ("only cross-products", {"CRVAL4": -7}),
        ("no readable DATE-OBS", {"DATE-OBS": "yesterday"}),
        ("cannot place positions of CTYPE2 = 'HA'", {"CTYPE2": "HA", "AZIMUTH": np.nan}),
        ("one spectrum a row", {"DATA": np.ones((40, 2, 8), np.float32)}),
        ("where the telescope stands", {}),
    ],
)
def test_what_cannot_be_placed_is_refused(tmp_path, cause, columns):
    with pytest.raises(DataError, match=f"a.fits is not a usable SDFITS file: .*{cause}"):
        read(tmp_path, sdfits_rows(**columns), site=bool(columns))


def test_a_file_that_is_cut_short_is_recognised_and_refused_and_a_map_is_not_recognised(tmp_path):
    path = write_sdfits(tmp_path / "a.fits", sdfits_rows())
    path.write_bytes(path.read_bytes()[:-5000])
    fits.PrimaryHDU(np.ones((2, 2))).writeto(tmp_path / "map.fits")
    assert [Sdfits().recognises(tmp_path / name) for name in ("a.fits", "map.fits", "none", ".")] == [1, 0, 0, 0]
    with pytest.raises(DataError, match="cut short"):
        Sdfits().read(path)
