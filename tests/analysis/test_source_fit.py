import numpy as np
import pytest

from hpcsep.analysis.source_fit import NoSource, fit_source, near_source, number_passes

RATE_HZ = 50.0


def scan(seed=0, noise_k=0.02, peak_k=3.0, offset=(1.0, -2.0), covariance=((3.65, 0), (0, 3.65)), height_arcmin=24.0):
    """A Lissajous scan over a Gaussian, with a wandering baseline and an airmass slope."""
    rng, seconds = np.random.default_rng(seed), np.arange(12000) / RATE_HZ
    x, y = 24 * np.sin(0.7 * seconds), height_arcmin * np.sin(0.4331 * seconds + 1)
    place = np.array([x - offset[0], y - offset[1]])
    kelvin = peak_k * np.exp(-0.5 * np.einsum("it,ij,jt->t", place, np.linalg.inv(covariance), place))
    kelvin += noise_k * (rng.normal(size=x.size) + 0.05 * rng.normal(size=x.size).cumsum()) + 0.01 * (y + seconds) + 7
    near = near_source(x, y, 4.5)
    passes = number_passes(near, np.zeros(x.size, int), RATE_HZ)
    return [each[near] for each in (kelvin, x, y, seconds, passes)]


def test_a_tilted_ellipse_is_recovered_exactly_without_noise():
    covariance = np.array([[9.0, 2.5], [2.5, 5.0]])
    fit = fit_source(*scan(noise_k=0, offset=(-6.0, 3.0), covariance=covariance), 4.5)
    assert fit.peak_k == pytest.approx(3.0, rel=1e-5)
    assert fit.volume_k_arcmin2 == pytest.approx(3.0 * 2 * np.pi * np.linalg.det(covariance) ** 0.5, rel=1e-5)
    assert fit.offset_arcmin == pytest.approx((-6.0, 3.0), abs=1e-4)
    assert fit.fwhm_arcmin == pytest.approx(2.35482 * np.sqrt([9.0, 5.0]), rel=1e-4)


def test_the_errors_match_the_scatter():
    fits = [fit_source(*scan(seed), 4.5) for seed in range(30)]
    flux = [(fit.volume_k_arcmin2 / (3.0 * 2 * np.pi * 3.65) - 1) / fit.volume_error for fit in fits]
    place = [(fit.offset_arcmin[0] - 1.0) / fit.offset_error_arcmin[0] for fit in fits]
    for pulls in (flux, place):
        assert abs(np.mean(pulls)) < 0.6
        assert 0.6 < np.std(pulls) < 1.5


def test_passes_break_at_segments_and_stay_short():
    near, segment = np.arange(1000) >= 100, (np.arange(1000) >= 650).astype(int)
    passes = number_passes(near, segment, RATE_HZ)
    assert passes[99] < passes[100] and passes[649] < passes[650]
    assert np.all(np.diff(passes) >= 0)
    assert np.bincount(passes).max() <= 4 * RATE_HZ


def test_one_line_through_the_source_does_not_give_its_flux():
    with pytest.raises(NoSource):
        fit_source(*scan(height_arcmin=0.0), 4.5)


def test_too_few_samples_are_refused():
    with pytest.raises(NoSource, match="too few"):
        fit_source(*(each[:30] for each in scan()), 4.5)
