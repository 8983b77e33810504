"""Scans that keep seeing something on the sky which the other scans do not, as in a sidelobe of the Sun.

Such a pattern is too smooth for the search for outliers, and is not noise either: it is there each time the scan comes
back. So what the map leaves of a scan is binned for each stretch of time, and the stretches are multiplied in pairs.
"""

from dataclasses import dataclass

import numpy as np

from hpcsep.mapmaking.streams import AZIMUTH_BINS, PlaneData, Streams
from hpcsep.mapmaking.visits import inverse
from hpcsep.numerics.jit import kernel, read_only
from hpcsep.parallel.team import Team

CELL_BEAMS = 1.5
_STEP_SECONDS = 0.1  # Samples are first averaged over this long.
_STRETCH_SECONDS = 3.0  # Each has its own level.
_MOST_STRETCHES = 64  # Later ones are added to these.
_GROUND_BINS = 24
_FEWEST_CELLS = 12
_SIGMAS = 4.0
_TIMES_USUAL = 3.0  # Of three scans, a stray one leaves four times the others' power. Two cannot be told apart.
_MOST_DISTRUST = 1e4
_STEEP_SHARE = 0.1  # of a sample's variance: where structure within a pixel gives more, a pointing error would show
_LOG_POWERS = np.arange(-30, 10, 0.02)


@dataclass(frozen=True)
class MapSoFar:
    """The map against which the scans are judged. Its arrays run over this rank's pixels."""

    sky: np.ndarray
    roughness: np.ndarray  # the variance that structure within a pixel gives one visit
    cell: np.ndarray  # the same number for the pixels of a patch about `CELL_BEAMS` wide
    has_ground: bool  # It was solved with the ground, so a function of azimuth does it no harm.


def scan_distrust(streams: Streams, plane: PlaneData, found: MapSoFar, team: Team) -> np.ndarray:
    """Return for each stream the factor by which its scan's variance should rise. For most it is 1.

    All ranks must call this together.
    """
    seeds, scan_of = np.unique(streams.seed, return_inverse=True)
    members = np.split(np.argsort(scan_of, kind="stable"), np.cumsum(np.bincount(scan_of))[:-1])[: seeds.size]
    power, sigmas, noise = np.reshape([_lasting_power(streams, plane, found, each) for each in members], (-1, 3)).T
    judged = noise > 0
    places = np.searchsorted(_LOG_POWERS, np.log10(np.maximum(np.abs(power[judged]), 1e-30))).clip(
        max=_LOG_POWERS.size - 1
    )
    counts = np.cumsum(team.reduce(np.bincount(places, minlength=_LOG_POWERS.size).astype(float)))
    usual = 10 ** _LOG_POWERS[np.argmax(counts > counts[-1] / 2)]
    is_stray = judged & (sigmas > _SIGMAS) & (power > np.maximum(_TIMES_USUAL * usual, noise))
    return np.where(is_stray, np.minimum(1 + power * inverse(noise), _MOST_DISTRUST), 1.0)[scan_of]


def _lasting_power(streams: Streams, plane: PlaneData, found: MapSoFar, members: np.ndarray) -> list[float]:
    """Return the variance of one scan's lasting pattern, its significance, and a cell's white variance."""
    pieces = [_left_over(streams, plane, found, stream) for stream in members if plane.variance[stream]]
    if not pieces:
        return [0.0, 0.0, 0.0]
    left, weight, cell, stretch, azimuth = map(np.concatenate, zip(*pieces, strict=True))
    if found.has_ground:
        left = _less_means(left, weight, azimuth.astype(int) * _GROUND_BINS // AZIMUTH_BINS)
    cells, place = np.unique(cell, return_inverse=True)
    if cells.size < _FEWEST_CELLS:
        return [0.0, 0.0, 0.0]
    sums, weights = (
        np.bincount(place * _MOST_STRETCHES + stretch, each, cells.size * _MOST_STRETCHES).reshape(cells.size, -1)
        for each in (weight * left, weight)
    )
    total = weights.sum(axis=1, keepdims=True)
    # Neighbours in time share their air. Noise gives any other product either sign, whatever its shape on the sky.
    products, overlaps = (np.triu(each.T @ (each / total), 2) for each in (sums, weights))
    if not products.any():
        return [0.0, 0.0, 0.0]
    return [products.sum() / overlaps.sum(), products.sum() / np.linalg.norm(products), cells.size / total.sum()]


def _left_over(streams: Streams, plane: PlaneData, found: MapSoFar, stream: int) -> tuple[np.ndarray, ...]:
    """A stream less the sky, in steps: its value, weight, cell, stretch and azimuth."""
    span, rate_hz = streams.samples(stream), streams.sample_rate_hz[stream]
    step = max(round(_STEP_SECONDS * rate_hz), 1)
    good = streams.flags[span] & plane.flag_bit[stream] == 0
    samples = read_only(plane.values[span].astype(np.float32, copy=False)), read_only(streams.pixel[span]), good
    steps, values, sky = _whole_steps(*samples, np.asarray(found.sky, float), step)
    middles = span.start + steps * step + step // 2
    smooth = found.roughness[streams.pixel[middles]] < _STEEP_SHARE * plane.variance[stream]
    steps, middles, values, sky = steps[smooth], middles[smooth], values[smooth], sky[smooth]

    stretch = (steps * (step / rate_hz / _STRETCH_SECONDS)).astype(int)
    level = stretch + np.searchsorted(streams.breaks[stream], steps * step, "right")
    # The airmass and a gradient are free in the map, and an error of gain is not what is sought.
    rows = np.array([values - sky, sky, streams.airmass[middles], streams.azimuth[middles]], float)
    _centre_runs(rows, level)
    left, design = rows[0], rows[1:]
    design *= inverse(np.linalg.norm(design, axis=1))[:, None]
    left -= np.linalg.lstsq(design @ design.T, design @ left, rcond=1e-8)[0] @ design
    weight = np.full(steps.size, step / plane.variance[stream])
    return left.copy(), weight, found.cell[streams.pixel[middles]], stretch % _MOST_STRETCHES, streams.azimuth[middles]


@kernel
def _whole_steps(
    values: np.ndarray, pixel: np.ndarray, good: np.ndarray, sky: np.ndarray, length: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the steps of `length` samples that are all good and on the map, with their means of `values` and `sky`."""
    steps, means, n_kept = np.empty(values.size // length, np.int64), np.empty((2, values.size // length)), 0
    for step in range(steps.size):
        total, on_sky, n_good = 0.0, 0.0, 0
        for sample in range(np.uint64(step * length), np.uint64((step + 1) * length)):
            if good[sample] and pixel[sample] >= 0:
                total, on_sky, n_good = total + values[sample], on_sky + sky[pixel[sample]], n_good + 1
        steps[n_kept], means[0, n_kept], means[1, n_kept] = step, total / length, on_sky / length
        n_kept += n_good == length
    return steps[:n_kept], means[0, :n_kept], means[1, :n_kept]


@kernel
def _centre_runs(rows: np.ndarray, label: np.ndarray) -> None:
    """Take from each row its mean over each run of equal labels. A constant run becomes exactly zero."""
    start = 0
    for stop in range(1, label.size + 1):
        if stop == label.size or label[stop] != label[start]:
            for row in range(len(rows)):
                run, first, total = rows[row, start:stop], rows[row, start], 0.0
                for index in range(run.size):
                    run[index] -= first
                    total += run[index]
                for index in range(run.size):
                    run[index] -= total / run.size
            start = stop


def _less_means(values: np.ndarray, weight: np.ndarray, group: np.ndarray) -> np.ndarray:
    return values - (np.bincount(group, weight * values) * inverse(np.bincount(group, weight)))[group]
