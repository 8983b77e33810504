"""The noise maps against the true errors of a known sky."""

import numpy as np
import pytest

import hpcsep
from tests.mapmaking.synthetic import Season, chi2, fit, product, run_maps
from tests.simulated import simulate


@pytest.mark.parametrize(("science", "name", "knee_hz"), [("galactic", "continuum", 0.3), ("lim", "cube", 0)])
def test_noise_maps_are_independent_draws_that_leave_the_map_alone(tmp_path, science, name, knee_hz):
    job = Season(n_bands=2, n_scans=2, knee_hz=knee_hz).write(tmp_path, science=science)
    summary = run_maps(job, "map.noise_maps=5")
    listed = [each["path"] for each in summary["files"] if each["kind"] == "noise"]
    assert listed == [f"maps/noise/{name}-{number}.fits" for number in range(1, 6)]
    found, first, last = (product(job, each) for each in (name, f"noise/{name}-1", f"noise/{name}-5"))
    seen = found.weight > 0
    assert np.array_equal(last.weight, found.weight) and np.array_equal(np.isfinite(last.map), seen)
    assert 0.7 < chi2(last) < 1.4 and abs(np.corrcoef(first.map[seen], last.map[seen])[0, 1]) < 0.5

    run_maps(job)
    assert np.array_equal(product(job, name).weight, found.weight) and not (tmp_path / "out/maps/noise").exists()


@pytest.mark.slow
def test_the_gradient_that_the_airmass_takes_from_a_drifts_trend_is_in_the_stated_error(tmp_path):
    """In a setting field, two scans at nearly one angle tell airmass from a gradient only by their trends."""
    ratios = []
    for seed in range(1, 13):
        job = simulate(
            tmp_path / str(seed), seed=seed, sky="empty", science="galactic", feeds=[1, 2, 5], channels=16
        ).job
        settings = {"overrides": ["bands.width_ghz=8", "destriper.noise_draws=12"], "progress": False}
        hpcsep.reduce(job, **settings)
        result = hpcsep.map(job, **settings)
        ratios.append(np.nanstd(result.map.map[0] - fit(result.map)[1]) / result.summary["gradient_error_k"])
    assert 0.5 < np.sqrt(np.mean(np.square(ratios))) < 2


@pytest.mark.slow
@pytest.mark.parametrize(("weather_k", "is_warned"), [(0, False), (0.5, True)])
def test_weather_in_which_the_noise_maps_run_low_is_warned_of(tmp_path, weather_k, is_warned):
    made = simulate(
        tmp_path, sky="empty", science="galactic", feeds=list(range(1, 8)), channels=16, observations=4, scans=1,
        weather_k=weather_k,
    )  # fmt: skip
    settings = {"overrides": ["bands.width_ghz=8"], "progress": False}
    hpcsep.reduce(made.job, **settings)
    warnings = hpcsep.map(made.job, **settings).summary["warnings"]
    assert any("understate" in warning for warning in warnings) == is_warned
