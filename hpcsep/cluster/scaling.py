"""Strong and weak scaling: one job timed on a list of node counts."""

import os
import shutil
import subprocess
import sys
from dataclasses import dataclass, replace
from itertools import accumulate
from pathlib import Path
from typing import Any

from hpcsep.cluster.plan import make_plan
from hpcsep.cluster.sbatch import hpcsep_command, scaling_script
from hpcsep.errors import HpcsepError, JobError
from hpcsep.io.atomic import write_json
from hpcsep.job import Job
from hpcsep.parallel.launch import srun_plugin
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline.season import Season, survey
from hpcsep.store.priors import fits_priors
from hpcsep.store.usage import read_usage

_FORMAT = ("hpcsep-scaling", 1)
STAGES = ("reduce", "map")


@dataclass(frozen=True)
class _Point:
    kind: str  # strong: all the data on any number of nodes; weak: data in proportion to the nodes
    nodes: int
    obsids: tuple[int, int]
    feed_hours: float


def _ranks_per_node(job: Job) -> int:
    return job.slurm.resources("reduce").ranks_per_node or 1


def _points(season: Season, counts: list[int]) -> list[_Point]:
    season.require_work()
    hours: dict[int, float] = {}
    for work in sorted(season.selection.work, key=lambda work: work.observation.obsid):
        hours[work.observation.obsid] = hours.get(work.observation.obsid, 0) + work.feed_seconds / 3600
    obsids, summed = list(hours), list(accumulate(hours.values()))
    if len(obsids) * counts[0] < counts[-1]:
        raise JobError(
            f"Weak scaling from {counts[0]} to {counts[-1]} nodes needs at least {-(-counts[-1] // counts[0])} "
            f"observations, and {season.job.path} selects {len(obsids)}. Select more, or give fewer nodes."
        )

    def point(kind: str, nodes: int) -> _Point:
        last = (len(obsids) if kind == "strong" else round(len(obsids) * nodes / counts[-1])) - 1
        return _Point(kind, nodes, (obsids[0], obsids[last]), summed[last])

    return [point(kind, nodes) for kind in ("strong", "weak") for nodes in counts]


def batch_script(job: Job, counts: list[int], progress: Progress, *, dry_run: bool) -> str:
    """Return a batch script that runs the scaling tests on these `counts` of nodes, which must rise.

    It asks for the most nodes, with time for every point, and with the memory that the fewest nodes need.
    """
    season, per_node = survey(job, Team(), progress, save=not dry_run), _ranks_per_node(job)
    _points(season, counts)
    plans = [make_plan(replace(season, ledgers={}), nodes * per_node).allocations for nodes in counts]
    minutes = sum(plan[stage].minutes for plan in (*plans, plans[-1]) for stage in STAGES)
    allocation = replace(
        plans[-1]["reduce"],
        nodes=counts[-1],
        ranks_per_node=per_node,
        memory_gb=max(plans[0][stage].memory_gb for stage in STAGES),
        minutes=job.slurm.time or min(minutes, job.slurm.max_time),
    )
    return scaling_script(job, allocation, [f"--nodes={','.join(map(str, counts))}"])


def _launcher(job: Job, nodes: int) -> list[str]:
    per_node, slurm = _ranks_per_node(job), job.slurm
    if "SLURM_JOB_ID" in os.environ:
        sizes = [f"--nodes={nodes}", f"--ntasks={nodes * per_node}", f"--ntasks-per-node={per_node}"]
        sizes += [f"--cpus-per-task={slurm.resources('reduce').cpus_per_rank or 1}"]
        plugin = srun_plugin() if slurm.mpi == "auto" else slurm.mpi
        return ["srun", f"--mpi={plugin}", "--export=ALL", "--kill-on-bad-exit=1", *sizes, *slurm.srun_options]
    mpiexec = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()]))
    if not mpiexec:
        raise JobError("mpiexec was not found. Load an MPI module, install the [mpich] extra, or add --submit.")
    return [mpiexec, "-n", str(nodes * per_node)]


def _run(job: Job, stage: str, nodes: int, overrides: list[str]) -> None:
    settings = [f"--set={each}" for each in (*job.overrides, *overrides)]
    command = [*_launcher(job, nodes), *hpcsep_command(job), stage, str(job.path), *settings]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False)
    if done.returncode:
        raise HpcsepError(f"{stage} failed on {nodes} nodes:\n{done.stderr.strip()}")


def _measure(job: Job, point: _Point, folder: Path) -> dict[str, Any]:
    """Run and time the stages for one point, from an empty folder but under priors that are fitted already."""
    work = folder / "work"
    shutil.rmtree(work, ignore_errors=True)
    shutil.copytree(job.output.directory / "state" / "catalogue", work / "state" / "catalogue")
    if (folder / "priors" / "priors.json").exists():
        shutil.copy(folder / "priors" / "priors.json", work)
    for stage in STAGES:
        _run(job, stage, point.nodes, [f"output.directory={work}", f"input.obsids={list(point.obsids)}"])
    accounts = read_usage(work)
    shutil.rmtree(work)
    return {stage: accounts[stage] for stage in STAGES}


def _with_efficiency(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Add each row's efficiency: its data per node and second, over that of the test's fewest nodes."""
    first: dict[tuple[str, str], float] = {}
    for row in rows:
        rate = row["feed_hours"] / (row["nodes"] * row["wall_seconds"])
        row["efficiency"] = rate / first.setdefault((row["kind"], row["stage"]), rate)
    return rows


def run_scaling(job: Job, counts: list[int], progress: Progress) -> list[dict[str, Any]]:
    """Time `reduce` and `map` on each number of nodes, for strong and for weak scaling.

    The results are written to `scaling/scaling.json` in the output folder. The job's own products are untouched.

    Parameters
    ----------
    job
        A job that was read from a file, since other processes run it.
    counts
        The numbers of nodes, in rising order.
    progress
        It is told each result.

    Returns
    -------
    list of dict
        A row for each test (`kind`), number of `nodes` and `stage`, with its `wall_seconds` and `efficiency`.
    """
    folder, points = job.output.directory / "scaling", _points(survey(job, Team(), progress), counts)
    allocated = int(os.environ.get("SLURM_JOB_NUM_NODES", counts[-1]))
    if allocated < counts[-1]:
        raise JobError(f"--nodes goes up to {counts[-1]}, and this allocation has {allocated}. Add --submit.")
    if fits_priors(job):
        shutil.copytree(
            job.output.directory / "state" / "catalogue", folder / "priors" / "state" / "catalogue", dirs_exist_ok=True
        )
        _run(job, "priors", counts[-1], [f"output.directory={folder / 'priors'}"])
    progress.say("Warming up, so that no point pays for compiling the kernels.")
    _measure(job, points[len(counts)], folder)

    rows: list[dict[str, Any]] = []
    measured: dict[tuple[int, tuple[int, int]], dict[str, Any]] = {}
    for point in points:
        if (key := (point.nodes, point.obsids)) not in measured:  # the two tests meet at the most nodes
            measured[key] = _measure(job, point, folder)
        where = {"kind": point.kind, "nodes": point.nodes, "feed_hours": point.feed_hours}
        rows = _with_efficiency(rows + [where | {"stage": stage} | measured[key][stage] for stage in STAGES])
        times = (f"{row['stage']} {row['wall_seconds']:.1f} s ({row['efficiency']:.0%})" for row in rows[-2:])
        progress.say(f"{point.kind}, {point.nodes} × {_ranks_per_node(job)} ranks: {', '.join(times)}")
        write_json(folder / "scaling.json", *_FORMAT, {"points": rows})
    shutil.rmtree(folder / "priors", ignore_errors=True)
    return rows
