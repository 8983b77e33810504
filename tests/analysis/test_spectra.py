"""The estimators on made-up cubes, where hundreds of realisations are cheap."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from hpcsep.analysis.spectra import binning, cross
from hpcsep.analysis.spectra.rings import Rings
from hpcsep.analysis.spectra.transfer import cube_sums, map_sums

PLANES, SHAPE, PIXEL, BEAM, PLANE_GHZ = 12, (22, 27), 2.0, 4.5, 0.03125
RINGS = Rings.around(SHAPE, PIXEL, BEAM)
PAIRS = cross.independent_pairs([("1", "a"), ("1", "b"), ("2", "a"), ("2", "b")])


def weights():
    """Patchy, unlike from part to part, and with a dead plane."""
    rng, (y, x) = np.random.default_rng(0), np.indices(SHAPE)
    depth = np.array([np.exp(-((x - 10 - 2 * part) ** 2 + (y - 11) ** 2) / 120) for part in range(4)])
    hits = rng.poisson(4 * depth)[:, None] * rng.uniform(0.5, 1.5, (4, PLANES, 1, 1))
    hits[:, 5] = 0
    return hits.astype(np.float32)


def sky(rng):
    """White with unit variance in a voxel; then smoothed by the beam and averaged over pixels, on a finer grid."""
    fine = 3 * rng.standard_normal((PLANES, 3 * SHAPE[0], 3 * SHAPE[1]))
    fine = gaussian_filter(fine, 3 * BEAM / PIXEL / 2.3548, mode="wrap", axes=(1, 2))
    return fine.reshape(PLANES, SHAPE[0], 3, SHAPE[1], 3).mean(axis=(2, 4))


def modes_of(cubes, weight):
    scratch = np.empty((4, PLANES, RINGS.slices[-1].stop), np.complex64)
    planes = (zip(cubes[:, plane], weight[:, plane], strict=True) for plane in range(PLANES))
    return cross.Modes(RINGS, PAIRS, scratch, planes)


def noise(rng, weight):
    return rng.standard_normal(weight.shape) / np.sqrt(np.where(weight > 0, weight, np.nan))


def spherical(cubes, weight):
    measured = cross.cell_power(modes_of(cubes, weight), BEAM, PLANE_GHZ)
    cells = measured.cells
    response = np.where(cells.response > 0.03, cells.response, 0)[:, None] * np.ones(cells.n_modes.shape)
    label = binning.sphere(np.hypot(cells.cycles_per_arcmin[:, None], cells.cycles_per_ghz / 70), response > 0, 5)[0]
    bins = binning.bandpowers(measured, response, label)
    return bins.power, bins.error


def test_only_parts_that_differ_in_feed_and_in_half_are_paired():
    assert np.array_equal(PAIRS, np.eye(4)[::-1])


def test_a_white_sky_is_recovered_through_beam_and_patchy_weights():
    rng, weight = np.random.default_rng(1), weights()
    power, error = np.transpose([spherical(2 * sky(rng) + noise(rng, weight), weight) for _ in range(120)], (1, 0, 2))
    assert np.all(np.abs(power.mean(axis=0) - 4) < 3 * power.std(axis=0) / np.sqrt(120) + 0.04)
    assert power.std(axis=0) / error.mean(axis=0) == pytest.approx(1, abs=0.25)


def test_noise_gives_zero_with_true_errors_even_if_feeds_or_halves_share_some():
    rng, weight, results = np.random.default_rng(2), weights(), []
    for _ in range(150):
        shared = 0.3 * rng.standard_normal((4, *weight.shape[1:]))
        results.append(spherical(3 * noise(rng, weight) + shared[[0, 0, 1, 1]] + shared[[2, 3, 2, 3]], weight))
    power, error = np.transpose(results, (1, 0, 2))
    assert np.all(np.abs(power.mean(axis=0)) < 3 * power.std(axis=0) / np.sqrt(150))
    assert power.std(axis=0) / error.mean(axis=0) == pytest.approx(1, abs=0.2)


def test_the_size_of_the_pieces_changes_nothing(monkeypatch):
    rng, weight = np.random.default_rng(3), weights()
    cubes = sky(rng) + noise(rng, weight)
    whole = spherical(cubes, weight)
    monkeypatch.setattr(cross, "PIECE_VALUES", 200)
    assert np.allclose(spherical(cubes, weight), whole, rtol=1e-4)


def test_a_filter_that_mixes_modes_loses_power_as_it_loses_amplitude():
    """Taking out each third's mean is a projection: 1/4 of both goes, and squaring the amplitude would be wrong."""
    rng, weight, results = np.random.default_rng(4), weights()[:, :1].repeat(PLANES, axis=1), []
    for _ in range(40):
        given = sky(rng)
        thirds = given.reshape(3, 4, *SHAPE)
        found = (thirds - thirds.mean(axis=1, keepdims=True)).reshape(given.shape)
        cells, *sums = cube_sums(*(modes_of(np.array(4 * [cube]), weight) for cube in (found, given)), BEAM, PLANE_GHZ)
        results.append([np.ravel(each.ratios(np.zeros(cells.n_modes.shape, int))) for each in sums])
    assert np.mean(results, axis=0)[:, 0] == pytest.approx(0.75, abs=0.01)
    assert np.all(np.std(results, axis=0)[:, 0] < 1.3 * np.mean(results, axis=0)[:, 1])


def test_the_transfer_of_a_map_is_the_filter_and_its_errors_are_the_scatter():
    rng, weight, results = np.random.default_rng(5), weights()[:, 0].sum(axis=0), []
    label = np.minimum(np.arange(len(RINGS.slices)) // 3, 2)[:, None]
    for _ in range(150):
        given = sky(rng)[0]
        results.append(map_sums(RINGS, [(0.8 * given + 7 + 0.1 * noise(rng, weight), given, weight)]).ratios(label))
    ratio, error = np.transpose(results, (1, 0, 2))
    assert ratio.mean(axis=0) == pytest.approx(0.8, abs=0.02)
    assert ratio.std(axis=0) / np.sqrt(np.mean(error**2, axis=0)) == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize("line_kms", [0, 200, 500])
def test_the_channel_window_is_that_of_averaged_lines(line_kms):
    sigma_planes = line_kms / 299792.458 * 30 / PLANE_GHZ / 2.3548
    fine = 4 * np.random.default_rng(6).standard_normal((3000, 16 * 16))
    fine = gaussian_filter1d(fine, 16 * sigma_planes, mode="wrap") if line_kms else fine
    power = np.mean(np.abs(np.fft.rfft(fine.reshape(-1, 16, 16).mean(axis=2))) ** 2, axis=0) / 16
    true_power = np.exp(-((2 * np.pi * sigma_planes * np.fft.rfftfreq(16)) ** 2))
    window = binning.channel_window(np.fft.rfftfreq(16, PLANE_GHZ), PLANE_GHZ, 30, line_kms)
    assert power / true_power == pytest.approx(window, rel=0.07)


def test_the_scales_are_differences_of_comoving_distance():
    from astropy.cosmology import WMAP9

    scales = binning.Scales.of("wmap9", 115.27, 30)
    far, middle, near = WMAP9.comoving_distance(115.27 / np.array([29.99, 30, 30.01]) - 1).value
    assert scales.mpc_per_ghz == pytest.approx((far - near) / 0.02, rel=1e-4)
    assert scales.mpc_per_arcmin == pytest.approx(middle * np.pi / 10800)
