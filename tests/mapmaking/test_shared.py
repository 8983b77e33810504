"""What streams share: the atmosphere, the airmass and the ground, and the slopes within pixels."""

import numpy as np
import pytest

from hpcsep.mapmaking import deflation, noise
from hpcsep.mapmaking.atmosphere import AtmosphereTemplate, focal_plane_shapes
from hpcsep.mapmaking.deflation import DeflatedDestriper
from hpcsep.mapmaking.grid import FlatGrid
from hpcsep.mapmaking.horizon import HorizonTemplate
from hpcsep.mapmaking.layout import Layout
from hpcsep.mapmaking.offsets import Chains, OffsetPrior
from hpcsep.mapmaking.slopes import Slopes
from hpcsep.mapmaking.streams import PlaneData, StreamsBuilder
from hpcsep.mapmaking.templates import ScanAirmassTemplate
from hpcsep.parallel.team import Team

N_FEEDS, N_SAMPLES, RATE_HZ = 6, 96, 12.0


def two_scans(rng):
    """Six feeds each, one of which has a jump and another a gap."""
    builder, t = (
        StreamsBuilder(FlatGrid("icrs", "tan", (10.0, 0.0), 2.0, (8, 8), (3.5, 3.5)), 2 * N_FEEDS * N_SAMPLES),
        np.arange(96),
    )
    for scan in range(2):
        for feed in range(N_FEEDS):
            place = 0.07 * (np.sin(t / 4 + scan) + 1j * np.sin(t / 7)) + 0.04 * np.exp(2j * np.pi * feed / N_FEEDS)
            sky, flags = place * 1j**scan, np.where((feed == 2) & (t // 10 == 4), 0xFFFF, 0)
            angles = (10 + sky.real, sky.imag), (140 + 0.05 * scan + place.real, 42 + 9 * place.imag)
            builder.add(*angles, flags, (t > 50) * (feed == 1), RATE_HZ, seed=scan)
    streams = builder.finish()
    plane = PlaneData(rng.standard_normal(streams.pixel.size), np.ones(len(streams), "u2"), np.ones(len(streams)))
    return streams, Layout.plan(streams, plane, 1.0)


def columns(function, size):
    return np.transpose([function(each) for each in np.eye(size)])


def residual_matrix(visits, places, neighbours):
    """What is left of the visits without their binned map, and without that map's slopes."""
    pointing = np.eye(visits.n_pixels)[visits.pixel]
    weight = visits.weight @ pointing
    binning = pointing.T * visits.weight / np.where(weight > 0, weight, 1)[:, None]
    model = pointing.copy()
    for axis in (0, 1):
        slope = np.zeros((weight.size, weight.size))
        for pixel in np.flatnonzero(weight):
            sides = neighbours[pixel, 2 * axis : 2 * axis + 2]
            low, high = (each if each >= 0 and weight[each] > weight[pixel] / np.e**2 else pixel for each in sides)
            if low != high:
                slope[pixel, [low, high]] = np.array([-1, 1]) / (2 if pixel not in (low, high) else 1)
        model += (places[:, axis] - pointing @ binning @ places[:, axis])[:, None] * pointing @ slope
    return np.eye(len(pointing)) - model @ binning


def test_the_whole_solver_matches_a_dense_least_squares_fit():
    rng, team = np.random.default_rng(0), Team()
    streams, layout = two_scans(rng)
    visits = layout.visits(layout.count * layout.per_visit(rng.uniform(0.5, 2, len(streams))))
    places = (np.column_stack([layout.means(streams.x), layout.means(streams.y)]) / 254).astype("f4")

    air, model = AtmosphereTemplate(streams, layout), noise.NoiseModel.white(np.ones(len(streams)))
    for scan in range(2):
        shared = rng.standard_normal(N_SAMPLES).cumsum()
        chains = [(scan * N_FEEDS + feed, 0, shared + rng.standard_normal(N_SAMPLES)) for feed in range(N_FEEDS)]
        assert air.measure(chains, model, noise.Spectra(layout.baseline_length))
    by_visit = layout.stream_visits, layout.means(streams.airmass), streams.airmass
    airmass = ScanAirmassTemplate(streams.scan_starts, *by_visit)
    airmass.weigh(visits)
    airmass.fit_prior(airmass.weight)
    horizon = HorizonTemplate(streams, layout.stream_visits, layout.means(streams.azimuth), 4, 2.0, team)
    prior = OffsetPrior(layout.chains, rng.uniform(1, 30, layout.chains.starts[-1]))
    slopes = Slopes(visits, places, streams.neighbours, lambda sums: sums)
    destriper = DeflatedDestriper(visits, team, lambda sums: sums, prior, [airmass, air, horizon], slopes)
    data = rng.standard_normal(layout.first.size) + 30 * layout.means(streams.airmass)

    plain = destriper.solve(data, 1e-11, 2000)
    scans = {airmass: streams.scan, air: air.amplitude_scan}
    destriper.deflate_scans(airmass, np.repeat(streams.scan, np.diff(layout.stream_starts)), scans)
    x, y = streams.positions[:, layout.pixel] + places.T - 3.5
    destriper.deflate_skies([x, y])
    deflated = destriper.solve(data, 1e-11, 2000)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(deflation, "_WEAK_HOLD", np.inf)
        patch.setattr(deflation, "_VISITS_PER_UNKNOWN", 0)
        destriper.deflate_skies([x, y], [x * x, x * y, y * y])
    with_curvatures = destriper.solve(data, 1e-11, 2000)

    from scipy.linalg import block_diag

    design = columns(destriper.expand, plain[0].size)
    precision = block_diag(
        np.diag(prior.precision), *(columns(t.prior, t.amplitudes.size) for t in (airmass, air, horizon))
    )
    # The means of the shared series are held at zero, since the offsets have them.
    is_free = np.concatenate(
        [
            np.ones(visits.n_offsets + len(streams)),
            air.precondition(np.ones(air.amplitudes.size)),
            horizon.amplitudes + 1,
        ]
    ).astype(bool)
    assert np.sum(~is_free) == 2 * 3
    design, precision = design[:, is_free], precision[np.ix_(is_free, is_free)]
    left = residual_matrix(visits, places.astype(float), streams.neighbours) * np.sqrt(visits.weight)[:, None]
    normal, rhs = (left @ design).T @ left @ design + precision, (left @ design).T @ left @ data
    dense = destriper.mean_map(data - design @ np.linalg.lstsq(normal, rhs, rcond=1e-13)[0])[layout.pixel]
    for solution, report in (plain, deflated, with_curvatures):
        found = destriper.mean_map(data - destriper.expand(solution))[layout.pixel]
        assert report.converged
        np.testing.assert_allclose(found - found.mean(), dense - dense.mean(), atol=1e-5 * dense.std())


@pytest.mark.parametrize(
    ("places", "n_shapes"),
    [
        (np.exp(1j * np.arange(3)), 1),
        (np.exp(1j * np.arange(7)), 3),
        (np.arange(7) * (1 + 1j), 2),
        (np.ones(8) + 0j, 1),
    ],
)
def test_feeds_share_only_the_shapes_that_their_places_can_tell_apart(places, n_shapes):
    shapes = focal_plane_shapes(np.column_stack([0.003 * places.real, 0.003 * places.imag, np.ones(places.size)]))
    np.testing.assert_allclose(shapes.T @ shapes / places.size, np.eye(n_shapes), atol=1e-9)


@pytest.mark.parametrize("lengths", [[], [0], [5], [300] * 8 + [7, 0, 300, 7] + [2100]])
def test_chains_are_transformed_one_by_one_however_they_are_grouped(lengths):
    from scipy.fft import dct

    starts = np.cumsum([0, *lengths])
    offsets, chains = np.random.default_rng(0).standard_normal(starts[-1]), Chains(starts)
    expected = [dct(each, norm="ortho") for each in np.split(offsets, starts[1:-1]) if each.size]
    np.testing.assert_allclose(chains.to_modes(offsets), np.concatenate([[], *expected]), atol=1e-12)
    np.testing.assert_allclose(chains.to_offsets(chains.to_modes(offsets)), offsets, atol=1e-12)
