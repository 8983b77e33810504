import numpy as np
import pytest
from astropy import units as u
from astropy.utils.masked import Masked
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.fft import dct

from hpcsep import destripe
from hpcsep.mapmaking.api import DriftPrior
from tests.support import run_python


def random_streams(seed, lengths=(130, 70, 211), n_pixels=12, flagged=0.1):
    rng = np.random.default_rng(seed)
    pixels = [np.repeat(rng.integers(n_pixels, size=n), rng.integers(1, 4, n))[:n] for n in lengths]
    pixels = [np.where(rng.random(each.size) < flagged, -1, each) for each in pixels]
    return [rng.standard_normal(n).cumsum() for n in lengths], pixels, [rng.uniform(0.5, 2, n) for n in lengths]


def dense_map(signal, pixels, n_pixels, length, weights, offset_precision=None):
    """Least squares for the map and the offsets together, on the samples themselves."""
    counts = [-(-each.size // length) for each in signal]
    offset = np.concatenate([first + np.arange(s.size) // length for first, s in zip(np.cumsum([0, *counts]), signal)])  # noqa: B905
    data, pixel, weight = map(np.concatenate, (signal, pixels, weights))
    weight = weight * (pixel >= 0)
    design = np.hstack([np.eye(n_pixels)[pixel], np.eye(sum(counts))[offset]])
    normal = design.T * weight @ design
    if offset_precision is not None:
        normal[n_pixels:, n_pixels:] += offset_precision
    solution = np.linalg.lstsq(normal, design.T @ (weight * data), rcond=1e-12)[0]
    pixel_weight = np.diag(normal)[:n_pixels]
    sky = solution[:n_pixels] - np.average(solution[:n_pixels], weights=pixel_weight)
    return np.where(pixel_weight > 0, sky, np.nan), pixel_weight, weight @ (data - design @ solution) ** 2


@pytest.mark.parametrize("length", [7, 50, 500])
def test_matches_a_dense_solve_with_short_last_offsets(length):
    signal, pixels, weights = random_streams(1)
    result = destripe(signal, pixels, 14, length, weights, tolerance=1e-11)
    sky, weight, _ = dense_map(signal, pixels, 14, length, weights)
    np.testing.assert_allclose(result.map, sky, atol=1e-8)
    np.testing.assert_allclose(result.weight, weight)
    assert result.hits.tolist() == [sum(np.sum(each == pixel) for each in pixels) for pixel in range(14)]
    assert result.converged and np.isnan(result.map[12:]).all()


def test_prior_matches_a_dense_solve():
    signal, pixels, _ = random_streams(2, lengths=(200, 120))
    priors, white = [DriftPrior(0.5, -2.0, 10.0), DriftPrior(0.1, -1.0, 10.0)], [4.0, 0.25]
    precision = np.zeros((32, 32))
    for block, prior, weight in zip((slice(0, 20), slice(20, 32)), priors, white, strict=True):
        n = block.stop - block.start
        cosines, frequency_hz = dct(np.eye(n), norm="ortho", axis=0)[1:], np.arange(1, n) / (2 * n)
        precision[block, block] = cosines.T / ((frequency_hz / prior.knee_hz) ** prior.slope / weight / 10) @ cosines
    result = destripe(signal, pixels, 12, 10, white, prior=priors, tolerance=1e-11)
    weights = [np.full(each.size, weight) for each, weight in zip(signal, white, strict=True)]
    np.testing.assert_allclose(result.map, dense_map(signal, pixels, 12, 10, weights, precision)[0], atol=1e-8)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    st.integers(0, 2**32),
    st.lists(st.integers(1, 60), min_size=1, max_size=4),
    st.integers(1, 70),
    st.integers(1, 9),
    st.sampled_from([0, 0.3, 0.9]),
    st.sampled_from([1e-12, 1.0, 1e12]),
)
def test_any_problem_gets_the_least_squares_fit(seed, lengths, length, n_pixels, flagged, scale):
    signal, pixels, weights = random_streams(seed, lengths, n_pixels, flagged)
    result = destripe([scale * each for each in signal], pixels, n_pixels, length, weights, tolerance=1e-10)
    assert result.converged
    assert np.array_equal(np.isfinite(result.map), result.hits > 0)
    if result.hits.any():
        # Where the scans do not connect, many maps fit equally well, so the fit itself is compared.
        chi2 = 0
        for data, pixel, weight, offsets in zip(signal, pixels, weights, result.offsets, strict=True):
            model = (result.map[pixel] + offsets[np.arange(data.size) // length]) / scale
            chi2 += np.sum((weight * (data - model) ** 2)[pixel >= 0])
        assert chi2 == pytest.approx(dense_map(signal, pixels, n_pixels, length, weights)[2], abs=1e-7)
        assert np.nansum(result.map * result.weight) / scale == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("prior", [None, DriftPrior(1.0)])
def test_tolerance_zero_and_data_with_nothing_to_solve(prior):
    signal, pixels, _ = random_streams(3)
    exact = destripe(signal, pixels, 12, 10, prior=prior, tolerance=0)
    assert (exact.converged, exact.reason) == (True, "rounding")
    np.testing.assert_allclose(exact.map, destripe(signal, pixels, 12, 10, prior=prior).map, atol=1e-4)
    for sky in (np.zeros(12), np.sin(np.arange(12.0)) + 300):
        result = destripe([sky[each] for each in pixels], pixels, 12, 10, prior=prior)
        assert (result.converged, result.iterations, result.reason) == (True, 0, "zero right-hand side")
        np.testing.assert_allclose(result.map, sky - np.average(sky, weights=result.weight), atol=1e-10)


def test_the_iteration_limit_is_not_called_convergence():
    result = destripe(*random_streams(4)[:2], 12, 5, max_iterations=1)
    assert (result.converged, result.iterations, result.reason) == (False, 1, "iteration limit")


def test_arrays_of_any_type_and_missing_samples_give_one_map():
    signal, pixels, _ = random_streams(5, lengths=(90, 90))
    signal, pixels = np.array(signal, "f4"), np.array(pixels)
    expected, flagged = destripe(list(signal), list(pixels), 12, 10).map, pixels < 0
    kept = signal.copy()
    for arguments in [
        (np.asfortranarray(signal.astype(">f8")), pixels.astype("i2")),
        (np.where(flagged, np.nan, signal), np.abs(pixels).astype("u4")),
        (np.ma.array(signal, mask=flagged), np.abs(pixels)),
    ]:
        np.testing.assert_allclose(destripe(*arguments, 12, 10).map, expected, atol=1e-9)
    np.testing.assert_allclose(destripe(signal, np.abs(pixels), 12, 10, 1.0 - flagged).map, expected, atol=1e-9)
    np.testing.assert_array_equal(signal, kept)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"n_pixels": 3}, "has the pixel 3, but n_pixels is 3"),
        ({"pixels": [np.arange(4.0)]}, "integers"),
        ({"pixels": [np.arange(3)]}, "its pixels"),
        ({"weights": [np.nan]}, "missing"),
        ({"weights": [1, 2]}, "weights 2"),
        ({"baseline_length": 0}, "baseline_length"),
        ({"prior": "fit"}, "DriftPrior"),
    ],
)
def test_wrong_arguments_are_named(change, words):
    with pytest.raises(ValueError, match=words):
        destripe(**{"signal": [np.ones(4)], "pixels": [np.arange(4)], "n_pixels": 4} | change)


def test_units_are_converted_even_where_streams_differ():
    signal, pixels, weights = random_streams(3)
    expected = destripe(signal, pixels, 12, 10, weights, prior=DriftPrior(2.0, -1.5, 25))
    mixed = [1e3 * signal[0] * u.mK, signal[1] * u.K, 1e6 * signal[2] * u.uK]
    prior = DriftPrior(2000 * u.mHz, -1.5, 0.025 * u.kHz)
    found = destripe(mixed, pixels, 12, 10, [1e-6 * each / u.mK**2 for each in weights], prior=prior)
    np.testing.assert_allclose([found.map, found.weight], [expected.map, expected.weight], atol=1e-5)
    assert (found.unit, expected.unit) == ("K", None)

    flux = destripe([each * u.Jy for each in signal], pixels, 12, 10, [1e-6 * each / u.mJy**2 for each in weights])
    assert flux.unit == "Jy" and flux.weight == pytest.approx(expected.weight)
    with pytest.raises(ValueError, match="weights should be in K-2"):
        destripe(mixed, pixels, 12, 10, 1 * u.K)
    with pytest.raises(ValueError, match="signal should be in K"):
        destripe([*mixed[:2], signal[2] * u.Jy], pixels, 12, 10)


@pytest.mark.parametrize("masked", [np.ma.array, Masked])
@pytest.mark.parametrize("container", [list, lambda rows: rows])
@pytest.mark.parametrize("which", ["signal", "pixels", "weights"])
def test_every_kind_of_mask_leaves_samples_out(masked, container, which):
    given = dict(zip(("signal", "pixels", "weights"), map(np.array, random_streams(4, (90, 90))), strict=True))
    bad = np.random.default_rng(0).random((2, 90)) < 0.2
    expected = destripe(**given | {"pixels": np.where(bad, -1, given["pixels"])}, n_pixels=12)
    found = destripe(**given | {which: container(masked(np.where(bad, 7, given[which]), mask=bad))}, n_pixels=12)
    np.testing.assert_allclose([found.map, found.hits], [expected.map, expected.hits], atol=1e-9)


ON_RANKS = """
import numpy as np, pytest
from mpi4py import MPI
from hpcsep.mapmaking.api import DriftPrior
from hpcsep.mapmaking.api import destripe
from hpcsep.parallel.pixels import PixelExchange
from hpcsep.parallel.team import Team

comm, rng = MPI.COMM_WORLD, np.random.default_rng(0)
signal, pixels = rng.standard_normal((2, 3, 300)).cumsum(axis=2), rng.integers(20, size=(2, 3, 300))
pixels[1] = -1  # rank 1 has only flagged data, and rank 2 none
mine = (signal[comm.rank], pixels[comm.rank]) if comm.rank < 2 else ([], [])
for prior in (None, DriftPrior(1.0)):
    alone, shared = destripe(signal[0], pixels[0], 21, 10, prior=prior), destripe(*mine, 21, 10, comm=comm, prior=prior)
    np.testing.assert_allclose(shared.map, alone.map, atol=1e-9)
    assert np.array_equal(shared.hits, alone.hits) and shared.converged
with pytest.raises(ValueError, match="on rank 0"):
    destripe(*mine, 5, comm=comm)

held = [np.unique(rng.integers(2000, size=n)) + 2**33 for n in (700, 0, 900)]
values = [rng.standard_normal((2, each.size)) for each in held]
truth = np.zeros((2, 2000))
for places, each in zip(held, values):
    truth[:, places - 2**33] += each
for small in (0, 10**6):
    exchange = PixelExchange(Team(comm, piece_bytes=56), held[comm.rank], small)
    total = exchange.total(values[comm.rank].copy())
    np.testing.assert_allclose(total, truth[:, held[comm.rank] - 2**33])
    whole = np.union1d(held[0], held[2])[: None if comm.rank == 0 else 0]
    assert np.array_equal(exchange.root_pixels, whole)
    np.testing.assert_allclose(exchange.gather(total.astype("f4")), truth[:, whole - 2**33], rtol=1e-6)
"""


def test_idle_ranks_and_pixel_sums_in_small_pieces(tmp_path):
    (tmp_path / "ranks.py").write_text(ON_RANKS)
    run_python("-m", "mpi4py", tmp_path / "ranks.py", ranks=3)
