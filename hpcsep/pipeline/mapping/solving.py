"""Solving one plane of a map and of its splits' parts, and keeping each in the store."""

from typing import Any

from hpcsep.job import Job
from hpcsep.mapmaking import statistics
from hpcsep.mapmaking.finishing import FinishedPlane, Finisher
from hpcsep.mapmaking.grid import Grid
from hpcsep.mapmaking.plane import PlaneSettings, solve_plane
from hpcsep.mapmaking.streams import PlaneData, Streams
from hpcsep.numerics.cg import SolverReport
from hpcsep.parallel.pixels import PixelExchange
from hpcsep.pipeline.mapping.splits import Split
from hpcsep.store.checkpoints import Checkpointer, PlaneStore

_HISTORY_POINTS = 100


def plane_name(product: str, plane: int) -> str:
    return f"{product}:{plane}"


def part_name(product: str, split: str, part: str) -> str:
    return f"splits/{product}-{split}-{part}"


def plane_settings(job: Job, may_bin: bool) -> PlaneSettings:
    settings = job.destriper.model_dump(exclude={"checkpoint_seconds", "share"})
    return PlaneSettings(**settings, bin_white=may_bin and job.goal.is_spectral)


class PlaneSolver:
    def __init__(
        self,
        streams: Streams,
        exchange: PixelExchange,
        grid: Grid,
        store: PlaneStore | None,
        checkpointer: Checkpointer,
    ) -> None:
        """`store` is None on all ranks but the exchange's first."""
        self._streams, self._exchange, self._finisher = streams, exchange, Finisher(exchange, grid)
        self._store, self._checkpointer = store, checkpointer

    def solve(self, product: str, plane: int, data: PlaneData, settings: PlaneSettings, splits: list[Split]) -> None:
        """Every rank of the exchange must call this. Each split's `unit_part` runs over this rank's streams."""
        step = plane_name(product, plane)
        full = self._solve(step, data, settings, is_part=False)
        names, reports, nulls = [step], {product: vars(full.report)}, {}
        for split in splits:
            null = statistics.NullTest(full.places.size)
            for index, part in enumerate(split.parts):
                name = part_name(product, split.name, part)
                names.append(plane_name(name, plane))
                finished = self._solve(names[-1], data.only(split.unit_part == index), settings, is_part=True)
                reports[name] = vars(finished.report)
                self._finisher.compare(finished, full, null)
            nulls[split.name] = null.result()
        if self._store:
            self._store.finish(step, names, full.figures | {"reports": reports, "nulls": nulls})
        self._checkpointer.step_finished()

    def _solve(self, name: str, data: PlaneData, settings: PlaneSettings, is_part: bool) -> FinishedPlane:
        self._checkpointer.scope = name
        solved = solve_plane(self._streams, data, self._exchange, settings, self._checkpointer)
        finished = self._finisher.finish(solved, with_noise_power=not is_part)
        finished.figures["history"] = _thinned(solved.history)
        if self._store:
            self._store.add(name, finished.pixels)
        return finished


def _thinned(history: list[float]) -> list[list[float]]:
    iterations = range(len(history))[:: -(len(history) // _HISTORY_POINTS + 1)][::-1]
    return [[iteration + 1, float(f"{history[iteration]:.3g}")] for iteration in iterations]


def worst_report(steps: list[dict[str, Any]], name: str | None = None) -> SolverReport:
    """Over the planes of one product, or of all."""
    reports = [each for step in steps for product, each in step["reports"].items() if name in (None, product)]
    return SolverReport.worst([SolverReport(**each) for each in reports])
