"""The coarse preconditioner changes how fast the solver arrives, and never where."""

import numpy as np
import pytest

from benchmarks.destriper import SIDE, fast_sweeps, lissajous, make_problem
from hpcsep import destripe
from hpcsep.mapmaking import coarse


@pytest.mark.parametrize("pattern", [fast_sweeps, lissajous])
def test_the_same_map_in_far_fewer_iterations(pattern, monkeypatch):
    """Two fields that no scan joins, with pixels numbered at random, uneven weights and gaps."""
    rng = np.random.default_rng(2)
    signal, pixels, _ = make_problem(12, 50_000, pattern=pattern)
    pixels[8:] += SIDE**2
    pixels = np.where(rng.random(pixels.shape) < 0.05, -1, rng.permutation(2 * SIDE**2)[pixels])
    problem = signal, pixels, 2 * SIDE**2, 50, rng.uniform(0.1, 10, len(signal))
    monkeypatch.setattr(coarse, "_LEAST_VISITS", np.inf)
    plain = destripe(*problem, tolerance=1e-11, max_iterations=5000)
    monkeypatch.setattr(coarse, "_LEAST_VISITS", 0)
    quick = destripe(*problem, tolerance=1e-11, max_iterations=5000)
    assert plain.converged and quick.converged
    assert quick.iterations < 0.7 * plain.iterations
    np.testing.assert_allclose(quick.map, plain.map, atol=1e-6)


@pytest.mark.parametrize("level", [0.0, 1e6])
def test_noiseless_data_at_tolerance_zero(level, monkeypatch):
    monkeypatch.setattr(coarse, "_LEAST_VISITS", 0)
    _, pixels, sky = make_problem(8, 20_000, pattern=fast_sweeps)
    offsets = np.repeat(np.random.default_rng(3).standard_normal((8, 400)), 50, axis=1)
    found = destripe(sky[pixels] + offsets + level, pixels, SIDE**2, tolerance=0)
    assert found.converged
    assert np.nanstd(found.map - sky) < 1e-5
