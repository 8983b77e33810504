"""The null suite: one pass over Level 2 bins both halves of every variable, within each part of the crossed split."""

from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hpcsep.analysis import crossing
from hpcsep.analysis.cleaned_parts import Cleaner, cube_scratch
from hpcsep.analysis.corrections import Corrections
from hpcsep.analysis.null_tables import NullTest, half_differences, null_tables
from hpcsep.analysis.sky_response import beam_of
from hpcsep.analysis.spectra.cross import NoOverlapError, independent_pairs
from hpcsep.analysis.spectrum_tables import job_spectrum
from hpcsep.errors import HpcsepError, JobError
from hpcsep.io.corrections import read_corrections
from hpcsep.io.tables import NULLS, write_table
from hpcsep.job import Job
from hpcsep.job.variables import columns_of, variables_of
from hpcsep.mapmaking.grid import FlatGrid
from hpcsep.mapmaking.many_parts import bin_into_parts
from hpcsep.model.provenance import versions
from hpcsep.model.statistics import MEASURED_STATISTICS, STATISTICS
from hpcsep.parallel.pixels import PixelExchange
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline.mapping import forecast, geometry, maps_digest
from hpcsep.pipeline.mapping.hours import Hours
from hpcsep.pipeline.mapping.loading import BANDS, Loader
from hpcsep.pipeline.mapping.memory import Sampling, within_budget
from hpcsep.pipeline.mapping.selection import MappedUnits, select
from hpcsep.pipeline.mapping.splits import Split
from hpcsep.pipeline.mapping.spool import scratch_folder
from hpcsep.pipeline.mapping.timing import choose_timing
from hpcsep.pipeline.mapping.unit_table import UnitTable
from hpcsep.pipeline.power_spectrum import require_flat_cube
from hpcsep.pipeline.season import Season, survey
from hpcsep.pipeline.status import data_warnings
from hpcsep.store.lease import leased
from hpcsep.store.usage import Usage

_USUAL_SPLITS = ("half", "obsid-parity", "odd-even", "elevation", "day-night", "left-right")
_USUAL_COLUMNS = (
    *("rising", "sidereal_hours", "sun_el_deg", "sun_distance_deg", "moon_el_deg", "moon_distance_deg"),
    *("weather_k", "vane_age_seconds", "tsys_k", "noise_ratio", "fit_chi2", *MEASURED_STATISTICS),
)


def null_paths(job: Job) -> tuple[Path, Path]:
    """Return the paths of the table of null tests and of the table of their spectra."""
    return job.output.directory / "nulls" / "tests.ecsv", job.output.directory / "nulls" / "spectra.ecsv"


@dataclass
class _Plan:
    """Each test is a nested split whose innermost variable is the one tested."""

    selection: MappedUnits
    tests: list[Split] = field(default_factory=list)
    same_as: dict[str, list[str]] = field(default_factory=dict)  # by the name of a test's split
    skipped: dict[str, str] = field(default_factory=dict)  # why, by variable

    @property
    def starts(self) -> np.ndarray:
        """Where each test's parts begin in the list of all, and then where they end."""
        return np.cumsum([0, *(len(split.parts) for split in self.tests)])


def run_null_suite(job: Job, team: Team, progress: Progress) -> None:
    """Make a null test of each variable, and write the tables to `null_paths(job)`.

    Each test splits the data in two by one variable, and takes the cross-spectrum of the differences between the
    halves. It needs Level 2, but neither the maps nor a transfer function. All ranks must call this together.
    """
    require_flat_cube(job, "The null suite")
    season = survey(job, team, progress, archived=True)
    planes = crossing.chosen_planes(job := season.job)
    plan = team.on_root(lambda: _plan(season))
    entries = team.on_root(lambda: read_corrections(job.map.corrections) if job.map.corrections else [])
    corrections = team.on_root(lambda: choose_timing(job, plan.selection, Corrections(entries))[0])
    samples = plan.selection.unit_samples
    sampling = Sampling(largest_scan=int(np.bincount(plan.selection.unit_scan, samples).max()))
    memory = team.on_root(lambda: forecast(job, team.size, int(samples.sum()), sampling=sampling).memory)

    def work(lane: Team) -> None:
        _bin_and_write(season, plan, corrections, planes, lane, Progress() if lane.rank % memory.n_lanes else progress)

    with leased(job, "nulls", team):
        within_budget(job, memory, team, work)


def _bin_and_write(
    season: Season, plan: _Plan, corrections: Corrections, planes: range, team: Team, progress: Progress
) -> None:
    """Bin this rank's scans into the halves of every test, and have rank 0 write the tables."""
    job = season.job
    shares = plan.selection.share(team.rank, team.size)
    loader = Loader(_with_splits(job, ["left-right"]), shares, plan.selection.field, corrections, Usage(team))
    with ExitStack() as stack:
        grid = _grid(job, plan.selection, loader, team)
        streams, goes_right = loader.streams(grid), loader.goes_right
        exchange = PixelExchange(team, streams.pixels)
        lost = [reason for each in team.allgather(list(loader.unreadable.values())) for reason in each]
        if not team.total(streams.pixels.size):
            raise HpcsepError(f"No sample falls on the grid of {job.path}. `hpcsep map` tells why.")
        rows, columns = (place - place.min(initial=1 << 30) for place in np.divmod(exchange.root_pixels, grid.shape[1]))
        shape = 2, plan.starts[-1] // 2, len(planes), rows.max(initial=0) + 1, columns.max(initial=0) + 1
        cubes = np.empty(0)

        def make_room() -> None:
            nonlocal cubes
            cubes = stack.enter_context(cube_scratch(shape, scratch_folder(job)))

        team.on_root(make_room)
        stream_parts = _stream_parts(plan, loader.units)
        with progress.counting("Binning planes for the null tests", len(planes)) as advance:
            for plane, data in loader.planes(BANDS, list(planes)):
                sums = exchange.total(bin_into_parts(streams, data, goes_right, stream_parts, plan.starts[-1]))
                sums = exchange.gather(sums.reshape(2 * plan.starts[-1], -1))
                if team.is_root:
                    cubes[:, :, plane - planes.start, rows, columns] = half_differences(*np.split(sums, 2))
                advance(1)
        team.on_root(lambda: _write(season, plan, cubes, grid.pixel_arcmin, lost, progress))


def _with_splits(job: Job, splits: list[str]) -> Job:
    """Return the job with these splits and no others."""
    changes = {"map": {"splits": tuple(splits), "terms": False}, "cube_pca": {"enabled": False}}
    return job.model_copy(update={name: getattr(job, name).model_copy(update=keys) for name, keys in changes.items()})


def _grid(job: Job, selection: MappedUnits, loader: Loader, team: Team) -> FlatGrid:
    grid = geometry.stated_grid(job.map, selection.field.center_deg, selection.field.spread_deg)
    assert isinstance(grid, FlatGrid)
    if job.map.size_deg:
        return grid
    return geometry.widened(grid, team.reduce(loader.reach(grid), "max"), keep_center=bool(job.map.center_deg))


def _plan(season: Season) -> _Plan:
    job, main = season.job, crossing.crossed_split(season.job)
    if main is None:
        raise JobError(
            f'The null tests are made within the split that the spectrum crosses. Add "saddlebag+elevation" or '
            f'"feed-half" to map.splits in {job.path}; Level 2 stays valid.'
        )
    season.require_work()
    variables = job.nulls.variables or _usual_variables(season)
    # A variable of the crossed split itself is tested within that split's other variables, or else within the feeds.
    outer = {name: [each for each in variables_of(main) if each != name] or ["feed"] for name in variables}
    plan = _Plan(select(_with_splits(job, ["+".join([*outer[name], name]) for name in variables]), season.records()))
    for name, split in zip(variables, plan.selection.splits, strict=True):
        filled = np.bincount(np.append(split.unit_part, split.unit_part + split.right_step), minlength=len(split.parts))
        if not np.any((filled[::2] > 0) & (filled[1::2] > 0)):
            plan.skipped[name] = f"it does not vary within the parts of {'+'.join(outer[name])}"
        elif twin := next((each for each in plan.tests if _halve_alike(each, split)), None):
            plan.same_as[twin.name].append(name)
        else:
            plan.tests.append(split)
            plan.same_as[split.name] = []
    _require_tests(job, plan.tests, plan.skipped)
    return plan


def _require_tests(job: Job, tests: list, skipped: dict[str, str]) -> None:
    if not tests:
        variable, reason = next(iter(skipped.items()))
        raise HpcsepError(
            f"The data of {job.path} allow no null test, such as of {variable}: {reason}. Add data, or choose other "
            "nulls.variables."
        )


def _usual_variables(season: Season) -> tuple[str, ...]:
    """The usual splits, and those of the user's own and of the usual columns that have any value."""
    table = UnitTable.of(season.job, season.records(), Hours(), _USUAL_COLUMNS)
    own = [name for name in (table.own.texts if table.own else ()) if name.isidentifier() and name not in STATISTICS]
    found = list(_USUAL_SPLITS)
    for name in (*(name for name in own if name != "kept" and columns_of([name])), *_USUAL_COLUMNS):
        with suppress(JobError):  # A user's table may hold remarks too, and a filter may be off.
            table.require(name, table.by_unit(name))
            found.append(name)
    return tuple(found)


def _halve_alike(one: Split, other: Split) -> bool:
    """Whether two tests would give the same differences, but for their sign."""
    if variables_of(one.name)[:-1] != variables_of(other.name)[:-1] or one.right_step != other.right_step:
        return False
    return np.array_equal(one.unit_part, other.unit_part) or np.array_equal(one.unit_part, other.unit_part ^ 1)


def _stream_parts(plan: _Plan, units: np.ndarray) -> np.ndarray:
    left = np.column_stack([split.unit_part[units] for split in plan.tests]) + plan.starts[:-1]
    return np.stack([left, left + np.array([split.right_step for split in plan.tests])], axis=1).astype(np.int32)


def _tests(season: Season, plan: _Plan, cubes: np.ndarray, pixel_arcmin: float) -> Iterator[NullTest | None]:
    """Yield each test, or None for one that cannot be made. The reason is then entered in the plan."""
    job = season.job
    beam = beam_of(job, set(plan.selection.unit_feed.tolist()))
    for split, start in zip(plan.tests, plan.starts // 2, strict=False):
        *outer, variable = variables_of(split.name)
        labels = [tuple(each.values())[:-1] for each in split.labels.values()][::2]
        maps, weights = cubes[:, start : start + len(labels)]
        names = ["".join(each) for each in labels]
        for part, name in enumerate(names):
            if not {name, *labels[part]}.isdisjoint(job.spectrum.leave_out):
                weights[part] = 0
        Cleaner(job).clean_parts(names, maps, weights)
        try:
            spectrum = job_spectrum(job, maps, weights, independent_pairs(labels), pixel_arcmin, None, beam)
        except NoOverlapError:
            plan.skipped[variable] = (
                f"no voxel is seen by both its halves in two independent parts of {'+'.join(outer)}"
            )
            yield None
        else:
            yield NullTest(variable, "+".join(outer), spectrum, plan.same_as[split.name])


def _write(
    season: Season, plan: _Plan, cubes: np.ndarray, pixel_arcmin: float, lost: list[str], progress: Progress
) -> None:
    job, tests = season.job, list[NullTest]()
    with progress.counting("Null spectra", len(plan.tests)) as advance:
        for test in _tests(season, plan, cubes, pixel_arcmin):
            tests += [test] if test else []
            advance(1)
    _require_tests(job, tests, plan.skipped)
    doubts = data_warnings(season) + [f"Level-2 files left out: {len(lost)}. {reason}" for reason in lost[:1]]
    if job.nulls.variables:
        doubts += [f"There is no null test of {name}: {reason}." for name, reason in plan.skipped.items()]
    settings = {name: job.resolved()[name] for name in ("nulls", "cube_pca", "spectrum")}
    for path, (columns, meta) in zip(null_paths(job), null_tables(tests, plan.skipped), strict=True):
        about = {"warnings": doubts + meta["warnings"], "level2": season.digest(), "settings": settings}
        about["maps"] = maps_digest(job, season.digest())
        write_table(path, NULLS, columns, meta | about | {"versions": versions()})
