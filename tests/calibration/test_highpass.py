import numpy as np
import pytest

from hpcsep.calibration.highpass import highpass

N, RATE = 100_000, 50.0


@pytest.mark.parametrize("frequency_hz", [0.003, 0.01, 0.02, 0.3])
def test_the_response_is_oslos(frequency_hz):
    wave = np.sin(2 * np.pi * frequency_hz * np.arange(N) / RATE)
    series = wave[None].astype("f4")
    highpass(series, np.ones(N, bool), slice(0, N), 0.01 / RATE)
    inner = slice(N // 4, -N // 4)
    response = series[0, inner] @ wave[inner] / (wave[inner] @ wave[inner])
    assert response == pytest.approx(1 - 1 / (1 + (frequency_hz / 0.01) ** 4), abs=0.01)


def test_a_ramp_goes_without_ringing_whatever_is_flagged_or_outside_the_segment():
    series, good = np.linspace(3, 5, 3000, dtype="f4")[None].copy(), np.arange(3000) // 400 != 3
    series[0, ~good] = 1e3
    highpass(series, good, slice(100, 2777), 0.01 / RATE)
    assert np.abs(series[0, 100:2777]).max() < 1e-4
    assert series[0, 99] > 3 < series[0, 2777]
