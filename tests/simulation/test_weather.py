from types import SimpleNamespace

import numpy as np
import pytest

from hpcsep.simulation.environment import weather


def seen(index, el_deg, weather_k=0.15):
    settings, seconds = SimpleNamespace(seed=1, weather_k=weather_k), np.arange(0, 600, 0.5)
    schedule = SimpleNamespace(settings=settings, index=index, seconds=seconds)
    return [kelvin for _, kelvin in weather(schedule, np.array([30.0]), 0 * seconds + 140, 0 * seconds + el_deg)]


def test_the_layer_has_the_stated_strength_and_neighbouring_feeds_see_nearly_the_same():
    first, neighbour, far = (np.vstack([seen(index, el) for index in range(6)]) for el in (45, 45.2, 50))
    assert np.std(first[:, 25:] - first[:, :-25]) == pytest.approx(0.15, rel=0.2)  # 100 m at 8 m/s
    assert 0.005 < np.std(neighbour - first) < 0.03 < 0.1 < np.std(far - first)
    assert not seen(0, 45, weather_k=0)
