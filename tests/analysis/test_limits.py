"""The whole estimator on made-up cubes: noise errors, mode mixing, the beam, pairs, limits and a user's own filter."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from astropy import units as u

import hpcsep
from hpcsep.analysis.spectra.beam import Beam
from hpcsep.analysis.spectra.estimate import Bins, estimate
from hpcsep.analysis.spectra.limits import combine_spectra
from hpcsep.analysis.spectra.losses import Losses
from hpcsep.io.beam_profile import read_beam_profile
from tests.analysis.cubes import LABELS, PAIRS, PIXEL, PLANE_GHZ, SHAPE, noise, patchy_weights, skies, survey
from tests.support import SHARED

WEIGHT = patchy_weights()
GHZ = 30 + PLANE_GHZ * (np.arange(SHAPE[0]) - 15.5)
CUBE = {"pixel_arcmin": PIXEL, "frequency_ghz": GHZ, "beam": 4.5, "bins": 6}
EDGES = (0.08, 0.15, 0.25, 0.4, 0.6)


def steep(k):
    return 1e3 * k**-1.5


def spectrum(cubes, **bins):
    return estimate(cubes, WEIGHT, PAIRS, survey(), Bins(**bins))


def ripple(cycles):
    return np.sin(cycles * np.arange(SHAPE[0]))[:, None, None] * np.cos(np.arange(SHAPE[2]) / 3)


def test_a_steep_sky_is_recovered_through_sidelobes_and_its_limits_cover_it():
    rng = np.random.default_rng(1)
    cubes = [sky + 3e-6 * noise(rng, WEIGHT) for sky in islice(skies(rng, steep), 48)]
    found = [spectrum(each, bins=6) for each in cubes]
    true = steep(found[0].k)
    ratio = np.array([each.power for each in found]) / true
    assert np.all(np.abs(ratio.mean(axis=0) - 1) < 0.03 + 2.5 * ratio.std(axis=0) / 48**0.5)
    assert 0.9 <= np.mean([each.upper_limit > true for each in found]) <= 0.99
    mixed = [spectrum(each, bins=6, unmix=False).power[-1] for each in cubes[:4]]
    assert np.mean(mixed / (ratio[:4, -1] * true[-1])) > 1.08


def test_the_noise_error_is_the_scatter_of_noise_whatever_the_sky_and_the_weights_scale():
    rng = np.random.default_rng(2)
    found = [spectrum(30e-6 * noise(rng, WEIGHT), bins=6) for _ in range(30)]
    assert np.std([each.power / each.noise_error for each in found]) == pytest.approx(1, abs=0.15)
    assert np.mean([each.pairs.chi2_of_zero for each in found]) == pytest.approx(6, rel=0.25)
    bright = spectrum(30 * next(skies(rng, steep)) + 30e-6 * noise(rng, WEIGHT), bins=6)
    assert bright.noise_error == pytest.approx(found[0].noise_error, rel=0.2)
    assert np.all(bright.error > 5 * bright.noise_error)


def test_a_ripple_that_differs_between_the_parts_does_not_hide_in_its_own_error():
    clean = noise(np.random.default_rng(3), WEIGHT)
    with pytest.warns(UserWarning, match="differ by far more than their noise"):
        found = hpcsep.cross_spectrum(clean + np.multiply.outer([1, 3, 2, 0.5], ripple(0.98)), WEIGHT, LABELS, **CUBE)
    assert found.probability_of_zero < 1e-9 and np.max(np.abs(found.power / found.error)) < 5


def test_the_pairs_show_which_parts_share_a_fault():
    cubes = noise(np.random.default_rng(4), WEIGHT)
    cubes[[1, 3]] += 0.2 * ripple(1.37)
    pairs = estimate(cubes, WEIGHT, 1 - np.eye(4, dtype=np.float32), survey(), Bins(6)).pairs
    assert pairs.parts[pairs.chi2_of_zero > 30].tolist() == [[1, 3]]


def test_fixed_bins_and_masks_choose_the_modes():
    cubes = noise(np.random.default_rng(5), WEIGHT) + ripple(1.37)
    whole, masked = spectrum(cubes, k_edges=EDGES), spectrum(cubes, k_edges=EDGES, k_masks=[(0, 9, 0.2, 0.47)])
    assert whole.k_edges[:, 0].tolist() == list(EDGES[:-1]) and np.all(np.digitize(whole.k, EDGES) == [1, 2, 3, 4])
    assert masked.chi2_of_zero < whole.chi2_of_zero / 30


def test_fields_are_weighted_by_their_noise_and_may_lack_bins():
    rng = np.random.default_rng(6)
    deep = spectrum(noise(rng, WEIGHT), k_edges=EDGES)
    shallow = spectrum(2 * noise(rng, WEIGHT), k_edges=EDGES, k_masks=[(0, 0.16, 0, 0.16)])
    both = combine_spectra([deep, shallow])
    assert shallow.k.size == 3 and both.power[0] == pytest.approx(deep.power[0])
    assert both.noise_error[1:] ** -2 == pytest.approx(deep.noise_error[1:] ** -2 + shallow.noise_error**-2)
    assert both.power[-1] == pytest.approx(
        np.average(
            [deep.power[-1], shallow.power[-1]], weights=[deep.noise_error[-1] ** -2, shallow.noise_error[-1] ** -2]
        )
    )
    with pytest.raises(ValueError, match="same k_edges"):
        combine_spectra([deep, replace(deep, k_edges=1.1 * deep.k_edges)])


def test_a_users_filter_is_corrected_for_and_units_and_order_do_not_matter():
    def without_quarters_means(cube, weight):
        quarters = cube.reshape(8, 4, *SHAPE[1:])
        return (quarters - quarters.mean(axis=1, keepdims=True)).reshape(SHAPE)

    rng, weight = np.random.default_rng(7), WEIGHT[:, :1].repeat(SHAPE[0], axis=1)
    cubes = next(skies(rng, lambda k: 1e4 + 0 * k)) + 1e-6 * noise(rng, weight)
    options = CUBE | {"k_edges": (0.25, 0.6)}
    plain = hpcsep.cross_spectrum(cubes, weight, LABELS, **options).power
    ours = hpcsep.cross_spectrum(cubes, weight, LABELS, clean=without_quarters_means, **options).power
    by_hand = [without_quarters_means(np.nan_to_num(each), None) for each in cubes]
    assert (
        ours == pytest.approx(plain, rel=0.08)
        and hpcsep.cross_spectrum(by_hand, weight, LABELS, **options).power < 0.85 * plain
    )
    options["frequency_ghz"] = 1e3 * GHZ[::-1] * u.MHz
    assert hpcsep.cross_spectrum(1e6 * cubes[:, ::-1] * u.uK, weight, LABELS, **options).power == pytest.approx(plain)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"frequency_ghz": GHZ**3}, "evenly spaced"),
        ({"frequency_ghz": 1e9 * GHZ}, "should be in GHz"),
        ({"beam": 0.075}, "both in arcmin"),
        ({"labels": [1, 1, 1, 1]}, "differ in every label"),
        ({"k_edges": [0.3, 0.1]}, "should rise"),
        ({"k_edges": [30, 40]}, "No mode"),
    ],
)
def test_a_wrong_call_is_refused(wrong, message):
    with pytest.raises(ValueError, match=message):
        hpcsep.cross_spectrum(WEIGHT, WEIGHT, **CUBE | wrong)


def test_noisy_bins_of_a_transfer_function_are_pooled_or_left_out():
    kept, error = (
        np.array([[0.1, 0.8, 0.5, 0.8], [0.1, 0.3, 2.0, 0.4]]),
        np.array([[0, 0.01, 0.15, 0.01], [0.2, 1, 2, 1]]),
    )
    losses = Losses(np.arange(3.0), np.arange(5.0), kept, error).pooled()
    assert losses.kept[0] == pytest.approx([0.1, 0.8, 0.7, 0.8])
    assert losses.trusted(np.array([0.5, 1.5]), np.arange(4) + 0.5).tolist() == [[True] * 4, [False] * 4]


def test_a_gaussian_profile_is_a_gaussian():
    radius, cycles = np.linspace(0, 15, 200), np.linspace(0, 0.25, 9)
    beam = Beam.from_profile(radius, 7 * 0.5 ** ((radius / 2.25) ** 2), 0.4, within_arcmin=2.25)
    assert beam.amplitude(cycles) == pytest.approx(Beam(4.5, 0.8).amplitude(cycles), rel=0.01)
    assert beam.in_main_beam_kelvin().efficiency == pytest.approx(1, abs=0.01)


def test_the_ready_jobs_gaussian_stands_in_for_comaps_beam():
    if not (path := SHARED / "real/comap/beam.txt").exists():
        pytest.skip("COMAP's beam is not here")
    cycles = np.linspace(0.02, 0.15, 20)  # beyond these the beam keeps less than spectrum.least_response
    real = Beam.from_profile(*read_beam_profile(path), 0.72, 6.4).amplitude(cycles) ** 2
    assert real / Beam(4.5).amplitude(cycles) ** 2 == pytest.approx(0.51, abs=0.07)
    assert real / Beam(4.5, 0.72).amplitude(cycles) ** 2 == pytest.approx(1, abs=0.14)
