"""One plane's map, from streams whose noise is not known beforehand.

The noise can be measured only once the sky is out, and the sky found only with a noise model. So the two alternate:
each round measures the noise on what the last map leaves, solves for offsets and templates, and corrects the map.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import Literal, NamedTuple

import numpy as np

from hpcsep.mapmaking import noise, outliers, subpixel
from hpcsep.mapmaking.atmosphere import AtmosphereTemplate
from hpcsep.mapmaking.crossing import crosslink
from hpcsep.mapmaking.deflation import DeflatedDestriper
from hpcsep.mapmaking.destriper import Destriper
from hpcsep.mapmaking.draws import ErrorDraws, WholeNoise
from hpcsep.mapmaking.ground import GroundTemplate
from hpcsep.mapmaking.horizon import HorizonTemplate
from hpcsep.mapmaking.layout import Layout
from hpcsep.mapmaking.offsets import OffsetPrior
from hpcsep.mapmaking.residuals import Residuals
from hpcsep.mapmaking.slopes import Slopes
from hpcsep.mapmaking.streams import SUBPIXEL_STEPS, PlaneData, Streams
from hpcsep.mapmaking.templates import AirmassTemplate, ScanAirmassTemplate, SharedAirmassTemplate, Template
from hpcsep.mapmaking.visits import Visits, inverse, sum_ranges
from hpcsep.mapmaking.white import bin_if_white, is_excess
from hpcsep.numerics.cg import SolverReport
from hpcsep.parallel.pixels import PixelExchange
from hpcsep.parallel.team import Team

_ROUNDS = 3
_OUTLIER_SEARCHES = 3  # a strong fault can hide a weaker one until it is gone
_FLOOR_SHARE = 0.7  # of the variance that the steps between samples imply
_GROUND_ROUND = {"on": 1, "auto": 2, "off": None}
_TRIAL_ITERATIONS, _GROUND_SIGMAS = 15, 4.0
_ROUGH_TOLERANCE = 1e-3  # for the solves that only lead to a noise level
_SETTLED_TOLERANCE = 3e-5  # at which the large scales, which hardly show in the residual, have settled
_GROUND_TOLERANCE = 2e-6  # The ground can trade places with the drifts and with the sky, and that is slower to settle.


@dataclass(frozen=True)
class PlaneSettings:
    """The options of `solve_plane`. Most are the keys of a job's `[destriper]` table."""

    baseline_seconds: float = 1.0
    offset_prior: bool = True
    airmass: bool = True
    ground: Literal["auto", "on", "off"] = "auto"
    ground_order: int = 12
    subpixel: bool = True
    bin_white: bool = False  # test for white noise first, and then only bin, unless the ground is "on"
    reject_outliers: bool = True
    pixel_beams: float = np.inf  # a pixel's side over the beam's FWHM, which the search for outliers needs
    noise_draws: int = 4
    tolerance: float = 1e-6
    max_iterations: int = 2000
    noise_maps: int = 0  # draws that the caller wants; the first `noise_draws` also set the weights
    keep_noise: bool = False  # so that parts of these data can be given the same draws


class SolveWatcher:
    """Sees each solve of a plane by name, so that it can save and resume it. This base class does neither."""

    def start(self, name: str, proposed: np.ndarray) -> np.ndarray:
        """Return the solution from which the solve `name` is to start: the `proposed` one, or one that was saved."""
        return proposed

    def iterated(self, name: str, iteration: int, solution: np.ndarray) -> None:
        """See the `solution` after an iteration, on all ranks at once. The solver goes on changing it in place."""


class PlaneMaps(NamedTuple):
    """The layers of one plane's map. The last axis of each runs over pixels."""

    sky: np.ndarray
    white_weight: np.ndarray
    hits: np.ndarray
    crosslink: np.ndarray
    subpixel_variance: np.ndarray  # what structure within a pixel gives one visit
    noise: np.ndarray  # (draw, pixel): maps of noise alone

    @classmethod
    def from_rows(cls, rows: np.ndarray) -> "PlaneMaps":
        """Split an array (layer, pixel) whose rows are in the order of the fields, with the noise maps last."""
        n_single = len(cls._fields) - 1
        return cls._make([*rows[:n_single], rows[n_single:]])


@dataclass(frozen=True)
class SolvedPlane:
    """One rank's share of a solved plane, and how it was solved."""

    maps: PlaneMaps  # at this rank's pixels
    binned: bool = False  # its noise was white, so it was not destriped
    report: SolverReport = field(default_factory=SolverReport)
    history: list[float] = field(default_factory=list)  # the last solve's residuals
    ground_rms: float | None = None
    outliers: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))  # this rank's samples, left out
    samples_per_crossing: float = 1.0  # of a pixel
    noise: WholeNoise | None = None  # if the settings ask to keep it


def solve_plane(
    streams: Streams,
    plane: PlaneData,
    exchange: PixelExchange,
    settings: PlaneSettings,
    watcher: SolveWatcher | None = None,
    whole: WholeNoise | None = None,
) -> SolvedPlane:
    """Make one plane's map and the maps of its noise. All ranks of the exchange must call this together.

    If outliers are found, they are flagged and the fit is repeated, up to three times.

    Parameters
    ----------
    streams, plane
        This rank's pointing and flags, and its data in this plane.
    exchange
        Adds up maps over the ranks that share a pixel.
    settings
        The options of the fit.
    watcher
        Sees each solve, so that it can save checkpoints and resume from them.
    whole
        The noise of all the data, if these are a part that is to take its draws from there.

    Returns
    -------
    SolvedPlane
        The maps at this rank's pixels, which `Finisher.finish` collects.
    """
    may_bin = settings.bin_white and settings.ground != "on"
    if may_bin and (rows := bin_if_white(streams, plane, exchange, settings.baseline_seconds)) is not None:
        rows = np.vstack([rows, crosslink(streams, plane, exchange), np.zeros(exchange.size)])
        return SolvedPlane(PlaneMaps.from_rows(rows), binned=True)
    left_out, watcher = np.empty(0, np.int64), watcher or SolveWatcher()
    may_search = settings.reject_outliers and settings.pixel_beams <= outliers.WIDEST_PIXEL_BEAMS
    attempt = 0
    while True:
        fit = _PlaneFit(streams.without(left_out), plane, exchange, settings, watcher)
        fit.converge(f"fit-{attempt}")
        found = fit.outliers() if may_search and attempt < _OUTLIER_SEARCHES else left_out[:0]
        if not exchange.team.total(found.size):
            maps, pace = fit.maps(whole), fit.samples_per_crossing()
            return SolvedPlane(maps, False, fit.report, fit.history, fit.ground_rms, left_out, pace, fit.kept_noise)
        left_out, attempt = np.union1d(left_out, found), attempt + 1
        del fit  # Two fits at once would double the memory.


def first_templates(
    streams: Streams, layout: Layout, data: np.ndarray, settings: PlaneSettings, team: Team
) -> list[Template]:
    """Make the airmass templates, which are solved with the map from the first round on.

    `data` is the mean of each visit. The ground is added later, if the data show any. All ranks must call this
    together.
    """
    templates: list[Template] = []
    if settings.airmass:
        airmass, is_shared = layout.means(streams.airmass), layout.per_visit(streams.is_one_pass)
        n_own, n_shared = team.reduce(np.array([np.any(airmass[~is_shared]), np.any(airmass[is_shared])], float))
        if n_own:
            own = layout.stream_visits, airmass * ~is_shared, streams.airmass
            templates.append(ScanAirmassTemplate(streams.scan_starts, *own))
        if n_shared:
            each = AirmassTemplate(layout.stream_visits, airmass, streams.airmass)
            by_count = layout.visits(layout.count.astype(float))
            templates.append(SharedAirmassTemplate(each, streams.is_one_pass, by_count, data, team))
    return templates


class _PlaneFit:
    """The state that passes from round to round. All ranks must call its public methods together."""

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
        self._grounds: list[HorizonTemplate | GroundTemplate] = []
        self._data = self._less_sky = layout.means(plane.values)
        self._templates = first_templates(streams, layout, self._data, settings, exchange.team)
        self._atmosphere: AtmosphereTemplate | None = None
        if settings.offset_prior:
            atmosphere = AtmosphereTemplate(streams, layout)
            if exchange.team.total(atmosphere.amplitudes.size):
                self._atmosphere = atmosphere
                self._templates.append(atmosphere)
        self._places = np.column_stack([layout.means(streams.x), layout.means(streams.y)]).astype(np.float32)
        self._places /= SUBPIXEL_STEPS
        self._least_variance = np.array([self._noise_floor(stream) for stream in range(len(streams))], float)
        self.sky, self.white_weight = np.zeros((2, exchange.size))
        self.ground_rms: float | None = None
        self.kept_noise: WholeNoise | None = None
        self._offsets = np.zeros(layout.chains.starts[-1])
        no_fit = np.zeros(self._data.size), tuple(self._templates)
        self._left = Residuals(plane.values.copy(), *no_fit, self._least_variance, *np.zeros((2, exchange.size)))
        self._noise = noise.NoiseModel.white(self._least_variance)
        self._bin_first()

    def _bin_first(self) -> None:
        """Take a rough sky out of the data, so that the first noise model does not take it for drifts.

        No pixel counts as steep yet: this map still holds the drifts and the faults.
        """
        self._weigh()
        left = self._without_chain_means(self._data)
        for template in self._templates:
            if template is not self._atmosphere:
                template.weigh(self._plain)
                left = template.subtract_expected(left)
                template.keep(template.precondition(template.project(self._plain.weight * left)))
                template.expand(-template.amplitudes, left)
        self._renew_sky(self._data - left)
        levels = self._data - self._without_chain_means(self._data)
        self._left = replace(self._left, drift=levels, per_pixel_weight=inverse(self.white_weight))

    def _weigh(self) -> None:
        self._plain = self._layout.visits(self._layout.count / self._layout.per_visit(self._noise.white_variance))
        self.white_weight = self._exchange.total(self._plain.bin_offsets(np.ones(self._offsets.size)))

    def _measure_noise(self) -> noise.NoiseModel:
        """Each stream's own noise. What a scan's streams share goes into the atmosphere's prior."""
        streams, layout, spectra = self._streams, self._layout, noise.Spectra(self._layout.baseline_length)
        scan_of = streams.scan
        for _, its_chains in groupby(self._left.chains(streams, layout), lambda chain: scan_of[chain[0]]):
            chains = [(at, layout.first[its.start] - streams.starts[at], series) for at, its, series in its_chains]
            if not (self._atmosphere and self._atmosphere.measure(chains, self._noise, spectra)):
                for stream, _, series in chains:
                    spectra.add(stream, series)
        return noise.fit_spectra(spectra, self._least_variance)

    def converge(self, name: str) -> None:
        """Alternate between the noise and the map."""
        settings, done, needed = self._settings, 0, _ROUNDS
        next_test = _GROUND_ROUND[settings.ground]
        while done < needed:
            done += 1
            self._improve(f"{name} round-{done}", is_last=done == needed)
            # The first round's noise still holds the sky, and is too coarse a yardstick for the ground.
            if self._grounds:
                self.ground_rms = math.hypot(*(each.narrow_prior(self._exchange.team) for each in self._grounds))
            may_hide = done == needed and settings.ground == "auto" and self._atmosphere and not self._grounds
            if (done == next_test and self._allow_for_ground()) or (may_hide and self._find_hidden_ground()):
                needed = done + _ROUNDS
                next_test = needed - 1 if len(self._grounds) == 1 else None
        del self._cleaned  # The noise draws need its room.

    def outliers(self) -> np.ndarray:
        """The samples that the other streams contradict."""
        # A fault raises its stream's fitted noise, and would hide behind that. The steps between samples ignore it.
        weight = self._layout.count / self._layout.per_visit(self._least_variance / _FLOOR_SHARE)
        misfit = outliers.Misfit(self._less_sky - self._stripes, weight, self.sky)
        around = self._layout, self._streams.neighbours, self._exchange
        return self._layout.samples_of(outliers.find_outliers(misfit, *around, self._settings.pixel_beams))

    def _improve(self, name: str, is_last: bool) -> None:
        """Do one round: measure the noise, solve for the offsets and templates, and bin the map again."""
        layout, exchange, left = self._layout, self._exchange, self._left
        model = self._noise = self._measure_noise()
        self._weigh()

        # Steep pixels say little about the offsets, but count in full in the map.
        guarded = layout.visits(1 / (1 / self._plain.weight + left.unmodelled[layout.pixel]))
        prior = model.offset_prior(layout) if self._settings.offset_prior else None
        slopes = (
            Slopes(guarded, self._places, self._streams.neighbours, exchange.total) if self._settings.subpixel else None
        )
        self._equations = guarded, prior, slopes
        self._fit_airmass_prior(guarded, prior)
        destriper = self._destriper = DeflatedDestriper(
            guarded, exchange.team, exchange.total, prior, self._templates, slopes
        )
        if is_last:
            self._deflate(destriper)
        unexpected = self._less_sky
        for template in self._templates:
            unexpected = template.subtract_expected(unexpected)
        values = self._without_chain_means(unexpected)
        unknowns = prior.chains.to_modes(self._offsets) if prior else self._offsets
        start = np.concatenate([unknowns, *(template.amplitudes for template in self._templates)])
        rough = _GROUND_TOLERANCE if self._grounds else _ROUGH_TOLERANCE
        tolerance = max(self._settings.tolerance, 0 if is_last else rough)
        solution, self.report, self.history = self._solve(name, values, tolerance, start)

        self._offsets = destriper.offsets(solution)
        for template, amplitudes in destriper.by_template(solution):
            template.keep(amplitudes)
        self._stripes = self._less_sky - values + destriper.expand(solution)
        self._cleaned = self._less_sky - self._stripes  # as the solver left it, before the sky changes
        drift = guarded.repeat(self._offsets) + unexpected - values
        unmodelled = self._renew_sky(self._stripes)
        found = drift, tuple(self._templates)
        self._left = Residuals(left.samples, *found, model.white_variance, inverse(self.white_weight), unmodelled)

    def _deflate(self, destriper: DeflatedDestriper) -> None:
        streams, layout = self._streams, self._layout
        for template in self._templates:
            if isinstance(template, ScanAirmassTemplate):
                scans: dict[Template, np.ndarray] = {template: streams.scan}
                if self._atmosphere:
                    scans[self._atmosphere] = self._atmosphere.amplitude_scan
                destriper.deflate_scans(template, np.repeat(streams.scan, np.diff(layout.stream_starts)), scans)
        gradients, curvatures = ([0], [1]), ([0, 0], [0, 1], [1, 1])
        destriper.deflate_skies(map(self._smooth_sky, gradients), map(self._smooth_sky, curvatures))

    def _smooth_sky(self, axes: list[int]) -> np.ndarray:
        """Return the product of the visits' places along these axes, about its mean and with an rms of one."""
        team, sky = self._exchange.team, np.ones(self._data.size)
        n_visits = max(team.total(sky.size), 1)
        for axis in axes:
            place = self._streams.positions[axis].astype(float)[self._layout.pixel] + self._places[:, axis]
            place -= team.total(place.sum()) / n_visits
            sky *= place
        sky -= team.total(sky.sum()) / n_visits
        return sky / (np.sqrt(team.total(float(sky @ sky)) / n_visits) or 1)

    def _fit_airmass_prior(self, visits: Visits, prior: OffsetPrior | None) -> None:
        for template in self._templates:
            if isinstance(template, ScanAirmassTemplate) and self._atmosphere:
                template.weigh(visits)
                airmass = np.zeros(visits.weight.size)
                template.expand(np.ones(template.amplitudes.size), airmass)
                offsets_alone = Destriper(visits, Team(), lambda sums: sums, prior)
                template.fit_prior(offsets_alone.leftover(airmass, self._layout.stream_starts))

    def _allow_for_ground(self) -> bool:
        """Bring in more of the ground under a wide prior, if it is needed, and say whether it was.

        First comes the function that all streams share, and then each stream's departure from it.
        """
        settings, streams, layout = self._settings, self._streams, self._layout
        wide = np.full((len(streams), settings.ground_order), self._wide_variance)
        own = GroundTemplate(layout.stream_visits, layout.means(streams.azimuth), streams.azimuth, wide)
        evidence = self._less_sky - self._stripes, self._noise.fast_excess, layout.stream_starts
        if settings.ground == "auto" and not own.is_needed(self._destriper, *evidence, self._exchange.team):
            return False
        new: list[HorizonTemplate | GroundTemplate] = [own] if self._grounds or settings.ground == "on" else []
        new += [] if self._grounds else [self._horizon()]
        self._grounds += new
        self._templates += new
        return True

    def _find_hidden_ground(self) -> bool:
        """Try the shared ground in the fit, and keep it if it helps. Shared drifts hide it from any one stream."""
        # A raster's rows pass each azimuth once, and there the ground would only imitate their drifts.
        if not self._exchange.team.total(float(np.sum(~self._streams.is_one_pass))):
            return False
        horizon, exchange = self._horizon(), self._exchange
        guarded, prior, slopes = self._equations
        trial = Destriper(guarded, exchange.team, exchange.total, prior, [*self._templates, horizon], slopes)
        gain = trial.gain_from(horizon, self._cleaned, _TRIAL_ITERATIONS)
        if not is_excess(np.array(gain), np.array(horizon.n_knots), _GROUND_SIGMAS):
            return False
        self._grounds.append(horizon)
        self._templates.append(horizon)
        return True

    def _horizon(self) -> HorizonTemplate:
        streams, layout, order = self._streams, self._layout, self._settings.ground_order
        azimuth = layout.means(streams.azimuth)
        return HorizonTemplate(streams, layout.stream_visits, azimuth, order, self._wide_variance, self._exchange.team)

    @cached_property
    def _wide_variance(self) -> float:
        """The variance of the data about each chain's mean, which no pick-up can exceed."""
        data = self._without_chain_means(self._data)
        squares, n_visits = self._exchange.team.reduce(np.array([data @ data, data.size]))
        return float(max(squares / max(n_visits, 1), 1e-60))

    def samples_per_crossing(self) -> float:
        return subpixel.samples_per_crossing(self._layout, self._exchange.team)

    def maps(self, whole: WholeNoise | None) -> PlaneMaps:
        layout, exchange = self._layout, self._exchange
        hits = exchange.total(np.bincount(layout.pixel, layout.count, exchange.size).astype(float))
        unmodelled = self._mean_map(self._left.unmodelled[layout.pixel])  # known only to the ranks that visit a pixel
        left = self._left.samples, self._stripes, self._plain.weight, unmodelled
        sky = self.sky + subpixel.refit_steep_pixels(*left, self._streams, layout, exchange.team)
        crossing = crosslink(self._streams, self._plane, exchange)
        rows = [sky, self.white_weight, hits, crossing, unmodelled, *self._noise_maps(whole)]
        return PlaneMaps.from_rows(np.array(rows, np.float32))

    def _noise_maps(self, whole: WholeNoise | None) -> Iterator[np.ndarray]:
        n_draws = max(self._settings.noise_draws, self._settings.noise_maps)
        start = np.zeros(self._offsets.size + sum(template.amplitudes.size for template in self._templates))
        tolerance = _GROUND_TOLERANCE if self._grounds else _SETTLED_TOLERANCE

        def solve(name: str, values: np.ndarray, centres: dict[Template, np.ndarray]) -> np.ndarray:
            return self._solve(name, values, tolerance, start, centres)[0]

        if whole:
            for draw, means in enumerate(whole.visit_means(n_draws, self._streams, self._layout)):
                values = self._without_chain_means(means)
                yield self._mean_map(values - self._destriper.expand(solve(f"noise-{draw}", values, {})))
            return
        if self._atmosphere:
            self._atmosphere.measure_leverage(self._destriper.visits, self._destriper.pixel_weight)
        fit = self._streams, self._layout, self._left, self._noise, self._atmosphere, self._grounds, self._destriper
        draws = ErrorDraws(*fit, solve, self._mean_map, self._exchange.team)
        yield from draws.maps(n_draws)
        if self._settings.keep_noise and self._settings.noise_draws:
            self.kept_noise = draws.for_parts(self._settings.noise_draws)

    def _solve(
        self,
        name: str,
        values: np.ndarray,
        tolerance: float,
        start: np.ndarray,
        centres: dict[Template, np.ndarray] | None = None,
    ) -> tuple[np.ndarray, SolverReport, list[float]]:
        history = []

        def watch(iteration: int, solution: np.ndarray, residual: float) -> None:
            history.append(residual)
            # A rough solve is short, and would end somewhere else if it were resumed half-way.
            is_midway = tolerance >= _ROUGH_TOLERANCE and residual > tolerance
            self._watcher.iterated(name, iteration, start if is_midway else solution)

        start = self._watcher.start(name, start)
        return *self._destriper.solve(values, tolerance, self._settings.max_iterations, start, watch, centres), history

    def _mean_map(self, values: np.ndarray) -> np.ndarray:
        return self._exchange.total(self._plain.bin(values)) * inverse(self.white_weight)

    def _without_chain_means(self, values: np.ndarray) -> np.ndarray:
        """Subtract each chain's mean. It is free anyway, and a large one would make the tolerance mean little."""
        starts = self._layout.chain_visits
        return values - np.repeat(sum_ranges(values, starts) / np.diff(starts), np.diff(starts))

    def _renew_sky(self, stripes: np.ndarray) -> np.ndarray:
        """Bin the data less F a, take that map out of them, and return each pixel's unmodelled variance."""
        self.sky = self._mean_map(self._data - stripes)
        # On a slope, the mean of a pixel's samples is not the pixel's mean unless they happen to be centred.
        self.sky += self._mean_map(self._subtract(self._shapes(only_significant=True)) - stripes)
        # The offsets need every slope, so that faint and bright sky fare alike; the noise must not get the map's.
        self._less_sky = self._subtract(self._shapes(only_significant=False))
        shapes = self._shapes(only_significant=True)
        self._subtract(shapes)
        return subpixel.unmodelled_variance(shapes)

    def _shapes(self, only_significant: bool) -> np.ndarray:
        around = self.white_weight, self._streams.neighbours
        shapes = subpixel.shapes(self.sky, *around)
        shapes[:, 1:] *= self._settings.subpixel
        return subpixel.significant(shapes, *around) if only_significant else shapes

    def _subtract(self, shapes: np.ndarray) -> np.ndarray:
        return subpixel.subtract_sky(self._plane.values, shapes, self._streams, self._layout, self._left.samples)

    def _noise_floor(self, stream: int) -> float:
        """Return a stream's least white variance. One that barely touches the map could seem quiet by chance."""
        nominal, span = self._plane.variance[stream], self._streams.samples(stream)
        if not nominal:
            return 1.0  # never used: the stream has no visits
        samples = self._plane.values[span][self._streams.flags[span] & self._plane.flag_bit[stream] == 0]
        return max(_FLOOR_SHARE * noise.step_variance(samples), nominal / 4)
