"""The CG fit against dense solves of the full problem in channels and samples."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

from hpcsep import AtmospherePrior, FeedPrior, GainPrior, separate
from tests.separation.spectrometer import SIGMA, covariance, dense_fit, observe, power_law

N, RATE = 64, 20.0
SHARED, OWN = GainPrior(3e-5, -1.2), GainPrior(4e-6, -0.7)


def gain_covariance(shared, own, sidebands, n=N):
    both = np.kron(np.ones((sidebands, sidebands)), covariance(shared, n, RATE))
    return both + np.kron(np.eye(sidebands), covariance(own, n, RATE) + 30.0)  # with a free constant


def free(size):
    return 1e7 * np.eye(size)


def assert_terms_match(fit, expected, good):
    for found, wanted in zip((fit.gain, fit.continuum, fit.slope), expected, strict=True):
        scale = wanted[:, good].std()
        np.testing.assert_allclose(np.atleast_2d(found)[:, good], wanted[:, good], atol=3e-4 * scale)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    st.integers(0, 10**6), st.floats(-2.5, -0.3), st.floats(-7, -3), st.floats(0, 0.5), st.sampled_from([32, 48, 64])
)
def test_one_sideband_with_any_prior_and_flags(seed, slope, log_power, flagged_share, n):
    prior = GainPrior(10**log_power, slope)
    feed = observe(seed, n, 24, 1, RATE, sky=np.sin(np.arange(n)))
    good = np.random.default_rng(seed).random(n) >= flagged_share
    fit = separate(feed.data[0], feed.tsys[0], feed.ghz[0], RATE, prior, ~good, sigma=SIGMA)
    expected = dense_fit(feed, good, block_diag(gain_covariance(GainPrior(0, -1), prior, 1, n), free(2 * n)))
    assert fit.converged
    assert_terms_match(fit, expected, good)
    np.testing.assert_allclose(fit.gain, expected[0, 0], atol=1e-3 * feed.gain.std())  # through the gaps too


@pytest.mark.parametrize("scope", ["band", "feed", "auto"])
def test_each_gain_scope(scope):
    feed, good = observe(1, N, 24, 3, RATE, own=0.3, sky=np.cos(np.arange(N) / 3)), np.arange(N) % 17 > 2
    prior = FeedPrior(GainPrior(3.4e-5, -1.1), SHARED, OWN)
    fit = separate(feed.data, feed.tsys, feed.ghz, RATE, prior, ~good, gain_scope=scope, sigma=SIGMA)
    nothing = GainPrior(1e-13, 0)
    parts = {"band": (nothing, prior.total), "feed": (prior.total, nothing), "auto": (SHARED, OWN)}[scope]
    assert_terms_match(fit, dense_fit(feed, good, block_diag(gain_covariance(*parts, 3), free(6 * N))), good)


def test_without_a_prior_each_sample_is_a_least_squares_fit():
    feed = observe(2, N, 24, 1, RATE, sky=np.ones(N))
    tsys, offset = feed.tsys[0], feed.ghz[0] - feed.ghz[0].mean()
    expected = np.linalg.lstsq(np.array([np.ones(24), 1 / tsys, offset / tsys]).T, feed.data[0], rcond=None)[0]
    fit = separate(feed.data[0], tsys, feed.ghz[0], RATE)
    np.testing.assert_allclose([fit.gain, fit.continuum, fit.slope], expected, atol=1e-9)
    assert (fit.iterations, fit.reason) == (0, "direct")


def test_the_atmosphere_prior():
    sky = AtmospherePrior(GainPrior(1e-3, -2.5), GainPrior(1e-4, -2.0), GainPrior(1e-4, -1.5))
    feed = observe(3, N, 24, 3, RATE, own=0.2, sky=power_law(N, 1e-3, -2.5, RATE, np.random.default_rng(0)))
    good, prior = np.arange(N) % 23 > 3, FeedPrior(SHARED, SHARED, OWN)
    options = {"gain_scope": "auto", "atmosphere_prior": sky, "sigma": SIGMA}
    fit = separate(feed.data, feed.tsys, feed.ghz, RATE, prior, ~good, **options)

    level, tilt = np.array([1, 1, 1, 0, 0, 0]), np.array([-2, 0, 2, 1, 1, 1])
    parts = [(np.outer(level, level), sky.continuum), (np.outer(tilt, tilt), sky.slope), (np.diag(level), sky.own)]
    atmosphere = sum(np.kron(shape, covariance(law, N, RATE)) for shape, law in parts)
    atmosphere += np.kron(np.eye(6), 3e3 * np.ones((N, N)) + 1e-9 * np.eye(N))
    assert_terms_match(fit, dense_fit(feed, good, block_diag(gain_covariance(SHARED, OWN, 3), atmosphere)), good)
