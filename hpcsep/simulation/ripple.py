"""A standing wave that follows the sweep in azimuth, and so repeats on the sky every day."""

from collections.abc import Iterator

import numpy as np

from hpcsep.simulation.draws import generator
from hpcsep.simulation.environment import Term
from hpcsep.simulation.telescope import Schedule

_UNIT_DEG = 0.5
_SINE_PERIOD_DEG = 1.0


def azimuth_ripple(schedule: Schedule, feed: int, ghz: np.ndarray, az_deg: np.ndarray) -> Iterator[Term]:
    """Yield the term of a ripple in frequency whose amplitude follows the azimuth, if this observation has one."""
    settings = schedule.settings
    if not settings.ripple_k or schedule.index + 1 not in (settings.ripple_observations or [schedule.index + 1]):
        return
    own = generator(settings.seed, "azimuth ripple", feed)
    stretch, phase = (own.uniform(0.6, 1.4), own.random()) if settings.ripple_by_feed else (1.0, 0.0)
    swept, from_middle = np.unwrap(az_deg, period=360), np.zeros(az_deg.size)
    for start, stop in schedule.scans_s:
        inside = (start <= schedule.seconds) & (schedule.seconds < stop)
        from_middle[inside] = swept[inside] - swept[inside].mean()
    series = {
        "linear": from_middle / _UNIT_DEG,
        "quadratic": (from_middle / _UNIT_DEG) ** 2,
        "sine": np.sin(2 * np.pi * from_middle / _SINE_PERIOD_DEG),
    }[settings.ripple_shape] * np.where(np.gradient(swept) < 0, settings.ripple_leftward, 1)
    yield np.sqrt(2) * np.sin(2 * np.pi * (ghz / (stretch * settings.ripple_ghz) + phase)), settings.ripple_k * series
