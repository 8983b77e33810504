"""Solving one plane of a map and of its splits' parts, and keeping each in the store."""

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hpcsep.job import Job
from hpcsep.mapmaking.draws import WholeNoise
from hpcsep.mapmaking.finishing import FinishedPlane, Finisher
from hpcsep.mapmaking.grid import Grid
from hpcsep.mapmaking.plane import PlaneSettings, SolvedPlane, solve_plane
from hpcsep.mapmaking.streams import PlaneData, Streams
from hpcsep.numerics.cg import SolverReport
from hpcsep.parallel.pixels import PixelExchange
from hpcsep.pipeline.mapping.null_tests import PlaneNulls
from hpcsep.pipeline.mapping.scan_weights import solve_with_weights
from hpcsep.pipeline.mapping.splits import Split
from hpcsep.store.checkpoints import Checkpointer, PlaneStore

_HISTORY_POINTS = 100


def plane_name(product: str, plane: int) -> str:
    """Return the name under which one plane of a product is kept in the store."""
    return f"{product}:{plane}"


def part_name(product: str, split: str, part: str) -> str:
    """Return the path under maps/, without the suffix, of one part of a split."""
    return f"splits/{product}-{split}-{part}"


def noise_name(product: str, number: int) -> str:
    """Return the path under maps/, without the suffix, of a product's noise map. They are numbered from 1."""
    return f"noise/{product}-{number}"


def plane_settings(job: Job, grid: Grid, is_term: bool) -> PlaneSettings:
    """Turn the job's settings into those for solving one plane.

    `is_term` marks a map of one of the separation's terms. Those are there to show faults, so no outlier is left out.
    """
    settings = PlaneSettings(**job.destriper.of_one_plane(), pixel_beams=grid.pixel_arcmin / job.beam_arcmin)
    # A cube's filters take more of a bright line from some streams than from others, and that is no fault of theirs.
    may_reject = settings.reject_outliers and not (is_term or job.goal.is_spectral)
    settings = replace(settings, noise_maps=0 if is_term else job.map.noise_maps)
    return replace(settings, reject_outliers=may_reject, bin_white=job.goal.is_spectral and not is_term)


class PlaneSolver:
    """Solves the planes of one rank's streams, with their splits and null tests, and keeps them in the store."""

    def __init__(
        self,
        streams: Streams,
        feeds: np.ndarray,
        exchange: PixelExchange,
        grid: Grid,
        store: PlaneStore | None,
        checkpointer: Checkpointer,
        nulls: PlaneNulls,
        goes_right: np.ndarray | None = None,
    ) -> None:
        """`feeds` holds each stream's feed. `store` is None on all ranks but the exchange's first.

        `goes_right` tells whether the azimuth rises at each sample, for the splits that ask.
        """
        self._grid, self._nulls, self._goes_right = grid, nulls, goes_right
        self._streams, self._exchange, self._finisher = streams, exchange, Finisher(exchange, grid)
        self._feeds, self._store, self._checkpointer = feeds, store, checkpointer

    def solve(self, product: str, plane: int, data: PlaneData, settings: PlaneSettings, splits: list[Split]) -> None:
        """Solve one plane of a product and of each part of its splits, and mark it as finished in the store.

        Each split's `unit_part` must run over this rank's streams. All ranks of the exchange must call this together.
        """
        step = plane_name(product, plane)
        divides_scans = [self._divides_scans(split) for split in splits]
        solve = partial(self._solve, step, self._streams, settings=replace(settings, keep_noise=any(divides_scans)))
        solved, data, weights = solve_with_weights(
            solve, self._streams, data, settings, self._grid, self._exchange.team
        )
        full, outliers = self._finish(step, solved, settings), solved.outliers
        noise = solved.noise
        del solved
        full.figures["scan_weights"] = weights
        full.figures["outlier_seconds"] = {} if full.figures["binned"] else self._seconds_by_feed(outliers)
        # The parts lose the samples that the whole map lost, which has more streams to judge them by.
        streams = self._streams.without(outliers) if splits else self._streams
        names, reports, nulls = [step], {product: vars(full.report)}, {}
        for draw in range(settings.noise_maps if self._store else 0):
            names.append(plane_name(noise_name(product, draw + 1), plane))
            self._keep(names[-1], full.noise_map(draw, plane))
        settings = replace(settings, reject_outliers=False, noise_maps=0)
        if splits:
            self._nulls.begin(plane, full, streams, data)
        for split, shares_air in zip(splits, divides_scans, strict=True):
            for index, part in enumerate(split.parts):
                name = part_name(product, split.name, part)
                names.append(plane_name(name, plane))
                its_data = self._part(streams, data, split, index)
                solved = self._solve(names[-1], *its_data, settings, noise if shares_air else None)
                finished = self._finish(names[-1], solved, settings, full)
                del solved
                reports[name] = vars(finished.report)
                self._nulls.add(finished, *its_data)
            nulls[split.name] = self._nulls.result()
        if self._store:
            self._store.finish(step, names, full.figures | {"reports": reports, "nulls": nulls})
        self._checkpointer.step_finished()

    def _divides_scans(self, split: Split) -> bool:
        """Say whether any scan, on any rank, has data in two of the split's parts."""
        is_divided = (np.diff(split.unit_part) != 0) & (np.diff(self._streams.scan) == 0)
        return bool(split.right_step or self._exchange.team.total(float(is_divided.any())))

    def _part(self, streams: Streams, data: PlaneData, split: Split, index: int) -> tuple[Streams, PlaneData]:
        leftwards, rightwards = split.unit_part == index, split.unit_part + split.right_step == index
        if split.right_step and self._goes_right is not None:  # A part holds one sense of the sweep, in all its units.
            streams = streams.without(np.flatnonzero(self._goes_right == leftwards.any()))
        return streams, data.only(leftwards | rightwards)

    def _solve(
        self, name: str, streams: Streams, data: PlaneData, settings: PlaneSettings, whole: WholeNoise | None = None
    ) -> SolvedPlane:
        self._checkpointer.scope = name
        return solve_plane(streams, data, self._exchange, settings, self._checkpointer, whole)

    def _finish(
        self, name: str, solved: SolvedPlane, settings: PlaneSettings, whole: FinishedPlane | None = None
    ) -> FinishedPlane:
        finished = self._finisher.finish(solved, with_noise_power=not whole, n_draws=settings.noise_draws, whole=whole)
        finished.figures["history"] = _thinned(solved.history)
        self._keep(name, finished.pixels)
        return finished

    def _keep(self, name: str, pixels: np.ndarray) -> None:
        if self._store:
            self._store.add(name, pixels)

    def _seconds_by_feed(self, samples: np.ndarray) -> dict[str, float]:
        """Return how long these `samples` last in each feed, summed over all ranks."""
        counts = np.diff(np.searchsorted(samples, self._streams.starts))
        seconds = Counter[str]()
        for stream in np.flatnonzero(counts):
            seconds.update({str(self._feeds[stream]): float(counts[stream] / self._streams.sample_rate_hz[stream])})
        team = self._exchange.team
        return dict(sum(team.allgather(seconds), Counter())) if team.total(samples.size) else {}


def _thinned(history: list[float]) -> list[list[float]]:
    iterations = range(len(history))[:: -(len(history) // _HISTORY_POINTS + 1)][::-1]
    return [[iteration + 1, float(f"{history[iteration]:.3g}")] for iteration in iterations]


def worst_report(steps: list[dict[str, Any]], name: str | None = None) -> SolverReport:
    """Return the worst solver report in the planes' figures, for the map or part `name`, or by default for all."""
    reports = [each for step in steps for product, each in step["reports"].items() if name in (None, product)]
    return SolverReport.worst([SolverReport(**each) for each in reports])
