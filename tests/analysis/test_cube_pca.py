"""The cube PCA takes what repeats, and leaves noise and sky alone."""

import numpy as np
import pytest
from scipy import fft

from hpcsep.analysis.cube_pca import find_modes

SHAPE = 128, 16, 24
PLANE, ROW, COLUMN = np.indices(SHAPE)


def noise_and_weight(seed):
    """Uneven, and not a spectrum times a pattern: one sideband is seen less on one side, and some planes not at all."""
    weight = 1e6 * np.exp(-(((ROW - 8) / 8) ** 2)) * np.where((PLANE < 32) & (COLUMN < 8), 0.3, 1)
    noise = np.random.default_rng(seed).standard_normal(SHAPE) / np.sqrt(weight)
    return noise, weight * (PLANE % 50 != 7) * (ROW + COLUMN > 3)


def with_power(shape, weight, power):
    return shape * np.sqrt(power / np.sum(weight * shape**2))


def power_left(cube, shape, weight):
    return np.sum(weight * find_modes(cube, weight).apply(cube, weight) * shape) ** 2 / np.sum(weight * shape**2)


def test_noise_loses_nothing():
    assert not any(find_modes(*noise_and_weight(seed)).spectra for seed in range(20))


@pytest.mark.parametrize("power", [120, 300, 1000, 1e4, 1e7])
@pytest.mark.parametrize("period", [3.3, 9.6, 30])
def test_a_ripple_goes_even_where_it_is_too_faint_for_the_singular_values(power, period):
    noise, weight = noise_and_weight(1)
    ripple = with_power(np.sin(2 * np.pi * PLANE / period + 1) * ((COLUMN - 12) ** 2 - 50), weight, power)
    assert power_left(noise + ripple, ripple, weight) < 30


def test_modes_of_any_shape_go():
    noise, weight = noise_and_weight(2)
    rng = np.random.default_rng(3)
    modes = [with_power(rng.normal(size=(128, 1, 1)) * rng.normal(size=SHAPE[1:]), weight, p) for p in (1e6, 3e4, 2e4)]
    assert len(find_modes(noise + sum(modes), weight).patterns) == 3
    assert max(power_left(noise + sum(modes), mode, weight) for mode in modes) < 10


@pytest.mark.parametrize("slope", [0, -1.5])
@pytest.mark.parametrize("power", [0.1, 1, 100])
def test_a_bright_sky_loses_nothing(slope, power):
    along, rows, columns = np.meshgrid(*(fft.fftfreq(n) for n in SHAPE), indexing="ij")
    amplitude = (along**2 + rows**2 + columns**2 + 1e-4) ** (slope / 4) * np.exp(-18 * (rows**2 + columns**2))
    amplitude[:, 0, 0] = 0  # No scan measures a plane's mean.
    for seed in range(4):
        noise, weight = noise_and_weight(seed)
        sky = fft.ifftn(amplitude * fft.fftn(np.random.default_rng(seed + 9).standard_normal(SHAPE))).real
        assert not find_modes(noise + with_power(sky, weight, power * noise.size), weight).spectra


def test_a_bright_line_is_kept():
    noise, weight = noise_and_weight(4)
    line = np.exp(-((PLANE - 70) ** 2 + (ROW - 8) ** 2 + (COLUMN - 9) ** 2) / 3)
    assert not find_modes(noise + with_power(line, weight, 1e6), weight).spectra
