"""The drifts that the feeds of a scan share, because they look through nearly the same air.

They are a few shapes across the focal plane, each with a time series of its own. A series is solved as cosine modes,
under a prior that is measured in each scan. Power is |DFT|² / N for one sample, as in `noise`.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from hpcsep.mapmaking.layout import Layout
from hpcsep.mapmaking.noise import NoiseModel, Spectra, scrambled, with_trend
from hpcsep.mapmaking.offsets import Chains, offsets_in
from hpcsep.mapmaking.streams import Streams
from hpcsep.mapmaking.templates import Template
from hpcsep.mapmaking.visits import Visits, inverse, sum_ranges
from hpcsep.numerics.jit import kernel

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_STEPS_PER_BASELINE = 3  # many feeds measure the air far faster than one can measure its own drift
_MOST_SHAPES = 3
_FEEDS_FOR_TILT = 6
_SAME_PLACE_RAD = 1e-5
_FEWEST_MODES = 8
# Each group's power is measured. The map has taken the air from the modes at the scan's own frequencies, and with
# narrower groups the prior would follow those dips and let it take more.
_MODE_GROUPS = np.array([1, 3, 7, *(16 * 2 ** np.arange(21))])
_LEAST_POWER = 0.01  # of the noise with which the feeds measure it
_TREND_SLOPE = -7 / 3  # Turbulence's own -8/3 overstates the gradient's error, and a random walk's -2 often misses it.
_CLOUD_SECONDS = 30.0  # a draw keeps the air's pattern on the sky for about this long
_CLARITY_POWER = 8  # of a mode's Wiener gain, which is then near 1 only where the mode holds next to no noise


def focal_plane_shapes(directions: np.ndarray) -> np.ndarray:
    """Return the shapes (feed, shape) of shared drifts, each of unit rms: a level, and with enough feeds two tilts.

    `directions` (feed, 3) are unit vectors. Shapes that these places cannot tell from earlier ones are left out.
    """
    n_feeds, terms = len(directions), [np.ones(len(directions))]
    if n_feeds >= _FEEDS_FOR_TILT:
        axes, extent, _ = np.linalg.svd(directions - directions.mean(axis=0), full_matrices=False)
        x, y = (axes * (extent > max(_SAME_PLACE_RAD, 0.05 * extent[0]))).T[:2] * np.sqrt(n_feeds)
        terms += [x, y]
    shapes: list[np.ndarray] = []
    for term in terms:
        new = term - sum(shape * np.mean(shape * term) for shape in shapes)
        if (rms := np.sqrt(np.mean(new**2))) > 0.1:
            shapes.append(new / rms)
    return np.transpose(shapes)


@dataclass(frozen=True)
class _Scan:
    streams: np.ndarray  # those that have data
    shapes: np.ndarray  # (stream, shape)
    n_samples: int
    baseline_length: int
    steps_per_baseline: int
    first: int  # its place among the amplitudes

    @cached_property
    def n_steps(self) -> int:
        return offsets_in(self.n_samples, self.baseline_length) * self.steps_per_baseline

    def step(self, sample: np.ndarray) -> np.ndarray:
        return sample * self.steps_per_baseline // self.baseline_length

    def place(self, sample: np.ndarray) -> np.ndarray:
        """Return the samples' places, in steps from the middle of the first step.

        A series is linear between the middles of its steps, and level beyond the first and the last.
        """
        return np.clip((sample + 0.5) * (self.steps_per_baseline / self.baseline_length) - 0.5, 0, self.n_steps - 1)

    def rows(self, amplitudes: np.ndarray) -> np.ndarray:
        """A view (shape, step) of its part of `amplitudes`."""
        return amplitudes[self.first : self.first + self.shapes.shape[1] * self.n_steps].reshape(-1, self.n_steps)


@dataclass(frozen=True)
class DrawnAir:
    """Draws of the shared drifts, as one stream sees them."""

    scan: _Scan
    shapes: np.ndarray  # (shape,) at the stream's feed
    series: list[np.ndarray]  # (shape, step) in each draw

    def at(self, draw: int, sample: np.ndarray) -> np.ndarray:
        """The drift at places in the stream, which may lie between samples."""
        return np.interp(self.scan.place(sample), np.arange(self.scan.n_steps), self.shapes @ self.series[draw])


class AtmosphereTemplate(Template):
    """The shared drifts of all this rank's scans that have two streams or more. It needs no other rank."""

    def __init__(self, streams: Streams, layout: Layout) -> None:
        self._streams, self._layout, self._visit_starts = streams, layout, layout.stream_visits.astype(np.uint64)
        self._scans: list[_Scan] = []
        self._scan_of: dict[int, _Scan] = {}
        self._shapes = np.zeros((len(streams), _MOST_SHAPES))
        self._places = np.zeros((len(streams), 3), np.int64)  # the first amplitude, the steps and the shapes
        self._when = np.zeros(layout.first.size, np.float32)
        lengths: list[int] = []
        size, starts = 0, layout.stream_visits
        for start, stop in pairwise(streams.scan_starts):
            members = start + np.flatnonzero(np.diff(starts[start : stop + 1]))
            n_samples, baseline = int(streams.starts[start + 1] - streams.starts[start]), layout.baseline_length[start]
            if members.size < 2 or n_samples < _FEWEST_MODES * max(baseline // _STEPS_PER_BASELINE, 1):
                continue
            shapes = focal_plane_shapes(streams.direction[members])
            scan = _Scan(members, shapes, n_samples, int(baseline), int(min(_STEPS_PER_BASELINE, baseline)), size)
            self._scans.append(scan)
            self._shapes[members, : shapes.shape[1]] = shapes
            self._places[members] = size, scan.n_steps, shapes.shape[1]
            for stream in members.tolist():
                visits, self._scan_of[stream] = slice(starts[stream], starts[stream + 1]), scan
                self._when[visits] = scan.place(
                    layout.first[visits] - streams.starts[stream] + (layout.count[visits] - 1) / 2
                )
            lengths += [scan.n_steps] * shapes.shape[1]
            size += scan.n_steps * shapes.shape[1]
        self._chains = Chains(np.cumsum([0, *lengths]))
        self._precision = np.zeros(size)
        self._leverage: dict[int, float] = {}
        self._trend_power = {scan.first: np.zeros(scan.shapes.shape[1]) for scan in self._scans}  # (shape,)
        self.keep(np.zeros(size))

    def measure(self, chains: list[tuple[int, int, np.ndarray]], last: NoiseModel, spectra: Spectra) -> bool:
        """Set one scan's prior, and add to `spectra` the noise that its streams do not share.

        `chains` holds the stream, the first sample and the noise of each of the scan's chains, less the last fit of
        this template. The `last` model weighs the streams against each other. For a scan that shares nothing, the
        result is false and nothing is done.
        """
        from scipy.fft import dct, idct
        from scipy.ndimage import convolve1d

        scan = self._scan_of.get(chains[0][0])
        if scan is None:
            return False
        step = scan.step(np.arange(scan.n_samples))
        firsts = np.flatnonzero(np.diff(step, prepend=-1))
        per_step = scan.n_samples / firsts.size
        means, present = np.zeros((2, scan.streams.size, firsts.size))
        rows = np.searchsorted(scan.streams, [stream for stream, _, _ in chains])
        for row, (_, first, series) in zip(rows, chains, strict=True):
            _add_by_step(series, step[first : first + series.size], per_step, means[row])
            present[row, step[first] : step[first + series.size - 1] + 1] = 1
        before = convolve1d(scan.rows(self._series), [1 / 8, 6 / 8, 1 / 8])[:, : firsts.size]  # each step's mean
        modes = dct(means + scan.shapes @ before, norm="ortho") * np.sqrt(per_step)

        edges = np.append(_MODE_GROUPS[firsts.size > 1.2 * _MODE_GROUPS], firsts.size)
        cycles = np.sqrt(edges[:-1] * (edges[1:] - 1)) * scan.baseline_length / (2 * scan.n_samples)
        weight = present.mean(axis=1, keepdims=True) / last.power(scan.streams, cycles)
        shared, power, leverage = _share_out(modes[:, 1:], scan.shapes, weight, edges - 1)
        wanted = np.log(np.maximum(np.arange(scan.n_steps), 1) * scan.steps_per_baseline / (2 * scan.n_steps))
        per_power = [np.exp(-np.interp(wanted, np.log(cycles), np.log(each))) for each in power]
        scan.rows(self._precision)[:] = np.array(per_power) * per_step * present.any(axis=0).mean()
        if self._streams.has_own_airmass(scan.streams[0]):
            # The level's slowest modes have lost their trend to the airmass, so its power is judged from the next ones.
            slowest = scan.baseline_length / (2 * scan.n_samples)
            self._trend_power[scan.first][0] = power[0, 1] * (slowest / cycles[1]) ** _TREND_SLOPE / per_step

        change = before - idct(np.pad(shared, ((0, 0), (1, 0))), norm="ortho") / np.sqrt(per_step)
        for row, (stream, first, series) in zip(rows, chains, strict=True):
            own = series + (scan.shapes[row] @ change).astype(np.float32).take(step[first : first + series.size])
            spectra.add(stream, own, (cycles, 1 - leverage[row]))
        return True

    @property
    def amplitude_scan(self) -> np.ndarray:
        """The scan of each amplitude, counted among all the rank's scans."""
        firsts = np.array([scan.streams[0] for scan in self._scans], int)
        return np.repeat(
            self._streams.scan[firsts], np.diff([*(scan.first for scan in self._scans), self.amplitudes.size])
        )

    def measure_leverage(self, visits: Visits, pixel_weight: np.ndarray) -> None:
        """Work out each scan's mean share of the weight in its pixels, given their `pixel_weight` over all ranks."""
        for scan in self._scans:
            its = slice(*self._layout.stream_visits[scan.streams[[0, -1]] + [0, 1]])
            own = np.bincount(visits.pixel[its], visits.weight[its], pixel_weight.size)
            self._leverage[scan.first] = min(float(own**2 @ inverse(pixel_weight) / own.sum()), 1.0)

    def draw(self, number: int) -> np.ndarray:
        """Amplitudes like the last fit's, for the noise draw of that number.

        A telescope that sweeps across a cloud sees it as it sees sky, for as long as the cloud stays. Scrambling the
        modes would lose that, so those that stand well above the noise are multiplied by a slow random series instead.
        The others are scrambled as the streams' own noise is, since they hold some of it.

        Where other scans cover the same sky, the fit shows how long the cloud stayed, and the series is mostly a
        constant sign, which keeps that. What a scan has lost to the map is made up by the part that varies.
        """
        from scipy.fft import dct, idct

        amplitudes = np.empty_like(self.amplitudes)
        clarity = np.clip(1 - self._precision * inverse(self._diagonal), 0, 1) ** _CLARITY_POWER
        for scan in self._scans:
            seed = int(self._streams.seed[scan.streams[0]])
            fitted = with_trend(scan.rows(self.amplitudes), self._trend_power[scan.first])
            n_slow = round(scan.n_samples / self._streams.sample_rate_hz[scan.streams[0]] / _CLOUD_SECONDS)
            # The slowest modes are left out, since the product would spread their great power over the others.
            share = scan.rows(clarity) * (np.arange(scan.n_steps) >= 2 * n_slow) * (n_slow > 1)
            scan.rows(amplitudes)[:] = scrambled(fitted * np.sqrt(1 - share), seed, number)
            if share.any():
                signs = np.random.default_rng([seed, number, 1]).choice([-1.0, 1.0], n_slow)
                leverage = self._leverage.get(scan.first, 1.0)
                variances = np.append(1 - leverage**2 + leverage / n_slow, np.full(n_slow - 1, leverage / n_slow))
                slow = idct(signs * np.sqrt(variances * scan.n_steps), n=scan.n_steps, norm="ortho")
                scan.rows(amplitudes)[:] += dct(slow * idct(fitted * np.sqrt(share), norm="ortho"), norm="ortho")
        return amplitudes

    def drawn(self, n_draws: int) -> dict[int, "DrawnAir"]:
        """The first `n_draws` draws as each stream sees them, in a form that outlives the fit."""
        series = [self._chains.to_offsets(self.draw(number)) for number in range(n_draws)]
        return {
            stream: DrawnAir(scan, shapes, [scan.rows(each) for each in series])
            for scan in self._scans
            for stream, shapes in zip(scan.streams.tolist(), scan.shapes, strict=True)
        }

    def weigh(self, visits: Visits) -> None:
        """Take the visits' weights, and work out the weight of each cosine mode for the preconditioner."""
        self._stream_weight = sum_ranges(visits.weight, self._visit_starts)
        self._diagonal = self._precision.copy()
        for scan in self._scans:
            rows = scan.rows(self._diagonal)
            interpolated = (2 + np.cos(np.pi * np.arange(scan.n_steps) / scan.n_steps)) / (3 * scan.n_steps)
            rows += np.outer(self._stream_weight[scan.streams] @ scan.shapes**2, interpolated)
            rows[:, 0] = 0  # The mean belongs to the offsets, and is never stepped along.
        self._per_diagonal = inverse(self._diagonal)

    def couple(self, per_diagonal: np.ndarray) -> "csr_array":
        """Return the coupling to the offsets' modes. A chain that spans its scan has the shared series' cosines."""
        from scipy.sparse import csr_array

        layout, values, columns = self._layout, [np.empty(0)], [np.empty(0, np.int32)]
        per_row = np.zeros(per_diagonal.size + 1, np.int32)
        spanning = np.flatnonzero(layout.chain_spans_stream)
        for scan in self._scans:
            chains = spanning[slice(*np.searchsorted(layout.chain_stream[spanning], scan.streams[[0, -1]] + [0, 1]))]
            streams, n_shapes = layout.chain_stream[chains], scan.shapes.shape[1]
            n_offsets = scan.n_steps // scan.steps_per_baseline
            mode = np.arange(1, n_offsets)[:, None]
            mean = np.sinc(mode / (2 * n_offsets)) * np.sinc(mode / (2 * scan.n_steps)) ** 2
            weight = self._stream_weight[streams, None, None] / np.sqrt(n_offsets * scan.n_steps)
            values.append((weight * self._shapes[streams, None, :n_shapes] * mean).ravel())
            column = scan.first + scan.n_steps * np.arange(n_shapes) + mode
            columns.append(np.tile(column.astype(np.int32).ravel(), chains.size))
            per_row[layout.chains.starts[chains] + mode + 1] = n_shapes
        entries = np.concatenate(values), np.concatenate(columns), np.cumsum(per_row, dtype=np.int32)
        coupling = csr_array(entries, (per_diagonal.size, self.amplitudes.size))
        self._per_diagonal = inverse(self._diagonal - per_diagonal @ coupling.power(2))
        return coupling

    def keep(self, amplitudes: np.ndarray) -> None:
        """Store the fitted modes, and the time series that they make."""
        self.amplitudes, self._series = amplitudes, self._chains.to_offsets(amplitudes)

    def expand(self, amplitudes: np.ndarray, values: np.ndarray) -> None:
        """Add to `values` (visit,) the shared series, interpolated to the middle of each visit."""
        series = self._chains.to_offsets(amplitudes)
        _add_shared(self._visit_starts, self._places, self._shapes, self._when, series, values)

    def project(self, weighted: np.ndarray) -> np.ndarray:
        """Sum the `weighted` visits into the cosine modes of each scan's series."""
        sums = np.zeros(self.amplitudes.size)
        _sum_shared(self._visit_starts, self._places, self._shapes, self._when, weighted, sums)
        return self._chains.to_modes(sums) * (self._diagonal > 0)

    def prior(self, amplitudes: np.ndarray) -> np.ndarray:
        """Divide each mode by the variance that `measure` found for it."""
        return self._precision * amplitudes

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        """Divide each mode by its weight, less the part that the offsets can take."""
        return residual * self._per_diagonal

    def at_samples(self, stream: int, samples: slice) -> np.ndarray:
        """Return the fitted drift at some of a stream's samples, or zeros if its scan shares none."""
        scan = self._scan_of.get(stream)
        if scan is None:
            return np.zeros(samples.stop - samples.start)
        series = self._shapes[stream, : scan.shapes.shape[1]] @ scan.rows(self._series)
        first, pace = int(samples.start - self._streams.starts[stream]), scan.steps_per_baseline / scan.baseline_length
        return _at_samples(series, first, int(samples.stop - samples.start), pace)


def _share_out(
    modes: np.ndarray, shapes: np.ndarray, weight: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Divide the streams' `modes` (stream, mode) into a shared part and their own, in groups that begin at `edges`.

    `weight` (stream, group) need be right only in proportion: the scatter among the streams gives its scale. Returns
    the Wiener estimate of the shared part (shape, mode), its power (shape, group), and the share of each stream's own
    power that the estimate takes with it (stream, group).
    """
    sizes = np.diff(edges)

    def group_means(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, edges[:-1], axis=-1) / sizes

    def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return np.hstack([each @ vectors[:, a:b] for each, (a, b) in zip(matrices, pairwise(edges), strict=True)])

    weighted = np.repeat(weight, sizes, axis=1) * modes
    information = (shapes.T * weight.T[:, None]) @ shapes
    overlap, covariance = shapes.T @ weighted, np.linalg.inv(information)
    fitted = times(covariance, overlap)
    scatter = group_means(np.sum(weighted * modes, axis=0) - np.sum(fitted * overlap, axis=0))
    scale = np.maximum(scatter / (shapes.shape[0] - shapes.shape[1]), 1e-6)
    noise = np.diagonal(covariance, axis1=1, axis2=2).T * scale
    # Power that chance could have given is discounted, by one standard deviation.
    power = np.maximum(group_means(fitted**2) - noise * (1 + np.sqrt(2 / sizes)), _LEAST_POWER * noise)
    posterior = np.linalg.inv(information + (scale / power).T[:, None] * np.eye(shapes.shape[1]))
    return times(posterior, overlap), power, weight * np.sum(shapes @ posterior * shapes, axis=2).T


@kernel
def _add_by_step(series: np.ndarray, step: np.ndarray, samples_per_step: float, means: np.ndarray) -> None:
    """Add a `series`, less its mean, to the `means` of the steps in which its samples lie."""
    level = 0.0
    for sample in range(series.size):
        level += series[sample]
    level /= series.size
    for sample in range(series.size):
        means[np.uint64(step[sample])] += (series[sample] - level) / samples_per_step


@kernel
def _at_samples(series: np.ndarray, first: int, n_samples: int, steps_per_sample: float) -> np.ndarray:
    """Interpolate a shared series at consecutive samples, which it places as `_Scan.place` does."""
    values, last = np.empty(n_samples), series.size - 1
    for sample in range(n_samples):
        place = min(max((first + sample + 0.5) * steps_per_sample - 0.5, 0.0), last)
        step = int(place)
        values[sample] = series[step] + (place - step) * (series[min(step + 1, last)] - series[step])
    return values


@kernel
def _add_shared(
    starts: np.ndarray, places: np.ndarray, shapes: np.ndarray, when: np.ndarray, series: np.ndarray, values: np.ndarray
) -> None:
    for stream in range(len(places)):
        first, n_steps, n_shapes = places[stream]
        if not n_shapes:
            continue
        seen = np.zeros(n_steps + 1)
        for shape in range(n_shapes):
            row, factor = series[first + shape * n_steps : first + (shape + 1) * n_steps], shapes[stream, shape]
            for index in range(n_steps):
                seen[index] += factor * row[index]
        for visit in range(starts[stream], starts[stream + 1]):
            step = np.uint32(when[visit])
            values[visit] += seen[step] + (when[visit] - np.float32(step)) * (seen[step + np.uint32(1)] - seen[step])


@kernel
def _sum_shared(
    starts: np.ndarray, places: np.ndarray, shapes: np.ndarray, when: np.ndarray, weighted: np.ndarray, sums: np.ndarray
) -> None:
    for stream in range(len(places)):
        first, n_steps, n_shapes = places[stream]
        if not n_shapes:
            continue
        seen = np.zeros(n_steps + 1)
        for visit in range(starts[stream], starts[stream + 1]):
            step = np.uint32(when[visit])
            later = (when[visit] - np.float32(step)) * weighted[visit]
            seen[step] += weighted[visit] - later
            seen[step + np.uint32(1)] += later
        for shape in range(n_shapes):
            row, factor = sums[first + shape * n_steps : first + (shape + 1) * n_steps], shapes[stream, shape]
            for index in range(n_steps):
                row[index] += factor * seen[index]
