"""`separate` must give the same fit, however its arguments are dressed."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import MaskedColumn
from astropy.utils.masked import Masked

from hpcsep import GainPrior, separate

RNG = np.random.default_rng(1)
GHZ, TSYS = np.linspace(26, 28, 32), 40 + 30 * RNG.random(32)
DATA = 1e-3 * RNG.normal(size=(32, 200)) + 1e-3 * RNG.normal(size=200).cumsum() + RNG.normal(size=200) / TSYS[:, None]
PRIOR = GainPrior(2.5e-5, -1.0, 25.0)
MASKS = [np.ma.array, Masked, MaskedColumn]


def assert_same(found, expected):
    for name in ("gain", "continuum", "slope", "flags", "sigma"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-6, atol=1e-9)
    assert type(found.continuum) is np.ndarray


@pytest.mark.parametrize("unit", [u.MHz, u.Hz])
def test_units_are_converted(unit):
    prior = GainPrior(0.25 * u.percent**2, -1.0, 0.025 * u.kHz)
    dressed = (100 * DATA * u.percent, 1000 * TSYS * u.mK, (GHZ * u.GHz).to(unit), 0.05 * u.kHz, prior)
    assert_same(separate(*dressed, sigma=0.1 * u.percent), separate(DATA, TSYS, GHZ, 50.0, PRIOR, sigma=1e-3))


def test_priors_take_quantities():
    assert GainPrior.from_knee(0.5 * u.percent, 200 * u.mHz).power_at_1hz == pytest.approx(5e-6)
    assert GainPrior(4 * u.mK**2, -2).power_at_1hz == pytest.approx(4e-6)
    assert GainPrior.from_knee(2 * u.K / u.MHz, 1).power_at_1hz == pytest.approx(4e6)
    with pytest.raises(ValueError, match="power_at_1hz should be a pure number"):
        GainPrior(1e-5 / u.Hz, -1)


def test_wrong_units_are_refused():
    with pytest.raises(ValueError, match="tsys should be in K"):
        separate(DATA, TSYS * u.Jy, GHZ)
    with pytest.raises(ValueError, match="sample_rate should be in Hz"):
        separate(DATA, TSYS, GHZ, 20 * u.ms)


@pytest.mark.parametrize("masked", MASKS)
def test_masked_channels_are_left_out(masked):
    bad = np.isin(np.arange(32), [3, 7])
    expected = separate(DATA, np.where(bad, np.nan, TSYS), GHZ, prior=PRIOR)
    assert_same(separate(DATA, masked(np.where(bad, 1, TSYS), mask=bad), GHZ, prior=PRIOR), expected)
    rows = [masked(row + 9 * is_bad, mask=np.full(200, is_bad)) for row, is_bad in zip(DATA, bad, strict=True)]
    assert_same(separate(rows, TSYS, GHZ, prior=PRIOR), expected)
    without = separate(DATA[~bad], TSYS[~bad], GHZ[~bad], prior=PRIOR, sigma=1e-3)
    assert_same(separate(DATA, TSYS, masked(np.where(bad, 0, GHZ), mask=bad), prior=PRIOR, sigma=1e-3), without)


@pytest.mark.parametrize("masked", MASKS)
def test_masked_samples_are_flagged_and_a_masked_sigma_is_measured(masked):
    bad = np.arange(200) % 17 == 5
    expected = separate(DATA, TSYS, GHZ, prior=PRIOR, flags=bad)
    assert_same(separate(DATA + bad, TSYS, GHZ, prior=PRIOR, flags=masked(np.zeros(200, bool), mask=bad)), expected)
    assert_same(separate(masked(DATA + bad, mask=np.tile(bad, (32, 1))), TSYS, GHZ, prior=PRIOR), expected)
    fit = separate([DATA] * 2, [TSYS] * 2, [GHZ] * 2, flags=bad, sigma=masked([0.5, 7.0], mask=[False, True]))
    np.testing.assert_allclose(fit.sigma, [0.5, expected.sigma])
