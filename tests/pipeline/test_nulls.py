"""Null tests pass on noise, with probabilities that mean what they say, and fail on a fault."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.stats import kstest

from benchmarks.nulls import splits_of
from hpcsep.mapmaking.nulls import Part, Scatter, scatter_of
from tests.mapmaking.synthetic import Season, blob, chi2, product, run_maps

pytestmark = pytest.mark.slow

SIDE = 24


def striped_scatters(seed, n_parts, n_planes):
    """Planes that share stripes with half of each pixel's variance, under weights that are right for one pixel."""
    rng, positions = np.random.default_rng(seed), np.indices((SIDE, SIDE)).reshape(2, -1).astype(float)
    stripes = gaussian_filter(rng.standard_normal((n_parts, 5, SIDE, SIDE)), (0, 0, 0.5, 3), mode="wrap")
    stripes, scatters, ones = stripes.reshape(n_parts, 5, -1) * 4.1, [], np.ones(SIDE**2)
    for _ in range(n_planes):
        maps = stripes + rng.standard_normal(stripes.shape)
        parts = [Part(np.arange(SIDE**2), each[0], ones / 2, ones / 2, each[1:], True) for each in maps]
        scatters.append(scatter_of(parts, positions, np.array([SIDE, SIDE]), 0 * ones))
    return scatters


def test_probabilities_are_uniform_under_correlated_noise():
    totals = [Scatter.total(striped_scatters(seed, 2 + seed % 2, 2)) for seed in range(200)]
    assert kstest([each.probability for each in totals], "uniform").pvalue > 0.01
    textbook = [
        Scatter(each.chi2, each.chi2, each.freedom, each.freedom, 2 * each.freedom).probability for each in totals
    ]
    assert kstest(textbook, "uniform").pvalue < 0.01


def test_a_filtered_cube_at_constant_elevation_is_not_low(tmp_path):
    tests = splits_of("cube", 0, tmp_path)
    assert all(test["passed"] and 0.005 < test["probability"] < 0.995 for test in tests.values())
    assert (
        kstest([each for test in tests.values() for each in test["probability_by_plane"] if each], "uniform").pvalue
        > 0.01
    )
    assert tests["half"]["expected_chi2"] < 0.995


@pytest.mark.parametrize("offset_arcmin", [0.0, 0.8])
def test_a_mispointed_feed_fails(offset_arcmin, tmp_path):
    season = Season([blob(1.5)], throw_deg=0.3, seconds=80)
    scans = season.scans()
    for scan in scans:
        scan.dec_deg[1] += offset_arcmin / 60
    summary = run_maps(season.write(tmp_path, scans), "map.splits=feed")
    assert summary["splits"]["feed"]["passed"] == (not offset_arcmin)
    assert any("fails its null" in each for each in summary["warnings"]) == bool(offset_arcmin)


def test_a_false_line_in_one_feed_fails_in_its_plane(tmp_path):
    season = Season(n_bands=16, throw_deg=0.3, seconds=60, knee_hz=0, zenith_k=0)
    scans = season.scans()
    for scan in scans:
        east, north = (scan.ra_deg[0] - 82.9) * np.cos(np.radians(12.3)), scan.dec_deg[0] - 12.3
        scan.data_k[0, 11] += blob(0.15)(east, north, 30)
    summary = run_maps(season.write(tmp_path, scans, science="lim"), "map.splits=feed")
    feed = summary["splits"]["feed"]
    assert not feed["passed"]
    assert [plane for plane, passed in enumerate(feed["passed_by_plane"]) if not passed] == [11]
    assert feed["worst_planes"][0]["frequency_ghz"] == 31.75
    assert any("11 at 31.75 GHz" in each for each in summary["warnings"])


def test_a_lag_fails_left_right_with_the_chi2_that_the_files_give(tmp_path):
    season = Season([blob(2.0)], throw_deg=0.3, seconds=60)
    scans = season.scans()
    for scan in scans:
        scan.data_k = np.roll(scan.data_k, 3, axis=-1)
    job_file = season.write(tmp_path, scans)
    test = run_maps(job_file, "map.splits=left-right", "map.lag_seconds=0")["splits"]["left-right"]
    a, b = (product(job_file, f"splits/continuum-left-right-{part}") for part in "ab")
    both = (a.weight > 0) & (b.weight > 0)
    by_hand = np.mean((a.map - b.map)[both] ** 2 / (1 / a.weight[both] + 1 / b.weight[both]))
    assert not test["passed"]
    assert test["chi2"] == pytest.approx(by_hand, rel=0.15)


def test_parts_that_share_strong_weather_have_true_errors(tmp_path):
    job_file = Season(throw_deg=0.35, knee_hz=0.6).write(tmp_path)
    for name, test in run_maps(job_file, 'map.splits=["feed", "left-right"]')["splits"].items():
        assert 0.01 < test["probability"] < 0.99
        parts = [product(job_file, f"splits/continuum-{name}-{part}") for part in test["parts"]]
        assert all(0.75 < chi2(part) < 1.3 for part in parts)
        assert all(0.75 < np.median((p.white_weight[p.hits > 0] / p.hits[p.hits > 0]) * 0.04**2) < 1.3 for p in parts)
