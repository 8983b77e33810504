import numpy as np
import pytest

from hpcsep.studies.skymaps import ComparedMap
from hpcsep.studies.table import Row


@pytest.mark.parametrize(
    ("value", "error", "unit", "text"),
    [(-32.68, 0.31, "%", "−32.7 ± 0.3%"), (1019.3, 23.2, "Hz", "1019 ± 23 Hz"), (-1e-9, 0.0, "", "0.0000 ± 0.0001")],
)
def test_values_are_rounded_to_their_error(value, error, unit, text):
    assert Row("key", "", "", value, error, unit).ours == text


def test_the_error_of_a_ratio_is_its_scatter():
    above, below = np.random.default_rng(1).gamma(9, [[[3.0]], [[1.0]]], (2, 400, 30))
    rows = [Row.ratio("", "", "", *pair) for pair in zip(above, below, strict=True)]
    assert np.mean([row.value for row in rows]) == pytest.approx(3, rel=0.02)
    assert np.mean([row.error for row in rows]) == pytest.approx(np.std([row.value for row in rows]), rel=0.1)


def test_error_power_is_flat_for_white_noise_and_finds_a_ripple():
    noise, scales = np.random.default_rng(2).normal(0, 0.1, (200, 200)), np.array([5.0, 10, 20])
    white = ComparedMap(noise, np.zeros_like(noise), np.ones_like(noise), 2.0)
    np.testing.assert_allclose(white.error_power(scales, 200), 0.01, rtol=0.15)
    rippled = ComparedMap(noise, noise - np.sin(2 * np.pi * np.arange(200) / 5), white.weight, 2.0)
    power = rippled.error_power(scales, 200)
    assert power[1] > 1e4 * max(power[0], power[2])
