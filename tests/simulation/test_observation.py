"""The files' content, measured with plain NumPy and astropy and held against what was asked for."""

import h5py
import numpy as np
import pytest
from astropy.coordinates import AltAz, SkyCoord
from astropy.time import Time

from hpcsep.instruments.comap.database import read_calibration
from hpcsep.instruments.comap.telescope import SITE
from hpcsep.numerics.astrometry import site_location
from hpcsep.simulation.settings import check_settings
from hpcsep.simulation.truth import Truth
from tests.simulated import TINY, simulate
from tests.support import DATABASE, needs_shared

QUIET = {"white_noise": 0, "gain_knee_hz": 0, "turbulence_k": 0, "sample_rate_hz": 20, "channels": 16, "scans": 1}


def truth_of(**settings):
    return Truth(check_settings(TINY | settings))


def power_of(feed):
    return np.concatenate(list(feed.blocks()), axis=-1).astype(float)


def calibrated(truth, number=1):
    """A feed, and its first scan in K by the vane's formula, with each channel's median taken out."""
    feed = truth.feed(number)
    power, samples = power_of(feed), feed.scan_samples(1)
    hot, cold = power[..., feed.vane_cover == 1].mean(axis=-1), np.median(power[..., samples], axis=-1)
    kelvin_per_unit = (feed.load_k / (hot - cold))[..., None]
    return feed, samples, (power[..., samples] - cold[..., None]) * kelvin_per_unit


@pytest.mark.parametrize(("channels", "rate"), [(16, 10.0), (128, 50.0)])
def test_white_noise_follows_the_radiometer_equation(channels, rate):
    feed = truth_of(sky="empty", channels=channels, sample_rate_hz=rate, gain_knee_hz=0, zenith_k=0).feed(1)
    scan = power_of(feed)[..., feed.scan_samples(1)]
    steps = np.diff(scan, axis=-1) / scan.mean(axis=-1, keepdims=True)
    assert steps.std() / np.sqrt(2) == pytest.approx((2e9 / channels / rate) ** -0.5, rel=0.02)


@pytest.mark.parametrize(("slope", "share", "rate"), [(-1.0, 0.0, 50.0), (-1.3, 0.4, 10.0)])
def test_gain_has_its_knee_slope_and_share(slope, share, rate):
    truth = truth_of(scan_seconds=600, gain_knee_hz=0.5, gain_slope=slope, band_gain_share=share, sample_rate_hz=rate)
    gain = truth.feed(1).gain
    window = np.hanning(gain.shape[1])
    hz, modes = np.fft.rfftfreq(window.size, 1 / rate)[20:], np.fft.rfft(gain * window)[:, 20:]
    channel_noise = rate / (2e9 / 1024)
    whitened = modes / np.sqrt(window @ window * channel_noise * (hz / 0.5) ** slope)
    for half in np.array_split(whitened, [hz.size // 4], axis=1):
        assert np.mean(np.abs(half) ** 2) == pytest.approx(1, rel=0.1)
    assert np.mean(whitened[0] * whitened[3].conj()).real == pytest.approx(1 - share, abs=0.06)


def test_gain_multiplies_the_whole_temperature():
    steady, drifting = (truth_of(**QUIET | {"gain_knee_hz": knee}).feed(1) for knee in (0, 100))
    ratio = power_of(drifting) / power_of(steady)
    np.testing.assert_allclose(ratio, np.broadcast_to(1 + drifting.gain[:, None], ratio.shape), rtol=1e-6)
    assert drifting.gain.std() > 0.01


def test_the_file_calibrates_to_the_true_tsys(tmp_path):
    simulated = simulate(tmp_path, feeds=[9, 16], elevations_deg=30, gain_knee_hz=0)
    with h5py.File(simulated.level1[0]) as file:
        vane_k = file["hk/antenna0/vane/Tvane"][:].mean() / 100 + 273.15
        hot_seconds = []
        for row, number in enumerate(file["spectrometer/feeds"]):
            feed, mean = simulated.truth.feed(int(number)), file["spectrometer/band_average"][row, 0]
            hot, power = mean > 0.995 * mean.max(), file["spectrometer/tod"][row]
            ratio = power[..., hot].mean(axis=-1) / power[..., feed.scan_samples(2)].mean(axis=-1)
            np.testing.assert_allclose((vane_k - 2.725) / (ratio - 1), feed.tsys_k(2), rtol=2e-3)
            assert np.all(file["spectrometer/features"][hot] == 8192)
            hot_seconds.append(hot.sum() / 50 / 2)
    assert 3.2 < hot_seconds[0] < 4.5
    assert 7 < hot_seconds[1] < 8.5


@pytest.mark.parametrize("elevation", [25, 60])
def test_the_vane_calibrates_a_source_at_any_elevation(elevation):
    setup = QUIET | {"elevations_deg": elevation, "throw_deg": 0.15, "sky": "empty", "flux_scale": {1: 1.1}}
    feed, samples, kelvin = calibrated(truth_of(**setup))
    lit = truth_of(**setup, sources={"peak_k": 1.0, "index": -2.0}).feed(1)
    per_k = np.ptp(power_of(feed)[..., samples], axis=-1) / np.ptp(kelvin, axis=-1)
    seen = (power_of(lit) - power_of(feed))[..., samples] / per_k[..., None]
    arcmin = SkyCoord(feed.ra_deg, feed.dec_deg, unit="deg").separation(SkyCoord(83, 12.5, unit="deg")).arcmin[samples]
    expected = 1.1 * (feed.frequency_ghz[..., None] / 30) ** -2 * 0.5 ** ((arcmin / 2.25) ** 2)
    assert expected.max() > 0.5
    np.testing.assert_allclose(seen, expected, atol=2e-3)


def test_the_atmosphere_follows_the_airmass():
    feed, samples, kelvin = calibrated(truth_of(**QUIET, sky="empty", zenith_k=10))
    airmass = 1 / np.sin(np.radians(feed.el_deg[samples]))
    assert np.polyfit(airmass, kelvin.mean(axis=(0, 1)), 1)[0] == pytest.approx(10, rel=0.01)


@pytest.mark.parametrize("pattern", ["lissajous", "raster", "constant-elevation"])
def test_pointing_agrees_with_astropy_and_covers_the_throw(pattern):
    truth = truth_of(pattern=pattern, elevations_deg=40, sample_rate_hz=10, feeds=[1, 8])
    centre, outer = truth.feed(1), truth.feed(8)
    samples = np.arange(centre.mjd.size)[centre.scan_samples(1)][::3]
    frame = AltAz(obstime=Time(centre.mjd[samples], format="mjd"), location=site_location(SITE))
    sky, beside = (SkyCoord(feed.ra_deg[samples], feed.dec_deg[samples], unit="deg") for feed in (centre, outer))
    horizontal = SkyCoord(centre.az_deg[samples], centre.el_deg[samples], unit="deg", frame=frame)
    assert horizontal.separation(sky.transform_to(frame)).arcsec.max() < 2
    np.testing.assert_allclose(sky.separation(beside).arcmin, 24.08, atol=0.02)
    assert 0.29 < sky.separation(SkyCoord(83, 12.5, unit="deg")).deg.max() < 0.5
    assert (np.ptp(centre.el_deg[samples]) < 1e-9) == (pattern == "constant-elevation")
    assert centre.el_deg.mean() == pytest.approx(40, abs=0.3)


def test_a_pointing_offset_moves_the_beam_and_not_the_record():
    plain, off = (truth_of(**QUIET, pointing_offset_arcmin=offsets).feed(2) for offsets in ({}, {2: (0.6, -0.8)}))
    np.testing.assert_array_equal(plain.ra_deg, off.ra_deg)
    moved = SkyCoord(*off.true_pointing_deg, unit="deg").separation(SkyCoord(off.ra_deg, off.dec_deg, unit="deg"))
    np.testing.assert_allclose(moved.arcmin, 1, atol=1e-3)
    assert np.abs(power_of(off) / power_of(plain) - 1).max() > 1e-3


def test_ground_is_fixed_in_azimuth():
    setup = {"sky": "empty", "ground_k": 0.1, "zenith_k": 0, "throw_deg": 1.0}
    feed, samples, kelvin = calibrated(truth_of(**QUIET, **setup))
    by_azimuth = kelvin.mean(axis=(0, 1))[np.argsort(feed.az_deg[samples])]
    assert np.ptp(by_azimuth) > 0.1
    assert np.abs(np.diff(by_azimuth)).max() < 0.02


@pytest.mark.parametrize(("key", "common"), [("standing_wave_k", True), ("feed_standing_wave_k", False)])
def test_standing_waves_are_common_or_a_feed_s_own(key, common):
    truth = truth_of(**QUIET | {"channels": 64, "scan_seconds": 300, key: 0.2}, sky="empty")
    waves = [truth.feed(number).sky_k(0, slice(None)) for number in (1, 2)]
    assert waves[0].std() == pytest.approx(0.2, rel=0.05)
    assert (abs(np.corrcoef(waves[0][0], waves[1][0])[0, 1]) > 0.999) == common


def test_the_blind_feed_sees_neither_sky_nor_vane():
    assert np.ptp(power_of(truth_of(**QUIET, feeds=[20]).feed(20)), axis=-1).max() == 0


def test_a_vane_error_distorts_only_the_hot_power():
    right, wrong = (truth_of(**QUIET | {"channels": 256}, vane_error=error).feed(1) for error in (0, 1))
    ratio = power_of(wrong) / power_of(right)
    assert np.all(ratio[..., right.vane_cover == 0] == 1)
    assert 0.01 < ratio[..., right.vane_cover == 1].std() < 0.05


@pytest.mark.parametrize("channels", [64, 1024])
def test_gain_information_is_in_the_real_range(channels):
    """COMAP's sidebands have z from 0.09 to 95, with a median of 6, on 1024 channels."""
    from hpcsep.simulation.receiver import build_receiver, channel_ghz

    z, settings, ghz = [], check_settings({"channels": channels}), channel_ghz(channels)
    kept = np.setdiff1d(np.arange(channels), [0, 1, 512])
    for feed in range(1, 20):
        for tsys, nu in zip(build_receiver(settings, 0, feed).tsys_k[:, kept], ghz[:, kept], strict=True):
            z.append(np.linalg.lstsq(np.c_[1 / tsys, nu / tsys], np.ones(kept.size))[1][0] * 1024 / channels)
    assert 0.09 < min(z) < 1.5
    assert 20 < max(z) < 95
    assert 4 < np.median(z) < 10


@needs_shared
def test_a_database_gives_its_own_tsys_and_hot_power():
    feed = truth_of(**QUIET | {"channels": 1024}, database=DATABASE, database_obsid=25911, feeds=[7]).feed(7)
    real = read_calibration(DATABASE, 25911)
    np.testing.assert_allclose(feed.receiver.tsys_k[:, 2:512], real.tsys_k[6, :, 2:512], rtol=1e-9)
    hot = feed.receiver.power_per_k * (feed.receiver.tsys_k + real.hot_k[6, 0] - 2.725)
    np.testing.assert_allclose(hot[:, 2:512], real.hot_power[6, :, 2:512, 0], rtol=1e-9)
