import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.fft import dct

from hpcsep.mapmaking import noise
from hpcsep.mapmaking.destriper import Destriper
from hpcsep.mapmaking.grid import FlatGrid
from hpcsep.mapmaking.ground import airmass_and_ground, ground_basis
from hpcsep.mapmaking.layout import Layout
from hpcsep.mapmaking.offsets import Chains, OffsetPrior
from hpcsep.mapmaking.streams import PlaneData, StreamsBuilder, azimuth_bins, relative_airmass
from hpcsep.mapmaking.visits import Visits
from hpcsep.parallel.team import Team
from tests.mapmaking.synthetic import drift


def test_offsets_airmass_and_ground_match_a_dense_solve():
    rng, n_pixels, order = np.random.default_rng(0), 15, 3
    counts = rng.integers(0, 9, 30)  # some offsets are empty, as in a gap
    offset, stream_starts, chains = (
        np.repeat(np.arange(30), counts),
        np.array([0, 18, 18, 30]),
        Chains(np.array([0, 8, 18, 30])),
    )
    stream = np.searchsorted(stream_starts, offset, "right") - 1
    pixel, azimuth = rng.integers(n_pixels, size=offset.size), rng.integers(256, size=offset.size)
    weight, airmass, data = rng.uniform(0.5, 2, (3, offset.size))
    prior, ground_variance = OffsetPrior(chains, rng.uniform(0.1, 3, 30)), rng.uniform(0.1, 1, (3, order))

    visits = Visits(np.cumsum([0, *counts]).astype("u8"), pixel.astype("u4"), weight, n_pixels)
    templates = airmass_and_ground(visits, stream_starts, airmass, azimuth, ground_variance)
    destriper = Destriper(visits, Team(), lambda sums: sums, prior, templates)
    solution, report = destriper.solve(data, 1e-12, 500)
    found = destriper.mean_map(data - destriper.expand(solution))

    modes = np.zeros((30, 30))
    for start, stop in [(0, 8), (8, 18), (18, 30)]:
        modes[start:stop, start:stop] = dct(np.eye(stop - start), norm="ortho", axis=0).T
    shapes = np.column_stack([airmass, ground_basis(order).T[azimuth]])
    design = np.hstack(
        [np.eye(n_pixels)[pixel], modes[offset], *(shapes * (stream == each)[:, None] for each in range(3))]
    )
    precision = np.concatenate(
        [np.zeros(n_pixels), prior.precision, np.pad(1 / ground_variance, ((0, 0), (1, 0))).ravel()]
    )
    dense = np.linalg.lstsq(design.T * weight @ design + np.diag(precision), design.T @ (weight * data), rcond=1e-12)[0]
    assert report.converged
    np.testing.assert_allclose(found - found.mean(), dense[:n_pixels] - dense[:n_pixels].mean(), atol=1e-6)
    np.testing.assert_allclose(destriper.amplitudes(solution).ravel(), dense[n_pixels + 30 :], atol=1e-6)


@settings(max_examples=50, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32), st.lists(st.integers(1, 1500), max_size=3), st.sampled_from([0.001, 0.14, 1.0, 10.0]))
def test_no_offset_bridges_a_gap_a_jump_or_a_scan(seed, lengths, baseline_seconds):
    rng, n_samples = np.random.default_rng(seed), sum(lengths)
    builder = StreamsBuilder(FlatGrid("icrs", "car", (0, 0), 6, (3, 3), (1, 1)), n_samples)
    stretch, good = [np.empty(0, int)], [np.empty(0, bool)]
    for index, n in enumerate(lengths):
        gap = np.zeros(n, bool)
        for start in rng.integers(n, size=2):
            gap[start : start + rng.choice([11, 30, 600])] = True
        flags, segment = (gap | (rng.random(n) < 0.05)).astype("u1"), np.cumsum(rng.random(n) < 0.003)
        angles = 0.16 * np.sin(np.arange(n) / [[17], [23]])
        good.append(builder.add(tuple(angles), tuple(angles + 45), flags, segment, 50.0, index) & (flags == 0))
        long_gap = np.convolve(gap, np.ones(11))[:n] == 11
        stretch.append(10**6 * index + segment + np.cumsum(long_gap))
    streams, stretch = builder.finish(), np.concatenate(stretch)
    plane = PlaneData(np.zeros(n_samples, "f4"), np.ones(len(lengths), "u2"), np.ones(len(lengths)))
    layout = Layout.plan(streams, plane, baseline_seconds)

    samples = np.array(
        [first + step for first, n in zip(layout.first, layout.count, strict=True) for step in range(n)], int
    )
    assert samples.tolist() == np.flatnonzero(np.concatenate(good)).tolist()
    assert np.array_equal(streams.pixel[samples], np.repeat(layout.pixel, layout.count))
    offset = np.repeat(layout.visits(np.empty(0)).repeat(np.arange(layout.starts.size - 1)), layout.count)
    for each in np.split(samples, np.flatnonzero(np.diff(offset)) + 1) if samples.size else ():
        assert np.ptp(stretch[each]) == 0 and np.ptp(each) < max(round(50 * baseline_seconds), 1)


def test_a_sweep_across_north_is_the_same_sweep_as_about_south():
    sweep, good = 2 * np.sin(np.arange(500) / 20), np.arange(500) % 7 > 0
    north, south = (azimuth_bins((centre + sweep) % 360, good) for centre in (0, 180))
    assert np.array_equal(north, south) and np.corrcoef(north[good], sweep[good])[0, 1] > 0.9999


def test_constant_elevation_has_no_relative_airmass():
    good = np.ones(100, bool)
    assert not relative_airmass(45 + 0.002 * np.sin(np.arange(100)), good).any()
    assert np.ptp(relative_airmass(np.linspace(30, 90, 100), good)) == pytest.approx(1)


@pytest.mark.parametrize(("knee_hz", "slope"), [(0.06, -8 / 3), (0.3, -1.5), (0.2, -1.0)])
def test_the_noise_fit_finds_the_white_level_and_the_drift(knee_hz, slope):
    rng = np.random.default_rng(1)
    chains = [
        (index, 0.04 * (rng.standard_normal(15000) + drift(rng, 15000, 1, knee_hz, slope))) for index in range(20)
    ]
    model = noise.fit_noise(chains, np.full(20, 50), np.zeros(20))
    assert model.white_variance.mean() == pytest.approx(0.04**2 * (1 + (2 / knee_hz) ** slope), rel=0.05)
    at_a_32nd_hz = np.exp(model.log_drift[:, 3 * (16 - 5)].mean())
    assert at_a_32nd_hz == pytest.approx(0.04**2 * (32 * knee_hz) ** -slope, rel=0.3)
