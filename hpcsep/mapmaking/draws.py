"""Draws of a map's error: the residuals, scrambled and put through the solver that made the map."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcsep.mapmaking.atmosphere import AtmosphereTemplate, DrawnAir
from hpcsep.mapmaking.destriper import Destriper
from hpcsep.mapmaking.layout import Layout, visit_means
from hpcsep.mapmaking.noise import NoiseModel, surrogates
from hpcsep.mapmaking.residuals import Residuals
from hpcsep.mapmaking.streams import Streams
from hpcsep.mapmaking.templates import Template
from hpcsep.numerics.cg import Operator
from hpcsep.parallel.team import Team

_PILOT = 2**20  # the number of a draw that is never handed out
_DRAWS_AT_ONCE = 4
_SPARSE_LEVERAGE = 0.04  # pixels per visit, above which the map takes up a share of the drifts that matters


@dataclass(frozen=True)
class _Chain:
    """A chain's own noise, from the sample `start` on. The last three fields are as for `surrogates`."""

    start: int
    series: np.ndarray
    seed: int
    padding: tuple[int, int] | None
    trend_power: float

    def draw_into(self, means: np.ndarray, draws: range, layout: Layout, visits: slice) -> None:
        """Set `means` (draw, visit) at some `visits` that lie within the chain."""
        drawn = surrogates(self.series, draws, self.seed, self.padding, self.trend_power)
        for row, samples in zip(means, drawn, strict=True):
            row[visits] = visit_means(samples, layout.first[visits] - self.start, layout.count[visits])


@dataclass(frozen=True)
class WholeNoise:
    """The noise of a whole plane on this rank, for the parts of a split that divides scans.

    Such parts see the same air, which their own residuals show only in part. Cut from the whole's draws, their noise
    is shared as it is in the data.
    """

    chains: list[_Chain]
    air: dict[int, DrawnAir]  # by stream

    def visit_means(self, n_draws: int, streams: Streams, layout: Layout) -> Iterator[np.ndarray]:
        """Yield each draw's mean in the visits of a part, whose samples must be among the whole's."""
        for first in range(0, n_draws, _DRAWS_AT_ONCE):
            draws = range(first, min(first + _DRAWS_AT_ONCE, n_draws))
            means, starts = np.zeros((len(draws), layout.first.size), np.float32), layout.stream_visits
            for chain in self.chains:
                start, stop = np.searchsorted(layout.first, [chain.start, chain.start + chain.series.size])
                if stop > start:
                    chain.draw_into(means, draws, layout, slice(start, stop))
            for draw, row in zip(draws, means, strict=True):
                values = row.astype(float)
                for stream, air in self.air.items():
                    if (its := slice(starts[stream], starts[stream + 1])).stop > its.start:
                        middles = layout.first[its] - streams.starts[stream] + (layout.count[its] - 1) / 2
                        values[its] += air.at(draw, middles)
                yield values


@dataclass(frozen=True)
class ErrorDraws:
    """Draws maps of noise alone from the last round of a plane's fit.

    `solve` takes a name, a value for each visit and the centres of the priors, and returns a solution. `mean_map` bins
    a value for each visit into a map.
    """

    streams: Streams
    layout: Layout
    residuals: Residuals
    model: NoiseModel
    atmosphere: AtmosphereTemplate | None
    grounds: Sequence[Template]
    destriper: Destriper
    solve: Callable[[str, np.ndarray, dict[Template, np.ndarray]], np.ndarray]
    mean_map: Operator
    team: Team

    def maps(self, n_draws: int) -> Iterator[np.ndarray]:
        """Yield `n_draws` maps of the error at this rank's pixels. All ranks must run through them together.

        A draw is the same however many are asked for.
        """
        for first in range(0, n_draws, _DRAWS_AT_ONCE):
            for draw, values in self._noise(self._restored, range(first, min(first + _DRAWS_AT_ONCE, n_draws))):
                yield self.mean_map(values - self.destriper.expand(self._solve(draw, values)))

    def for_parts(self, n_draws: int) -> WholeNoise:
        """Keep what is needed to repeat the first `n_draws` draws on parts of the data. All ranks must call this."""
        chains = [chain for _, chain in self._chains(self._restored)]
        return WholeNoise(chains, self.atmosphere.drawn(n_draws) if self.atmosphere else {})

    @cached_property
    def _restored(self) -> Residuals:
        """The residuals, to which a sparse map gives back the noise that it took up."""
        shares = self.destriper.visits.weight / self.destriper.pixel_weight[self.layout.pixel]
        n_pixels, n_visits = self.team.reduce(np.array([shares.sum(), shares.size]))
        is_sparse = n_pixels > _SPARSE_LEVERAGE * n_visits
        return replace(self.residuals, taken_up=self._taken_up()) if is_sparse else self.residuals

    def _solve(self, draw: int, values: np.ndarray) -> np.ndarray:
        """Moving a prior away from the shared drifts or the ground equals adding them to the data, and is quicker."""
        centres: dict[Template, np.ndarray] = {self.atmosphere: -self.atmosphere.draw(draw)} if self.atmosphere else {}
        factor = np.random.default_rng(draw).standard_normal()
        centres |= {ground: factor * ground.amplitudes for ground in self.grounds}
        return self.solve(f"noise-{draw}", values, centres)

    def _taken_up(self) -> np.ndarray:
        """Draw noise (visit,) like that which the fit has mistaken for sky, and which the residuals therefore lack."""
        _, values = next(self._noise(self.residuals, range(_PILOT, _PILOT + 1)))
        solution = self._solve(_PILOT, values)
        taken_up = self.mean_map(values - self.destriper.expand(solution))[self.layout.pixel]
        for template, amplitudes in self.destriper.by_template(solution):
            if template is not self.atmosphere:
                template.expand(amplitudes, taken_up)
        return taken_up

    def _noise(self, residuals: Residuals, draws: range) -> Iterator[tuple[int, np.ndarray]]:
        """Each draw's number, and the mean in each visit of its streams' own noise."""
        means = np.empty((len(draws), self.layout.first.size), np.float32)
        for visits, chain in self._chains(residuals):
            chain.draw_into(means, draws, self.layout, visits)
        for draw, row in zip(draws, means, strict=True):
            yield draw, row.astype(float)

    def _chains(self, residuals: Residuals) -> Iterator[tuple[slice, _Chain]]:
        """Each chain's visits and its own noise."""
        streams, layout = self.streams, self.layout
        for chain, (stream, visits, series) in enumerate(residuals.chains(streams, layout)):
            start, padding = int(layout.first[visits.start]), None
            if layout.chain_spans_stream[chain]:  # Its modes are then those of the scan's other feeds and shared air.
                before = start - streams.starts[stream]
                padding = before, layout.chains.lengths[chain] * layout.baseline_length[stream] - before - series.size
            slowest, trend_power = layout.baseline_length[[stream]] / (2 * series.size), 0.0
            if streams.has_own_airmass(stream):
                trend_power = self.model.power(np.array([stream]), slowest).item() - self.model.white_variance[stream]
            yield visits, _Chain(start, series, int(streams.seed[stream]), padding, max(trend_power, 0.0))
