"""Draws of a map's error: the residuals, scrambled and put through the solver that made the map."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from hpcsep.mapmaking.atmosphere import AtmosphereTemplate
from hpcsep.mapmaking.destriper import Destriper
from hpcsep.mapmaking.layout import Layout, visit_means
from hpcsep.mapmaking.noise import surrogates
from hpcsep.mapmaking.residuals import Residuals
from hpcsep.mapmaking.streams import Streams
from hpcsep.mapmaking.templates import Template
from hpcsep.numerics.cg import Operator
from hpcsep.parallel.team import Team

_PILOT = 2**20  # the number of a draw that is never handed out
_DRAWS_AT_ONCE = 4
_SPARSE_LEVERAGE = 0.04  # pixels per visit, above which the map takes up a share of the drifts that matters


@dataclass(frozen=True)
class ErrorDraws:
    """Draws maps of noise alone from the last round of a plane's fit.

    `solve` takes a name, a value for each visit and the centres of the priors, and returns a solution. `mean_map` bins
    a value for each visit into a map.
    """

    streams: Streams
    layout: Layout
    residuals: Residuals
    atmosphere: AtmosphereTemplate | None
    destriper: Destriper
    solve: Callable[[str, np.ndarray, dict[Template, np.ndarray]], np.ndarray]
    mean_map: Operator

    def maps(self, n_draws: int, team: Team) -> Iterator[np.ndarray]:
        """Yield `n_draws` maps of the error at this rank's pixels. All ranks must run through them together.

        A draw is the same however many are asked for.
        """
        if not n_draws:
            return
        residuals, layout = self.residuals, self.layout
        shares = self.destriper.visits.weight / self.destriper.pixel_weight[layout.pixel]
        n_pixels, n_visits = team.reduce(np.array([shares.sum(), shares.size]))
        if n_pixels > _SPARSE_LEVERAGE * n_visits:
            residuals = replace(residuals, taken_up=self._taken_up())
        for first in range(0, n_draws, _DRAWS_AT_ONCE):
            for draw, values in self._noise(residuals, range(first, min(first + _DRAWS_AT_ONCE, n_draws))):
                yield self.mean_map(values - self.destriper.expand(self._solve(draw, values)))

    def _solve(self, draw: int, values: np.ndarray) -> np.ndarray:
        """Moving the prior away from the shared drifts equals adding them to the data, and converges sooner."""
        centres: dict[Template, np.ndarray] = {self.atmosphere: -self.atmosphere.draw(draw)} if self.atmosphere else {}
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
        streams, layout = self.streams, self.layout
        means = np.empty((len(draws), layout.first.size), np.float32)
        for chain, (stream, visits, series) in enumerate(residuals.chains(streams, layout)):
            first, padding = layout.first[visits], None
            if layout.chain_spans_stream[chain]:  # Its modes are then those of the scan's other feeds and shared air.
                before = first[0] - streams.starts[stream]
                padding = before, layout.chains.lengths[chain] * layout.baseline_length[stream] - before - series.size
            for row, samples in zip(means, surrogates(series, draws, int(streams.seed[stream]), padding), strict=True):
                row[visits] = visit_means(samples, first - first[0], layout.count[visits])
        for draw, row in zip(draws, means, strict=True):
            yield draw, row.astype(float)
