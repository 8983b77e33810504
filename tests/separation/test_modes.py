"""Gain modes, fallbacks and warnings of `separate`, against injected truth and on real spectrometers."""

import importlib
import warnings

import numpy as np
import pytest

from hpcsep import SeparationWarning, separate
from tests.separation.spectrometer import SIGMA, observe, power_law
from tests.support import KIT, needs_shared

N = 3000
SAMPLE = np.arange(N)
POINTS = sum(np.exp(-0.5 * ((SAMPLE - middle) / 8) ** 2) for middle in range(170, N, 310))
CLOUD = sum(np.exp(-0.5 * ((SAMPLE - middle) / 30) ** 2) for middle in range(260, N, 570))
SKY_K = 2 * POINTS + CLOUD
ROBUST = {"prior": "fit", "self_calibrate": True, "gain_modes": "fit"}


def fit(feed, tsys=None, **options):
    return separate(
        feed.data, feed.tsys if tsys is None else tsys, feed.ghz, 50.0, **ROBUST | {"gain_scope": "auto"} | options
    )


def with_shapes(count, power, slope=-1.0, sky=SKY_K):
    """A feed whose gain also drifts in `count` ripples, and what they add to its data."""
    feed, rng = observe(1, N, sky=sky), np.random.default_rng(2)
    shapes = np.sqrt(2) * np.sin(rng.uniform(5, 90, (count, 1, 1)) * feed.ghz + rng.uniform(0, 7, (count, 1, 1)))
    series = np.array([power_law(N, power * SIGMA**2 / count, slope, 50.0, rng) for _ in range(count)])
    drift = np.tensordot(shapes, series - series.mean(axis=1, keepdims=True), (0, 0))
    feed.data += drift
    return feed, drift


def error_k(result, sky=SKY_K):
    return np.std((result.continuum - sky).reshape(4, -1, 25).mean(axis=2), axis=1).mean()


def amplitude(result, sky=SKY_K):
    steps = np.diff(sky[::10])
    return np.mean(np.diff(result.continuum[:, ::10]) @ steps / (steps @ steps))


@pytest.fixture(scope="module")
def clean():
    return fit(observe(1, N, sky=SKY_K))


def test_flat_gain_gives_the_papers_fit_and_no_mode(clean):
    plain = fit(observe(1, N, sky=SKY_K), gain_modes=None)
    np.testing.assert_array_equal(clean.continuum, plain.continuum)
    assert clean.mode_shapes.shape == (0, 4, 128)
    assert (clean.shaped_share, clean.fallback, clean.doubt) == (0, "", "")
    assert [clean.chi2, plain.chi2] == pytest.approx([1, 1], abs=0.1)
    assert np.all(clean.noise < clean.unseparated_noise)


@pytest.mark.parametrize(("count", "slope", "most"), [(3, -1, 1.25), (2, -2, 1.5), (24, -1, 1.7)])
def test_shapes_are_found_and_cost_little(clean, count, slope, most):
    feed, drift = with_shapes(count, 4 if count > 3 else 1, slope)
    with pytest.warns(SeparationWarning, match='contradict the model.*Try gain_modes="fit"'):
        plain = fit(feed, gain_modes=None)
    result = fit(feed)
    assert error_k(result) < most * error_k(clean) < error_k(plain)
    assert amplitude(result) == pytest.approx(amplitude(clean), abs=0.015)
    assert 0.8 * count <= len(result.mode_series) <= count
    assert np.std(np.tensordot(result.mode_shapes, result.mode_series, (0, 0)) - drift) < 0.4 * drift.std()
    assert result.shaped_share == pytest.approx(drift.var() / (drift.var() + feed.gain[0].var()), abs=0.06)
    assert result.chi2 < 1.2 < 2 < result.plain_chi2
    assert 0.7 < np.mean(np.std(result.continuum - SKY_K, axis=1) / result.continuum_error) < 1.15


def test_flagged_samples_and_a_lost_sideband_do_not_spoil_the_modes(clean):
    feed, _ = with_shapes(3, 1)
    feed.data[0, :, 500:900] = feed.data[:, :, 2000:2050] = feed.data[3] = np.nan
    result = fit(feed)
    error = (result.continuum - SKY_K)[1, :2000].reshape(-1, 25).mean(axis=1)
    assert len(result.mode_series) == 3
    assert error.std() < 1.6 * error_k(clean)


@pytest.mark.parametrize("sky", [20 * SKY_K, 5 * np.random.default_rng(0).standard_normal(N)], ids=["bright", "white"])
def test_continuum_under_a_wrong_tsys_is_no_mode(sky):
    feed = observe(1, N, sky=sky)
    result = fit(feed, feed.tsys * (1 + 0.02 * np.sin(50 * feed.ghz)))
    assert result.plain_chi2 > 1.02
    assert not len(result.mode_series)
    assert amplitude(result, sky) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("width_ghz", [0.03, 1.5], ids=["line", "curved"])
@pytest.mark.parametrize(
    "image",
    [POINTS, np.convolve(np.random.default_rng(0).random(N) < 0.01, [1, 4, 6, 4, 1], "same") / 6],
    ids=["resolved", "sharp"],
)
@pytest.mark.filterwarnings("ignore::hpcsep.SeparationWarning")
def test_a_spectrum_of_the_sky_is_no_mode_even_beside_modes(width_ghz, image):
    feed, _ = with_shapes(2, 1, sky=image)
    without = fit(feed)
    spectrum = 5 * np.exp(-(((feed.ghz - 29.3) / width_ghz) ** 2)) / feed.tsys
    feed.data += spectrum[..., None] * image
    result = fit(feed)
    assert len(result.mode_series) == 2
    taken = np.tensordot(result.mode_shapes, result.mode_series, (0, 0))
    taken -= np.tensordot(without.mode_shapes, without.mode_series, (0, 0))
    signal = spectrum[..., None] * (image - image.mean())
    assert abs(np.sum(taken * signal) / np.sum(signal**2)) < 0.02


def test_a_gain_that_is_only_in_y_is_withheld():
    feed = observe(3, N, sidebands=1, power=1e-12)
    design = np.array([1 / feed.tsys[0], feed.ghz[0] / feed.tsys[0]]).T
    unseen = 1 - design @ np.linalg.lstsq(design, np.ones(128), rcond=None)[0]
    feed.data += unseen[:, None] * power_law(N, 4 * SIGMA**2, -1, 50.0, np.random.default_rng(4))
    with pytest.warns(SeparationWarning, match="separation raised the noise"):
        plain = fit(feed, gain_modes=None, self_calibrate=False)
    with pytest.warns(SeparationWarning, match="the fitted gain added noise"):
        result = fit(feed, self_calibrate=False)
    assert result.noise == pytest.approx(result.unseparated_noise, rel=0.1)
    assert result.continuum.std() < plain.continuum.std() / 4


@pytest.mark.parametrize("shape", [(3, 1), (3, 40), (9, 2), (9, 5), (2, 20, 300)])
def test_tiny_data_give_finite_results(shape):
    rng = np.random.default_rng(0)
    data = 0.01 * rng.standard_normal(shape) + rng.standard_normal((*shape[:-1], 1)) * np.linspace(0, 1, shape[-1])
    with warnings.catch_warnings(action="ignore", category=SeparationWarning):
        result = separate(data, rng.uniform(30, 60, shape[:-1]), rng.uniform(1, 2, shape[:-1]), 1.0, **ROBUST)
    assert np.isfinite([result.gain, result.continuum]).all()


def test_an_unknown_choice_is_refused():
    with pytest.raises(ValueError, match='gain_modes should be "fit", "none" or None'):
        fit(observe(1, 100), gain_modes="all")


@needs_shared
@pytest.mark.filterwarnings("ignore::hpcsep.SeparationWarning", "ignore:All-NaN")
def test_real_spectrometers_are_no_worse_than_unseparated(monkeypatch):
    from benchmarks.gain_modes import real_figures

    monkeypatch.syspath_prepend(KIT)
    found = real_figures(importlib.import_module("spectra"), "fit")
    assert max(found["GUPPI gain"]) <= 0.0015
    assert max(found["Argus noise"] + found["NGC 7027 noise"]) <= 1.3
    assert found["NGC 7027 peak"] == pytest.approx([1] * 3, abs=0.05)
