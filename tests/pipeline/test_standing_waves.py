import numpy as np
import pytest

from tests.pipeline.reducing import look, reduce
from tests.simulated import simulate
from tests.support import hpcsep

pytestmark = pytest.mark.slow

QUIET = {"science": "lim", "sky": "empty", "feeds": [1, 2, 3], "channels": 128}
PLANE_NOISE_K = 0.058


@pytest.fixture(scope="module")
def quiet(tmp_path_factory):
    return reduce(simulate(tmp_path_factory.mktemp("quiet"), **QUIET).job)


@pytest.fixture(scope="module")
def rippled(tmp_path_factory):
    waves = {"standing_wave_k": 5 * PLANE_NOISE_K, "feed_standing_wave_k": 5 * PLANE_NOISE_K}
    return simulate(tmp_path_factory.mktemp("rippled"), **QUIET, **waves)


def excess(reduced, quiet):
    """What the waves leave in each scan and feed, in units of a plane's noise. Both have the same noise."""
    pairs = zip(reduced.scans, quiet.scans, strict=True)
    return np.array([np.std((a.data_k - b.data_k) * np.sqrt(b.weight)[..., None], axis=(1, 2)) for a, b in pairs])


def test_without_waves_no_mode_is_removed(quiet):
    assert np.median(quiet.scans[0].weight ** -0.5) == pytest.approx(PLANE_NOISE_K, rel=0.15)
    assert not any(each.pca_modes for scan in quiet.scans for each in (scan.record, *scan.record.units))


def test_waves_of_five_times_the_noise_go_far_below_it(rippled, quiet, tmp_path):
    assert (
        excess(
            reduce(rippled.job, "pca.enabled=false", "separation.gain_modes=none", f"output.directory={tmp_path}"),
            quiet,
        ).mean()
        > 4
    )
    cleaned = reduce(rippled.job)
    assert excess(cleaned, quiet).max() < 0.3
    assert all(scan.record.pca_modes for scan in cleaned.scans)


def test_each_feed_can_be_cleaned_alone(rippled, quiet, tmp_path):
    cleaned = reduce(rippled.job, "pca.most_modes=0", f"output.directory={tmp_path}")
    assert excess(cleaned, quiet).max() < 0.3
    assert all(not scan.record.pca_modes and unit.pca_modes for scan in cleaned.scans for unit in scan.record.units)


def test_two_ranks_remove_the_same(rippled, tmp_path):
    hpcsep("reduce", rippled.job, "--set", f"output.directory={tmp_path}", ranks=2)
    for one, two in zip(
        reduce(rippled.job).scans, look(rippled.job, f"output.directory={tmp_path}").scans, strict=True
    ):
        assert np.allclose(one.data_k, two.data_k, atol=1e-4 * PLANE_NOISE_K)


def test_bright_lines_are_kept(tmp_path):
    lines = [{"peak_k": 2.0, "line_ghz": ghz, "size_arcmin": 5} for ghz in (26.7, 28.9, 29.5, 33.1)]
    job = simulate(tmp_path, **QUIET, sources=lines).job
    raw = reduce(job, "pca.enabled=false", "output.directory=raw").scans[0]
    whitened = raw.data_k[0] * np.sqrt(raw.weight[0, :, None])
    assert np.linalg.norm(whitened, 2) > 2 * np.sum(np.sqrt(whitened.shape))
    bright = raw.data_k > 1
    assert reduce(job).scans[0].data_k[bright].sum() / raw.data_k[bright].sum() > 0.97


@pytest.mark.parametrize("width_ghz", [0.125, 0.5])
def test_a_line_is_kept_in_wide_bands(width_ghz, tmp_path):
    job = simulate(tmp_path, **QUIET, scans=1, sources=[{"peak_k": 3.0, "line_ghz": 27.3, "size_arcmin": 5}]).job
    raw, cleaned = (reduce(job, f"bands.width_ghz={width_ghz}", f"pca.enabled={on}") for on in ("false", "true"))
    assert cleaned.scans[0].data_k.max() > 0.97 * raw.scans[0].data_k.max() > 0.2


def test_galactic_jobs_have_no_pca(rippled, tmp_path):
    scans = reduce(rippled.job, "science=galactic", "bands.width_ghz=0.125", f"output.directory={tmp_path}").scans
    assert not any(each.pca_modes for scan in scans for each in (scan.record, *scan.record.units))
