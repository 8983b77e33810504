import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.ndimage import median_filter

from hpcsep.numerics import fft
from hpcsep.numerics.cg import conjugate_gradient
from hpcsep.numerics.series import cheapest_cover, running_median

seeded = settings(max_examples=40, deadline=None, derandomize=True, database=None)


def test_two_transforms_through_one_plan_share_no_memory_and_spare_their_inputs():
    series = np.random.default_rng(0).standard_normal((2, 1024))
    original, plan = series.copy(), fft.transform(1024)
    modes = [plan.forward(row) for row in series]
    back = [plan.inverse(row) for row in modes]
    assert not np.shares_memory(*modes)
    assert not np.shares_memory(*back)
    np.testing.assert_array_equal(series, original)
    np.testing.assert_allclose(modes, np.fft.rfft(original), atol=1e-10)
    np.testing.assert_allclose(back, original, atol=1e-12)


def test_twenty_awkward_lengths_need_few_plans():
    lengths, before = [14983, 15013, 16001, 17011, *range(14001, 22000, 500)], fft.planning.plans
    assert all(n <= fft.transform(n).length <= 1.2 * n for n in lengths)
    assert fft.planning.plans - before <= 6
    assert fft.planning.seconds > 0


def system(seed, size):
    root = np.random.default_rng(seed).standard_normal((size, size))
    return root @ root.T + np.eye(size), root[0]


@seeded
@given(st.integers(0, 10**6), st.integers(1, 40), st.sampled_from([0.0, 1e-10]))
def test_cg_matches_a_dense_solve_and_reports_truthfully(seed, size, tolerance):
    matrix, rhs = system(seed, size)
    solution, report = conjugate_gradient(matrix.dot, rhs, lambda r: r / np.diag(matrix), tolerance=tolerance)
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, rhs), atol=1e-8)
    assert report.reason == ("tolerance" if report.residual <= tolerance else "rounding")
    assert report.residual == pytest.approx(np.linalg.norm(rhs - matrix @ solution) / np.linalg.norm(rhs), abs=1e-12)


def test_cg_with_nothing_to_solve_or_too_few_iterations():
    matrix, rhs = system(0, 30)
    solution, report = conjugate_gradient(matrix.dot, 0 * rhs, np.copy)
    assert (solution.any(), report.reason, report.converged) == (False, "zero right-hand side", True)
    report = conjugate_gradient(matrix.dot, rhs, np.copy, max_iterations=2)[1]
    assert (report.iterations, report.reason, report.converged) == (2, "iteration limit", False)


@seeded
@given(arrays(float, st.integers(3, 30), elements=st.floats(-9, 9)))
def test_the_running_median_is_scipys(values):
    np.testing.assert_array_equal(running_median(values), median_filter(values, 5, mode="mirror"))


@seeded
@given(arrays(bool, st.tuples(st.integers(1, 12), st.integers(1, 12))))
def test_the_cover_leaves_no_bad_cell_and_drops_no_clean_line(bad):
    rows, columns = cheapest_cover(bad)
    assert not bad[~rows][:, ~columns].any()
    assert bad[rows].any(axis=1).all()
    assert bad[:, columns].any(axis=0).all()
