"""The destriping equations (Fᵀ N⁻¹ Z F + C⁻¹) a = Fᵀ N⁻¹ Z d, in which Z removes whatever a map can explain."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise

import numpy as np

from hpcsep.mapmaking.offsets import OffsetPrior
from hpcsep.mapmaking.slopes import Slopes
from hpcsep.mapmaking.templates import Template
from hpcsep.mapmaking.visits import Visits, inverse, sum_ranges
from hpcsep.numerics.cg import Operator, SolverReport, conjugate_gradient
from hpcsep.parallel.team import Team

AfterIteration = Callable[[int, np.ndarray, float], None]


class Destriper:
    """One rank's rows of the destriping equations, and their solution by conjugate gradients.

    A solution holds the offsets (their cosine modes, if there is a prior) and then the templates' amplitudes. All ranks
    must make a destriper together, and call `mean_map`, `expand`, `gain_from` and the solving methods together.

    Parameters
    ----------
    visits
        This rank's visits, with their pixels and weights.
    team, sum_maps
        The ranks, and a function that adds up a map over them.
    prior
        The prior on the offsets. Without one they are free.
    templates
        What is solved for besides the offsets.
    slopes
        Allows for the sky's slope across each pixel. Without it the sky is flat within a pixel.
    """

    def __init__(
        self,
        visits: Visits,
        team: Team,
        sum_maps: Operator,
        prior: OffsetPrior | None = None,
        templates: Sequence[Template] | None = None,
        slopes: Slopes | None = None,
    ) -> None:
        self.visits, self._templates = visits, list(templates or ())
        for template in self._templates:
            template.weigh(visits)
        self._template_starts = np.cumsum([visits.n_offsets, *(each.amplitudes.size for each in self._templates)])
        self._team, self._sum_maps, self._prior, self._slopes = team, sum_maps, prior, slopes
        self.pixel_weight = sum_maps(visits.bin_offsets(np.ones(visits.n_offsets)))
        self._per_pixel_weight = inverse(self.pixel_weight)
        self._offset_weight = visits.sum_by_offset(visits.weight)
        diagonal = prior.chains.mean(self._offset_weight) + prior.precision if prior else self._offset_weight
        self._per_diagonal = inverse(diagonal)
        couplings = (each.couple(self._per_diagonal) if prior else None for each in self._templates)
        self._couplings = [None if each is None else (each, each.T) for each in couplings]

    def mean_map(self, values: np.ndarray) -> np.ndarray:
        """Return the weighted mean of `values` (visit,) in each pixel, or 0 where it has no visit."""
        return self._sum_maps(self.visits.bin(values)) * self._per_pixel_weight

    def offsets(self, solution: np.ndarray) -> np.ndarray:
        """Return the offsets (offset,) that a solution holds."""
        unknowns = solution[: self.visits.n_offsets]
        return self._prior.chains.to_offsets(unknowns) if self._prior else unknowns

    def by_template(self, solution: np.ndarray) -> list[tuple[Template, np.ndarray]]:
        """Pair each template with a view of its amplitudes in `solution`."""
        ranges = pairwise(self._template_starts)
        return [(each, solution[start:stop]) for each, (start, stop) in zip(self._templates, ranges, strict=True)]

    def amplitudes(self, solution: np.ndarray) -> np.ndarray:
        """Return the templates' amplitudes as (stream, amplitude).

        Every template must have amplitudes of its own in each stream, and the first must have exactly one.
        """
        rows = [amplitudes for _, amplitudes in self.by_template(solution)]
        return np.hstack([each.reshape(rows[0].size, -1) for each in rows])

    def expand(self, solution: np.ndarray) -> np.ndarray:
        """Return F a: what the offsets and templates of a solution add to each visit."""
        values = self.visits.repeat(self.offsets(solution))
        for template, amplitudes in self.by_template(solution):
            template.expand(amplitudes, values)
        return values

    def leftover(self, values: np.ndarray, stream_starts: np.ndarray) -> np.ndarray:
        """Return each stream's chi-square of `values` (visit,) once offsets have taken what they can. It errs high.

        `stream_starts` holds each stream's first offset, and then the number of offsets.
        """
        visits = self.visits
        unknowns = self._to_unknowns(visits.sum_by_offset(visits.weight * values)) * self._per_diagonal
        by_offset = visits.sum_by_offset(visits.weight * (values - visits.repeat(self.offsets(unknowns))) ** 2)
        return sum_ranges(by_offset + (self._prior.precision * unknowns**2 if self._prior else 0), stream_starts)

    def solve(
        self,
        values: np.ndarray,
        tolerance: float,
        max_iterations: int,
        start: np.ndarray | None = None,
        after_iteration: AfterIteration | None = None,
        centres: Mapping[Template, np.ndarray] | None = None,
    ) -> tuple[np.ndarray, SolverReport]:
        """Solve for the offsets and the templates' amplitudes.

        Parameters
        ----------
        values
            The data's mean in each visit.
        tolerance, max_iterations
            The solve stops at this relative residual, or after this many iterations.
        start
            A solution to start from, in place of zeros.
        after_iteration
            Is called after each iteration with its number, the solution so far and the residual.
        centres
            The mean of the prior, for any template where that is not zero.

        Returns
        -------
        solution
            This rank's unknowns, which `offsets`, `by_template` and `expand` interpret.
        report
            How the solve ended.
        """
        rhs = self._project(values.astype(float))
        for template, its in self.by_template(rhs):
            if centres and template in centres:
                its += template.prior(centres[template])
        sums = self.visits.sum_by_offset(self.visits.weight * np.abs(values))
        return self._solve(rhs, sums, tolerance, max_iterations, start, after_iteration)

    def gain_from(self, template: Template, cleaned: np.ndarray, max_iterations: int) -> float:
        """Estimate how far chi-square falls when `template` joins a converged fit that left `cleaned` (visit,).

        The estimate errs low.
        """
        rhs = np.zeros(self._template_starts[-1])
        dict(self.by_template(rhs))[template][:] = dict(self.by_template(self._project(cleaned.copy())))[template]
        solution, _ = self._solve(rhs, np.zeros(0), 1e-2, max_iterations)
        return self._team.total(solution @ rhs)

    def solve_sums(
        self, by_offset: np.ndarray, sky: np.ndarray, tolerance: float, max_iterations: int
    ) -> tuple[np.ndarray, SolverReport]:
        """Solve for offsets alone, from each one's weighted sum of the data and from the data's binned map `sky`."""
        rhs = self._to_unknowns(by_offset - self.visits.scan(sky))
        sizes = np.abs(by_offset) + self._offset_weight * np.sqrt(np.mean(sky**2))
        return self._solve(rhs, sizes, tolerance, max_iterations)

    def _solve(
        self,
        rhs: np.ndarray,
        sums: np.ndarray,
        tolerance: float,
        max_iterations: int,
        start: np.ndarray | None = None,
        after_iteration: AfterIteration | None = None,
    ) -> tuple[np.ndarray, SolverReport]:
        """Run the solver. `sums` are the sizes of the terms that `rhs` is a difference of, and so set its rounding."""
        # Data that a map explains leave only rounding errors in `rhs`, which no offsets can fit.
        data_norm, rhs_norm = np.sqrt(self._team.reduce(np.array([sums @ sums, rhs @ rhs])))
        noise = 1e-14 * data_norm / rhs_norm if rhs_norm else np.inf
        solution, report = conjugate_gradient(
            self._apply,
            rhs if noise < 1 else np.zeros_like(rhs),
            self._precondition,
            tolerance=max(tolerance, noise),
            max_iterations=max_iterations,
            dot=lambda a, b: self._team.total(a @ b),
            start=start,
            after_iteration=after_iteration,
        )
        if report.reason == "tolerance" and report.residual > tolerance:
            report = SolverReport(report.iterations, report.residual, "rounding")
        return solution, report

    def _project(self, values: np.ndarray) -> np.ndarray:
        """Fᵀ N⁻¹ Z of a value per visit. It may overwrite `values`."""
        if self._slopes:
            values, by_offset = self._slopes.weigh_residual(values)
        else:
            by_offset = self.visits.weigh_residual(values, self.mean_map(values))
        return self._transposed(values, by_offset)

    def _transposed(self, weighted: np.ndarray, by_offset: np.ndarray | None = None) -> np.ndarray:
        """Fᵀ of a value per visit. `by_offset` are its sums, if they are known already."""
        offsets = self._to_unknowns(self.visits.sum_by_offset(weighted) if by_offset is None else by_offset)
        return np.concatenate([offsets, *(each.project(weighted) for each in self._templates)])

    def _to_unknowns(self, by_offset: np.ndarray) -> np.ndarray:
        return self._prior.chains.to_modes(by_offset) if self._prior else by_offset

    def _apply(self, solution: np.ndarray) -> np.ndarray:
        if self._templates or self._slopes:
            return self._add_priors(solution, self._project(self.expand(solution)))
        offsets = self.offsets(solution)
        sky = self._sum_maps(self.visits.bin_offsets(offsets)) * self._per_pixel_weight
        return self._add_priors(solution, self._to_unknowns(self._offset_weight * offsets - self.visits.scan(sky)))

    def _add_priors(self, solution: np.ndarray, image: np.ndarray) -> np.ndarray:
        """`image`, with C⁻¹ a added in place."""
        if self._prior:
            image[: self.visits.n_offsets] += self._prior.precision * solution[: self.visits.n_offsets]
        for (template, amplitudes), (_, its) in zip(self.by_template(solution), self.by_template(image), strict=True):
            its += template.prior(amplitudes)
        return image

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        """Block by block, with the offsets eliminated from the templates that are coupled to them."""
        alone = residual[: self.visits.n_offsets] * self._per_diagonal
        blocks = [alone]
        for (template, its), coupling in zip(self.by_template(residual), self._couplings, strict=True):
            blocks.append(template.precondition(its - coupling[1] @ alone if coupling else its))
            if coupling:
                blocks[0] = blocks[0] - coupling[0] @ blocks[-1] * self._per_diagonal
        return np.concatenate(blocks) if self._templates else alone
