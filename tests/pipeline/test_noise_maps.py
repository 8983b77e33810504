"""The noise maps against the true errors of a known sky."""

import numpy as np
import pytest

from tests.mapmaking.synthetic import Season, chi2, product, run_maps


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
