"""`separate` against injected truth, and on the inputs that users give it."""

import numpy as np
import pytest

from hpcsep import GainPrior, separate
from tests.separation.spectrometer import SIGMA, observe, power_law

PRIOR = GainPrior(SIGMA**2, -1.0)
BUMPS = 2.0 * (np.arange(3000) % 300 < 60)


def run(feed, **options):
    return separate(feed.data.astype("f4"), feed.tsys, feed.ghz, 50.0, **{"prior": PRIOR} | options)


def error(fit, feed):
    return np.std(fit.continuum - feed.continuum, axis=1)


@pytest.mark.parametrize("options", [{"prior": None}, {}, {"gain_scope": "feed"}])
def test_the_expected_errors_are_the_true_ones(options):
    feed = observe(1, n=12000)
    fit = run(feed, **options)
    np.testing.assert_allclose(error(fit, feed), fit.continuum_error, rtol=0.07)
    np.testing.assert_allclose(np.std(fit.gain - feed.gain, axis=1), fit.gain_error, rtol=0.07)
    np.testing.assert_allclose(fit.sigma, SIGMA, rtol=0.01)


def test_z_is_what_is_left_of_a_constant_after_fitting_the_continuum():
    feed = observe(2, n=50, sidebands=1)
    shapes = np.array([1 / feed.tsys[0], feed.ghz[0] / feed.tsys[0]]).T
    assert run(feed).z == pytest.approx(np.linalg.lstsq(shapes, np.ones(128), rcond=None)[1])


def test_the_solve_takes_few_iterations_and_does_not_join_the_ends():
    feed = observe(3, sidebands=1)
    feed.data += np.linspace(0, 0.05, 3000)
    fit = run(feed)
    misfit = (fit.gain - feed.gain - np.linspace(0, 0.05, 3000))[0]
    assert fit.iterations < 12
    assert fit.residual < 1e-6
    assert np.abs(misfit[np.r_[:5, -5:0]]).max() < 5 * fit.gain_error[0]


@pytest.mark.parametrize(("power", "slope", "own"), [(2.5e-5, -1.0, 0.0), (1e-5, -1.4, 0.3), (1e-4, -0.8, 1.0)])
def test_a_fitted_prior_recovers_the_spectrum_and_its_shared_part(power, slope, own):
    prior = run(observe(4, n=30000, channels=64, power=power, slope=slope, own=own, spike=150), prior="fit").prior
    assert prior.total.slope == pytest.approx(slope, abs=0.1)
    assert prior.total.power_at_1hz == pytest.approx(power, rel=0.2)
    assert prior.own_share == pytest.approx(own, abs=0.08)


@pytest.mark.parametrize("own", [0.0, 0.1, 0.5, 1.0])
def test_auto_scope_matches_the_better_of_band_and_feed(own):
    feed = observe(5, n=8000, own=own)
    errors = {scope: error(run(feed, gain_scope=scope), feed).mean() for scope in ("band", "feed", "auto")}
    assert errors["auto"] < 1.02 * min(errors["band"], errors["feed"])


@pytest.mark.parametrize("scope", ["band", "auto"])
def test_self_calibration_recovers_what_a_wrong_tsys_loses(scope):
    feed = observe(6, sky=BUMPS)
    feed.tsys *= 1 + 0.045 * np.random.default_rng(0).standard_normal(feed.tsys.shape)
    plain, mended = (run(feed, gain_scope=scope, self_calibrate=choice) for choice in (False, True))
    slow = [np.polyfit(BUMPS, fit.continuum.mean(axis=0), 1)[0] for fit in (plain, mended)]
    assert slow[0] < 0.89
    assert slow[1] == pytest.approx(1, abs=0.02)
    assert np.all(mended.leak > 3 * mended.leak_error)


@pytest.mark.parametrize("sky", [None, 0.05 * BUMPS, BUMPS], ids=["empty", "faint", "bright"])
def test_self_calibration_is_harmless_with_a_right_tsys(sky):
    feed = observe(7, sky=sky)
    plain, calibrated = run(feed), run(feed, self_calibrate=True)
    assert np.all(error(calibrated, feed) < 1.03 * error(plain, feed))
    assert np.all(np.abs(calibrated.leak) <= 3 * calibrated.leak_error)


def test_the_atmosphere_prior_is_fitted_and_spares_a_line_signal():
    rng = np.random.default_rng(8)
    feed = observe(8, n=8000, sky=power_law(8000, 1e-4, -8 / 3, 50.0, rng))
    signal_k = 0.003 * np.cos(np.pi * feed.ghz / 2)[..., None] * np.sin(np.arange(8000) / 10)

    def left_k(data, **options):
        fit = separate(data, feed.tsys, feed.ghz, 50.0, PRIOR, gain_scope="feed", **options)
        offset = (feed.ghz - feed.ghz.mean(axis=1, keepdims=True))[..., None]
        return (data - fit.gain[:, None]) * feed.tsys[..., None] - fit.continuum[:, None] - offset * fit.slope[
            :, None
        ], fit

    found = left_k(feed.data, atmosphere_prior="fit")[1].atmosphere_prior
    assert found.continuum.slope == pytest.approx(-8 / 3, abs=0.3)
    assert found.continuum.power(0.05) == pytest.approx(1e-4 * 0.05 ** (-8 / 3), rel=0.5)
    kept, noise = [], []
    for sky in (None, found):
        without = left_k(feed.data, atmosphere_prior=sky)[0]
        difference = left_k(feed.data + signal_k / feed.tsys[..., None], atmosphere_prior=sky)[0] - without
        kept.append(np.sum(difference * signal_k) / np.sum(signal_k**2))
        noise.append(without.reshape(4, 32, 4, -1).mean(axis=2).std())
    assert kept[0] < 0.1
    assert kept[1] > 0.8
    assert noise[1] < 1.05 * noise[0]


def test_a_prior_stated_at_another_rate_is_rescaled():
    feed = observe(9, n=500, sidebands=1)
    np.testing.assert_allclose(run(feed, prior=GainPrior(2 * SIGMA**2, -1.0, 100.0)).gain, run(feed).gain, atol=1e-9)
    assert GainPrior.from_knee(SIGMA, 3.0, -1.5).power(3.0) == pytest.approx(SIGMA**2)


def test_flagged_samples_and_dead_channels_leave_no_trace():
    feed, flags = observe(10, n=1000, sidebands=1, sky=BUMPS[:1000]), np.arange(1000) // 50 == 7
    data, tsys = feed.data[0].astype("f4"), feed.tsys[0].copy()
    alive = np.arange(128) // 2 != 4
    expected = separate(data[alive], tsys[alive], feed.ghz[0, alive], 50.0, PRIOR, flags, sigma=SIGMA)
    data[:, flags], data[8], tsys[9] = np.nan, np.inf, 0
    before = data.copy()
    for given_flags in (flags, None):
        fit = separate(data, tsys, feed.ghz[0], 50.0, PRIOR, given_flags, sigma=SIGMA)
        np.testing.assert_allclose(fit.gain, expected.gain, atol=1e-7)
        np.testing.assert_array_equal(fit.flags, flags)
    np.testing.assert_array_equal(data, before)


def test_a_flat_tsys_holds_no_gain_information_and_gives_a_finite_fit():
    feed = observe(11, n=200, sidebands=1)
    fit = separate(feed.data[0], np.full(128, 40.0), feed.ghz[0], 50.0, PRIOR)
    assert fit.z == 0
    assert not fit.gain.any()
    np.testing.assert_allclose(fit.continuum, 40 * feed.data[0].mean(axis=0), atol=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tsys": np.ones(5)}, "tsys has the shape"),
        ({"flags": np.zeros(3, bool)}, "flags has the shape"),
        ({"sample_rate": 0}, "sample_rate"),
        ({"gain_scope": "all"}, "gain_scope"),
        ({"tsys": np.zeros(128)}, "positive Tsys"),
        ({"atmosphere_prior": "fit"}, "needs a prior on the gain"),
    ],
)
def test_wrong_arguments_are_named(change, message):
    feed = observe(12, n=20, sidebands=1)
    with pytest.raises(ValueError, match=message):
        separate(**{"data": feed.data[0], "tsys": feed.tsys[0], "freq_ghz": feed.ghz[0]} | change)


def test_a_channel_that_was_filled_with_zeros_is_left_out():
    feed = observe(8, sidebands=1)
    spike = feed.tsys[0].argmax()
    feed.data[0, spike] = 0
    found = run(feed)
    feed.tsys[0, spike] = np.nan
    np.testing.assert_array_equal(found.continuum, run(feed).continuum)


def test_frequencies_in_hz_are_refused():
    feed = observe(8, n=50, sidebands=1)
    with pytest.raises(ValueError, match="should be in GHz"):
        separate(feed.data, feed.tsys, feed.ghz * 1e9)
