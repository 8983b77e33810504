"""Files from Sardinia and Green Bank, against dysh, srttools and the sources that they observed."""

import re

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits

from hpcsep.errors import DataError
from hpcsep.instruments.fitszilla import Fitszilla
from hpcsep.io.map_reader import read_map
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.report.inspection import chosen_scan, summarise_file
from hpcsep.report.scan_plot import plot_scan
from tests.support import SHARED, hpcsep

REAL = SHARED / "real"
GUPPI = "gbt-guppi/testfile_guppi_rebinned.fits"
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not REAL.exists(), reason="needs the real files; set HPCSEP_SHARED to their parent"),
]

# From dysh 1.1.0: GBTFITSLoad(folder).vanecal(43, fdnum=n, tcal=268.71), which is the vane scan's TAMBIENT.
DYSH_TSYS_K = [336.73, 308.49, 130.91, 139.37, 154.17, 330.36, 265.92, 169.74]
DYSH_TSYS_K += [129.89, 133.48, 132.25, 139.65, 190.18, 460.29, 140.07, 165.43]
# From srttools 0.7.2: read_data_fitszilla, sample 100 of the 3C 10 scan.
SRTTOOLS_RA_DEG = [5.83292, 5.74712, 5.80417, 5.88979, 5.91856, 5.86158, 5.77576]
SRTTOOLS_DEC_DEG = [64.02468, 64.01753, 63.98862, 63.99577, 64.03185, 64.06081, 64.05364]


def inspected(path):
    return "\n".join(summarise_file(path, None, Team(), Progress(), scan=None, feed=None, every_scan=False))


def mapped(tmp_path, name, extra=""):
    (tmp_path / "job.toml").write_text(f"[input]\nlevel1 = ['{REAL / name}']\n[output]\ndirectory = 'out'\n{extra}")
    done = hpcsep("run", tmp_path / "job.toml")
    return read_map(tmp_path / "out/maps/continuum.fits"), done.stdout + done.stderr


def test_argus_tsys_agrees_with_dysh():
    text = "\n".join(inspected(path) for path in REAL.glob("gbt-argus/*.fits"))
    tsys_k = {int(feed): float(k) for feed, k in re.findall(r"^ +(\d+) +207\.\d+ .* (\S+)$", text, re.MULTILINE)}
    assert text.count("0-2  268.7") == 8
    assert [tsys_k[feed] for feed in range(1, 17)] == pytest.approx(DYSH_TSYS_K, rel=0.02)


def test_seven_feeds_point_where_srttools_puts_them():
    recording = Fitszilla().read(REAL / "srt-other/srt_data_tp_multif.fits")
    found = SkyCoord(recording.ra_deg[:7, 100], recording.dec_deg[:7, 100], unit="deg")
    assert found.separation(SkyCoord(SRTTOOLS_RA_DEG, SRTTOOLS_DEC_DEG, unit="deg")).arcsec.max() < 1


@pytest.mark.parametrize(
    ("pattern", "has_scan", "phrases"),
    [
        ("srt-ic443/*/*_002_003.fits", True, ["Sardinia", "1 channel: 6.9 to 7.58 GHz", "at 25 Hz", " 29.8 "]),
        ("srt-other/srt_data.fits", True, ["NGC7027", "1024 channels: 6.3 to 7.8 GHz", " 33.3 ", " 28.4 "]),
        ("srt-other/srt_data_tp_multif.fits", True, ["Feeds 1-7, 1001-1007", "feed 1003 is not calibrated"]),
        ("srt-other/skydip.fits", True, ["sky-dip", "feed 1007 is not calibrated"]),
        ("srt-other/sun_obs.fits", False, ["Calibration: none", "no column for sections 1, 2", "25 to 26.5 GHz"]),
        (GUPPI, True, ["Green Bank", "0.7 to 0.9 GHz", "calibration.diode_k", "Tsys by sideband (diodes)"]),
        ("gbt-map-rows/*.fits", False, ["== 3C286 from scan 6 ==", "2 sidebands of 4096", "noise diode", " 18.1 "]),
    ],
)
def test_every_kind_of_file_is_inspected_and_plotted_if_it_has_a_scan(tmp_path, pattern, has_scan, phrases):
    path = next(REAL.glob(pattern))
    text = inspected(path)
    assert [phrase for phrase in phrases if phrase not in text] == []
    if has_scan:
        plot_scan(tmp_path / "scan.png", *chosen_scan(path, None, None, None))
        assert (tmp_path / "scan.png").stat().st_size > 20000
    else:
        with pytest.raises(DataError, match="nothing to plot: it has no scan of at least 32 samples"):
            chosen_scan(path, None, None, None)


def test_guppi_maps_its_field_with_the_diode_of_the_job(tmp_path):
    sky, printed = mapped(tmp_path, GUPPI, "[calibration]\ndiode_k = 2.0\n")
    assert "Units: 2 done, 0 failed" in printed and np.isfinite(sky.map).sum() > 20
    rows = fits.getdata(REAL / GUPPI)
    on, off = (np.nanmean(rows["DATA"][(rows["CRVAL4"] == 1) & (rows["CAL"] == phase)], axis=0) for phase in "TF")
    text = hpcsep("inspect", REAL / GUPPI, "--job", tmp_path / "job.toml").stdout
    assert float(re.search(r"2 of 2 +(\S+)", text)[1]) == pytest.approx(np.median(2 * off / (on - off) + 1), rel=0.02)


def test_ngc_7027_is_mapped_at_its_place_and_temperature(tmp_path):
    sky, _ = mapped(tmp_path, "srt-other/srt_data.fits", "[map]\npixel_arcmin = 0.5\n")
    plane = sky.map[np.isfinite(sky.map).sum(axis=(1, 2)).argmax()]
    y, x = np.unravel_index(np.nanargmax(plane), plane.shape)
    assert sky.wcs.celestial.pixel_to_world(x, y).separation(SkyCoord("21h07m01.6s +42d14m10s")).arcmin < 0.6
    assert plane[y, x] - np.nanmedian(plane) == pytest.approx(3.3, rel=0.15)
