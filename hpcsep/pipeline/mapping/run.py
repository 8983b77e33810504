"""From a selection of units to published maps, on the ranks that have work.

The ranks share out the streams and solve every plane together. On data so few that their messages would cost more than
their arithmetic, each rank takes all the streams instead, and they share out the planes.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcsep.analysis.corrections import Corrections
from hpcsep.errors import HpcsepError, Stopped
from hpcsep.job import Job
from hpcsep.mapmaking.grid import FlatGrid, Grid, HealpixGrid
from hpcsep.mapmaking.streams import Streams
from hpcsep.model.provenance import digest
from hpcsep.parallel.pixels import PixelExchange
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline.mapping import budget, geometry, spectral
from hpcsep.pipeline.mapping.hours import USED, Hours
from hpcsep.pipeline.mapping.loading import BANDS, OFF_GRID, Loader
from hpcsep.pipeline.mapping.null_tests import PlaneNulls
from hpcsep.pipeline.mapping.products import Product, Publisher, list_products
from hpcsep.pipeline.mapping.selection import MappedUnits, no_data
from hpcsep.pipeline.mapping.solving import PlaneSolver, plane_name, plane_settings
from hpcsep.pipeline.mapping.summary import summarise
from hpcsep.store.checkpoints import Checkpointer, PlaneStore
from hpcsep.store.maps import current_summary, state_folder
from hpcsep.store.usage import Usage

_SCAN_WIDTH_DEG = 3.0


class Run:
    """One rank's part in making a job's maps, from reading Level 2 to writing the files.

    Parameters
    ----------
    key
        The digest of the inputs and the settings, which names the checkpoints and is stored with the maps.
    selection
        All the units to be mapped, of which this rank takes its share.
    corrections
        The flux factors, pointing offsets and timing to apply.
    by_planes
        Whether the ranks share out the planes in place of the streams.
    usage
        Counts the time and the I/O.
    """

    def __init__(
        self,
        job: Job,
        key: str,
        selection: MappedUnits,
        corrections: Corrections,
        team: Team,
        by_planes: bool,
        usage: Usage,
    ) -> None:
        self._job, self._key, self._selection, self._team, self._usage = job, key, selection, team, usage
        self._solvers = Team() if by_planes else team  # the ranks that solve one plane together
        shares = selection.share(self._solvers.rank, self._solvers.size)
        self._loader = Loader(job, shares, selection.field, corrections, usage)

    def make(self, progress: Progress, timing: dict[str, Any], doubts: list[str]) -> dict[str, Any]:
        """Solve and write all the maps, and return their summary. All ranks must call this together.

        The summary takes in `timing`, the account from `choose_timing`, and the earlier warnings in `doubts`.
        """
        job, team, usage = self._job, self._team, self._usage
        with usage.step("pointing"):
            grid = self._choose_grid()
            team.on_root(lambda: self._check_fits(grid))
            streams = self._loader.streams(grid)
        hours, unreadable, sideband_ghz = self._take_stock(grid)
        spectra = spectral.spectra(job, self._solvers.reduce(self._loader.tally.sums))
        products = list_products(job, self._selection.splits, sideband_ghz, spectra)

        name = digest([self._key, sorted(unreadable)])
        if name != team.broadcast(name):
            raise HpcsepError(
                f"Some ranks cannot read Level-2 files in {job.output.directory} that others can. Run again."
            )
        folder = state_folder(job.output.directory) / name
        store = PlaneStore(folder)
        if team.is_root:
            store.recover(sorted(folder.glob("planes-*.json")))
        with usage.step("solve"):
            self._solve(products, streams, grid, store, progress)
        del streams

        with usage.step("write"):
            return team.on_root(lambda: self._publish(products, grid, store, hours, unreadable, timing, doubts))

    def _publish(
        self,
        products: list[Product],
        grid: Grid,
        store: PlaneStore,
        hours: Hours,
        unreadable: dict[str, str],
        timing: dict[str, Any],
        doubts: list[str],
    ) -> dict[str, Any]:
        if twins := current_summary(self._job.output.directory, self._key):  # the same job has finished elsewhere
            return twins
        summary: dict[str, Any] = {"digest": self._key} | summarise(
            self._selection, grid, products, store, hours, unreadable
        )
        summary |= {"timing": timing, "warnings": doubts + summary["warnings"]}
        spectra = {each.name: (each.spectrum, each.steps(store)) for each in products if each.spectrum}
        spectral.add_to_summary(summary, self._job, spectra)
        with self._usage.io():
            return Publisher(self._job, self._key, grid, self._selection.field, store).publish(products, summary)

    def _choose_grid(self) -> Grid:
        settings, field = self._job.map, self._selection.field
        grid = geometry.stated_grid(settings, field.center_deg, field.spread_deg)
        if settings.size_deg or not isinstance(grid, FlatGrid):
            return grid
        reach = self._team.reduce(self._loader.reach(grid), "max")
        return geometry.widened(grid, reach, keep_center=bool(settings.center_deg or field.target))

    def _check_fits(self, grid: Grid) -> None:
        job, n_ranks, selection = self._job, self._team.size, self._selection
        total = int(selection.unit_samples.sum())
        if isinstance(grid, HealpixGrid) and not grid.size_deg:  # only the observed part of the sphere takes room
            grid = replace(grid, size_deg=(selection.field.spread_deg + _SCAN_WIDTH_DEG,) * 2)
        budget.check_fits(job, n_ranks, total, grid, np.unique(selection.unit_feed).size)

    def _take_stock(self, grid: Grid) -> tuple[Hours, dict[str, str], list[float]]:
        """The hours and the unreadable files of all the streams, and the sidebands' frequencies."""
        loader, hours, unreadable, sideband_ghz = self._loader, self._selection.hours, dict[str, str](), list[float]()
        everyones = self._solvers.allgather((loader.hours, loader.unreadable, loader.sideband_ghz))
        for its_hours, its_files, its_ghz in everyones:
            hours.merge(its_hours)
            unreadable |= its_files
            sideband_ghz = sideband_ghz or its_ghz
        if not hours.of(USED):
            remedy = next(iter(unreadable.values()), "`hpcsep status` and `hpcsep inspect` tell why they were flagged.")
            if hours.of(OFF_GRID):
                remedy = (
                    f"The grid is centred on {list(grid.center_deg)} ({grid.frame}), and no sample falls on it. "
                    "Check map.frame, map.center_deg and map.size_deg, or leave the last two out."
                )
            raise no_data(hours, remedy)
        return hours, unreadable, sideband_ghz

    def _solve(
        self,
        products: list[Product],
        streams: Streams,
        grid: Grid,
        store: PlaneStore,
        progress: Progress,
    ) -> None:
        """Solve the planes that are not finished yet. Afterwards rank 0's store has every plane."""
        job, team, solvers = self._job, self._team, self._solvers
        done = team.broadcast(set(store.figures))
        if done:
            progress.say(f"Resuming the maps after {len(done)} finished planes.")
        wanted = [self._my_planes(product, done) for product in products]
        my_store = store if solvers.is_root else None
        solutions = store.folder / f"solver-{team.rank}-of-{team.size}.npz"
        checkpointer = Checkpointer(solutions, solvers, my_store, job.destriper.checkpoint_seconds)
        feeds = self._selection.unit_feed[self._loader.units]
        exchange = PixelExchange(solvers, streams.pixels)
        nulls = PlaneNulls(job, grid, exchange, feeds)
        solver = PlaneSolver(streams, feeds, exchange, grid, my_store, checkpointer, nulls, self._loader.goes_right)
        stopped: Stopped | None = None
        try:
            with progress.counting("Mapping planes", sum(map(len, wanted))) as advance:
                for product, planes in zip(products, wanted, strict=True):
                    settings = plane_settings(job, grid, is_term=product.quantity != BANDS)
                    settings = replace(settings, noise_maps=product.noise_maps)
                    splits = [replace(each, unit_part=each.unit_part[self._loader.units]) for each in product.splits]
                    read = partial(self._loader.planes, product.quantity)
                    for plane, data in spectral.stacked(read, product.spectrum, planes, streams):
                        solver.solve(product.name, plane, data, settings, splits)
                        advance(1)
        except Stopped as error:
            stopped = error
        store.save()
        self._hand_in(store, stopped)

    def _my_planes(self, product: Product, done: set[str]) -> list[int]:
        left = [plane for plane in range(product.frequency_ghz.size) if plane_name(product.name, plane) not in done]
        if self._solvers is self._team:
            return left
        return np.array_split(np.array(left, int), self._team.size)[self._team.rank].tolist()

    def _hand_in(self, store: PlaneStore, stopped: Stopped | None) -> None:
        # Files are passed by name: a shared file system may be slow to list another node's new ones.
        everyones: list[tuple[Stopped | None, list[Path]]] = self._team.allgather((stopped, store.written))
        if error := next((error for error, _ in everyones if error), None):
            raise error
        if self._team.is_root:
            store.recover([index for _, indexes in everyones[1:] for index in indexes])
