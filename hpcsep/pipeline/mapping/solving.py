"""Solving one plane of a map and of its splits' parts, and turning each into what is written."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcsep.job import Job
from hpcsep.mapmaking import statistics
from hpcsep.mapmaking.grid import Grid
from hpcsep.mapmaking.plane import PlaneSettings, SolvedPlane, solve_plane
from hpcsep.mapmaking.streams import PlaneData, Streams
from hpcsep.numerics.cg import SolverReport
from hpcsep.parallel.pixels import PixelExchange
from hpcsep.pipeline.mapping.splits import Split
from hpcsep.store.checkpoints import PIXEL, Checkpointer, PlaneStore

_HISTORY_POINTS = 100


def plane_name(product: str, plane: int) -> str:
    return f"{product}:{plane}"


def part_name(product: str, split: str, part: str) -> str:
    return f"splits/{product}-{split}-{part}"


def plane_settings(job: Job, may_bin: bool) -> PlaneSettings:
    settings = job.destriper.model_dump(exclude={"checkpoint_seconds", "share"})
    return PlaneSettings(**settings, bin_white=may_bin and job.science == "lim")


@dataclass(frozen=True)
class _Finished:
    """On rank 0."""

    pixels: np.ndarray  # of the type PIXEL
    places: np.ndarray  # among the pixels that any rank holds
    noise_maps: np.ndarray
    subpixel_variance: np.ndarray
    gradient_error_k: float  # the rms over the map of the gradient that noise alone gives it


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
        self._streams, self._exchange, self._grid = streams, exchange, grid
        self._store, self._checkpointer = store, checkpointer
        self._positions = grid.positions(exchange.root_pixels)

    def solve(self, product: str, plane: int, data: PlaneData, settings: PlaneSettings, splits: list[Split]) -> None:
        """Collective. Each split's `unit_part` runs over this rank's streams."""
        step = plane_name(product, plane)
        solved, full = self._solve(step, data, settings)
        names, reports, figures = [step], {product: vars(solved.report)}, self._figures(solved, full)
        full = replace(full, noise_maps=np.empty(0))
        for split in splits:
            null = statistics.NullTest(full.places.size)
            for index, part in enumerate(split.parts):
                name = part_name(product, split.name, part)
                names.append(plane_name(name, plane))
                solved, finished = self._solve(names[-1], data.only(split.unit_part == index), settings)
                reports[name] = vars(solved.report)
                self._compare(finished, full, null, is_tilted=not solved.binned)
            figures["nulls"][split.name] = null.result()
        if self._store:
            self._store.finish(step, names, figures | {"reports": reports})
        self._checkpointer.step_finished()

    def _solve(self, name: str, data: PlaneData, settings: PlaneSettings) -> tuple[SolvedPlane, _Finished]:
        self._checkpointer.scope = name
        solved = solve_plane(self._streams, data, self._exchange, settings, self._checkpointer)
        maps = self._exchange.gather(solved.maps.astype(np.float32, copy=False))
        solved = replace(solved, maps=np.empty(0))
        places = np.flatnonzero(maps[2])
        maps = maps.take(places, axis=1)
        sky, white_weight, hits, noise_maps = maps[0], maps[1], maps[2], maps[4:]
        pixels = np.zeros(places.size, PIXEL)
        pixels["pixel"], pixels["weight_white"] = self._exchange.root_pixels[places], white_weight
        pixels["hits"] = np.minimum(hits, 2e9)  # the most that the file holds
        weight, gradient_variance = white_weight, 0.0
        if places.size and not solved.binned:
            for each in noise_maps:
                tilt = statistics.tilt(each, white_weight, self._positions.take(places, axis=1))
                gradient_variance += float(tilt.var(dtype=float)) / len(noise_maps)
                each -= tilt
            weight = statistics.true_weight(white_weight, noise_maps)
            sky -= statistics.zero_level(sky, weight)
            pixels["noise"] = noise_maps[0] if len(noise_maps) else 0
        pixels["map"], pixels["weight"] = sky, weight
        if self._store:
            self._store.add(name, pixels)
        return solved, _Finished(pixels, places, noise_maps, maps[3:4].sum(axis=0), gradient_variance**0.5)

    def _compare(self, part: _Finished, full: _Finished, null: statistics.NullTest, is_tilted: bool) -> None:
        if not part.places.size:
            return
        places = np.searchsorted(full.places, part.places)
        difference = part.pixels["map"] - full.pixels["map"][places]
        # Parts cross a bright source's pixels at different places, and differ there for that reason alone.
        weight = 1 / (1 / part.pixels["weight"] + full.subpixel_variance[places])
        if is_tilted:
            difference -= statistics.tilt(difference, weight, self._positions.take(part.places, axis=1))
        null.add(places, difference, weight, 3 * is_tilted)

    def _figures(self, solved: SolvedPlane, full: _Finished) -> dict[str, Any]:
        weight, white_weight = full.pixels["weight"], full.pixels["weight_white"]
        figures: dict[str, Any] = {"binned": solved.binned, "ground_rms_k": solved.ground_rms, "nulls": {}}
        figures |= {"history": _thinned(solved.history), "pixels": weight.size, "hits": int(full.pixels["hits"].sum())}
        if weight.size:
            # The rms over the map, with each pixel counted by its weight.
            figures["depth_k"] = float(np.sqrt(weight.size / weight.sum(dtype=float)))
            figures["white_depth_k"] = float(np.sqrt(weight.size / white_weight.sum(dtype=float)))
            figures["gradient_error_k"] = full.gradient_error_k
            positions, pixel_arcmin = self._positions.take(full.places, axis=1), self._grid.pixel_arcmin
            figures["noise_power"] = statistics.noise_power(full.noise_maps, white_weight, positions, pixel_arcmin)
        return figures


def _thinned(history: list[float]) -> list[list[float]]:
    iterations = range(len(history))[:: -(len(history) // _HISTORY_POINTS + 1)][::-1]
    return [[iteration + 1, float(f"{history[iteration]:.3g}")] for iteration in iterations]


def worst_report(steps: list[dict[str, Any]], name: str | None = None) -> SolverReport:
    """Over the planes of one product, or of all."""
    reports = [each for step in steps for product, each in step["reports"].items() if name in (None, product)]
    return SolverReport.worst([SolverReport(**each) for each in reports])
