"""Properties of the scan finder and the vane finder, on seeded random timelines."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcsep.calibration import pointing, timeline, vane
from hpcsep.instruments.comap import features as features_of
from hpcsep.instruments.comap import thermometers
from hpcsep.instruments.comap.telescope import VANE_BIT

seeded = settings(max_examples=60, deadline=None, derandomize=True, database=None)
DAY, START = 86400, 59000.5


@seeded
@given(
    st.lists(st.tuples(st.sampled_from([0, 2, 5, -1]), st.floats(3, 30), st.floats(10, 200)), min_size=1, max_size=6),
    st.sampled_from([5.0, 49.999, 100.0]),
    st.floats(0, 0.5),
)
def test_every_scan_is_found_to_within_a_reading(stretches, rate, phase):
    edges = np.cumsum([0, *(seconds for stretch in stretches for seconds in stretch[1:])])
    codes = np.array([*(code for stretch in stretches for code in (stretch[0], 1)), 0])
    seconds, logged = np.arange(0, edges[-1] + 5, 1 / rate), np.arange(phase, edges[-1] + 6, 0.5)
    tracker = START + logged / DAY, codes[np.searchsorted(edges, logged, "right") - 1]
    scans = features_of.find_scans(START + seconds / DAY, rate, np.zeros(seconds.size, int), tracker, [])
    assert [scan.number for scan in scans] == list(range(1, len(stretches) + 1))
    for scan, start, stop in zip(scans, edges[1::2], edges[2::2], strict=True):
        assert -1e-4 <= seconds[scan.start] - start < 0.51 + 1 / rate
        assert -1e-4 <= stop - seconds[scan.stop - 1] < 0.51 + 1 / rate


@seeded
@given(st.integers(0, 10**6), st.integers(40, 9000))
def test_any_log_gives_ordered_bounded_scans_outside_the_vane(seed, n_samples):
    rng = np.random.default_rng(seed)
    mjd = START + np.cumsum(rng.choice([0.5, 90], n_samples, p=[0.9995, 0.0005])) / DAY
    features = np.repeat(rng.choice([0, 32, 512, VANE_BIT, VANE_BIT + 512], 30), -(-n_samples // 30))[:n_samples]
    times = np.sort(rng.uniform(mjd[0] - 0.01, mjd[-1], rng.integers(0, 40)))
    vanes = features_of.find_vanes(features, 2.0)
    scans = features_of.find_scans(mjd, 2.0, features, (times, rng.integers(0, rng.integers(1, 4), times.size)), vanes)
    assert all(one.stop <= other.start for one, other in pairwise(scans))
    for scan in scans:
        assert timeline.MIN_SCAN_SAMPLES <= scan.n_samples <= 2 * timeline.MAX_SCAN_SECONDS + 1
        assert np.diff(mjd[scan.start : scan.stop]).max() * DAY < 60
        assert not any(start < scan.stop and scan.start < stop for start, stop in vanes)


@seeded
@given(
    st.integers(0, 10**6),
    st.floats(3, 9),
    st.floats(0.1, 2),
    st.floats(0, 0.2),
    st.floats(2.5, 10),
    st.sampled_from([5, 50]),
)
def test_the_hot_level_is_the_plateau(seed, hot_seconds, swing_seconds, overshoot, ratio, rate):
    rng, seconds = np.random.default_rng(seed), np.arange(0, 22, 1 / rate)
    corners = 3 + np.cumsum([0, swing_seconds, hot_seconds, swing_seconds])
    band = np.interp(seconds, corners, [1, ratio, ratio, 1]) * (1 + 1e-3 * rng.standard_normal(seconds.size))
    band[(seconds > corners[1]) & (seconds < corners[1] + 0.4)] *= 1 + overshoot
    band[rng.integers(0, seconds.size, 2)] *= [4, 0]
    hot = vane.hot_samples(band, rate)
    assert hot.size > 0.25 * hot_seconds * rate
    assert band[hot].mean() == pytest.approx(ratio, rel=2e-3)


def test_no_plateau_gives_no_hot_samples():
    assert not vane.hot_samples(np.interp(np.arange(1000), [400, 450, 500], [1, 6, 1]), 50).size
    assert not vane.hot_samples(np.zeros(1000), 50).size


def test_the_rate_ignores_gaps():
    assert timeline.sample_rate_hz(START + np.r_[0, 500:2000] * 0.02000025 / DAY) == pytest.approx(49.999375, rel=1e-6)


@pytest.mark.parametrize(
    ("mjd", "dead", "expected"),
    [
        (58600, "", (283.15, "ambientLoadTemp")),
        (59000, "", (288.15, "Tvane")),
        (59000, "Tvane", (293.15, "Tshroud")),
        (59700, "Tvane", (293.15, "Tshroud")),
        (59000, "Tvane Tshroud", (278.15, "airTemperature")),
        (59000, "Tvane Tshroud airTemperature", (0, "")),
    ],
)
def test_the_thermometer_is_chosen_by_date_and_credibility(mjd, dead, expected):
    raw = {"ambientLoadTemp": 1000, "Tvane": 1500, "Tshroud": 2000, "airTemperature": 5}
    times = mjd + np.array([-1, 3]) / DAY  # no reading falls inside the event
    readings = {name: (times, np.full(2, -32768.0 if name in dead else value)) for name, value in raw.items()}
    assert thermometers.vane_temperature(readings, mjd, mjd + 0.3 / DAY) == pytest.approx(expected)


def test_a_sweep_through_north_has_its_mean_at_north():
    mean = pointing.mean_angle_deg(np.linspace(358, 362, 101) % 360)
    assert min(mean, 360 - mean) < 1e-9
