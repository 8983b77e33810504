"""The map stage from start to end."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import hpcsep
from hpcsep.errors import HpcsepError
from hpcsep.io.corrections import read_corrections
from hpcsep.job import Job
from hpcsep.mapmaking.grid import FlatGrid, Grid
from hpcsep.mapmaking.streams import Streams
from hpcsep.model.records import ScanRecord
from hpcsep.parallel.pixels import PixelExchange
from hpcsep.parallel.team import Team
from hpcsep.pipeline.corrections import Corrections
from hpcsep.pipeline.mapping import budget, geometry
from hpcsep.pipeline.mapping.checkpoint import Checkpointer, PlaneStore
from hpcsep.pipeline.mapping.hours import USED, Hours
from hpcsep.pipeline.mapping.loading import BANDS, OFF_GRID, Loader
from hpcsep.pipeline.mapping.products import Product, Publisher, current_summary, list_products
from hpcsep.pipeline.mapping.selection import Selection, no_data, select
from hpcsep.pipeline.mapping.solving import PlaneSolver, plane_name, plane_settings
from hpcsep.pipeline.mapping.summary import summarise
from hpcsep.pipeline.progress import Progress
from hpcsep.pipeline.provenance import digest
from hpcsep.pipeline.usage import Usage


def make_maps(
    job: Job, scans: Callable[[], Iterator[ScanRecord]], inputs_digest: str, team: Team, progress: Progress
) -> dict[str, Any]:
    """Write the job's maps unless they are current, and return their summary. Collective.

    `scans` is called on rank 0 only. `inputs_digest` must change whenever the set of Level-2 files does.
    """
    usage, directory = Usage(team), job.output.directory
    corrections = Corrections(team.on_root(lambda: read_corrections(path) if (path := job.map.corrections) else []))
    key = _digest(job, inputs_digest, corrections)
    summary = team.on_root(lambda: current_summary(directory, key))
    if summary:
        progress.say(f"The maps in {directory / 'maps'} are up to date.")
    else:
        team.on_root(lambda: budget.check_fits(job, team.size))
        with usage.step("select"):
            selection = team.on_root(lambda: select(job, scans()))
        summary = _Run(job, key, selection, corrections, team, usage).make(progress)
        usage.save(directory, "map")
    _tell(job, summary, progress)
    return summary


def _digest(job: Job, inputs_digest: str, corrections: Corrections) -> str:
    """Of all that the maps depend on, which the memory budget and the pace of the checkpoints are not."""
    unimportant = {"map": {"memory_gb", "corrections"}, "destriper": {"checkpoint_seconds"}}
    tables = {"science", "instrument", "bands", "cuts", "map", "destriper"}
    settings = job.model_dump(mode="json", include=tables, exclude=unimportant)
    return digest([hpcsep.__version__, inputs_digest, settings, [vars(entry) for entry in corrections.entries]])


def _tell(job: Job, summary: dict[str, Any], progress: Progress) -> None:
    hours = summary["hours"]
    for warning in summary["warnings"]:
        progress.warn(warning)
    for cause, lost in hours["lost"].items():
        if cause.startswith("cut"):
            progress.say(f"Left out of the map: {lost['hours']:.3g} feed-hours ({cause}).")
    progress.say(
        f"{job.output.directory / summary['map']}: {hours['used']['hours']:.3g} of {hours['total']:.3g} feed-hours, "
        f"{1e3 * summary['depth_k']:.3g} mK per pixel."
    )


class _Run:
    def __init__(
        self, job: Job, key: str, selection: Selection, corrections: Corrections, team: Team, usage: Usage
    ) -> None:
        self._job, self._key, self._selection, self._team, self._usage = job, key, selection, team, usage
        self._loader = Loader(job, selection.share(team.rank, team.size), selection.field, corrections, usage)

    def make(self, progress: Progress) -> dict[str, Any]:
        job, team, usage, selection = self._job, self._team, self._usage, self._selection
        with usage.step("pointing"):
            grid = self._choose_grid()
            batch_size = team.on_root(lambda: self._batch_size(grid))
            streams = self._loader.streams(grid)
        hours, unreadable, sideband_ghz = self._take_stock(grid)
        products = list_products(job, selection.splits, sideband_ghz)

        folder = job.output.directory / "state" / "map" / digest([self._key, sorted(unreadable)])
        store = PlaneStore(folder) if team.is_root else None
        with usage.step("solve"):
            checkpointer = Checkpointer(folder, team, store, job.destriper.checkpoint_seconds)
            self._solve(products, streams, grid, store, checkpointer, batch_size, progress)
        del streams

        def publish() -> dict[str, Any]:
            assert store
            summary = {"digest": self._key} | summarise(selection, grid, products, store, hours, unreadable)
            return Publisher(job, self._key, grid, selection.field, store).publish(products, summary)

        def publish_unless_outrun() -> dict[str, Any]:
            try:
                with usage.io():
                    return publish()
            except HpcsepError:
                # A job with the same digest that finishes first clears away the files that this one was using.
                if summary := current_summary(job.output.directory, self._key):
                    return summary
                raise

        with usage.step("write"):
            return team.on_root(publish_unless_outrun)

    def _choose_grid(self) -> Grid:
        settings, field = self._job.map, self._selection.field
        grid = geometry.stated_grid(settings, field.center_deg, field.spread_deg)
        if settings.size_deg or not isinstance(grid, FlatGrid):
            return grid
        reach = self._team.reduce(self._loader.reach(grid), "max")
        return geometry.enclosing(grid, reach, keep_center=bool(settings.center_deg or field.target))

    def _batch_size(self, grid: Grid) -> int:
        job, n_ranks, selection = self._job, self._team.size, self._selection
        samples = int(np.bincount(selection.unit_ranks(n_ranks), selection.unit_samples).max()) * n_ranks
        budget.check_fits(job, n_ranks, samples, grid, np.unique(selection.unit_feed).size)
        return budget.forecast(job, n_ranks, samples, n_pixels=grid.n_pixels).planes_per_batch

    def _take_stock(self, grid: Grid) -> tuple[Hours, dict[str, str], list[float]]:
        """All ranks' hours and unreadable files, and the sidebands' frequencies."""
        loader, hours, unreadable, sideband_ghz = self._loader, self._selection.hours, dict[str, str](), list[float]()
        for its_hours, its_files, its_ghz in self._team.allgather(
            (loader.hours, loader.unreadable, loader.sideband_ghz)
        ):
            hours.merge(its_hours)
            unreadable |= its_files
            sideband_ghz = sideband_ghz or its_ghz
        if not hours.of(USED):
            remedy = next(iter(unreadable.values()), "`hpcsep status` and `hpcsep inspect` tell why they were flagged.")
            if hours.of(OFF_GRID):
                remedy = (
                    f"The grid is centred on {list(grid.center_deg)} ({grid.frame}), and no sample falls on "
                    "it. Check map.frame, map.center_deg and map.size_deg, or leave the last two out."
                )
            raise no_data(hours, remedy)
        return hours, unreadable, sideband_ghz

    def _solve(
        self,
        products: list[Product],
        streams: Streams,
        grid: Grid,
        store: PlaneStore | None,
        checkpointer: Checkpointer,
        batch_size: int,
        progress: Progress,
    ) -> None:
        solver = PlaneSolver(streams, PixelExchange(self._team, streams.pixels), grid, store, checkpointer)
        done = self._team.broadcast(set(store.figures) if store else set())
        if done:
            progress.say(f"Resuming the maps after {len(done)} finished planes.")
        total = sum(product.frequency_ghz.size for product in products)
        with progress.counting("Mapping planes", total - len(done)) as advance:
            for product in products:
                settings = plane_settings(self._job)
                settings = settings if product.quantity == BANDS else replace(settings, bin_white=False)
                splits = [replace(split, unit_part=split.unit_part[self._loader.units]) for split in product.splits]
                wanted = [
                    each for each in range(product.frequency_ghz.size) if plane_name(product.name, each) not in done
                ]
                for plane, data in self._loader.planes(product.quantity, wanted, batch_size):
                    solver.solve(product.name, plane, data, settings, splits)
                    advance(1)
