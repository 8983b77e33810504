"""Data beyond the memory budget give the same map, within that budget."""

import numpy as np
import pytest

from hpcsep.io.fits_maps import read_map
from hpcsep.store.usage import read_usage
from tests.mapmaking.synthetic import Season, blob
from tests.support import ROOT, run_python

pytestmark = pytest.mark.slow

SETTINGS = ["map.size_deg=1.5", "map.pixel_arcmin=0.8", "destriper.noise_draws=1"]


def mapped(job, *overrides, ranks=1):
    """The map, the run's peak memory in bytes, and what it printed."""
    (job.parent / "out/maps/summary.json").unlink(missing_ok=True)
    done = run_python("-m", "tests.mapmaking.synthetic", job, *SETTINGS, *overrides, ranks=ranks, cwd=ROOT)
    found = read_map(job.parent / "out/maps/continuum.fits")
    layers = np.array([found.map, found.weight, found.hits])
    return layers, read_usage(job.parent / "out")["map"]["peak_memory_bytes"], done.stdout


def assert_same(layers, expected):
    np.testing.assert_array_equal(layers[2], expected[2])
    np.testing.assert_allclose(layers[1], expected[1], rtol=1e-3)
    assert np.nanmax(np.abs(layers[0] - expected[0]) * np.sqrt(expected[1])) < 0.01


def test_data_of_several_budgets_give_the_same_map_within_it(tmp_path):
    job = Season([blob(0.5)], n_scans=48, seconds=400).write(tmp_path)
    expected, roomy_bytes, _ = mapped(job, "map.memory_gb=8")
    layers, peak_bytes, printed = mapped(job, "map.memory_gb=0.3")
    assert "exceed the memory budget" in printed
    assert peak_bytes < 0.3e9 < 0.8 * roomy_bytes
    assert_same(layers, expected)


@pytest.mark.parametrize("ranks", [1, 2])
def test_lanes_make_splits_and_several_bands_on_any_number_of_ranks(tmp_path, ranks):
    job = Season([blob(0.5)], n_scans=4, n_bands=2, seconds=100, ground_k=0.1).write(tmp_path)
    settings = ["map.splits=half", "map.pixel_arcmin=2", "destriper.share=streams"]
    expected, _, _ = mapped(job, *settings)
    layers, _, printed = mapped(job, *settings, "map.memory_gb=0.237", ranks=ranks)
    assert "exceed the memory budget" in printed
    assert_same(layers, expected)
