"""A season's plan: what is selected, what is left out, what it will cost, and what to queue it on."""

import shutil
from collections import Counter, defaultdict
from dataclasses import asdict, dataclass
from typing import Any

from hpcsep.cluster.allocation import STAGES, Allocation, allocate, is_stated, stated_allocation
from hpcsep.cluster.costs import READ_SECONDS_PER_BYTE, Cost, Costs
from hpcsep.errors import JobError
from hpcsep.job import Job
from hpcsep.model.formatting import size
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline.discovery import find_files
from hpcsep.pipeline.season import Season, survey
from hpcsep.pipeline.selection import Omission, Work, field_name
from hpcsep.store.priors import fits_priors
from hpcsep.store.usage import read_usage

_TELLING_BYTES = 20e9  # a run that read less says little about the file system


@dataclass(frozen=True)
class Plan:
    """A job's selection, with the forecast and the suggested allocation of each stage."""

    season: Season
    allocations: dict[str, Allocation]  # by stage
    costs: dict[str, Cost]  # likewise
    read_seconds_per_byte: float  # on one rank
    refusal: str  # why the map stage would refuse its allocation, if it would

    @property
    def disk_bytes(self) -> int:
        """The forecast size of all the products."""
        return sum(cost.disk_bytes for stage, cost in self.costs.items() if stage != "priors")

    def core_hours(self, stage: str) -> float:
        """Return a stage's forecast core-hours, counting every CPU of each rank and every task of an array."""
        tasks = self.season.job.slurm.array if stage == "reduce" else 1
        return tasks * self.allocations[stage].cpus_per_rank * self.costs[stage].core_hours

    def warnings(self) -> list[str]:
        """Return the selection's warnings, and one for each way in which the job may lack memory, time or disk."""
        job, found = self.season.job, self.season.selection.warnings + [self.refusal] * bool(self.refusal)
        for stage in ("reduce", "map"):
            given, cost = self.allocations[stage], self.costs[stage]
            if cost.memory_bytes > 1e9 * given.memory_gb and not (stage == "map" and self.refusal):
                needs = f"{cost.memory_bytes / 1e9:.2g} GB a rank, and slurm.memory_gb gives it {given.memory_gb:g}"
                found.append(f"{stage} needs about {needs}.")
            if cost.wall_seconds > 60 * given.minutes * (1 + job.slurm.max_requeues):
                found.append(f"{stage} may outlast its time limit and slurm.max_requeues. Raise one, or add ranks.")
        if paged_bytes := self.costs["map"].paged_bytes:
            found.append(
                f"The data of map exceed its memory, so about {size(paged_bytes)} will pass through scratch "
                "space. Give it more ranks or memory, or set map.scratch to a fast disk."
            )
        directory = job.output.directory
        free = shutil.disk_usage(next(each for each in (directory, *directory.parents) if each.exists())).free
        written = sum(sum(ledger.level2_bytes.values()) for ledger in self.season.ledgers.values())
        if (wanted := self.disk_bytes - written) > free:
            found.append(f"The products need {size(wanted)} more, and {directory} has {size(free)} free.")
        return found

    def to_json(self) -> dict[str, Any]:
        """Return the dict that `hpcsep plan --json` prints."""
        selection, stages = self.season.selection, [stage for stage in self.costs if stage != "priors"]
        fields = defaultdict(list)
        for work in selection.work:
            fields[field_name(work.observation.source)].append(work)
        return {
            "selected": _totals(selection.work),
            "pending": _totals(self.season.pending),
            "fields": {name: _totals(fields[name]) for name in sorted(fields)},
            "left_out": [_omission(each) for each in selection.left_out],
            "rejected": [_omission(each) for each in selection.rejected],
            "forecast": {
                "core_hours": sum(map(self.core_hours, stages)),
                "peak_memory_bytes": max(self.costs[stage].memory_bytes for stage in stages),
                "disk_bytes": self.disk_bytes,
                "scratch_bytes": max(self.costs[stage].scratch_bytes for stage in stages),
                "read_bytes_per_second": 1 / self.read_seconds_per_byte,
                "map_size_assumed": not self.season.job.map.size_deg,
                "stages": {stage: self._stage(stage) for stage in stages},
            },
            "allocation": {stage: asdict(each) for stage, each in self.allocations.items()},
            "array": self.season.job.slurm.array,
            "warnings": self.warnings(),
        }

    def _stage(self, stage: str) -> dict[str, float]:
        cost = self.costs[stage]
        figures = {"ranks": cost.ranks, "core_hours": self.core_hours(stage), "wall_seconds": cost.wall_seconds}
        return figures | {"peak_memory_bytes": cost.memory_bytes, "disk_bytes": cost.disk_bytes}


def _totals(selected: list[Work]) -> dict[str, float]:
    totals = Counter(dict.fromkeys(("files", "scans", "units", "hours", "feed_hours", "raw_bytes"), 0))
    for work in selected:
        hours = work.feed_seconds / 3600
        totals.update({"files": 1, "scans": len(work.scans), "units": work.n_units, "raw_bytes": work.raw_bytes})
        totals.update({"feed_hours": hours, "hours": hours / len(work.feeds)})
    return dict(totals)


def _omission(omission: Omission) -> dict[str, Any]:
    named = {name: getattr(omission, name) for name in ("file", "obsid", "cause", "reason")}
    return named | {"units": omission.n_units, "feed_hours": omission.feed_seconds / 3600}


def _read_seconds_per_byte(job: Job) -> float:
    """Return the speed of reading that the last `reduce` in this folder found, if it read enough to tell."""
    last = read_usage(job.output.directory).get("reduce")
    if not last or last["io_bytes"] < _TELLING_BYTES:
        return READ_SECONDS_PER_BYTE
    return max(last["io_seconds"] * last["ranks"] / last["io_bytes"], READ_SECONDS_PER_BYTE)


def make_plan(season: Season, ranks: int | None = None) -> Plan:
    """Forecast the cost of each stage of a job, and choose its allocation.

    Parameters
    ----------
    season
        The survey of the job's inputs, as rank 0 holds it.
    ranks
        The number of ranks to forecast for. By default [slurm] decides, or else the size of the data.

    Returns
    -------
    Plan
        It has a stage "priors" only if the job fits its own.
    """
    season.require_work()
    job, read_seconds = season.job, _read_seconds_per_byte(season.job)
    costs = Costs(job, season.selection.work, season.pending, read_seconds)
    stages = {name: each for name, each in allocate(costs, ranks).items() if name != "priors" or fits_priors(job)}
    allocations = {name: allocation for name, (allocation, _) in stages.items()}
    found = {name: cost for name, (_, cost) in stages.items()}
    return Plan(season, allocations, found, read_seconds, costs.map_refusal(allocations["map"].ranks))


def _planned(season: Season, stages: list[str], progress: Progress) -> dict[str, Allocation]:
    plan = make_plan(season)
    if plan.refusal and "map" in stages:
        raise JobError(plan.refusal)
    for warning in plan.warnings():
        progress.warn(warning)
    return plan.allocations


def stage_allocations(
    job: Job, stages: list[str], team: Team, progress: Progress, *, dry_run: bool = False
) -> dict[str, Allocation]:
    """Return the allocation of each of these `stages`, in the order in which they run.

    All ranks must call this together, and all get the result. The input files are surveyed unless [slurm] states every
    size. With `dry_run` nothing is written, and the files need not exist.
    """
    if not stages or set(stages) - set(STAGES):
        raise JobError(f"--stages {','.join(stages)!r} should list some of {', '.join(STAGES)}.")
    wanted = [stage for stage in STAGES if stage in stages and (stage != "priors" or fits_priors(job))]
    if not wanted:
        raise JobError(f'{job.path} fits no priors. They need separation.model = "joint" and separation.prior = "fit".')
    if is_stated(job.slurm):
        allocations = stated_allocation(job.slurm)
    elif dry_run and not team.on_root(lambda: bool(find_files(job.input.level1, job.output.directory)[0])):
        progress.warn("input.level1 matches no file, so the sizes that [slurm] leaves open are only placeholders.")
        allocations = stated_allocation(job.slurm)
    else:
        season = survey(job, team, progress, save=not dry_run, archived="reduce" not in wanted)
        allocations = team.on_root(lambda: _planned(season, wanted, progress))
    return {stage: allocations[stage] for stage in wanted}
