"""Bad weather, one ground and scans that do not cross, on an injected truth."""

from dataclasses import replace

import numpy as np
import pytest

from hpcsep.numerics import astrometry
from tests.mapmaking.synthetic import Season, blob, chi2, drift, fit, mapped, product, rms_k, run_maps
from tests.support import run_python

pytestmark = pytest.mark.slow

SEVEN = Season(feeds=tuple(range(1, 8)), n_scans=3, seconds=60, knee_hz=0)


def stormy(season, gain_error=0.0):
    """Its scans, with a level and a tilt across the feeds that drift, and with ground that is fixed in azimuth."""
    rng, scans = np.random.default_rng(1), season.scans()
    for scan in scans:
        level, tilt = (drift(rng, scan.mjd.size, 0.04, knee_hz, -8 / 3) for knee_hz in (0.6, 0.2))
        across = np.cos(2 * np.pi * np.arange(len(season.feeds)) / len(season.feeds))[:, None]
        scan.data_k[:, 0] += level + across * tilt + 0.1 * np.sin(2 * scan.az_deg)
        scan.data_k[:] *= 1 + gain_error * rng.standard_normal((len(season.feeds), 1, 1))
    return scans


@pytest.mark.parametrize(("gain_error", "most"), [(0, 1.25), (0.05, 1.5)])  # Unequal gains leave some weather.
def test_shared_weather_and_ground_cost_little_even_if_the_gains_differ(tmp_path, gain_error, most):
    found = mapped(tmp_path, SEVEN, scans=stormy(SEVEN, gain_error))
    assert rms_k(found) < most * 0.04 / np.sqrt(found.hits[found.hits > 0].mean()) and 0.7 < chi2(found) < 1.4


def test_three_ranks_share_one_ground_and_give_the_map_of_one(tmp_path):
    season = replace(SEVEN, n_scans=2)  # so that one rank is idle
    job, settings = season.write(tmp_path / "one", stormy(season)), ["destriper.ground=on", "map.noise_maps=1"]
    assert run_maps(job, *settings)["planes"]["ground_rms_k"][0] > 0.01  # Its slope passes for a sky gradient.
    other = season.write(tmp_path / "three", stormy(season))
    run_python("-m", "tests.mapmaking.synthetic", other, *settings, ranks=3)
    for name in ("continuum", "noise/continuum-1"):
        np.testing.assert_allclose(product(other, name).map, product(job, name).map, atol=1e-5)


def one_angle(season):
    """Its scans, as sweeps in azimuth that the sky drifts through."""
    scans = replace(season, zenith_k=0, sources=[]).scans()
    for index, scan in enumerate(scans):
        t = np.linspace(-1, 1, scan.mjd.size)
        sweep = 0.5 * np.sin(2 * np.pi * t * season.seconds / 23.4 + index) + 0 * scan.el_deg
        sky = (sweep + 0.3j * t + 0.1j * np.arange(len(sweep))[:, None]) * np.exp(0.6j)
        scan.ra_deg[:], scan.dec_deg[:] = astrometry.displaced(*season.center_deg, sky.real, sky.imag)
        scan.az_deg[:], scan.el_deg[:] = 140 + 1.5 * sweep, 45
        scan.data_k[:] += season.brightness(sky.real, sky.imag).swapaxes(0, 1)
    return scans


@pytest.mark.parametrize("feeds", [(1,), (1, 4, 7)])
def test_bright_sky_is_not_flattened_at_one_angle_and_the_user_is_told(tmp_path, feeds):
    bright = Season([blob(3, 6), blob(0.3, 30, -10)], feeds=feeds, seconds=200)
    empty = mapped(tmp_path / "empty", bright, scans=one_angle(replace(bright, sources=[])))
    job = bright.write(tmp_path, one_angle(bright))
    summary, found = run_maps(job), product(job)
    truth = bright.truth(found)
    assert rms_k(found, truth) < 1.3 * rms_k(empty) and chi2(found, truth) < 2
    assert fit(found, truth)[0] == pytest.approx(1, abs=0.01)
    assert np.nanmedian(found.crosslink) < 0.02 and any("do not cross" in each for each in summary["warnings"])


def test_crosslink_is_high_where_scans_cross(tmp_path):
    job = Season(n_scans=2).write(tmp_path)
    summary, found = run_maps(job), product(job)
    assert np.array_equal(np.isfinite(found.crosslink), found.hits > 0)
    assert np.nanmedian(found.crosslink[found.hits > 30]) > 0.4 and not any(
        "cross" in each for each in summary["warnings"]
    )


def test_ground_is_solved_on_request_in_planes_that_would_only_be_binned(tmp_path):
    job = Season(n_scans=2, knee_hz=0, zenith_k=0).write(tmp_path, science="lim")
    assert run_maps(job)["planes"]["binned"] == [True]
    planes = run_maps(job, "destriper.ground=on")["planes"]
    assert (
        planes["binned"] == [False] and planes["ground_rms_k"][0] is not None and 0.7 < chi2(product(job, "cube")) < 1.3
    )
