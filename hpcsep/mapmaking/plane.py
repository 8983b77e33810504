"""One plane's map, from streams whose noise is not known beforehand.

The noise can be measured only once the sky is out, and the sky found only with a noise model. So the two alternate:
each round measures the noise on what the last map leaves, solves for offsets and templates, and corrects the map.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from hpcsep.mapmaking import ground, noise, subpixel
from hpcsep.mapmaking.destriper import Destriper
from hpcsep.mapmaking.layout import Layout, visit_means
from hpcsep.mapmaking.streams import PlaneData, Streams
from hpcsep.mapmaking.templates import AZIMUTH_BINS, Templates
from hpcsep.mapmaking.visits import Visits, inverse, sum_ranges
from hpcsep.mapmaking.white import bin_if_white
from hpcsep.numerics.cg import SolverReport
from hpcsep.numerics.jit import kernel
from hpcsep.parallel.pixels import PixelExchange

_ROUNDS = 3
_ROUGH_TOLERANCE = 1e-4  # for the solves that only lead to a noise level
_MOST_LEVERAGE = 0.9
_LEAST_SMOOTH_SHARE = 0.3


@dataclass(frozen=True)
class PlaneSettings:
    baseline_seconds: float = 1.0
    offset_prior: bool = True
    airmass: bool = True
    ground: Literal["auto", "on", "off"] = "auto"
    ground_order: int = 12
    subpixel: bool = True
    bin_white: bool = False  # test for white noise first, and then only bin
    noise_draws: int = 4
    tolerance: float = 1e-6
    max_iterations: int = 2000


class SolveWatcher:
    """Sees each solve of a plane by name, so that it can save and resume it. This base class does neither."""

    def start(self, name: str, proposed: np.ndarray) -> np.ndarray:
        """Where the solve is to start."""
        return proposed

    def iterated(self, name: str, iteration: int, solution: np.ndarray) -> None:
        """Called on all ranks at once. The solver goes on changing `solution` in place."""


@dataclass(frozen=True)
class SolvedPlane:
    maps: np.ndarray  # (3 + draw, pixel): the map, its white-noise weight, its hits, and maps of noise alone
    binned: bool = False
    report: SolverReport = field(default_factory=SolverReport)
    history: list[float] = field(default_factory=list)  # the last solve's residuals
    ground_rms: float | None = None


def solve_plane(
    streams: Streams,
    plane: PlaneData,
    exchange: PixelExchange,
    settings: PlaneSettings,
    watcher: SolveWatcher | None = None,
) -> SolvedPlane:
    """Collective."""
    if settings.bin_white and (maps := bin_if_white(streams, plane, exchange, settings.baseline_seconds)) is not None:
        return SolvedPlane(maps, binned=True)
    fit = _PlaneFit(streams, plane, exchange, settings, watcher or SolveWatcher())
    done, needed = 0, _ROUNDS
    while done < needed:
        done += 1
        tolerance = settings.tolerance if done == needed else max(settings.tolerance, _ROUGH_TOLERANCE)
        fit.improve(f"round-{done}", tolerance)
        if fit.allow_for_ground():
            needed = done + _ROUNDS
    maps = np.array([fit.sky, fit.white_weight, fit.hits(), *fit.noise_maps()], np.float32)
    return SolvedPlane(maps, False, fit.report, fit.history, fit.ground_rms)


class _PlaneFit:
    """The state that passes from round to round. Public methods are collective."""

    def __init__(
        self,
        streams: Streams,
        plane: PlaneData,
        exchange: PixelExchange,
        settings: PlaneSettings,
        watcher: SolveWatcher,
    ) -> None:
        self._streams, self._plane, self._exchange = streams, plane, exchange
        self._settings, self._watcher = settings, watcher
        layout = self._layout = Layout.plan(streams, plane, settings.baseline_seconds)
        self._airmass = (layout.means(streams.airmass) * settings.airmass).astype(np.float32)
        self._azimuth = np.round(layout.means(streams.azimuth)).astype(np.uint8)
        self._least_variance = np.array([self._noise_floor(stream) for stream in range(len(streams))], float)
        self._white_variance = self._least_variance
        self._residual = plane.values.copy()  # data less sky
        self._unmodelled = np.zeros(exchange.size)
        self._offsets = np.zeros(layout.chains.starts[-1])
        self._amplitudes = np.zeros((len(streams), 1))
        self._pick_up = np.zeros((len(streams), AZIMUTH_BINS))
        self._restoring = np.ones(len(streams))
        self._ground_variance = np.ones((len(streams), 0))
        self.sky, self.white_weight = np.zeros((2, exchange.size))
        self.ground_rms: float | None = None

    def improve(self, name: str, tolerance: float) -> None:
        """One round."""
        layout, exchange = self._layout, self._exchange
        model = noise.fit_noise((each[::2] for each in self._noise()), layout.baseline_length, self._least_variance)
        self._white_variance = model.white_variance
        visit_variance = layout.per_visit(model.white_variance) / layout.count
        self._plain = layout.visits(1 / visit_variance)
        self.white_weight = exchange.total(self._plain.bin_offsets(np.ones(self._offsets.size)))

        # Steep pixels say little about the offsets, but count in full in the map.
        guarded = layout.visits(1 / (visit_variance + self._unmodelled[layout.pixel]))
        prior = model.offset_prior(layout) if self._settings.offset_prior else None
        templates = self._templates(guarded, self._ground_variance)
        destriper = self._destriper = Destriper(guarded, exchange.team, exchange.total, prior, templates)
        values = self._without_chain_means(layout.means(self._residual))
        start = np.append(prior.chains.to_modes(self._offsets) if prior else self._offsets, self._amplitudes)
        solution, self.report, self.history = self._solve(name, values, tolerance, start)

        self._offsets, self._amplitudes = destriper.offsets(solution), destriper.amplitudes(solution)
        self._pick_up = templates.ground(self._amplitudes)
        self._cleaned = values - destriper.expand(solution)
        self._correct_sky(self._mean_map(self._cleaned))

    def allow_for_ground(self) -> bool:
        """Renew the prior on the ground, and say whether its templates have only now come in."""
        settings, team, layout = self._settings, self._exchange.team, self._layout
        if self._ground_variance.shape[1]:
            in_use = np.diff(layout.stream_starts) > 0
            self._ground_variance, self.ground_rms = ground.prior_variance(self._amplitudes[:, 1:], in_use, team)
            return False
        if settings.ground == "off":
            return False
        left = self._cleaned - self._destriper.mean_map(self._cleaned)[layout.pixel]
        data = self._without_chain_means(layout.means(self._plane.values))
        squares, count = team.reduce(np.array([data @ data, data.size]))
        wide = np.full((len(self._streams), settings.ground_order), max(squares / max(count, 1), 1e-60))
        trial = self._templates(self._destriper.visits, wide)
        if settings.ground == "auto" and not ground.is_present(trial, left, self._exchange.size, team):
            return False
        self._ground_variance = wide
        self._amplitudes = np.hstack([self._amplitudes, np.zeros_like(wide)])
        return True

    def hits(self) -> np.ndarray:
        return self._exchange.total(np.bincount(self._layout.pixel, self._layout.count, self._exchange.size) * 1.0)

    def noise_maps(self) -> Iterator[np.ndarray]:
        """Maps that the last round's solver makes of noise like the measured one."""
        layout, n_draws = self._layout, self._settings.noise_draws
        draws = np.empty((n_draws, layout.first.size), np.float32)
        for stream, visits, series in self._noise() if n_draws else ():
            first = layout.first[visits] - layout.first[visits.start]
            for draw, samples in enumerate(noise.surrogates(series, n_draws, self._streams.seed[stream])):
                draws[draw, visits] = visit_means(samples, first, layout.count[visits])
        start = np.zeros(self._offsets.size + self._amplitudes.size)
        for draw, values in enumerate(draws):
            solution = self._solve(f"noise-{draw}", values.astype(float), _ROUGH_TOLERANCE, start)[0]
            yield self._mean_map(values - self._destriper.expand(solution))

    def _solve(
        self, name: str, values: np.ndarray, tolerance: float, start: np.ndarray
    ) -> tuple[np.ndarray, SolverReport, list[float]]:
        history = []

        def watch(iteration: int, solution: np.ndarray, residual: float) -> None:
            history.append(residual)
            self._watcher.iterated(name, iteration, solution)

        start = self._watcher.start(name, start)
        return *self._destriper.solve(values, tolerance, self._settings.max_iterations, start, watch), history

    def _templates(self, visits: Visits, ground_variance: np.ndarray) -> Templates:
        return Templates(visits, self._layout.stream_starts, self._airmass, self._azimuth, ground_variance)

    def _mean_map(self, values: np.ndarray) -> np.ndarray:
        return self._exchange.total(self._plain.bin(values)) * inverse(self.white_weight)

    def _without_chain_means(self, values: np.ndarray) -> np.ndarray:
        """Each chain's mean is free anyway, and a large one would make the solver's tolerance mean little."""
        starts = self._layout.chain_visits
        return values - np.repeat(sum_ranges(values, starts) / np.diff(starts), np.diff(starts))

    def _correct_sky(self, correction: np.ndarray) -> None:
        layout, streams = self._layout, self._streams
        self.sky = self.sky + correction
        shapes = subpixel.shapes(self.sky, self.white_weight, streams.neighbours)
        if not self._settings.subpixel:
            shapes[:, 1:] = 0
        self._unmodelled = subpixel.unmodelled_variance(shapes)
        subpixel.subtract_sky(self._plane.values, shapes, streams, layout, self._residual)

        # The map has taken up a share of each visit's noise, which the residual now lacks.
        leverage = layout.count * self._plain.weight / self.white_weight[layout.pixel]
        share = sum_ranges(leverage, layout.stream_visits) * inverse(sum_ranges(layout.count, layout.stream_visits))
        self._restoring = 1 / np.sqrt(1 - np.minimum(share, _MOST_LEVERAGE))

    def _noise_floor(self, stream: int) -> float:
        """Streams that barely touch the map could otherwise seem quiet by chance."""
        nominal, span = self._plane.variance[stream], self._streams.samples(stream)
        if not nominal:
            return 1.0  # never used: the stream has no visits
        samples = self._plane.values[span][self._streams.flags[span] & self._plane.flag_bit[stream] == 0]
        return max(0.7 * noise.step_variance(samples), nominal / 4)

    def _noise(self) -> Iterator[tuple[int, slice, np.ndarray]]:
        """Each chain's stream, visits, and samples with all but the noise taken out."""
        layout, streams = self._layout, self._streams
        drift = np.repeat(self._offsets, np.diff(layout.starts).astype(int))
        for stream, visits in layout.each_chain():
            first, count, variance = layout.first[visits], layout.count[visits], self._white_variance[stream]
            smooth = self._unmodelled[layout.pixel[visits]] * count < variance
            smooth |= smooth.mean() < _LEAST_SMOOTH_SHARE
            series = np.full(first[-1] + count[-1] - first[0], np.nan, np.float32)
            templates = streams.airmass, self._amplitudes[stream, 0], streams.azimuth, self._pick_up[stream]
            _keep_noise(
                self._residual, *templates, first, count * smooth, drift[visits], self._restoring[stream], series
            )
            noise.fill_gaps(series, variance, layout.baseline_length[stream], streams.seed[stream])
            yield stream, visits, series


@kernel
def _keep_noise(
    residual: np.ndarray,
    airmass: np.ndarray,
    per_airmass: float,
    azimuth: np.ndarray,
    pick_up: np.ndarray,
    first: np.ndarray,
    count: np.ndarray,
    drift: np.ndarray,
    restoring: float,
    series: np.ndarray,
) -> None:
    for visit in range(first.size):
        for sample in range(first[visit], first[visit] + count[visit]):
            fast = residual[sample] - per_airmass * airmass[sample] - pick_up[azimuth[sample]] - drift[visit]
            series[sample - first[0]] = drift[visit] + restoring * fast
