"""Preconditioned conjugate gradients, shared by the gain fit and the destriper."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

Operator = Callable[[np.ndarray], np.ndarray]
StopReason = Literal["tolerance", "zero right-hand side", "rounding", "iteration limit", "breakdown", "direct"]

# Below this relative residual a singular system's null space starts to grow from rounding errors.
ROUNDING_FLOOR = 1e-13


@dataclass(frozen=True)
class SolverReport:
    """How a solve ended. `residual` is ‖b − Ax‖ / ‖b‖; `direct` means that no iteration was needed."""

    iterations: int = 0
    residual: float = 0.0
    reason: StopReason = "direct"

    @property
    def converged(self) -> bool:
        """Whether the solve ended neither at the iteration limit nor in a breakdown."""
        return self.reason not in ("iteration limit", "breakdown")

    @staticmethod
    def worst(reports: "list[SolverReport]") -> "SolverReport":
        """Combine several reports into one, with the most iterations, and the residual and ending of the worst."""
        if not reports:
            return SolverReport()
        last = max(reports, key=lambda report: (not report.converged, report.residual, report.iterations))
        return SolverReport(max(report.iterations for report in reports), last.residual, last.reason)


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.vdot(a, b))


def conjugate_gradient(
    apply_matrix: Operator,
    rhs: np.ndarray,
    precondition: Operator,
    *,
    tolerance: float = 1e-6,
    max_iterations: int = 1000,
    dot: Callable[[np.ndarray, np.ndarray], float] = _dot,
    start: np.ndarray | None = None,
    after_iteration: Callable[[int, np.ndarray, float], None] | None = None,
) -> tuple[np.ndarray, SolverReport]:
    """Solve `A x = rhs` for a symmetric positive semi-definite `A`.

    Parameters
    ----------
    apply_matrix
        It returns `A` times a vector of the shape of `rhs`.
    rhs
        The right-hand side, of any shape.
    precondition
        It returns an approximate inverse of `A` times a vector.
    tolerance
        The solve ends once ‖rhs − A x‖ / ‖rhs‖ is this small.
    max_iterations
        The most iterations that the solve may take.
    dot
        The inner product. A distributed solve passes one that sums over the ranks.
    start
        The first guess, which is zero by default. A saved solution resumes from here.
    after_iteration
        It is called with the iteration's number, the solution so far and its relative residual.

    Returns
    -------
    solution : ndarray
        The last iterate, whether or not the solve converged.
    report : SolverReport
        How the solve ended.
    """
    rhs_norm = np.sqrt(dot(rhs, rhs))
    if rhs_norm == 0:
        return np.zeros_like(rhs), SolverReport(reason="zero right-hand side")
    solution = np.zeros_like(rhs) if start is None else start.copy()
    residual = rhs.copy() if start is None else rhs - apply_matrix(solution)
    relative = 1.0 if start is None else float(np.sqrt(dot(residual, residual)) / rhs_norm)
    direction, last_energy, iteration = np.zeros_like(rhs), 1.0, 0

    while not relative <= max(tolerance, ROUNDING_FLOOR):
        if iteration == max_iterations:
            return solution, SolverReport(iteration, relative, "iteration limit")
        preconditioned = precondition(residual)
        energy = dot(residual, preconditioned)
        direction *= energy / last_energy
        direction += preconditioned
        image = apply_matrix(direction)
        curvature = dot(direction, image)
        if not (curvature > 0 and energy > 0):
            return solution, SolverReport(iteration, relative, "rounding" if relative < 1e-9 else "breakdown")
        solution += energy / curvature * direction
        residual -= energy / curvature * image
        last_energy, iteration = energy, iteration + 1
        relative = float(np.sqrt(dot(residual, residual)) / rhs_norm)
        if after_iteration:
            after_iteration(iteration, solution, relative)
    return solution, SolverReport(iteration, relative, "tolerance" if relative <= tolerance else "rounding")
