"""The few combinations of unknowns that conjugate gradients would be slowest to find, handed to its preconditioner.

A scan's airmass can trade places with its drifts, and all of them together with a gradient across the sky. The data
barely object, so these hardly show in the residual, and a solve that stops early would leave them out of the errors.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from hpcsep.mapmaking.destriper import Destriper
from hpcsep.mapmaking.templates import Template
from hpcsep.mapmaking.visits import inverse, sum_ranges
from hpcsep.numerics.cg import Operator, conjugate_gradient

_STEPS, _TOLERANCE = 12, 1e-3  # in which such a combination is sought; a rough one only helps less
_WEAK_HOLD = 1e-3  # If the data hold a gradient no better than this, the sky's curvature is slow to settle too.
_VISITS_PER_UNKNOWN = 4  # With fewer, more mimics would take much of the solver's memory.


class DeflatedDestriper(Destriper):
    """A destriper that reaches the same solution in fewer iterations. All ranks call each method together."""

    _by_scan: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray] | None = None
    _smooth: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def deflate_scans(self, template: Template, offset_scan: np.ndarray, scans: Mapping[Template, np.ndarray]) -> None:
        """Add to the preconditioner each scan's trade between its drifts and a common amplitude of `template`.

        `offset_scan` holds each offset's scan, and `scans` each amplitude's, for `template` and for the shared drifts.
        """
        common, is_drift = np.zeros((2, self._template_starts[-1]))
        scan = np.zeros(common.size, np.intp)
        is_drift[: offset_scan.size], scan[: offset_scan.size] = 1, offset_scan
        for each, start in zip(self._templates, self._template_starts, strict=False):
            if each in scans:
                its = slice(start, start + each.amplitudes.size)
                scan[its], (common if each is template else is_drift)[its] = scans[each], 1

        def among_drifts(operator: Operator) -> Operator:
            return lambda vector: operator(vector) * is_drift

        rhs = self._apply_without_sky(common) * is_drift
        trade = common - self._roughly(among_drifts(self._apply_without_sky), rhs, among_drifts(self._precondition))
        runs = np.flatnonzero(np.diff(scan, prepend=-1, append=-1))
        per_cost = inverse(np.bincount(scan, trade * self._apply_without_sky(trade)))
        self._by_scan = runs, scan[runs[:-1]], trade, per_cost

    def deflate_skies(self, skies: Iterable[np.ndarray], finer: Iterable[np.ndarray] = ()) -> None:
        """Add to the preconditioner the offsets and amplitudes that best mimic some smooth `skies`, each (visit,).

        The `finer` ones follow only if the first are mimicked almost perfectly, as in bad weather.
        """
        mimics, images, holds = zip(*map(self._mimic, skies), strict=True)
        n_visits, n_unknowns = self._team.reduce(np.array([self.visits.pixel.size, mimics[0].size], float))
        if max(holds) < _WEAK_HOLD and n_visits >= _VISITS_PER_UNKNOWN * n_unknowns:
            for mimic, image, _ in map(self._mimic, finer):
                mimics, images = (*mimics, mimic), (*images, image)
        basis, its_images = np.array(mimics), np.array(images)
        cost = self._team.reduce(basis @ its_images.T)
        self._smooth = basis, its_images, np.linalg.pinv(cost + cost.T, rcond=1e-9, hermitian=True) * 2

    def _mimic(self, sky: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the mimic of `sky`, its image under the equations, and its chi-square as a share of the sky's own."""
        rhs = self._transposed(self.visits.weight * sky)
        mimic = self._roughly(self._apply_without_sky, rhs, self._precondition)
        image = self._apply(mimic)
        held, whole = self._team.reduce(np.array([mimic @ image, mimic @ rhs]))
        return mimic, image, held / whole if whole > 0 else np.inf

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        """Solve exactly among the mimics, before and after the rough step, so that the two do not overlap."""
        if not self._smooth:
            return self._precondition_by_scan(residual)
        mimics, images, per_cost = self._smooth
        amounts = per_cost @ self._team.reduce(mimics @ residual)
        result = self._precondition_by_scan(residual - amounts @ images)
        result += (amounts - per_cost @ self._team.reduce(images @ result)) @ mimics
        return result

    def _precondition_by_scan(self, residual: np.ndarray) -> np.ndarray:
        result = super()._precondition(residual)
        if self._by_scan:
            runs, run_scan, trade, per_cost = self._by_scan
            amounts = np.bincount(run_scan, sum_ranges(trade * residual, runs)) * per_cost
            result += trade * np.repeat(amounts[run_scan], runs[1:] - runs[:-1])
        return result

    def _apply_without_sky(self, solution: np.ndarray) -> np.ndarray:
        """(Fᵀ N⁻¹ F + C⁻¹) a."""
        return self._add_priors(solution, self._transposed(self.visits.weight * self.expand(solution)))

    def _roughly(self, matrix: Operator, rhs: np.ndarray, precondition: Operator) -> np.ndarray:
        def dot(a: np.ndarray, b: np.ndarray) -> float:
            return self._team.total(a @ b)

        return conjugate_gradient(matrix, rhs, precondition, tolerance=_TOLERANCE, max_iterations=_STEPS, dot=dot)[0]
