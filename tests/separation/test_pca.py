import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from hpcsep.separation.pca import Search, Stretch, remove_modes

BANDS, SAMPLES = 128, 4000
SEARCH = Search(most_modes=12, threshold=1.05, block_samples=8, line_bands=16)


def noise(rng, feeds=1):
    return rng.standard_normal((feeds, BANDS, SAMPLES))


def slow(rng, *shape, width=60):
    series = gaussian_filter1d(rng.standard_normal((*shape, SAMPLES)), width)
    return series / series.std(axis=-1, keepdims=True)


def wave(rng, feeds=1, period=9.6):
    ripple = np.sqrt(2) * np.sin(2 * np.pi * (np.arange(BANDS) / period + rng.random((feeds, 1))))
    return ripple[..., None] * slow(rng)


def line(rng, band, peak):
    crossings = gaussian_filter1d(1.0 * np.isin(np.arange(SAMPLES), rng.integers(0, SAMPLES, 8)), 6) * 15
    return peak * np.exp(-0.5 * ((np.arange(BANDS) - band) / 0.8) ** 2)[:, None] * crossings


def clean(data, good=None, weight=None):
    """The data (feed, band, sample) without their modes, and the number of those. A feed has two stretches."""
    data = data.astype(np.float32)
    good = np.ones((len(data), 2, SAMPLES), bool) if good is None else good
    weight = np.ones(data.shape[:2]) if weight is None else weight
    stretches = [
        Stretch(data[feed, first : first + 64], weight[feed, first : first + 64], good[feed, first // 64], first)
        for feed in range(len(data))
        for first in (0, 64)
    ]
    return data, remove_modes(stretches, SEARCH, np.zeros(BANDS, bool)).n_modes


def share_kept(cleaned, signal):
    return np.sum(cleaned * signal) / np.sum(signal**2)


@pytest.mark.parametrize("feeds", [1, 3])
def test_noise_is_left_untouched(feeds):
    for seed in range(4):
        data = noise(np.random.default_rng(seed), feeds)
        cleaned, n_modes = clean(data)
        assert n_modes == 0
        assert np.array_equal(cleaned, data.astype(np.float32))


def test_waves_are_counted_and_leave_what_a_dense_svd_leaves():
    rng = np.random.default_rng(1)
    data = noise(rng, 2) + 5 * wave(rng, 2) + 4.9 * wave(rng, 2, 7) + 2 * wave(rng, 2, 20)
    cleaned, n_modes = clean(data)
    matrix = data.reshape(-1, SAMPLES)
    spectra = np.linalg.eigh(matrix @ matrix.T)[1][:, -3:]
    assert n_modes == 3
    assert np.std(cleaned.reshape(matrix.shape) - (matrix - spectra @ (spectra.T @ matrix))) < 0.01


def test_a_wave_too_faint_for_one_feed_is_found_across_them():
    rng = np.random.default_rng(2)
    data = noise(rng, 12) + 0.025 * wave(rng, 12)
    assert (clean(data[:1])[1], clean(data)[1]) == (0, 1)


def test_flags_and_weights_are_respected():
    rng = np.random.default_rng(3)
    sigma, white = rng.uniform(0.03, 0.3, (2, BANDS, 1)), noise(rng, 2)
    good, weight = rng.random((2, 2, SAMPLES)) > 0.05, sigma[..., 0] ** -2
    good[0, 0, 500:1800] = good[1, :, 3000:] = good[:, :, 2000:2100] = False
    weight[0, 10:20] = 0
    counts = good.repeat(64, axis=1) & (weight > 0)[..., None]
    data = np.where(counts, sigma * white + 0.5 * wave(rng, 2) + 0.3 * wave(rng, 2, 15), 1e3)
    cleaned, n_modes = clean(data, good, weight)
    assert n_modes == 2
    assert np.all(cleaned[~counts] == 1e3)
    assert np.std((cleaned / sigma - white)[counts]) < 0.15


@pytest.mark.parametrize("peak", [3, 10, 100])
def test_lines_survive_beside_a_wave(peak):
    rng = np.random.default_rng(4)
    lines, ripple = sum(line(rng, band, peak) for band in (10.3, 40, 77.5, 120)), wave(rng)
    cleaned, n_modes = clean(noise(rng) + lines + 5 * ripple)
    assert n_modes == 1
    assert share_kept(cleaned, lines) > 0.96
    assert abs(share_kept(cleaned - lines, ripple)) < 0.05


def test_lines_far_brighter_than_a_wave_do_not_hide_it():
    rng = np.random.default_rng(4)
    lines = sum(line(rng, band, 1000) for band in (10.3, 40, 77.5, 120))
    cleaned, n_modes = clean(noise(rng) + lines + 5 * wave(rng))
    assert n_modes == 1
    assert share_kept(cleaned, lines) > 0.96
    assert cleaned[0, lines.max(axis=1) < 0.1].std() < 1.01


@pytest.mark.parametrize("bands", [[30], [12.4, 30, 47.7, 80.5, 101, 117.2]])
@pytest.mark.parametrize("peak", [10, 30, 200])
def test_each_line_survives_the_removal_of_its_shadow(bands, peak):
    rng = np.random.default_rng(5)
    lines = [line(rng, band, peak) for band in bands]
    sidebands = sum(lines).reshape(2, 64, SAMPLES)
    seen = (sidebands - sidebands.mean(axis=1, keepdims=True)).reshape(BANDS, SAMPLES)
    cleaned = clean(noise(rng) + seen)[0]
    assert min(share_kept(cleaned, each) / share_kept(seen, each) for each in lines) > 0.95


@pytest.mark.parametrize("rms", [0.3, 3])
def test_a_random_sky_above_the_noise_threshold_is_kept(rms):
    rng = np.random.default_rng(6)
    assert clean(noise(rng) + rms * slow(rng, BANDS, width=6))[1] == 0


def test_the_number_of_modes_is_bounded():
    rng = np.random.default_rng(7)
    assert clean(noise(rng) + sum(wave(rng, period=3 + 0.7 * n) for n in range(15)))[1] == SEARCH.most_modes


def test_flagged_and_empty_data_are_no_fault():
    data = noise(np.random.default_rng(8))
    assert clean(data, good=np.zeros((1, 2, SAMPLES), bool))[1] == 0
    assert clean(0 * data)[1] == 0
